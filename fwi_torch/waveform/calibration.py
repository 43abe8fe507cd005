"""Gains that the data do not state: one per frequency for the pulse, and optionally one per element.

In weak scattering a gain and the contrast trade against each other exactly. Two things pin them. The phase is the
one that makes edges sharp. The magnitude and the sign are those for which a lesion delays and bends the waves
that cross it as the data show, which only fitted regions resolve. Until then the contrast is assumed typical.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.problem import Problem

CALIBRATIONS = ("none", "source", "elements")
GAIN_SCALE = 0.3  # of the change in a gain's logarithm in one step
ELEMENT_SCALE = 0.1  # the same for an element
ASSUMED_PEAK = 0.6  # typical contrasts; an image under TV falls short of the true peak
ASSUMED_TEXTURE = 0.1  # typical contrasts per cell, before there is any image
STRONGEST = 0.01  # the share of the cells that counts as the image's peak


def gain_echoes(problem: Problem, point: Linearisation, phases: bool, magnitudes: bool) -> list[Tensor]:
    """How the data change with the unknown gains: the elements', then each frequency's phase and magnitude if asked."""
    if problem.calibration == "none":
        return []
    alone = torch.eye(len(point.prediction), device=problem.device)[:, :, None, None] * point.prediction * GAIN_SCALE
    return [*_element_echoes(problem, point), *(1j * alone if phases else ()), *(alone if magnitudes else ())]


def with_gain_changes(problem: Problem, model: Model, amounts: Tensor, count: int) -> Model:
    """Apply the amounts of `gain_echoes`, which were taken over the lowest `count` frequencies."""
    if problem.calibration == "elements":
        elements = model.element_gains.shape[1]
        errors, amounts = amounts[: 2 * elements].reshape(2, elements), amounts[2 * elements :]
        change = _element_errors(problem).T @ (errors - errors.mean(1, keepdim=True) + 0j)
        model = replace(model, element_gains=model.element_gains * change.exp())
    phases, magnitudes = torch.cat([amounts, amounts.new_zeros(2 * count)])[: 2 * count].mul(GAIN_SCALE).chunk(2)
    change = torch.complex((1 + magnitudes).clamp(0.3, 3), phases.clamp(-2, 2))
    return replace(model, gains=torch.cat([model.gains[:count] * change, model.gains[count:]]))


def _element_errors(problem: Problem) -> Tensor:
    """The logarithm (2, F) of a typical error in an element's sensitivity, and of one in its delay."""
    frequencies = problem.measurement.acquisition.frequencies.to(problem.mask)
    return ELEMENT_SCALE * torch.stack([torch.ones_like(frequencies) + 0j, 1j * frequencies / frequencies[-1]])


def _element_echoes(problem: Problem, point: Linearisation) -> list[Tensor]:
    """An element's error acts in sending and in receiving. What all elements share belongs to the source."""
    if problem.calibration != "elements":
        return []
    jacobian = point.jacobian
    responses = torch.stack([fields.response for fields in jacobian.fields])
    columns = torch.einsum("ftr,fte,fer->eftr", jacobian.scale, jacobian.weights, responses).contiguous()
    columns.diagonal(dim1=0, dim2=3).add_(point.prediction)
    columns -= columns.mean(0)
    return [column for error in _element_errors(problem) for column in columns * error[: len(responses), None, None]]


def with_new_gains(problem: Problem, model: Model, count: int) -> Model:
    """Give a gain to each of the lowest `count` frequencies that has none."""
    if problem.calibration == "none" or not (fresh := (model.gains[:count] == 0).nonzero()[:, 0].tolist()):
        return model
    gains = model.gains.clone()
    for index in fresh:
        data, mask = problem.data[index], problem.mask[index]
        if model.gains.any() and (structure := model.structure).any():
            prediction = mask * (problem.weights[index] @ problem.fields([index], structure)[0].response)
            gains[index] = (prediction.conj() * data).sum().sgn() * mask.sum().sqrt() / prediction.norm()
        else:
            texture = ASSUMED_TEXTURE * TYPICAL_CONTRAST * problem.speed
            gains[index] = (mask.sum() / problem.unit_sensitivity(index, model.mesh)[1].sum()).sqrt() / texture
    return replace(model, gains=gains.where(gains.isfinite(), 1.0))


def with_assumed_scale(problem: Problem, model: Model) -> Model:
    """Trade gain for contrast until the image's peak is the assumed one."""
    start = problem.start(model)
    found = (model.medium - start)[SPEED].abs().flatten()
    peak = float(found.topk(max(1, round(STRONGEST * len(found)))).values.mean())
    if not peak:
        return model
    factor = ASSUMED_PEAK * TYPICAL_CONTRAST * problem.speed / peak
    return replace(
        model,
        image=start + (model.image - start) * factor,
        speckle=model.speckle * factor,
        gains=model.gains / factor,
        speckle_strength=model.speckle_strength and model.speckle_strength * factor,
    )


def with_element_gains(problem: Problem, model: Model, count: int) -> Model:
    """A step for the elements' gains alone, for bands that have no dense Hessian to take them as nuisances.

    The speckle is left out of the prediction, since it would have absorbed the error already.
    """
    point = problem.linearise(model, model.structure, count)
    columns = torch.view_as_real(torch.stack(_element_echoes(problem, point))).flatten(1)
    residual = torch.view_as_real(point.residual).flatten()
    curvature = columns @ columns.T
    curvature.diagonal().add_(residual.square().sum() / len(columns))  # speckle is correlated, unlike noise
    return with_gain_changes(problem, model, torch.linalg.solve_ex(curvature, columns @ residual).result, count)
