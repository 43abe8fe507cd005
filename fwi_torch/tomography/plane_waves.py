"""Any transmits, recombined into the few plane waves that echo tomography compares."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.core.grid import Range
from fwi_torch.core.tensors import phasor
from fwi_torch.linalg.cholesky import cholesky
from fwi_torch.linalg.spectral import gaussian_windows
from fwi_torch.parallel.memory import batch_size, require_memory
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Lens
from fwi_torch.recording.spectrum import fade, fft_bins
from fwi_torch.recording.travel import central_firing_times
from fwi_torch.tomography.levelling import levelled, wide_band
from fwi_torch.tomography.traces import LeftOut, tissue_echoes

MOST_WAVES = 25  # more would see much the same speckle again
STEEPEST = math.radians(28)  # beyond it an element sends little, and the wave soon leaves the aperture
LEAST_SENT = 0.25  # of the best-made wave's power; the transmits do not span a wave that gets less
REGULARISATION = 0.02  # of the transmits' typical power, below which recombining would only raise the noise
ALIASED_SINE = 0.34  # frequencies at which the pitch aliases even this sine compare no useful angles
SLANT = 2.3  # the longest useful echo path, in depths
MAIN_LOBE = 2.0  # pitches, over which a sent wave is evened out
TAPERED_RECEIVERS = 3  # at each end, against edge waves
SAME_ANGLE = math.radians(0.05)  # a scanner rounds the delays of each part of a multiplexed aperture
BLIND_PULSES = 1.5  # after the ring-down or the first sample, until an echo is whole
LEAST_APERTURE = 0.25  # of the elements; fewer send a beam and no plane wave
LEAST_RECORDED = 0.1  # of a wave's transmits; a receiver that heard fewer is not made up for
CUT_FADE, FEWEST_FREQUENCIES = 0.15, 4  # of a part of the band
ON_COLUMN = 1e-3  # pitches; single precision moves an element by less
WAVE_COPIES = 15  # of the waves' spectra, while they are levelled and carried to the columns


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """Spectra on evenly spaced columns, in the plane of the foremost element.

    Attributes:
        frequencies: In Hz, (F,).
        angles: Ascending, in radians, (T,).
        speed: For which they are steered, in m/s.
        sent: The field that the transmits can make of each wave, (T, F, X).
        heard: Its echoes, (T, F, X), with an even level over time and frequency.
        first_column: Its x in m.
        pitch: Of the columns, in m.
        surface: Their z in m.
        recorded: (T, X, X): how far the echoes of what one column sends of a wave were recorded at another, 0 to 1.
        blind: The depth below the surface, in m, above which the record holds no whole echo.
        lens: The one that the file states.
        left_out: What was taken from the traces.
    """

    frequencies: Tensor
    angles: Tensor
    speed: float
    sent: Tensor
    heard: Tensor
    first_column: float
    pitch: float
    surface: float
    recorded: Tensor
    blind: float
    lens: Lens | None
    left_out: LeftOut

    @property
    def x_range(self) -> Range:
        return self.first_column - self.pitch / 2, self.first_column + self.pitch * (self.sent.shape[-1] - 0.5)

    @property
    def band(self) -> Range:
        return float(self.frequencies[0]), float(self.frequencies[-1])

    @property
    def wavelength(self) -> float:
        """At the middle of the band, in m."""
        return 2 * self.speed / sum(self.band)

    @property
    def span(self) -> float:
        """From the first angle to the last, in radians."""
        return float(self.angles[-1] - self.angles[0])

    def part(self, waves: slice, like: Tensor) -> PlaneWaves:
        """Some of the waves, on the device and in the precision of a real tensor."""
        sent, heard = (values[waves].to(like.device, like.dtype.to_complex()) for values in (self.sent, self.heard))
        return replace(self, angles=self.angles[waves], sent=sent, heard=heard, recorded=self.recorded[waves])

    def below(self, ratio: float) -> PlaneWaves:
        """The frequencies up to `ratio` times the lowest."""
        band = slice(max(int((self.frequencies < ratio * self.band[0]).sum()), FEWEST_FREQUENCIES))
        part = replace(self, frequencies=self.frequencies[band], sent=self.sent[:, band])
        return replace(part, heard=part.faded(self.heard))

    def faded(self, heard: Tensor) -> Tensor:
        """Echoes (T, F, X) of a band that goes on above this one, faded out toward this one's end."""
        count = len(self.frequencies)
        left = count - torch.arange(count, dtype=heard.real.dtype, device=heard.device)
        return heard[:, :count] * fade(left / (CUT_FADE * count))[:, None]


def plane_waves(echoes: Echoes, speed: float, depth: float) -> PlaneWaves:
    """Recombine the transmits, for a medium of about `speed` in m/s that is imaged down to z = `depth` in m.

    With the transmits' weights W and a plane wave's P, the mixture C = P (WᴴW + ε)⁻¹ Wᴴ sends C W and hears C D.
    Both are kept, so a wave that the transmits make only in part is still modelled rightly.
    """
    echoes, left_out = tissue_echoes(echoes, speed)
    recording, (x, z) = echoes.recording, echoes.recording.positions.T
    transmits, pitch = np.flatnonzero(echoes.usable.any(1)), column_pitch(echoes)
    band, steering = wide_band(echoes, speed / (2 * pitch * ALIASED_SINE)), _steering(echoes, transmits, speed)
    steepest = min(STEEPEST, math.asin(min(1, speed / (pitch * sum(band)))))
    angles = np.linspace(-steepest, steepest, MOST_WAVES) if steering is None else _thinned(steering)
    arrivals = (np.outer(np.sin(angles), x - x.mean()) + np.outer(np.cos(angles), z - z.max())) / speed

    firing = np.where(recording.apodization != 0, recording.delays - recording.start_times[:, None], np.nan)[transmits]
    needed = np.nanmax(firing) + SLANT * (depth - z.min()) / speed + 2 * echoes.pulse_length
    count = min(recording.samples.shape[-1], math.ceil(needed * recording.sampling_frequency))
    # Recombining moves traces against each other, and none may wrap round onto another's echoes.
    are_whole = steering is not None and len(angles) == len(steering)
    moved = 0 if are_whole else np.nanmax(firing) - np.nanmin(firing) + np.ptp(arrivals)
    late = max(0.0, -np.nanmin(firing))  # the silence before a late first sample needs room too
    length = next_fast_len(count + math.ceil((moved + late) * recording.sampling_frequency))
    frequencies, bins = fft_bins(recording, length, band)
    require_memory(
        _recombining_memory(echoes, len(transmits), len(angles), len(frequencies), round(np.ptp(x) / pitch) + 1),
        torch.device("cpu"),
        "narrow data.z_range or data.band, or save fewer transmits",
    )

    omega = torch.from_numpy(2 * np.pi * frequencies)[:, None, None]
    ideal = phasor(-omega * torch.from_numpy(arrivals)).to(torch.complex64)
    mixture, sent, heard = _recombined(
        echoes, transmits, ideal, omega, _spectra(echoes, transmits, count, length, bins)
    )
    power = sent.abs().square().mean((0, 2))
    made = power >= LEAST_SENT * power.max()
    sent, ideal = sent[:, made], ideal[:, made]
    # Sparse transmits also send grating lobes, whose speckle would bring the phases of other angles into a view.
    positions = torch.from_numpy(x.copy())
    sent = (sent * ideal.conj()) @ gaussian_windows(positions, positions, MAIN_LOBE * pitch).T.to(sent) * ideal
    middle = len(frequencies) // 2
    recorded = _recorded(echoes, transmits, mixture[middle, made], omega[middle])
    heard = heard[:, made] / (best := recorded.amax(1).clamp_min(LEAST_RECORDED))
    heard = levelled(heard * ideal.conj(), echoes.pulse_length * recording.sampling_frequency / length) * ideal

    listening = x[echoes.usable.any(0)]
    inset = torch.from_numpy(np.minimum(x - listening.min(), listening.max() - x) / pitch).float()
    heard *= fade((inset + 1) / (TAPERED_RECEIVERS + 1))
    # The echoes go back down conjugated, so that is how they are carried to the columns.
    sent, heard = _on_columns(torch.cat([sent, heard.conj()], 1), echoes, pitch, omega / speed).chunk(2)
    columns = torch.from_numpy(x.min() + pitch * np.arange(sent.shape[-1]))
    nearest = (columns[:, None] - positions).abs().argmin(1)
    first = max(left_out.ring_down, np.median((recording.start_times - central_firing_times(recording))[transmits]))
    return PlaneWaves(
        torch.from_numpy(frequencies),
        torch.from_numpy(angles)[made],
        speed,
        sent,
        heard.conj().resolve_conj(),
        float(x.min()),
        pitch,
        float(z.max()),
        (recorded / best[:, None])[:, nearest[:, None], nearest],
        float(speed / 2 * (first + BLIND_PULSES * echoes.pulse_length)),
        recording.lens,
        left_out,
    )


def column_pitch(echoes: Echoes) -> float:
    """The usual distance between neighbouring elements along x, in m. Zero if all have one x."""
    x = np.sort(echoes.recording.positions[:, 0])
    steps = np.diff(x)[np.diff(x) > 1e-4 * np.ptp(x)]
    return float(np.ptp(x) / round(np.ptp(x) / np.median(steps))) if len(steps) else 0.0


def _steering(echoes: Echoes, transmits: np.ndarray, speed: float) -> np.ndarray | None:
    """Each transmit's angle in radians, if all are plane waves from much of the aperture."""
    recording, angles = echoes.recording, []
    for transmit in transmits:
        firing = recording.apodization[transmit] != 0
        if firing.sum() < LEAST_APERTURE * len(firing):
            return None
        (x, z), delays, angle = recording.positions[firing].T, recording.delays[transmit, firing], 0.0
        for _ in range(3):  # a convex probe's depth adds a delay that itself depends on the angle
            line = np.polyfit(x, lateral := delays - z * math.cos(angle) / speed, 1)
            angle = math.asin(np.clip(line[0] * speed, -1, 1))
        if np.ptp(lateral - np.polyval(line, x)) * echoes.center_frequency > 0.5:
            return None
        angles.append(angle)
    return np.array(angles)


def _thinned(angles: np.ndarray) -> np.ndarray:
    """The distinct angles, or an even spread of them."""
    ascending = np.sort(angles)
    distinct = ascending[np.diff(ascending, prepend=-np.inf) > SAME_ANGLE]
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, MOST_WAVES).round().astype(int))]


def _recombining_memory(echoes: Echoes, transmits: int, waves: int, frequencies: int, columns: int) -> float:
    """Bytes of the traces and their copy, the spectra of transmits and waves, and the tables over pairs of elements."""
    elements = max(len(echoes.recording.probe), columns)
    spectra = 8 * frequencies * elements * max(transmits + 4 * waves, WAVE_COPIES * waves)
    return 2 * echoes.recording.samples.nbytes + spectra + (12 * waves + 48) * elements**2


def _weights(echoes: Echoes, transmits: np.ndarray, omega: Tensor) -> Tensor:
    """W, (..., T, E). Each transmit keeps its own clock, which starts at its first sample."""
    recording = echoes.recording
    delays = torch.from_numpy(recording.delays[transmits] - recording.start_times[transmits, None])
    return phasor(-omega * delays, torch.from_numpy(recording.apodization[transmits])).to(torch.complex64)


def _recorded(echoes: Echoes, transmits: np.ndarray, mixture: Tensor, omega: Tensor) -> Tensor:
    """(T, E, E): the share of what an element sends of a wave that comes from transmits to which another listened.

    `mixture` is C at the angular frequency `omega`.
    """
    sending = mixture.abs().square()[:, None] * _weights(echoes, transmits, omega).T.abs().square()
    total = sending.sum(-1, keepdim=True)
    return sending @ torch.from_numpy(echoes.usable[transmits]).to(sending) / (total + 1e-3 * total.amax(1, True))


def _spectra(echoes: Echoes, transmits: np.ndarray, count: int, length: int, bins: np.ndarray) -> Tensor:
    """D, (F, T, E), from each trace's first `count` samples and an FFT of `length`."""
    recording = echoes.recording
    scale = max(np.abs(recording.samples[transmit]).max() for transmit in transmits)
    ending = fade((count - np.arange(count)) / (echoes.pulse_length * recording.sampling_frequency)) / scale
    spectra = torch.empty(len(bins), len(transmits), len(recording.probe), dtype=torch.complex64, device="cpu")
    for place, transmit in enumerate(transmits):
        traces = recording.samples[transmit, :, :count] * ending.astype(np.float32)
        spectra[:, place] = torch.fft.fft(torch.from_numpy(traces), length)[:, bins].T
    return spectra


def _recombined(
    echoes: Echoes, transmits: np.ndarray, ideal: Tensor, omega: Tensor, spectra: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """C, C W and C D by frequency, for the plane waves' weights P = `ideal`.

    Since (WᴴW + ε)⁻¹ Wᴴ = Wᴴ (W Wᴴ + ε)⁻¹, the smaller of those two matrices is factored.
    """
    is_wide = spectra.shape[1] <= spectra.shape[2]

    def gram(weights: Tensor) -> Tensor:
        return weights @ weights.mH if is_wide else weights.mH @ weights

    middle = gram(_weights(echoes, transmits, omega[len(omega) // 2]))
    damping = REGULARISATION * middle.abs().square().sum() / middle.trace().real
    mixture = ideal.new_empty(*ideal.shape[:2], len(transmits))
    sent, heard = torch.empty_like(ideal), torch.empty_like(ideal)
    for band in torch.arange(len(omega), device="cpu").split(batch_size(spectra[0].nbytes, spectra.device)):
        weights = _weights(echoes, transmits, omega[band])
        factor = cholesky(gram(weights) + damping * torch.eye(len(middle), dtype=middle.dtype, device="cpu"))
        if is_wide:
            mixture[band] = torch.cholesky_solve(weights @ ideal[band].mH, factor).mH
        else:
            mixture[band] = (weights @ torch.cholesky_solve(ideal[band].mH, factor)).mH
        sent[band], heard[band] = mixture[band] @ weights, mixture[band] @ spectra[band]
    return mixture, sent, heard


def _on_columns(fields: Tensor, echoes: Echoes, pitch: float, wavenumbers: Tensor) -> Tensor:
    """From the elements (F, B, E) to the columns (B, F, X). For an even linear array that only reorders them."""
    x, z = torch.from_numpy(echoes.recording.positions.T.copy())
    offsets, behind = (x - x.min()) / pitch, z.max() - z
    columns = round(float(offsets.max())) + 1
    if not behind.any() and (offsets - offsets.round()).abs().max() < ON_COLUMN:
        carried = fields.new_zeros(fields.shape[1], len(fields), columns)
        return carried.index_add_(2, offsets.round().long(), fields.transpose(0, 1))
    waves = 2 * math.pi * torch.fft.fftfreq(2 * columns, pitch, dtype=x.dtype, device="cpu")
    spread = phasor(-waves * (offsets * pitch)[:, None]).to(fields)
    carried = fields.new_empty(fields.shape[1], len(fields), columns)
    batch = batch_size(spread.nbytes, spread.device) if behind.any() else len(fields)
    for band in (slice(start, start + batch) for start in range(0, len(fields), batch)):
        turns: Tensor | float = 1.0
        if behind.any():
            turns = phasor(-(wavenumbers[band] ** 2 - waves**2).clamp_min(0).sqrt() * behind[:, None]).to(fields)
        carried[:, band] = torch.fft.ifft(fields[band] @ (spread * turns))[..., :columns].transpose(0, 1)
    return carried
