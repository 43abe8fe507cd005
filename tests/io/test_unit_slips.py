"""A slip of unit in a Python call is refused or warned of, by the argument's name. Unusual set-ups in SI are not."""

import numpy as np
import pytest
import torch

import fwi_torch as fwi

pytestmark = pytest.mark.filterwarnings("error::fwi_torch.errors.FwiWarning")

DOMAIN = fwi.Domain((-5e-3, 5e-3), (1e-3, 9e-3))
GRID = fwi.Grid(DOMAIN, (4, 4))
ONES = np.ones(GRID.shape)


def set_up(pitch=1.2e-3, width=0.0, height=0.0, frequency=3e5, angle=0.2, speed=1540.0, domain=DOMAIN, elements=8):
    """At so low a frequency even metres are few wavelengths, which makes slips hardest to tell."""
    probe = fwi.Probe.linear(elements, pitch, width, height)
    acquisition = fwi.Acquisition.plane_waves(probe, [frequency], [-angle, 0, angle], speed)
    return fwi.ForwardOperator(acquisition, fwi.Grid(domain, (4,) * domain.ndim), fwi.Background(speed))


def with_delays(longest):
    acquisition = fwi.Acquisition(fwi.Probe.linear(2, 1e-3, 0.0), [3e5], [[0, longest]], [[1, 1]])
    return fwi.Measurement(np.ones((1, 1, 2)), acquisition, fwi.Background(), DOMAIN)


def simulated(speed, **keys):
    forward = set_up()
    return fwi.simulate(fwi.Medium(GRID, speed, 0 * ONES), forward.acquisition, forward.background, **keys)


SLIPS = {
    "pitch.*mm": lambda: set_up(pitch=0.3),
    "element_width.*mm": lambda: set_up(width=0.27),
    "element_height.*mm": lambda: set_up(height=4),
    "z_range.*mm": lambda: set_up(domain=fwi.Domain((-5, 5), (1, 9))),
    "frequencies.*MHz": lambda: set_up(frequency=0.3),
    "frequencies.*kHz or": lambda: set_up(frequency=300),
    "frequencies.*kHz, multiply": lambda: set_up(frequency=7500, domain=fwi.Domain((-0.02, 0.02), (0.001, 0.04))),
    "angles reach 15 .*degrees": lambda: set_up(angle=15),
    "angles reach 1.5 .*degrees": lambda: set_up(angle=1.5),
    "speed.*km/s": lambda: set_up(speed=1.54),
    "speed.*mm/s": lambda: fwi.Background(1.54e6),
    "tx_delays.*µs": lambda: with_delays(0.2),
    "background_attenuation.*dB/m/MHz": lambda: fwi.Background(1540, 50),
    "^attenuation.*dB/m/MHz": lambda: fwi.Medium(GRID, 1540 * ONES, 50 * ONES),
    "^speed is 1.5,.*km/s": lambda: fwi.Medium(GRID, 1.5 * ONES, 0 * ONES),
    "^speed is 1.6,.*km/s": lambda: fwi.Background().contrast(1.6 * ONES),
    "^speed is 1.4,.*km/s": lambda: fwi.score(GRID, 1.4 * ONES, 0 * ONES, fwi.Medium(GRID, 1540 * ONES, 0 * ONES)),
    "noise is 2 .*percent": lambda: simulated(1540 * ONES, noise=2),
    "grid spans 10 m.*mm": lambda: fwi.OneWayPropagator(fwi.Grid(fwi.Domain((-5, 5), (1, 9)), (4, 4)), [2e5]),
    "end at 3500 Hz.*kHz": lambda: fwi.OneWayPropagator(GRID, [3500]),
    "attenuation is 60.*dB/m/MHz": lambda: fwi.OneWayPropagator(GRID, [3e6]).through(1540 * ONES, 60),
    "spacing.*mm": lambda: fwi.Grid.covering(DOMAIN, 0.25),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises((fwi.InputError, fwi.FwiWarning), match=message):
        SLIPS[message]()


@pytest.mark.parametrize(
    "arguments",
    [
        {"frequency": 1.8e10, "speed": 3e8, "pitch": 0.45, "domain": fwi.Domain((-0.1, 0.1), (0.1, 0.3))},
        {"frequency": 1e3, "speed": 343, "pitch": 0.1, "width": 0.05, "domain": fwi.Domain((-2, 2), (0.5, 4))},
        {"frequency": 4e7, "pitch": 5e-5, "width": 4e-5, "height": 2e-3, "angle": np.radians(60)},
        {"frequency": 5e6, "elements": 1, "width": 0.025, "angle": 0.5},
    ],
    ids=["microwaves", "air", "high frequency", "one wide element"],
)
def test_an_unusual_set_up_in_si_draws_no_warning(arguments):
    set_up(**arguments)


def test_a_domains_edge_takes_no_gradient():
    with pytest.raises(fwi.InputError, match="requires a gradient"):
        fwi.Domain((0, torch.tensor(0.01, requires_grad=True)), (0, 0.01))


def test_simulate_says_that_it_returns_no_gradient():
    with pytest.raises(fwi.FwiWarning, match="use ForwardOperator"):
        simulated(torch.full(GRID.shape, 1550.0, requires_grad=True))


def test_a_density_in_any_unit_gives_the_same_data():
    density = 1 + 0.05 * torch.eye(4)
    in_grams, in_kilograms = (set_up()(torch.zeros(4, 4), density=unit * density) for unit in (1, 1000))
    assert (in_grams - in_kilograms).norm() < 1e-3 * in_kilograms.norm()
