"""`method=paper`, iterate by iterate, against the paper's Algorithm 1 in dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import fwi_torch as fwi
from fwi_torch.linalg.spectral import resample
from fwi_torch.priors.tv import TotalVariation

BACKGROUND, NOISE, STEPS = fwi.Background(1540, 0.5), 0.02, 5
MESH = fwi.Grid(fwi.Domain(x=(-3e-3, 3e-3), z=(2e-3, 8e-3)), (8, 8))
UNIT = -2 / BACKGROUND.speed  # the contrast of 1 m/s
GAMMA, LAMBDA, THRESHOLD = 0.2, 1.0, 2.0


def measurement():
    z, x = torch.meshgrid(*MESH.axes.values(), indexing="ij")
    speed = (1540 + 120 * (torch.hypot(x, z - 5e-3) < 1.8e-3)).float()
    acquisition = fwi.Acquisition.plane_waves(
        fwi.Probe.linear(6, 1.2e-3, 1e-3), [0.25e6, 0.5e6], [-0.5, 0.0, 0.5], 1540
    )
    simulated = fwi.simulate(fwi.Medium(MESH, speed, torch.full_like(speed, 0.5)), acquisition, BACKGROUND, noise=NOISE)
    return replace(simulated, initial_speed=(1540 + 4e3 * x).float())


def dense_physics(measured, options):
    """(m, the medium of the receivers' fields) ↦ the data and their Jacobian."""
    operator, parts = fwi.ForwardOperator(measured.acquisition, MESH, BACKGROUND, options), []
    for index, weights in enumerate(measured.acquisition.weights().numpy()):
        equation = operator.equation(index, torch.complex128, torch.device("cpu"))
        cells = torch.eye(equation.grid.size, dtype=torch.complex128).unflatten(1, equation.grid.shape)
        spread = resample(torch.eye(MESH.size).double().unflatten(1, MESH.shape), equation.grid.shape)
        green, incident, spread = (a.flatten(1).numpy().T for a in (equation.green(cells), equation.incident, spread))
        parts.append((green, incident, UNIT * spread, equation.weight * weights))

    def physics(m, stale):
        data, rows = [], []
        for green, incident, spread, weights in parts:
            sources, receivers = (
                np.linalg.solve(np.eye(len(green)) - green * (spread @ v), incident) for v in (m, stale)
            )
            sent = weights @ sources.T
            data.append((sent * (spread @ m) @ incident).ravel())
            rows.append(np.einsum("tn,nr->trn", sent, receivers).reshape(-1, len(green)) @ spread)
        return np.concatenate(data), np.concatenate(rows)

    return physics


def algorithm_1(physics, data, m_ref, level, refresh):
    whitening = np.sqrt(2) / (NOISE * np.sqrt(np.mean(np.abs(data) ** 2)))
    difference, same = np.eye(9, 8) - np.eye(9, 8, -1), np.eye(9, 8)
    gradient = np.concatenate([np.kron(difference, same), np.kron(same, difference)])
    rho, gamma = LAMBDA / THRESHOLD / level**2, GAMMA / level**2
    m, g, u = m_ref, gradient @ m_ref, 0
    for k in range(STEPS):
        if k % refresh == 0:
            stale = m
        predicted, jacobian = physics(m, stale)
        jacobian, residual = whitening * jacobian, whitening * (data - predicted)
        normal = jacobian.conj().T @ jacobian + rho * gradient.T @ gradient + gamma * np.eye(len(m))
        descent = jacobian.conj().T @ residual + rho * gradient.T @ (g + u - gradient @ m) + gamma * (m_ref - m)
        m = m + np.linalg.solve(normal, descent)
        point = (gradient @ m - u).reshape(2, -1)
        g = (point * np.maximum(1 - THRESHOLD * level / np.linalg.norm(point, axis=0).clip(1e-30), 0)).ravel()
        u = u + g - gradient @ m
        yield m


@pytest.mark.parametrize("refresh", [1, 3], ids=["exact Jacobian", "hybrid Jacobian"])
def test_every_iterate_is_the_papers(refresh):
    levels, reports, measured = [], [], measurement()

    class Watched(TotalVariation):
        def proximal(self, values, context):
            levels.append(context.level)
            return super().proximal(values, context)

    keys = {"steps": STEPS, "jacobian_refresh": refresh, "reference_weight": GAMMA, "noise": NOISE}
    method = replace(fwi.load_method("paper"), cg_iterations=128, krylov_tolerance=1e-6, **keys)
    fwi.invert(measured, method, Watched(LAMBDA, THRESHOLD, 1.0, None), callbacks=[reports.append])
    assert [report.scalars["step_length"] for report in reports] == [1] * STEPS

    physics = dense_physics(measured, fwi.SolverOptions(method.points_per_wavelength))
    m_ref = BACKGROUND.contrast(measured.initial_speed).real.numpy().ravel() / UNIT + 0j
    expected = algorithm_1(physics, measured.data.numpy().ravel(), m_ref, levels[0], refresh)
    for report, m in zip(reports, expected, strict=True):
        found = torch.complex(*report.current.parts.image[:2]).numpy().ravel()
        assert np.abs(found - m).max() < 0.02  # m/s, of about 30
