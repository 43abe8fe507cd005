"""The project's own measurement file, as .npz, .mat or HDF5. `docs/formats.md` lists its names."""

from __future__ import annotations

import os
import warnings
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid, Range
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background, check_speed
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.assembly import LOWEST_HEADER_FREQUENCY, MOST_PERIODS_PER_SAMPLE
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.lens import elevation_focus_of, lens_of
from fwi_torch.io.options import Options
from fwi_torch.io.overrides import COMMON_KEYS, chosen_frequencies
from fwi_torch.io.sample_axes import FEWEST_SAMPLES
from fwi_torch.io.saving import check_version, save_arrays
from fwi_torch.io.scan import check_frame, single_precision
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Lens, Recording

TRACE_SCALARS = ("sampling_frequency", "demodulation_frequency", "center_frequency", "sound_speed")
TRACE_KEYS = ("lens_thickness", "lens_speed", "elevation_focus")
TELLING_NAMES = ("frequencies", "background_speed", "background_attenuation", "x_range", "z_range")


def is_measurement_file(root: Group) -> bool:
    """True for an incomplete one too, so that the error names what it lacks."""
    return any(name in root for name in TELLING_NAMES)


def read_measurement(root: Group, options: Options) -> Measurement:
    """The measurement in an opened file, with its data as complex64."""
    own_keys = "frame", "element_width", "element_height", *(TRACE_KEYS if "traces" in root else ("conjugate",))
    options.allow_only((*COMMON_KEYS, *own_keys), "a measurement file")
    check_frame(options.frame, 1)
    check_version(root)
    stored_data = root.variable("data")
    acquisition = _acquisition(root, options)
    background = Background(*(_scalar(root, options, f"background_{name}") for name in ("speed", "attenuation")))
    domain = _domain(root, options)
    data = _with_singleton_axes(stored_data.numbers(), acquisition.shape)
    if not np.iscomplexobj(data) and np.nan_to_num(data).any():
        warnings.warn("data is real; check that the export kept its imaginary part", FwiWarning, stacklevel=2)
    measurement = Measurement(
        torch.from_numpy(np.array(data.conj() if options.conjugate else data, dtype=np.complex64, order="C")),
        acquisition,
        background,
        domain,
        mask=_mask(root, acquisition.shape),
        initial_speed=_initial_speed(root, domain, background),
        speed_range=_range(root, "speed_range"),
        calibrated=root.scalar("calibrated") != 0,
        echoes=_echoes(root, acquisition, options),
    )
    return chosen_frequencies(measurement, options)


def save_measurement(path: str | os.PathLike[str], measurement: Measurement) -> None:
    """Write a measurement file, atomically. The suffix picks the container: .npz, .mat, .h5 or .hdf5."""
    acquisition, domain = measurement.acquisition, measurement.domain
    arrays = {
        "data": measurement.data,
        "frequencies": acquisition.frequencies,
        "element_positions": acquisition.probe.positions,
        "element_width": acquisition.probe.width,
        "element_height": acquisition.probe.height,
        "tx_delays": acquisition.delays,
        "tx_apodization": acquisition.apodization,
        "background_speed": measurement.background.speed,
        "background_attenuation": measurement.background.attenuation,
        "x_range": domain.x,
        "z_range": domain.z,
        "y_range": domain.y,
        "mask": measurement.mask,
        "initial_speed": measurement.initial_speed,
        "speed_range": measurement.speed_range,
        "calibrated": measurement.calibrated,
    }
    if echoes := measurement.echoes:
        arrays |= {name: getattr(echoes.recording, name) for name in (*TRACE_SCALARS, "start_times", "elevation_focus")}
        arrays |= {"traces": echoes.recording.samples, "traces_band": echoes.wanted}
        if lens := echoes.recording.lens:
            arrays |= {f"lens_{name}": value for name, value in asdict(lens).items()}
    save_arrays(path, arrays)


def _echoes(root: Group, acquisition: Acquisition, options: Options) -> Echoes | None:
    if "traces" not in root:
        return None
    samples, start_times = root.variable("traces").numbers(), root.variable("start_times").real().ravel()
    rate, mixer, centre, speed = (root.scalar(name) for name in TRACE_SCALARS)
    if samples.shape[:-1] != acquisition.shape[1:] or len(start_times) != len(samples) or not (rate and rate > 0):
        raise InputError(
            f"traces has shape {samples.shape}; give {acquisition.shape[1:]} transmits and receivers and then the "
            "samples, with a sampling_frequency and one of start_times per transmit"
        )
    if samples.shape[-1] < FEWEST_SAMPLES:
        raise InputError(f"traces has shape {samples.shape}; give {FEWEST_SAMPLES} or more samples in each")
    if not np.isfinite(start_times).all():
        raise InputError("start_times holds NaN or infinite values; give each transmit's first time in s")
    for name, value in zip(TRACE_SCALARS, (rate, mixer, centre), strict=False):
        if value and not LOWEST_HEADER_FREQUENCY <= value < MOST_PERIODS_PER_SAMPLE * rate:
            raise InputError(f"{name} is {value:g}; give it in Hz, as that of the traces")
    samples = single_precision(samples)
    transmits = acquisition.delays.numpy(), acquisition.apodization.numpy()
    if speed is not None:
        check_speed("sound_speed", speed)
    recording = Recording(samples, rate, start_times, acquisition.probe, *transmits, mixer or 0.0, centre, speed)
    focus = elevation_focus_of(_stated(root, options, "elevation_focus"))
    recording = replace(recording, lens=_lens(root, options), elevation_focus=focus)
    return Echoes.of(recording, _range(root, "traces_band"))


def _lens(root: Group, options: Options) -> Lens | None:
    lens = lens_of(_stated(root, options, "lens_thickness"), _stated(root, options, "lens_speed"))
    if lens is None and options.lens_speed is not None:
        raise InputError("data.lens_speed is set, but the file states no lens; set data.lens_thickness too")
    return replace(lens, face=lens.thickness) if lens and root.scalar("lens_face") else lens


def _with_singleton_axes(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Restore axes of length one, which MATLAB and `squeeze` drop. Any other mismatch is left for the checks."""
    return values.reshape(shape) if values.squeeze().shape == tuple(n for n in shape if n != 1) else values


def _acquisition(root: Group, options: Options) -> Acquisition:
    positions = _with_singleton_axes(root.variable("element_positions").real(), (1, 3))
    is_3d = options.y_range is not None or root.find("y_range") is not None
    height = _scalar(root, options, "element_height", default=None if is_3d else 0.0)
    probe = Probe(torch.from_numpy(positions), _scalar(root, options, "element_width"), height)
    frequencies = root.variable("frequencies").real()
    delays, apodization = (root.variable(name).real() for name in ("tx_delays", "tx_apodization"))
    shape = (max(delays.size // len(probe), 1), len(probe))
    return Acquisition(
        probe,
        torch.from_numpy(_with_singleton_axes(frequencies, (frequencies.size,))),
        torch.from_numpy(_with_singleton_axes(delays, shape)),
        torch.from_numpy(_with_singleton_axes(apodization, shape)),
    )


def _stated(root: Group, options: Options, name: str) -> float | None:
    """The key's number, or else the file's."""
    given = getattr(options, name)
    if given is not None and (isinstance(given, str) or np.size(given) != 1):
        raise InputError(f"data.{name} is {given!r}; give one number for a measurement file")
    return root.scalar(name) if given is None else np.asarray(given).item()


def _scalar(root: Group, options: Options, name: str, default: float | None = None) -> float:
    value = _stated(root, options, name)
    if (value := default if value is None else value) is None:
        raise InputError(f"the file has no {name}; add it, or set data.{name}")
    return value


def _range(root: Group, name: str) -> Range | None:
    if (values := root.real(name)) is None:
        return None
    if values.size != 2:
        raise InputError(f"{name} has shape {values.shape}; give two values, the lower first")
    return float(values.flat[0]), float(values.flat[1])


def _domain(root: Group, options: Options) -> Domain:
    x, z, y = (getattr(options, name) or _range(root, name) for name in ("x_range", "z_range", "y_range"))
    if x is None or z is None:
        name = "x_range" if x is None else "z_range"
        raise InputError(f"the file has no {name}; add the domain's edges in m, or set data.{name}")
    return Domain(x, z, y)


def _mask(root: Group, shape: tuple[int, int, int]) -> Tensor | None:
    if (values := root.real("mask")) is None:
        return None
    if not np.isin(values, (0, 1)).all():
        raise InputError("mask holds values other than 0 and 1; give 1 where data was measured")
    # A column of one flag per receiver is a vector, as everywhere else in the file.
    values = _with_singleton_axes(values, shape[2:]) if values.ndim == 2 else values
    return torch.from_numpy(_with_singleton_axes(values, shape) != 0)


def _initial_speed(root: Group, domain: Domain, background: Background) -> Tensor | None:
    if (speed := root.real("initial_speed")) is None:
        return None
    stored = [_range(root, f"{name}_range") or getattr(domain, name) for name in domain.axis_names]
    if speed.ndim == domain.ndim and tuple(stored) != domain.ranges:
        from scipy.ndimage import map_coordinates

        # The map covers the file's own domain, so it must not stretch when the keys move the edges.
        centres = Grid(domain, speed.shape).axes.values()
        cells = [
            (axis.numpy() - low) / (high - low) * count - 0.5
            for axis, (low, high), count in zip(centres, stored, speed.shape, strict=True)
        ]
        speed = map_coordinates(
            speed, np.meshgrid(*cells, indexing="ij"), order=0, mode="grid-constant", cval=background.speed
        )
    return torch.from_numpy(speed).float()
