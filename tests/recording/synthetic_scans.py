"""Channel data with a known spectrum, and a writer for each format, following the format's own conventions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
from scipy.io import savemat


@dataclass(frozen=True)
class Scene:
    """A linear array's plane waves, which pass the origin at time zero, and the analytic signal that they return.

    `signal(times)` maps times (T, N) in s to complex traces (T, R, N) whose real part is the RF.
    """

    signal: Callable[[np.ndarray], np.ndarray]
    x: np.ndarray
    width: float
    angles: np.ndarray
    speed: float
    center: float
    rate: float
    start: float
    count: int

    @property
    def delays(self) -> np.ndarray:
        return np.outer(np.sin(self.angles), self.x) / self.speed

    @property
    def first_firing(self) -> np.ndarray:
        return self.delays.min(1)

    @property
    def positions(self) -> np.ndarray:
        return np.stack([self.x, 0 * self.x, 0 * self.x], axis=1)

    @property
    def elapsed(self) -> np.ndarray:
        return np.arange(self.count) / self.rate

    def traces(self, first_times: np.ndarray | float, mixer_start: np.ndarray | float | None = None) -> np.ndarray:
        """RF from the scene's `first_times` on, or IQ if the mixer's time at the first sample is given."""
        analytic = self.signal(np.broadcast_to(first_times, len(self.angles))[:, None] + self.elapsed)
        if mixer_start is None:
            return analytic.real
        return analytic * np.exp(-2j * np.pi * self.center * (np.reshape(mixer_start, (-1, 1, 1)) + self.elapsed))


def gaussian_pulse(times: np.ndarray, center: float) -> np.ndarray:
    """Analytic, peaking at time zero. Its -6 dB band is center · (1 ± 0.1874)."""
    return np.exp(-0.5 * (times * center) ** 2 + 2j * np.pi * center * times)


def pulse_spectrum(frequencies: np.ndarray, center: float) -> np.ndarray:
    """The Fourier transform of its real part."""
    return np.sqrt(np.pi / 2) / center * np.exp(-2 * (np.pi * (frequencies / center - 1)) ** 2)


def echo_times(x: np.ndarray, angles: np.ndarray, point: tuple[float, float], speed: float) -> np.ndarray:
    """(T, R), for plane waves that pass the origin at time zero."""
    arrival = point[0] * np.sin(angles) + point[1] * np.cos(angles)
    return (arrival[:, None] + np.hypot(x - point[0], point[1])) / speed


def point_scene(points=((1e-3, 10e-3),), speed=1540.0, elements=24, angles=(-0.1, 0.02, 0.15), late=0.0, **more):
    """Point scatterers at (x, z) under a 4 MHz probe. Their echoes come `late` seconds after their time of flight."""
    x, angles = 0.3e-3 * (np.arange(elements) - (elements - 1) / 2), np.array(angles)
    settings = {"center": 4e6, "rate": 16e6, "start": 3.3e-6, "count": 320} | more

    def signal(times):
        arrivals = (echo_times(x, angles, point, speed)[..., None] + late for point in points)
        return sum(gaussian_pulse(times[:, None] - arrival, settings["center"]) for arrival in arrivals)

    return Scene(signal, x, 0.27e-3, angles, speed, **settings)


def write_hdf5(path: Path, tree: dict, **dataset_options) -> Path:
    """Nested dicts as groups."""

    def write(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                group.create_dataset(name, data=value, **(dataset_options if np.ndim(value) > 2 else {}))

    with h5py.File(path, "w") as file:
        write(file, tree)
    return path


def write_mat5(path: Path, variables: dict, compress: bool = True) -> Path:
    """Dicts as structs, lists of dicts as struct arrays, and other lists as cells."""

    def convert(value):
        if isinstance(value, dict):
            return {name: convert(field) for name, field in value.items()}
        if not isinstance(value, list):
            return value
        is_struct = all(isinstance(entry, dict) for entry in value)
        entries = np.empty((1, len(value)), [(name, object) for name in value[0]] if is_struct else object)
        for i, entry in enumerate(value):
            entries[0, i] = tuple(convert(entry).values()) if is_struct else convert(entry)
        return entries

    savemat(path, convert(variables), do_compression=compress, oned_as="column")
    return path


def write_mat73(path: Path, variables: dict) -> Path:
    """The same in MATLAB's HDF5 layout: reversed axes, compound complex numbers, and references."""

    def references(entries):
        store = file.require_group("#refs#")
        return np.array([[write(store, str(len(store)), entry).ref] for entry in entries], h5py.ref_dtype)

    def write(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, entry in value.items():
                write(item, field, entry)
        elif isinstance(value, list) and isinstance(value[0], dict):
            item, kind = group.create_group(name), "struct"
            for field in value[0]:
                item[field] = references([entry[field] for entry in value])
        elif isinstance(value, list):
            item, kind = group.create_dataset(name, data=references(value)), "cell"
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], np.uint16)), "char"
        else:
            array = np.asarray(value)
            array = np.atleast_2d(array.T)
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            item, kind = group.create_dataset(name, data=array), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def uff_tree(scene: Scene, iq: bool = False) -> dict:
    """Each record starts a fixed time after the first element fires."""
    data = scene.traces(scene.start + scene.first_firing, scene.start if iq else None)
    geometry = np.zeros((7, len(scene.x)))
    geometry[0], geometry[5] = scene.x, scene.width
    waves = {
        f"sequence_{i + 1:04d}": {"wavefront": [[1]], "source": {"distance": np.inf, "azimuth": angle}, "delay": delay}
        for i, (angle, delay) in enumerate(zip(scene.angles, scene.first_firing, strict=True))
    }
    return {
        "data": {"real": data.real, "imag": data.imag} if iq else data,
        "sampling_frequency": [[scene.rate]],
        "initial_time": [[scene.start]],
        "sound_speed": [[scene.speed]],
        "modulation_frequency": [[scene.center if iq else 0.0]],
        "probe": {"geometry": geometry},
        "sequence": waves,
    }


def write_uff(path: Path, scene: Scene, iq: bool = False) -> Path:
    return write_hdf5(path, {"any_name": uff_tree(scene, iq)})


def write_picmus(path: Path, scene: Scene, iq: bool = False) -> Path:
    data = scene.traces(scene.start, scene.start if iq else None)
    dataset = {
        "data": {"real": data.real, "imag": data.imag},
        "angles": scene.angles,
        "probe_geometry": scene.positions.T,
        "sampling_frequency": [scene.rate],
        "modulation_frequency": [scene.center if iq else 0.0],
        "initial_time": [scene.start],
        "sound_speed": [scene.speed],
    }
    write_hdf5(path, {"US": {"US_DATASET0000": dataset}})
    with h5py.File(path, "r+") as file:
        file["US/US_DATASET0000"].attrs["signal_format"] = int(iq)
    return path


def zea_tree(scene: Scene, iq: bool = False) -> dict:
    """With a lens, a time gain, records that start at different times, and a second frame of zeros."""
    initial_times = scene.start + 0.13e-6 * (np.arange(len(scene.angles)) % 3)
    lens_delay, gain = 0.6e-3 * (1 / 1000 - 1 / scene.speed), np.linspace(1, 5, scene.count)
    data = gain * scene.traces(initial_times + scene.first_firing - 2 * lens_delay, 0.0 if iq else None)
    raw = np.stack([data.real, data.imag] if iq else [data], axis=-1).transpose(0, 2, 1, 3)
    scan = {
        "sampling_frequency": scene.rate,
        "center_frequency": scene.center,
        "demodulation_frequency": scene.center,
        "initial_times": initial_times,
        "t0_delays": scene.delays - scene.first_firing[:, None],
        "tx_apodizations": np.ones_like(scene.delays),
        "sound_speed": scene.speed,
        "tgc_gain_curve": gain,
    }
    lens = {"lens_thickness": 0.6e-3, "lens_sound_speed": 1000.0}
    return {
        "tracks": {"track_0": {"data": {"raw_data": np.stack([raw, 0 * raw]).astype(np.float32)}, "scan": scan}},
        "probe": {"probe_geometry": scene.positions, "element_width": scene.width, **lens},
    }


def write_zea(path: Path, scene: Scene, iq: bool = False) -> Path:
    return write_hdf5(path, zea_tree(scene, iq), **hdf5plugin.Blosc())


def must_variables(scene: Scene, iq: bool = False) -> dict:
    pitch = scene.x[1] - scene.x[0]
    param = {"fs": scene.rate, "fc": scene.center, "c": scene.speed, "t0": scene.start, "pitch": pitch}
    param |= {"kerf": pitch - scene.width, "TXdelay": scene.delays - scene.first_firing[:, None]}
    data = scene.traces(scene.start + scene.first_firing, scene.start if iq else None)
    return {"IQ" if iq else "RF": data.T, "param": param}


def write_must(path: Path, scene: Scene, iq: bool = False) -> Path:
    return write_mat5(path, must_variables(scene, iq))


def verasonics_variables(scene: Scene, iq: bool = False) -> dict:
    """With a lens, a late pulse, a reversed connector, and TX structs in another order than the events."""
    frequency, transmits, elements = scene.center, len(scene.angles), len(scene.x)
    lens, peak = 0.6e-3, 1.7 / frequency
    first = scene.start + scene.first_firing - peak - 2 * lens / scene.speed
    data = scene.traces(first, 0.0 if iq else None)
    if iq:
        quarter = 1 / (4 * frequency)
        data = np.stack([data.real, -scene.traces(first + quarter, quarter).imag], axis=-1).reshape(
            transmits, elements, -1
        )
    rows = data.shape[2]
    buffer = data[:, ::-1].transpose(0, 2, 1).reshape(-1, elements)
    shared = {"startDepth": scene.start * frequency / 2, "decimSampleRate": scene.rate * (4 if iq else 1) / 1e6}
    shared |= {"quadDecim": 2.0 if iq else 1.0, "sampleMode": "BS100BW" if iq else "NS200BW", "bufnum": 1, "mode": 0}
    delays = (scene.delays - scene.first_firing[:, None]) * frequency
    return {
        "Trans": {
            "frequency": frequency / 1e6,
            "units": "mm",
            "ElementPos": np.column_stack([scene.positions * 1e3, 0 * scene.x]),
            "elementWidth": scene.width * 1e3,
            "lensCorrection": lens * 1e3,
            "ConnectorES": np.arange(elements, 0, -1),
        },
        "Resource": {"Parameters": {"speedOfSound": scene.speed}},
        "TW": {"peak": peak * frequency},
        "TX": [{"Delay": row, "Apod": np.ones(elements), "waveform": 1} for row in delays[::-1]],
        "Receive": [
            {"startSample": i * rows + 1, "endSample": (i + 1) * rows, "framenum": frame, **shared}
            for frame in (1, 2)
            for i in range(transmits)
        ],
        "Event": [
            *({"tx": transmits - i % transmits, "rcv": i + 1} for i in range(2 * transmits)),
            {"tx": 0, "rcv": 0},
        ],
        "RcvData": [np.stack([buffer, 0 * buffer], axis=-1).astype(np.float32)],
    }


def write_verasonics(path: Path, scene: Scene, iq: bool = False) -> Path:
    return write_mat73(path, verasonics_variables(scene, iq))


def multiplexed_variables(traces: np.ndarray, delays: np.ndarray, apertures: list[int], channels: int) -> dict:
    """A workspace whose multiplexer puts `channels` neighbours, from each of `apertures` (from 1) on, to work.

    Of `traces` (T, E, N) at 16 MHz and `delays` (T, E) in periods of 4 MHz, it keeps what those elements had.
    """
    elements, count = traces.shape[1:]
    table = np.zeros((elements, elements - channels + 1))
    for first, column in enumerate(table.T):
        column[first : first + channels] = np.arange(first, first + channels) % channels + 1
    buffer, sent, heard = np.zeros((len(traces), count, channels), np.float32), [], []
    sampling = {"startDepth": 0.0, "decimSampleRate": 16.0, "sampleMode": "NS200BW", "bufnum": 1, "mode": 0}
    for i, aperture in enumerate(apertures):
        active = np.arange(channels) + aperture - 1
        buffer[i][:, active % channels] = traces[i, active].T
        sent.append({"aperture": aperture, "Apod": np.ones(channels), "Delay": delays[i, active], "waveform": 1})
        rows = {"startSample": i * count + 1, "endSample": (i + 1) * count}
        heard.append({"aperture": aperture, "Apod": np.ones(channels), **rows, **sampling})
    positions = np.outer(0.3 * np.arange(elements), [1, 0, 0, 0])
    trans = {"frequency": 4.0, "units": "mm", "ElementPos": positions, "elementWidth": 0.27}
    return {
        "Trans": trans | {"HVMux": {"Aperture": table}, "Connector": np.arange(elements) % channels + 1},
        "TW": [{"type": "parametric", "Parameters": np.array([4, 0.67, 2, sign])} for sign in (1, -1)],
        "TX": sent,
        "Receive": heard,
        "Event": [{"tx": i + 1, "rcv": i + 1} for i in range(len(sent))],
        "RcvData": [buffer.reshape(-1, channels)],
    }


def trace_list_variables(matrix: np.ndarray, tx: np.ndarray, rx: np.ndarray) -> dict:
    """BRAIN's struct with the pairs `tx` and `rx` (from 0) of a full matrix (E, E, N), at 16 MHz from 2 µs on."""
    x = 0.3e-3 * np.arange(len(matrix))
    array = {"el_xc": x, "el_x1": x + 0.125e-3, "el_x2": x, "el_yc": 0 * x, "el_y1": 0 * x, "el_y2": 0 * x + 2e-3}
    listed = {"time_data": matrix[tx, rx].T, "tx": tx + 1, "rx": rx + 1, "array": array | {"centre_freq": 4e6}}
    return {"exp_data": listed | {"time": 2e-6 + np.arange(matrix.shape[2]) / 16e6, "ph_velocity": 1480.0}}


WRITERS = {
    "UFF": write_uff,
    "PICMUS": write_picmus,
    "zea": write_zea,
    "MUST": write_must,
    "Verasonics": write_verasonics,
}
