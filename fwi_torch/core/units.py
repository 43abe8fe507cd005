"""Checks that catch millimetres and microseconds typed as SI, by measuring a set-up in wavelengths."""

import warnings

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Domain
from fwi_torch.core.medium import Background
from fwi_torch.errors import FwiWarning, InputError

# Each limit is far above any real set-up, and far below the same set-up times a thousand.
MOST_WAVELENGTHS = 2000.0
MOST_WAVELENGTHS_PER_ELEMENT = 100.0  # no element is so wide, but one given in mm is
MOST_PERIODS_OF_DELAY = 1e4  # no delay is so long, but one given in µs is
FEWEST_WAVELENGTHS = 0.05  # a smaller domain means frequencies given in MHz
# Below those limits a slip is likely, but not certain.
LARGE_SIZE, MANY_WAVELENGTHS = 1.0, 300.0  # m, and wavelengths; a set-up above both is beyond most computers
LARGE_ELEMENT, WIDE_ELEMENT = 0.04, 20.0  # m, and times both the pitch and the wavelength
LOWEST_ULTRASOUND = 2e4  # Hz


def check_units(acquisition: Acquisition, background: Background, domain: Domain) -> None:
    """Raise `InputError`, naming the field and its likely unit, when the scales cannot belong together.

    Warn when they hardly can.
    """
    highest = float(acquisition.frequencies.detach().max())
    wavelength = background.speed / highest
    probe = acquisition.probe
    span = float((probe.positions.amax(0) - probe.positions.amin(0)).detach().max())
    sizes = [
        ("element_positions (or pitch)", span, MOST_WAVELENGTHS),
        ("element_width", probe.width, MOST_WAVELENGTHS_PER_ELEMENT),
        ("element_height", probe.height, MOST_WAVELENGTHS_PER_ELEMENT * 10),
    ]
    for name, edges in zip(domain.axis_names, domain.ranges, strict=True):
        sizes.append((f"{name}_range", max(map(abs, edges)), MOST_WAVELENGTHS))
    for name, size, limit in sizes:
        if size > limit * wavelength:
            raise InputError(
                f"{name} reaches {size:g} m, which is {size / wavelength:.0f} wavelengths at {highest:g} Hz; "
                "it looks like mm, so divide by 1000"
            )
    if max(domain.lengths) < FEWEST_WAVELENGTHS * wavelength:
        raise InputError(
            f"frequencies end at {highest:g} Hz, where a wavelength of {wavelength:g} m dwarfs the domain; "
            "they look like kHz or MHz, so give them in Hz"
        )
    longest = float(acquisition.delays.detach().abs().max())
    if longest * highest > MOST_PERIODS_OF_DELAY:
        raise InputError(f"tx_delays reaches {longest:g} s; it looks like µs, so multiply by 1e-6")
    pitch = span / max(len(probe) - 1, 1)
    for name, size, _ in sizes:
        is_element = name in ("element_width", "element_height")
        large = max(LARGE_SIZE, MANY_WAVELENGTHS * wavelength)
        if size > (max(LARGE_ELEMENT, WIDE_ELEMENT * max(pitch, wavelength), span) if is_element else large):
            _doubt(f"{name} reaches {size:g} m, which is {size / wavelength:.0f} wavelengths", "mm, divide by 1000")
            return
    _check_ultrasound(max(domain.lengths), highest, wavelength)


def check_extent(domain: Domain, highest: float, speed: float) -> None:
    """`check_units` for a grid and its highest frequency in Hz, without a probe."""
    size, wavelength = max(domain.lengths), speed / highest
    if size > MOST_WAVELENGTHS * wavelength:
        raise InputError(f"the grid spans {size:g} m; it looks like mm, so divide by 1000")
    if size > max(LARGE_SIZE, MANY_WAVELENGTHS * wavelength):
        _doubt(f"the grid spans {size:g} m, which is {size / wavelength:.0f} wavelengths", "mm, divide by 1000")
    _check_ultrasound(size, highest, wavelength)


def _check_ultrasound(size: float, highest: float, wavelength: float) -> None:
    if highest < LOWEST_ULTRASOUND and size < min(wavelength, LARGE_SIZE):
        _doubt(f"frequencies end at {highest:g} Hz, whose wavelength exceeds the domain", "kHz, multiply by 1000")


def _doubt(finding: str, remedy: str) -> None:
    # From one place, so that Python shows it once however often the set-up is checked.
    warnings.warn(f"{finding}; if that was meant as {remedy}", FwiWarning, stacklevel=1)
