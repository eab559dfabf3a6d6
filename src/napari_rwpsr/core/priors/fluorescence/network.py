"""The trained iterations: a small network steers each voxel's step, momentum and smoothing.

Our own, nearest to the Richardson-Lucy network of Li et al. (Nature Methods 19, 2022). The network
sees only local differences of t = log x and of Richardson-Lucy's step u, in units of the noise. Its
filters are symmetric, so no direction is favoured. It was trained on generated scenes alone, by the
scripts in `training`, to minimise the Kullback-Leibler divergence from the truth. The minimiser of
that is the posterior mean, so what the data leave open stays soft.

`training/network.py` defines it, and ONNX Runtime runs the exported graph, a tile at a time.
"""

import itertools
import math
from functools import cache, partial
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.priors.fluorescence.engine import Deconvolution, large_scales
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks
from napari_rwpsr.core.support.windows import Window

# The iterations after each pass of the network, by number of axes. The weights were trained with
# these and the next three, so a change needs a new training.
PASSES = {2: (2, 2, 2, 2, 2, 2, 2, 1), 3: (3, 3, 3, 3, 3, 1)}
RIM = (2, 5, 5)  # voxels around the image in which the network acts
MARGIN_MOMENTUM = 0.85  # beyond them
GATES, MEMORY = 7, 4  # values per voxel that a pass leaves for the steps, and for the next pass
FILES = {2: "plane.onnx", 3: "stack.onnx"}

# Of the convex result in the final one, by number of axes. It keeps faint things that the network
# doubts, and soft specimens soft. More costs sparse scenes their sharpness, and grains even ones.
# It halves where the convex misfit is the second number times the trained one's plus the noise's.
_CONVEX_SHARE = {2: (0.2, 1.0), 3: (0.45, 4.0)}
# The network's share halves where its misfit is this many times the convex one's plus the noise's.
_WORSE = 2.0
# It fades out between these, since it gathers what a wrong model leaves into specks. A true PSF
# stayed below the first on simulated tissue, and a real stack with specks lay above the second.
_MODEL_ERRORS = 1.4, 2.5
# Of the sharpening under haze. More gains on bright points, but their peaks swing with noise.
_CALM = 0.75
_LEAST_MU = 0.02  # at which it halves too: told of far more noise than there is, it adds some
_WIDEST, _MOST_ELONGATION, _MOST_FACTOR = 7.2, 2.0, 4  # the range of `training/scenes.py`
_REACH = 10  # pixels from which a pass draws, and so a tile's halo
_TILE_SIDE, _TILE_VOXELS = 320, 2**17  # larger ones leave the cache, and smaller ones are all halo


class Context(NamedTuple):
    """What the network is told of one image, and what stays the same from pass to pass."""

    box: Window  # the part of the scene in which it acts
    # (planes, 5, rows, columns): the convex t; the log of the light on the detector; the log of the
    # noise of a small object's x; the reciprocal of the noise of u; the share of data nearby.
    fields: np.ndarray
    optics: np.ndarray  # the PSF's axial and lateral width, its share in focus, and the factor


def was_trained_for(imaging: Imaging) -> bool:
    """Whether the generated scenes had PSFs like this one, on the grid that is solved on."""
    width = np.multiply(imaging.blur_width, imaging.factors)
    is_round = max(width[-2:]) <= _MOST_ELONGATION * min(width[-2:])
    return bool(is_round and width.max() <= _WIDEST and max(imaging.factors) <= _MOST_FACTOR)


def context_of(solver: Deconvolution, mu: float) -> Context:
    """Returns the Context of a solver that holds the convex result."""
    counts, imaging, model = solver.counts, solver.imaging, solver.model
    inside = (slice(0, 1), *model.inside)[-3:]
    box = tuple(
        slice(max(part.start - rim, edge), min(part.stop + rim, n - edge))
        for part, rim, n, edge in zip(inside, RIM, solver.x.shape, (0, 1, 1), strict=True)
    )
    kernel, width, factor = imaging.kernel, solver.width, math.prod(imaging.factors)
    # A widefield stack sees only its own planes' share of a PSF that spans it twice.
    seen = 1.0
    if imaging.is_widefield_volume:
        reach, middle = model.shape[0] * imaging.factors[0] // 2, len(kernel) // 2
        seen = float(kernel[max(middle - reach, 0) : middle + reach + 1].sum())
    norm, spot = math.sqrt(np.vdot(kernel, kernel) / factor), float(width.prod())

    light = solver.as_scene(solver.local_light(0.5), "edge")[box]
    variance = light + np.float32(counts.dark_variance)
    exposure = np.ones_like(counts.photons) if counts.exposure is None else counts.exposure
    exposure = solver.smooth(exposure, 0.3) * np.float32(factor if counts.dense else 1)
    exposure = solver.as_scene(exposure, "constant")[box]
    precision = np.float32(mu) * (exposure + np.float32(0.02)) / variance
    fields = (
        solver.t[box],
        np.log((light + np.sqrt(variance) / 10) / np.float32(seen)),
        -np.log(precision * np.float32((norm * spot / 2) ** 2)) / 2,
        np.sqrt(precision) * variance * np.float32(seen / (factor * norm)),
        np.minimum(exposure, 1),
    )
    in_focus = min(float(kernel.max()) * spot / seen, 1)
    optics = np.r_[1, width][-3], math.sqrt(width[-2:].prod()), in_focus, factor
    return Context(box, np.stack(fields, 1), np.array(optics, np.float32))


def trust_under(model_error: float) -> float:
    """Returns the network's weight, from 0 to 1, given the `model_error` of the residual."""
    return float(np.interp(model_error, _MODEL_ERRORS, [1, 0]))


def refine(solver: Deconvolution, mu: float, trust: float, progress: Progress) -> None:
    """Mixes the trained result into the solver's convex one, where it explains the data as well."""
    convex, before = solver.x.copy(), solver.predicted()
    run_trained(solver, mu, progress, _CALM if solver.imaging.is_widefield_volume else 1.0)
    photons, dark, exposure, *_ = solver.counts
    weights = min(mu, 1) * (1 if exposure is None else exposure) / (np.abs(before) + dark)
    old, new = (
        solver.smooth(np.square(light - photons) * weights, 0.6)
        for light in (before, solver.predicted())
    )
    worse = solver.as_scene(np.minimum(new / (_WORSE * (old + 1)), 1e4), "edge")
    solver.x -= convex
    share, lag = _CONVEX_SHARE[photons.ndim]
    kept = share / (1 + np.square(solver.as_scene(np.minimum(old / (new + 1), 1e4), "edge") / lag))
    trust *= mu**2 / (mu**2 + _LEAST_MU**2)
    solver.x *= (1 - kept) * np.float32(trust) / (1 + np.square(worse * worse))
    solver.x += convex


def run_trained(solver: Deconvolution, mu: float, progress: Progress, calm: float = 1.0) -> None:
    """Takes the solver from the convex result to the trained one. `calm` scales its sharpening."""
    from napari_rwpsr.core.priors.fluorescence.steps import gated_step

    context, passes = context_of(solver, mu), PASSES[len(solver.model.shape)]
    planes, _, *sides = context.fields.shape
    gates = np.empty((GATES, planes, *sides), np.float32)
    memory = np.zeros((planes, MEMORY, *sides), np.float32)
    corner, momentum = tuple(part.start for part in context.box), np.float32(MARGIN_MOMENTUM)
    for number, steps in enumerate(passes):
        if number == len(passes) - 1:
            earlier = solver.x.copy()
        for step in range(steps):
            progress((number + step / steps) / len(passes), "Refining the detail")
            drive = solver.drive()
            drive /= solver.seen
            if not step:
                memory = _pass(solver, drive, context, number / (len(passes) - 1), memory, gates)
                gates[1] *= calm
            solver.step(partial(gated_step, solver.move, drive, solver.t, gates, corner, momentum))
    if len(solver.model.shape) > 2:
        # A very bright voxel swings from pass to pass, and the mean of the last two is steadier.
        solver.x += (earlier - solver.x) / 2
        # Haze hides a bias of a few per cent from the training, but not from whoever sums light.
        solver.x *= np.exp(np.tanh(large_scales(solver.drive() / solver.seen, solver.width)))


def _pass(
    solver: Deconvolution,
    drive: np.ndarray,
    context: Context,
    stage: float,
    memory: np.ndarray,
    gates: np.ndarray,
) -> np.ndarray:
    """Runs the network once. It fills `gates`, corrects t, and returns the next memory."""
    ndim, box = len(solver.model.shape), context.box
    session, (planes, _, *sides) = _session(ndim), memory.shape
    t, u, move = solver.t[box], drive[box], solver.move[box]
    next_memory, correction = np.empty_like(memory), np.empty_like(t)
    cuts = [row_blocks(n, 1, math.ceil(n / math.ceil(n / _TILE_SIDE))) for n in sides]
    slabs = row_blocks(planes, cuts[0][0].stop * cuts[1][0].stop, _TILE_VOXELS)

    def work(tile: Window) -> None:
        z, *own = tile
        wide = [slice(max(part.start - _REACH, 0), part.stop + _REACH) for part in own]
        near = np.arange(z.start - (ndim > 2), z.stop + (ndim > 2)).clip(0, planes - 1)
        given = {
            "t": t[:, None, *wide][near],
            "u": u[:, None, *wide][near],
            "memory": memory[:, :, *wide][near],
            "move": move[z, None, *wide],
            "fields": context.fields[z, :, *wide],
            "optics": context.optics,
            "stage": np.array([stage], np.float32),
        }
        found = session.run(None, {key: np.ascontiguousarray(a) for key, a in given.items()})
        kept = [slice(a.start - b.start, a.stop - b.start) for a, b in zip(own, wide, strict=True)]
        correction[tile] = found[0][:, 0, *kept]
        gates[:, *tile] = found[1][:, :, *kept].swapaxes(0, 1)
        next_memory[z, :, *own] = found[2][:, :, *kept]

    map_threaded(work, list(itertools.product(slabs, *cuts)))
    t += correction
    return next_memory


@cache
def _session(ndim: int) -> Any:
    import onnxruntime  # slow to import

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # our own pool runs the tiles
    graph = resources.files(__package__).joinpath(FILES[ndim]).read_bytes()
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
