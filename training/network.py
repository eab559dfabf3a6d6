"""The network of the trained iterations, and those iterations in a form that has derivatives.

`Steering` is one pass, and is what gets exported. It works on each plane by itself: what it knows
of the planes above and below comes from their t, u and memory.
"""

import copy
import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_rwpsr.core.priors.fluorescence.engine import LEAST_LOG, Deconvolution, large_scales
from napari_rwpsr.core.priors.fluorescence.network import (
    MARGIN_MOMENTUM,
    MEMORY,
    PASSES,
    Context,
)

CHANNELS = {2: 32, 3: 24}
SPACINGS = (1, 2, 3)  # of each layer's filter, in pixels
_INPUTS = {2: 24, 3: 32}


def _shifts(field: Tensor, spacing: int = 1) -> dict[tuple[int, int], Tensor]:
    """Returns the field as seen from each neighbour, by the signs of the offset along y and x."""
    # Not `pad`, whose derivative compiles to a slow scatter.
    padded = torch.cat([field[..., :spacing], field, field[..., -spacing:]], -1)
    padded = torch.cat([padded[..., :spacing, :], padded, padded[..., -spacing:, :]], -2)
    parts = {-1: slice(0, -2 * spacing), 0: slice(spacing, -spacing), 1: slice(2 * spacing, None)}
    return {(j, i): padded[..., parts[j], parts[i]] for j, i in itertools.product(parts, parts)}


def _laplacian(field: Tensor, spacing: int = 1) -> Tensor:
    at = _shifts(field, spacing)
    return (at[-1, 0] + at[1, 0] + at[0, -1] + at[0, 1]) * 0.25 - field


def _norm(one: Tensor, other: Tensor) -> Tensor:
    return torch.sqrt(one * one + other * other + 1e-6)


def _limited(move: Tensor) -> Tensor:
    return move / torch.sqrt(1 + 0.5 * move * move)


class _Filtered(torch.autograd.Function):
    """Filters each channel. Being symmetric, that is its own adjoint, which torch is slow at."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, filters: Tensor, spacing: int) -> Tensor:
        ctx.given = filters, None, 1, spacing, spacing, int(filters.shape[0])
        return functional.conv2d(values, *ctx.given)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return functional.conv2d(gradient, *ctx.given), None, None


class Steering(nn.Module):
    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim, channels = ndim, CHANNELS[ndim]

        def matrix(rows: int, columns: int, gain: float) -> nn.Parameter:
            return nn.Parameter(torch.randn(rows, columns) * gain / columns**0.5)

        self.first = matrix(channels, _INPUTS[ndim], 1.5)
        self.mixers = nn.ParameterList(matrix(channels, channels, 1.0) for _ in SPACINGS)
        self.last = matrix(8 + MEMORY, channels, 0.003)
        # A third of the channels stay, a third are averaged, and a third become differences.
        mean = torch.outer(*[torch.tensor([1.0, 2, 1])] * 2) / 16
        own = functional.pad(torch.ones(1, 1), (1, 1, 1, 1))
        self.filters = torch.stack([own, mean, 2 * (own - mean)])[torch.arange(channels) % 3, None]
        self.biases = nn.Parameter(torch.zeros(1 + len(SPACINGS), channels))
        self.last_bias = nn.Parameter(torch.zeros(8 + MEMORY))

    def forward(
        self,
        t: Tensor,
        u: Tensor,
        memory: Tensor,
        move: Tensor,
        fields: Tensor,
        optics: Tensor,
        stage: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Returns a correction to t, the gates and the next memory.

        Images are (planes, channels, rows, columns). In a stack, `t`, `u` and `memory` have one
        more plane at each end. `fields` and `optics` are those of Context.
        """
        inputs, *kept = self.features(t, u, memory, move, fields, optics, stage)
        return self.outputs(self._layers(inputs), *kept)

    def features(
        self,
        t: Tensor,
        u: Tensor,
        memory: Tensor,
        move: Tensor,
        fields: Tensor,
        optics: Tensor,
        stage: Tensor,
    ) -> tuple[Tensor, ...]:
        """Returns the first layer's input, and then the further arguments of `outputs`."""
        depth, width, in_focus, factor = optics.split(1)
        start, light, noise, precision, cover = fields.split(1, 1)
        if self.ndim > 2:
            slope_z = (t[2:] - t[:-2]).abs() * depth
            bend_z, u_z, nearby = ((a[2:] + a[:-2]) * 0.5 - a[1:-1] for a in (t, u, memory))
            t, u, memory = t[1:-1], u[1:-1], memory[1:-1]
        at = _shifts(t)
        along_y, along_x = at[1, 0] - at[-1, 0], at[0, 1] - at[0, -1]
        bend_y, bend_x = at[1, 0] + at[-1, 0] - 2 * t, at[0, 1] + at[0, -1] - 2 * t
        twist = (at[1, 1] + at[-1, -1] - at[1, -1] - at[-1, 1]) * 0.5
        upright, oblique = self._orientation(along_y.detach(), along_x.detach())
        # Differences are scaled to the PSF's width, and then to the relative noise of x.
        area = width * width + 1.5
        relative = noise - t
        scatter = relative.clamp(-4.5, -0.5).exp()
        fine = 0.125 / scatter  # ONNX Runtime multiplies thrice as fast as it divides
        slope, bend = _norm(along_y, along_x) * width, (bend_y + bend_x) * area
        across = (upright * (bend_y - bend_x) + oblique * twist) * area
        features = [
            u * precision * 0.5,
            _laplacian(u) * precision * (area / 4),
            _laplacian(u, 2) * precision * ((area + 4.5) / 16),
            5 * u,
            16 * move * fine,
            bend * fine,
            across * fine,
            slope * (4 / 3 * fine),
            bend * 0.25,
            slope * 0.5,
            _norm(bend_y - bend_x, twist) * (area / 4),
            2 * _norm(upright, oblique) - 1,
            t - light,
            2 * (t - start),
            relative + 1.5,
            2 * cover - 1.5,
        ]
        constants = [width.log() * 2 - 2, factor.log() - 0.5, 2 * stage - 1]
        if self.ndim > 2:
            area_z = depth * depth + 2
            features += [u_z * precision * (area_z / 5), bend_z * (2 * area_z) * fine]
            features += [slope_z * (4 / 3 * fine), nearby]
            constants += [in_focus.log() / 1.5 + 1, depth.log() * 2 - 2]
        else:
            features += [_laplacian(t, 2) * area * fine]
        squashed = torch.cat(features, 1)
        squashed = squashed / torch.sqrt(1 + squashed.abs())
        constant = torch.cat(constants).reshape(1, -1, 1, 1) + 0 * cover
        # Richardson-Lucy is slowest where x is no brighter than the light that falls there.
        boost = torch.sigmoid(light - t) * (0.15 * width / in_focus.clamp(min=0.02))
        inputs = torch.cat([squashed, memory, constant], 1)
        inputs = inputs.contiguous(memory_format=torch.channels_last)
        return inputs, memory, scatter, boost, upright, oblique

    def outputs(
        self,
        out: Tensor,
        memory: Tensor,
        scatter: Tensor,
        boost: Tensor,
        upright: Tensor,
        oblique: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        step, sharpen, momentum, axial, lateral, oriented, nudge, push = out[:, :8].split(1, 1)
        lateral = 0.22 * torch.sigmoid(2 * lateral - 2)
        oriented = lateral * torch.tanh(oriented)
        gates = [
            torch.exp(1.5 * torch.tanh(step)),
            sharpen * boost,
            torch.sigmoid(1 + 2 * momentum),
            0.22 * torch.sigmoid(2 * axial - 2.5),
            lateral - oriented * upright,
            lateral + oriented * upright,
            -oriented * oblique * 0.5,
        ]
        correction = _limited(nudge * scatter + 0.2 * push)
        return correction, torch.cat(gates, 1), (0.5 * memory + out[:, 8:]).clamp(-4, 4)

    def _orientation(self, along_y: Tensor, along_x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the structure tensor's coherence times the cosine and sine of twice its angle."""
        products = torch.cat([along_y**2, along_x**2, along_y * along_x], 1)
        for _ in range(2):
            rows = functional.pad(products, (1, 1, 1, 1))
            rows = rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]
            products = (rows[..., :-2, :] + 2 * rows[..., 1:-1, :] + rows[..., 2:, :]) * 0.0625
        yy, xx, xy = products.split(1, 1)
        total = yy + xx + 1e-4
        return (yy - xx) / total, 2 * xy / total

    def _layers(self, inputs: Tensor) -> Tensor:
        def mixed(values: Tensor, matrix: Tensor, bias: Tensor) -> Tensor:
            return functional.conv2d(values, matrix[:, :, None, None], bias)

        hidden = mixed(inputs, self.first, self.biases[0]).relu()
        for layer, (spacing, matrix) in enumerate(zip(SPACINGS, self.mixers, strict=True)):
            filtered = _Filtered.apply(hidden, self.filters, spacing)
            hidden = mixed(filtered, matrix, self.biases[layer + 1]).add(hidden).relu_()
        out = mixed(hidden, self.last, self.last_bias)
        if out.requires_grad:  # torch is twice as fast while the derivatives keep this layout
            out.register_hook(lambda back: back.contiguous(memory_format=torch.channels_last))
        return out.contiguous()


def compiled(network: Steering) -> Steering:
    """Returns the network with the same weights, and its many small operations fused."""
    fast = copy.copy(network)
    for name in ("features", "outputs"):
        setattr(fast, name, torch.compile(getattr(network, name), dynamic=False))
    return fast


class _Drive(torch.autograd.Function):
    """Richardson-Lucy's u as a function of t, by the solver's own forward model."""

    @staticmethod
    def forward(ctx: Any, t: Tensor, solver: Deconvolution) -> Tensor:
        counts, x = solver.counts, np.exp(t.detach().numpy())
        light = solver.model.apply(x.reshape(solver.model.scene_shape))
        least = 0 if solver.least_light is None else solver.least_light
        variance = np.maximum(light, least) + np.float32(counts.dark_variance)
        ratio = (counts.photons - light) / variance
        ctx.saved = solver, x, -counts.exposure * (1 + ratio * (light > least)) / variance
        drive = solver.model.adjoint(counts.exposure * ratio)
        return torch.from_numpy(drive.reshape(x.shape) / solver.seen)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        solver, x, slope = ctx.saved
        scene = (gradient.numpy() / solver.seen).reshape(solver.model.scene_shape)
        back = solver.model.adjoint(slope * solver.model.apply(scene))
        return torch.from_numpy(x * back.reshape(x.shape)), None


class _LargeScales(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, width: np.ndarray) -> Tensor:
        ctx.width = width
        return torch.from_numpy(large_scales(u.detach().numpy(), width))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(large_scales(gradient.numpy(), ctx.width)), None


def unrolled(network: Steering, solver: Deconvolution, context: Context) -> Tensor:
    """Returns the final t, as `run_trained` would leave it. The solver is not changed."""
    # All need derivatives from the start, so that the first pass is not compiled apart.
    t, move = (torch.from_numpy(item).requires_grad_() * 1 for item in (solver.t, solver.move))
    box, passes = context.box, PASSES[network.ndim]
    fields, optics = torch.from_numpy(context.fields), torch.from_numpy(context.optics)
    memory = torch.zeros(len(fields), MEMORY, *fields.shape[2:], requires_grad=True) * 1
    ends = [
        n for part, full in zip(box, t.shape, strict=True) for n in (full - part.stop, part.start)
    ][::-1]

    def widened(values: Tensor) -> Tensor:
        return (
            torch.cat([values[:1], values, values[-1:]])
            if network.ndim > 2
            else values.contiguous()
        )

    for number, steps in enumerate(passes):
        earlier = t
        for step in range(steps):
            u = _Drive.apply(t, solver)
            if not step:
                given = widened(t[box][:, None]), widened(u[box][:, None]), widened(memory)
                stage = torch.tensor([number / (len(passes) - 1)])
                correction, gates, memory = network(
                    *given, move[box][:, None].contiguous(), fields, optics, stage
                )
                t = t + functional.pad(correction[:, 0], ends)
            t, move = _gated_step(t, u, move, gates, ends)
    if network.ndim > 2:
        t = torch.logaddexp(t, earlier) - math.log(2)
        t = t + _LargeScales.apply(_Drive.apply(t, solver), solver.width).tanh()
    return t


@torch.compile(dynamic=False)
def _gated_step(
    t: Tensor,
    u: Tensor,
    move: Tensor,
    gates: Tensor,
    ends: list[int],
) -> tuple[Tensor, Tensor]:
    """Does what `steps.gated_step` does. A test holds the two to the same result."""
    box = tuple(slice(ends[4 - 2 * a], n - ends[5 - 2 * a]) for a, n in enumerate(t.shape))
    z, y, x = box

    def at(field: Tensor, j: int, i: int, k: int = 0) -> Tensor:
        return field[z.start + k : z.stop + k, y.start + j : y.stop + j, x.start + i : x.stop + i]

    deep, own, drive, last = torch.cat([t[:1], t, t[-1:]]), 2 * t[box], u[box], move[box]
    terms = (
        drive,
        4 * drive - at(u, -1, 0) - at(u, 1, 0) - at(u, 0, -1) - at(u, 0, 1),
        last,
        at(deep, 0, 0, 0) + at(deep, 0, 0, 2) - own,
        at(t, -1, 0) + at(t, 1, 0) - own,
        at(t, 0, -1) + at(t, 0, 1) - own,
        at(t, -1, -1) + at(t, 1, 1) - at(t, -1, 1) - at(t, 1, -1),
    )
    gated = sum(gate * term for gate, term in zip(gates.unbind(1), terms, strict=True))
    change = functional.pad(gated - drive - MARGIN_MOMENTUM * last, ends)
    move = _limited(u + MARGIN_MOMENTUM * move + change)
    return (t + move).clamp(min=LEAST_LOG), move
