"""Random phantoms with their simulated data, as a PyTorch dataset."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background
from fwi_torch.core.tensors import as_number
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.io.loading import load
from fwi_torch.parallel.sharding import sharded_over
from fwi_torch.phantoms.generator import SOFT_TISSUE, random_phantom
from fwi_torch.phantoms.phantom import Phantom
from fwi_torch.simulation.scan import checked_layout, scanned, simulate_scan
from fwi_torch.simulation.settings import checked_noise
from fwi_torch.simulation.spectra import require_simulation_memory, simulate

CELLS_PER_WAVELENGTH = 8  # of the maps that a full-wave solve reads


class PhantomDataset(Dataset[dict[str, Tensor]]):
    """Random phantoms with their data, each simulated on the CPU when it is asked for.

    An item is a dict of tensors, which a `DataLoader` stacks. `speed` (m/s), `attenuation` (dB/cm/MHz) and the lesions'
    labels `targets` lie on `grid`. `data` is the scattered field (frequencies, transmits, receivers), or with `echoes`
    the RF (transmits, receivers, times). An item depends on the arguments and its index alone: not on the order, the
    worker, the rank or any global seed. The data come from maps of their own, which are as fine as the band needs.

    Args:
        acquisition: The probe, the transmits and the frequencies.
        domain: Of the phantoms, in 2D or 3D.
        count: How many items there are. A larger count keeps the items of a smaller one.
        spacing: The largest cell of the maps, in m.
        background: The medium about the phantoms' shapes.
        echoes: False solves the full wave equation, as `simulate` does, for the waveform fit's low band. True records
            speckle, as `simulate_scan` does, for a clinical band. The speckle is then no part of `speed`.
        noise: As a share of the data's RMS.
        seed: Zero or more. Datasets of different seeds share no phantom.
        phantoms: (seed, domain, background) ↦ a `Phantom`, such as `partial(random_phantom, lesions=1)`.

    Attributes:
        grid: The cells of the maps.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        domain: Domain,
        count: int,
        spacing: float,
        *,
        background: Background = SOFT_TISSUE,
        echoes: bool = False,
        noise: float = 0.02,
        seed: int = 0,
        phantoms: Callable[[int, Domain, Background], Phantom] = random_phantom,
    ) -> None:
        (self._noise, self._seed), self._count = checked_noise(noise, seed), as_number(count)
        if not isinstance(self._count, int) or min(self._count, self._seed) < 0:
            raise InputError(f"count is {count} and seed is {seed}; give whole numbers, zero or more")
        check_units(acquisition, background, domain)
        self.grid = Grid.covering(domain, spacing)
        self._acquisition, self._background, self._echoes, self._phantoms = acquisition, background, echoes, phantoms
        self._spacing, cpu = spacing, torch.device("cpu")
        with sharded_over("none"):
            if echoes:
                cells, self._record = checked_layout(domain, acquisition, cpu)
                self._fine = min(cells.spacing)
            else:
                require_simulation_memory(domain, acquisition, background, background.speed, cpu)
                self._fine = background.speed / float(acquisition.frequencies.max()) / CELLS_PER_WAVELENGTH

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        phantom, seed = self.phantom(index), self._seeds(index)[1]
        fine, acquisition = min(self._fine, *self.grid.spacing), self._acquisition
        medium = phantom.draw(fine, speckled=not self._echoes)
        # A worker must never wait for another rank, which holds other items.
        if self._echoes:
            strength = phantom.echogenicity(fine)
            scan = simulate_scan(medium, acquisition, echogenicity=strength, noise=self._noise, seed=seed, group="none")
            data = scan.samples
        else:
            data = simulate(medium, acquisition, self._background, noise=self._noise, seed=seed, group="none").data
        truth = phantom.draw(self._spacing, speckled=not self._echoes)
        assert truth.targets is not None
        return {"data": data, "speed": truth.speed, "attenuation": truth.attenuation, "targets": truth.targets}

    def phantom(self, index: int) -> Phantom:
        """The shapes of an item. Nothing is simulated."""
        phantom = self._phantoms(self._seeds(index)[0], self.grid.domain, self._background)
        if not isinstance(phantom, Phantom) or phantom.domain != self.grid.domain:
            raise InputError("phantoms must return a Phantom over the domain that it is given")
        # Only the full wave equation needs the medium to end within the domain.
        return replace(phantom, fade=(0.0, 0.0)) if self._echoes else phantom

    def measurement(self, data: Tensor) -> Measurement:
        """One item's `data` with their geometry, as `invert` takes them."""
        if self._echoes:
            return load(scanned(data, self._acquisition, self._record, None))
        return Measurement(data, self._acquisition, self._background, self.grid.domain)

    def _seeds(self, index: int) -> list[int]:
        """Of an item's phantom and of its simulation. They are hashed, so that no two datasets' seeds overlap."""
        if not -self._count <= (index := as_number(index)) < self._count:
            raise IndexError(f"index is {index}, but the dataset holds {self._count} items")
        sequence = np.random.SeedSequence(self._seed, spawn_key=[index % self._count])
        return (sequence.generate_state(2, np.uint64) // 2).tolist()
