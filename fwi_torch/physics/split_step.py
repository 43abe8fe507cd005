"""The recursion that carries a wave down row by row, and its derivative rules.

    w = a u,    u' = a F⁻¹[ h F w + g F(δ w) ]

F is the Fourier transform along the row. The screen a holds half of the row's delay, h diffracts, and g makes the
delay of the slowness δ grow with the angle. `one_way.py` derives all four from a map of speed.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.fft import fft, ifft

from fwi_torch.physics.autograd import vmap_entries
from fwi_torch.physics.precise import primals


class SplitStep(torch.autograd.Function):
    """(u0, a, δ, h, g) ↦ the field at every row's edge, (Z + 1, B, F, X).

    u0 is (B, F, X), δ is (Z, 1, X), and the others are (Z, F, X); all are complex. The backward pass is the
    adjoint-state method: one sweep upward, which keeps nothing of the forward pass but its result.
    """

    @staticmethod
    def forward(surface: Tensor, screens: Tensor, excess: Tensor, shifts: Tensor, slants: Tensor) -> Tensor:
        fields = surface.new_empty(len(screens) + 1, *surface.shape)
        fields[0] = surface
        for row, (a, delta, h, g) in enumerate(zip(screens, excess, shifts, slants, strict=True)):
            entering = fields[row] * a
            spectrum = fft(entering).mul_(h)
            spectrum.addcmul_(fft(entering.mul_(delta)), g)
            torch.mul(ifft(spectrum), a, out=fields[row + 1])
        return fields

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(output, *inputs[1:])
        ctx.save_for_forward(output, *inputs[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        changes = [tangents[0]]
        with primals(ctx) as (fields, *tables):
            for u, leaving, a, delta, h, g, da, d_delta, dh, dg in zip(
                fields[:-1], fields[1:], *tables, *tangents[1:], strict=True
            ):
                w, dw = a * u, da * u + a * changes[-1]
                spectrum = dh * fft(w) + h * fft(dw) + dg * fft(delta * w) + g * fft(d_delta * w + delta * dw)
                changes.append(da / a * leaving + a * ifft(spectrum))
            return torch.stack(changes)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        fields, *tables = ctx.saved_tensors
        # The conjugate of the adjoint state obeys the transposed recursion, and F is its own transpose.
        sources, by_table = gradients[0].conj(), []
        adjoint = sources[-1]
        for row in reversed(range(len(fields) - 1)):
            a, delta, h, g = (table[row] for table in tables)
            spectrum = ifft(a * adjoint)
            slanted = fft(g * spectrum)
            entering = fft(h * spectrum) + delta * slanted
            if any(ctx.needs_input_grad[1:]):
                w = a * fields[row]
                by_screen = adjoint * fields[row + 1] / a + entering * fields[row]
                by_excess = (slanted * w).sum(1, keepdim=True)
                terms = by_screen, by_excess, spectrum * fft(w), spectrum * fft(delta * w)
                by_table.append([term.sum(0) for term in terms])
            adjoint = a * entering + sources[row]
        found: list[Tensor | None] = [
            torch.stack(rows[::-1]).conj().resolve_conj() for rows in zip(*by_table, strict=True)
        ]
        return adjoint.conj().resolve_conj(), *(found or [None] * len(tables))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        return torch.stack([SplitStep.apply(*entry) for entry in vmap_entries(info, in_dims, inputs)]), 0
