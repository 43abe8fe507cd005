"""Any transmits, recombined into the few plane waves that echo tomography compares."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.grid import Range
from fwi_torch.linalg.cholesky import cholesky
from fwi_torch.recording.echoes import Echoes, after_firing
from fwi_torch.recording.gate import after_direct_wave
from fwi_torch.recording.spectrum import fade, fft_bins, power_spectrum
from fwi_torch.resources import batch_size
from fwi_torch.spectral import gaussian_windows, smooth
from fwi_torch.tensors import phasor

MOST_WAVES = 25  # more would see much the same speckle again
STEEPEST = math.radians(28)  # beyond it an element sends little, and the wave soon leaves the aperture
LEAST_SENT = 0.25  # of the best-made wave's power; the transmits do not span a wave that gets less
REGULARISATION = 0.02  # of the transmits' typical power, below which recombining would only raise the noise
BAND_FLOOR = 10 ** (-22 / 10)  # of the peak's power; whitening would raise anything weaker into noise
WIDEST_BAND = 3.0  # highest over lowest frequency; no probe sends more
ALIASED_SINE = 0.34  # frequencies at which the pitch aliases even this sine compare no useful angles
BAND_EDGE = 0.06  # of the band, faded at each end
SLANT = 2.3  # the longest useful echo path, in depths
CROSSTALK, QUIET = 30.0, 4.0  # times the echoes' power: where crosstalk begins, and where it has rung down
GAIN_PULSES = 3.0  # over which the echoes' level is evened out
MAIN_LOBE = 2.0  # pitches, over which a sent wave is evened out
TAPERED_RECEIVERS = 3  # at each end, against edge waves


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
    """

    frequencies: Tensor
    angles: Tensor
    speed: float
    sent: Tensor
    heard: Tensor
    first_column: float
    pitch: float
    surface: float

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

    def part(self, waves: slice, device: torch.device) -> PlaneWaves:
        """Some of the waves, on a device."""
        sent, heard = self.sent[waves].to(device), self.heard[waves].to(device)
        return replace(self, angles=self.angles[waves], sent=sent, heard=heard)


def plane_waves(echoes: Echoes, speed: float, depth: float) -> PlaneWaves:
    """Recombine the transmits, for a medium of about `speed` in m/s that is imaged down to z = `depth` in m.

    With the transmits' weights W and a plane wave's P, the mixture C = P (WᴴW + ε)⁻¹ Wᴴ sends C W and hears C D.
    Both are kept, so a wave that the transmits make only in part is still modelled rightly.
    """
    recording, (x, z) = echoes.recording, echoes.recording.positions.T
    transmits, pitch = np.flatnonzero(echoes.usable.any(1)), column_pitch(echoes)
    band, steering = _band(echoes, speed / (2 * pitch * ALIASED_SINE)), _steering(echoes, transmits, speed)
    steepest = min(STEEPEST, math.asin(min(1, speed / (pitch * sum(band)))))
    angles = np.linspace(-steepest, steepest, MOST_WAVES) if steering is None else _thinned(steering)
    arrivals = (np.outer(np.sin(angles), x - x.mean()) + np.outer(np.cos(angles), z - z.max())) / speed

    firing = np.where(recording.apodization != 0, recording.delays - recording.start_times[:, None], np.nan)[transmits]
    needed = np.nanmax(firing) + SLANT * (depth - z.min()) / speed + 2 * echoes.pulse_length
    count = min(recording.samples.shape[-1], math.ceil(needed * recording.sampling_frequency))
    # Recombining moves traces against each other, and none may wrap round onto another's echoes.
    moved = 0 if steering is not None else np.nanmax(firing) - np.nanmin(firing) + np.ptp(arrivals)
    late = max(0.0, -np.nanmin(firing))  # the silence before a late first sample needs room too
    length = next_fast_len(count + math.ceil((moved + late) * recording.sampling_frequency))
    frequencies, bins = fft_bins(recording, length, band)
    gram, echoed = _decoded(echoes, transmits, speed, count, length, frequencies, bins)

    omega = torch.from_numpy(2 * np.pi * frequencies)[:, None, None]
    ideal = phasor(-omega * torch.from_numpy(arrivals)).to(gram)
    typical = gram[len(gram) // 2].abs().square().sum() / gram[len(gram) // 2].trace().real
    damped = gram + REGULARISATION * typical * torch.eye(len(x), device="cpu")
    mixture = torch.cholesky_solve(ideal.mH, cholesky(damped)).mH
    sent, heard = mixture @ gram, mixture @ echoed
    power = sent.abs().square().mean((0, 2))
    made = power >= LEAST_SENT * power.max()
    sent, ideal = sent[:, made], ideal[:, made]
    # Sparse transmits also send grating lobes, whose speckle would bring the phases of other angles into a view.
    positions = torch.from_numpy(x.copy())
    sent = (sent * ideal.conj()) @ gaussian_windows(positions, positions, MAIN_LOBE * pitch).T.to(sent) * ideal
    heard = _evened(heard[:, made] * ideal.conj(), echoes.pulse_length * recording.sampling_frequency / length) * ideal

    inset = torch.from_numpy(np.minimum(x - x.min(), x.max() - x) / pitch).float()
    heard *= fade((inset + 1) / (TAPERED_RECEIVERS + 1))
    # The echoes go back down conjugated, so that is how they are carried to the columns.
    sent, heard = _on_columns(torch.cat([sent, heard.conj()], 1), echoes, pitch, omega / speed).chunk(2)
    return PlaneWaves(
        torch.from_numpy(frequencies),
        torch.from_numpy(angles)[made],
        speed,
        sent,
        heard.conj().resolve_conj(),
        float(x.min()),
        pitch,
        float(z.max()),
    )


def column_pitch(echoes: Echoes) -> float:
    """The usual distance between neighbouring elements along x, in m. Zero if all have one x."""
    x = np.sort(echoes.recording.positions[:, 0])
    steps = np.diff(x)[np.diff(x) > 1e-4 * np.ptp(x)]
    return float(np.ptp(x) / round(np.ptp(x) / np.median(steps))) if len(steps) else 0.0


def _band(echoes: Echoes, aliased: float) -> Range:
    """Where the echoes stand above the noise, which is far wider than their -6 dB band."""
    if echoes.wanted is not None and echoes.wanted[0] < echoes.wanted[1]:
        return echoes.wanted
    (frequencies, power), (low, high) = power_spectrum(echoes.recording), echoes.band
    peak = power[(frequencies >= low) & (frequencies <= high)].max()
    weak = frequencies[power < max(BAND_FLOOR * peak, 2 * power.min())]
    reach = (WIDEST_BAND - 1) / (WIDEST_BAND + 1) * echoes.center_frequency
    lowest = max(weak[weak < low].max(initial=frequencies[0]), echoes.center_frequency - reach)
    highest = min(weak[weak > high].min(initial=frequencies[-1]), WIDEST_BAND * lowest)
    return float(lowest), float(min(highest, max(aliased, lowest + high - low)))


def _steering(echoes: Echoes, transmits: np.ndarray, speed: float) -> np.ndarray | None:
    """Each transmit's angle in radians, if all are plane waves from most of the aperture."""
    recording, angles = echoes.recording, []
    for transmit in transmits:
        firing = recording.apodization[transmit] != 0
        if 2 * firing.sum() <= len(firing):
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
    distinct = angles[np.unique(angles.round(4), return_index=True)[1]]
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, MOST_WAVES).round().astype(int))]


def _decoded(
    echoes: Echoes,
    transmits: np.ndarray,
    speed: float,
    count: int,
    length: int,
    frequencies: np.ndarray,
    bins: np.ndarray,
) -> tuple[Tensor, Tensor]:
    """WᴴW and WᴴD, both (F, E, E), from each trace's first `count` samples and an FFT of `length`."""
    recording, ringing = echoes.recording, _crosstalk(echoes)
    elements, omega = len(recording.probe), torch.from_numpy(2 * np.pi * frequencies)[:, None, None]
    scale = max(np.abs(recording.samples[transmit]).max() for transmit in transmits)
    ending = fade((count - np.arange(count)) / (echoes.pulse_length * recording.sampling_frequency)) / scale
    gram, echoed = torch.zeros(2, len(frequencies), elements, elements, dtype=torch.complex64, device="cpu")
    batch = max(MOST_WAVES, batch_size(8 * elements * length, gram.device))
    for some in np.array_split(transmits, math.ceil(len(transmits) / batch)):
        traces = recording.samples[some, :, :count] * ending.astype(np.float32)
        if ringing:
            muted = replace(echoes, ring_down=ringing)
            traces *= np.stack([after_direct_wave(muted, transmit, speed)[:, :count] for transmit in some])
        spectra = torch.fft.fft(torch.from_numpy(traces), length)[..., bins].permute(2, 0, 1)
        # Each transmit keeps its own clock, which starts at its first sample.
        delays = torch.from_numpy(recording.delays[some] - recording.start_times[some, None])
        weights = phasor(-omega * delays, torch.from_numpy(recording.apodization[some])).to(gram)
        gram.baddbmm_(weights.mH, weights)
        echoed.baddbmm_(weights.mH, spectra.to(gram))
    return gram, echoed


def _crosstalk(echoes: Echoes) -> float:
    """How long, in s, the firing itself drowns the echoes. Unlike the skin's echo, it is there from the start."""
    rate = echoes.recording.sampling_frequency
    level, _ = after_firing(echoes.recording, echoes.usable, echoes.pulse_length)
    early = level[: round(echoes.pulse_length * rate) + 1]
    if not len(level) or early.max() <= CROSSTALK * (usual := np.median(level[len(level) // 2 :])):
        return 0.0
    return float(early.argmax() + (level[early.argmax() :] <= QUIET * usual).argmax()) / rate


def _evened(spectra: Tensor, pulse_share: float) -> Tensor:
    """Echoes (F, T, E), timed from their wave's passing, with a flat level over time and then over frequency.

    The first keeps the wall's bright echoes from leaking over deep ones, and undoes any time gain. The second gives
    all waves the same spectrum. `pulse_share` is a pulse's length over the record's.
    """
    count = len(spectra)
    index = torch.arange(count, device="cpu")
    edges = fade(torch.minimum(index + 1, count - index) / (BAND_EDGE * count))[:, None, None]
    traces = torch.fft.ifft(spectra * edges, 2 * count, dim=0)
    power = torch.view_as_real(traces).square().mean((1, 2, 3))
    cycles = torch.fft.rfftfreq(2 * count, 1 / (2 * count), device="cpu")
    blur = torch.exp(-0.5 * (2 * math.pi * GAIN_PULSES * pulse_share * cycles) ** 2)
    power = torch.fft.irfft(torch.fft.rfft(power) * blur)
    # The weaker half is not raised, since its end holds only noise.
    level = power.clamp_min(max(float(power.median()), 1e-5 * float(power.max()), torch.finfo(power.dtype).tiny))
    spectra = torch.fft.fft(traces * level.rsqrt()[:, None, None], dim=0)[:count]
    level = smooth(torch.view_as_real(spectra).square().mean((1, 2, 3)).sqrt(), [count / 60])
    return spectra * edges / level.clamp_min(torch.finfo(level.dtype).tiny)[:, None, None]


def _on_columns(fields: Tensor, echoes: Echoes, pitch: float, wavenumbers: Tensor) -> Tensor:
    """From the elements (F, B, E) to the columns (B, F, X). For an even linear array that only reorders them."""
    x, z = torch.from_numpy(echoes.recording.positions.T.copy())
    offsets, behind = (x - x.min()) / pitch, z.max() - z
    columns = round(float(offsets.max())) + 1
    waves = 2 * math.pi * torch.fft.fftfreq(2 * columns, pitch, dtype=x.dtype, device="cpu")
    spread = phasor(-waves * (offsets * pitch)[:, None]).to(fields)
    if behind.any():
        spread = spread * phasor(-(wavenumbers**2 - waves**2).clamp_min(0).sqrt() * behind[:, None]).to(fields)
    return torch.fft.ifft(fields @ spread)[..., :columns].transpose(0, 1).contiguous()
