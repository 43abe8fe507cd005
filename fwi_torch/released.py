"""Import paths of earlier releases. Each leads to the module that now holds the same names."""

from __future__ import annotations

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "fwi_torch.acquisition": "fwi_torch.core.acquisition",
    "fwi_torch.app.api": "fwi_torch.api",
    "fwi_torch.echo_simulation": "fwi_torch.simulation.echoes",
    "fwi_torch.grid": "fwi_torch.core.grid",
    "fwi_torch.measurement": "fwi_torch.core.measurement",
    "fwi_torch.medium": "fwi_torch.core.medium",
    "fwi_torch.metrics": "fwi_torch.analysis.metrics",
    "fwi_torch.outline": "fwi_torch.analysis.outline",
    "fwi_torch.sharding": "fwi_torch.parallel.sharding",
}


class ReleasedPaths(MetaPathFinder, Loader):
    """Imports an old path as a module that re-exports the new one's names. Nothing loads before it is asked for."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__]))
        vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})
