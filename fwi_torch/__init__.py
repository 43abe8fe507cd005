"""Full-waveform inversion of ultrasound array data. The names in `__all__` are the public interface.

They load on first use, so that a command's `--help` need not wait for PyTorch.
"""

import sys
from importlib import import_module
from typing import Any

from fwi_torch.released import ReleasedPaths

sys.meta_path.append(ReleasedPaths())

_MODULES = {
    "analysis.metrics": ("score",),
    "analysis.outline": ("Outline",),
    "api": ("invert",),
    "cine": ("invert_frames",),
    "core.acquisition": ("Acquisition", "Probe"),
    "core.grid": ("Domain", "Grid"),
    "core.measurement": ("Measurement", "Reference"),
    "core.medium": ("Background", "Medium"),
    "errors": ("ConvergenceError", "FwiError", "FwiWarning", "InputError", "PriorError"),
    "io.frames": ("load_frames",),
    "io.loading": ("load",),
    "io.measurement_file": ("save_measurement",),
    "io.medium_file": ("load_medium",),
    "layer.gauss_newton": ("GaussNewtonLayer",),
    "linalg.implicit": ("conjugate_gradients",),
    "method": ("Method", "load_method"),
    "optim.admm": ("ADMM",),
    "phantoms.generator": ("random_phantom",),
    "physics.for_deepinv": ("deepinv_physics",),
    "physics.helmholtz": ("SolverOptions",),
    "physics.linearised": ("LinearisedOperator",),
    "physics.one_way": ("OneWayPropagator",),
    "physics.operator": ("ForwardOperator",),
    "priors.base": ("Prior", "PriorContext"),
    "priors.learned": ("Denoiser", "Energy", "Generator"),
    "priors.tv": ("TotalVariation",),
    "recording.channel_data": ("ChannelData",),
    "result": ("Result",),
    "simulation.scan": ("simulate_scan",),
    "simulation.spectra": ("simulate",),
    "stage": ("Estimate", "Report", "Stage", "StepReport"),
    "training.dataset": ("PhantomDataset",),
    "tomography.loss": ("TomographyLoss",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
