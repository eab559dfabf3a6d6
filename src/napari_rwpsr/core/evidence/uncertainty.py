"""The standard deviation that noise causes in each output pixel, by Monte Carlo.

With x(b) the result at the run's own decisions, n_k fresh noise like that of the data b, and a the
probe's amplitude,

    variance = mean over k of ((x(b + a n_k) - x(b)) / a)^2

This probes the method's Jacobian at the data, as Ramani, Blu and Unser do (IEEE Trans. Image
Process. 17, 2008), and is unbiased for a linear method. A few draws leave each pixel's figure
rough, so it is averaged over nearby pixels of like brightness.

The figure does not cover a wrong PSF, the prior's bias, drift or bleaching. Neighbouring pixels are
correlated, so their uncertainties do not add in quadrature.

Under guides there is none. The error then lies in what they fail to show, not in the noise.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from napari_rwpsr.core.evidence.noise import NoiseModel
from napari_rwpsr.core.evidence.pooling import (
    among_like_brightness,
    local_mean,
    near_each_pixel,
    output_blur_width,
)
from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import with_nan, working_dtype
from napari_rwpsr.core.support.progress import Progress

DRAWS = 4  # each costs one solve
# The amplitude a. At 0.6 the figure for dark areas came out 1.6 times too high, and at 0.15 the
# solvers' convergence error inflated it. The second is for solves that stop before they converge.
_PROBE, _PROBE_IF_UNSETTLED = 0.3, 0.8
NONE_UNDER_GUIDES = (
    "A result with guides has no uncertainty: its error is in what they fail to show, which cannot "
    "be measured from the data. Judge it by the residual, or run without guides."
)


def uncertainty(run: Rerun, fine: Any, progress: Progress) -> Any:
    """Returns an array of the shape and units of `fine`, the result in the input's axis order."""
    fine = None if is_lazy(fine) else fine.transpose(run.order)
    std = _std(run, lambda again, step: again.solve(step).image, fine, progress)
    return std.transpose(tuple(np.argsort(run.order).tolist()))


def uncertainty_of_one(run: Rerun, index: Index, fine: np.ndarray, progress: Progress) -> Any:
    """Returns the uncertainty of one image of a run in memory. `fine` is that image's result."""
    return _std(run, lambda again, step: again.solve_one(index, step)[0], fine, progress)


def _std(run: Rerun, solve: Callable[[Rerun, Progress], Any], fine: Any, progress: Progress) -> Any:
    """Returns the uncertainty with its spatial axes last. If `fine` is None, x(b) is solved too."""
    if any(map(explained_by_guides, run.fits.flat)):
        raise ValueError(NONE_UNDER_GUIDES)
    progress, settings = progress.named("Measuring the uncertainty"), run.settings
    progress(0.0, "")
    noises = np.broadcast_to(noise_of_each(run), run.data.shape[: -len(settings.axes)])
    # Flaws are mended before the noise is added, or a doubtful one would come and go with it.
    plain = replace(settings, nodata=None, mend_flaws=False)
    mended = _by_block(partial(_mended, settings=settings), run.data)
    if fine is None:
        fine = solve(run.with_data(mended, plain), progress.part(0, 0))
    # Squares are summed in units of the noise, so that they stay within range.
    unit = fine.dtype.type(max(np.nan_to_num(fit.noise_std) for fit in run.fits.flat) or 1)
    # In a volume the fluorescence solver stops before it converges ("unsettled"), at a point that
    # any change of the data moves. That is part of the scatter, so a must not be small.
    is_unsettled = len(settings.axes) > 2 and any(
        fit.prior.runs_fluorescence for fit in run.fits.flat
    )
    share, changes = _PROBE_IF_UNSETTLED if is_unsettled else _PROBE, []
    # So large a probe would raise the noise, so the data's own is shrunk by sqrt(1 - a^2) first.
    # A lazy run skips that, because each tile would solve for the residual again.
    if is_unsettled and not is_lazy(mended) and run.frames is None:
        residual = run.with_data(mended, plain).solve(progress.part(0, 0)).residual
        mended = mended + (1 - math.sqrt(1 - share**2)) * residual
    for draw in range(DRAWS):
        image = _by_block(partial(_disturbed, noises=noises, draw=draw, share=share), mended)
        change = solve(run.with_data(image, plain), progress.item(draw, DRAWS))
        change -= fine
        change *= 1 / (unit * share * math.sqrt(DRAWS - is_unsettled))
        changes.append(change)
    if is_unsettled:  # the convergence error of x(b) is in every change, so their mean is removed
        mean = reduce(np.add, changes) / DRAWS
        changes = [change - mean for change in changes]
    squares = reduce(operator.iadd, (operator.imul(change, change) for change in changes))
    is_linear = all(prior.is_linear(settings.options()) for prior in settings.methods)
    widths = output_blur_width(settings)
    if is_linear:
        variance = near_each_pixel(partial(_linear_variance, widths), widths, squares)
    else:
        pooled = partial(among_like_brightness, widths=widths)
        variance = near_each_pixel(pooled, widths, squares, fine / unit)
    std = np.sqrt(abs(variance))
    std *= unit
    return std


def _linear_variance(widths: Sequence[float], squares: np.ndarray) -> np.ndarray:
    return local_mean(squares, np.maximum(np.multiply(widths, 1.5), 3), passes=1)


def noise_of_each(run: Rerun) -> np.ndarray:
    """Returns NoiseModels in an array like `run.fits`. Images that share a Fit share one."""
    groups: dict[tuple[int, int], list[Index]] = {}
    for index, fit in np.ndenumerate(run.fits):
        groups.setdefault((run.layout.channel(index), id(fit)), []).append(index)
    noises = np.empty(run.fits.shape, object)
    for indices in groups.values():
        noise = NoiseModel.of_images(run, indices)
        for index in indices:
            noises[index] = noise
    return noises


def _by_block(work: Callable[[np.ndarray, Index], np.ndarray], array: Any) -> Any:
    """Maps `work`, which takes a block and its origin and returns floats, over an array."""
    if isinstance(array, np.ndarray):
        return work(array, (0,) * array.ndim)
    array = as_lazy(array, Settings(1, axes=tuple(range(array.ndim))))
    meta = np.empty((0,) * array.ndim, working_dtype(array.dtype))
    return array.map_blocks(partial(_on_block, work), meta=meta)


def _on_block(work: Any, block: np.ndarray, *, block_info: dict) -> np.ndarray:
    return work(block, tuple(start for start, _ in block_info[0]["array-location"]))


def _mended(block: np.ndarray, _: Index, settings: Settings) -> np.ndarray:
    """Returns the block with its flaws mended, and NaN for missing data and filled-in areas."""
    values, ndim = with_nan(block, settings.nodata), len(settings.axes)
    images = np.ndindex(block.shape[:-ndim]) if settings.mend_flaws else ()
    for index in images:
        problem = make_problem(
            block[index], Settings(1, axes=tuple(range(ndim)), nodata=settings.nodata)
        )
        if problem.flaws is not None:
            gaps = False if problem.missing is None else problem.missing
            values[index] = np.where(gaps, np.nan, problem.values)
    return values


def _disturbed(
    block: np.ndarray, origin: Index, noises: np.ndarray, draw: int, share: float
) -> np.ndarray:
    """Returns the block plus `share` times fresh noise, seeded by `draw` and `origin`."""
    values, rng = with_nan(block), np.random.default_rng([draw, *origin])
    for local in np.ndindex(block.shape[: noises.ndim]):
        noise, image = noises[tuple(map(sum, zip(origin, local, strict=False)))], values[local]
        change = share * noise.draw(noise.std(image), rng)
        if noise.is_clipped:  # zeros must stay zeros, and no others be made
            change = np.where(image == 0, 0, np.maximum(change, -0.9 * np.abs(image)))
        image += change
    return values
