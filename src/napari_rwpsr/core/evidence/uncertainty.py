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

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise.detector import IMAGES, Whitening, measure_detector
from napari_rwpsr.core.noise.poisson_gaussian import (
    PhotonNoise,
    estimate_photons,
    flat_noise,
    patches_of,
)
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import thinned, with_nan, working_dtype
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks
from napari_rwpsr.core.support.windows import cover, from_even_row, scattered, window_shape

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


# Measures an image's noise, whatever the prior assumed, and draws fresh noise of the same kind.
#
# The model is the Poisson-Gaussian one of Foi, Trimeche, Katkovnik and Egiazarian (IEEE Trans.
# Image Process. 17, 2008), followed by the detector's correlation. Draws are Gaussian.

_WINDOW_PIXELS, _PATCHES = 2**18, 4096  # the size of a window, and the patches measured in each
_ATTEMPTS = 32  # windows that are read in search of some that vary


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Holds variance = gain * value + intercept, and the correlation that the detector adds."""

    gain: float = 0.0
    intercept: float = 0.0
    whitening: Whitening | None = None
    is_clipped: bool = False  # at zero

    @classmethod
    def of_images(cls, run: Rerun, indices: Sequence[Index]) -> Self:
        """Measures the noise in a few windows of the images at `indices`, all of one channel."""
        layout, fit = run.layout, run.fits[indices[0]]
        if math.isnan(fit.mu):
            return cls()
        windows = cover(layout.image_shape, window_shape(layout.image_shape, _WINDOW_PIXELS))
        plain = Settings(1, axes=tuple(range(len(layout.axes))), mend_flaws=run.settings.mend_flaws)
        posed = (
            make_problem(
                layout.read_with_nan(run.image, indices[frame], from_even_row(window)), plain
            )
            for frame, window in itertools.islice(scattered(windows, len(indices), 0), _ATTEMPTS)
        )
        varying = (problem for problem in posed if not problem.scaling.constant)
        # Several large windows would take far longer than a closed-form run itself.
        count = 1 if run.settings.is_closed_form else IMAGES
        count = max(count, min(IMAGES, _WINDOW_PIXELS // math.prod(layout.image_shape)))
        problems = list(itertools.islice(varying, count))
        found = cls.of_problems(problems, run.settings, fit.noise_std)
        if run.frames is None or fit.prior.runs_fluorescence or not problems:
            return found
        # In one frame, aliases pass for noise. The frames' differences show its true level.
        values = problems[0].with_nan()
        usual = float(np.mean(found.std(values[np.isfinite(values)]) ** 2))
        share = fit.noise_std**2 / (usual or math.inf)
        return replace(found, gain=share * found.gain, intercept=share * found.intercept)

    @classmethod
    def of_problems(cls, problems: list[Problem], settings: Settings, otherwise: float) -> Self:
        """Measures the noise, or assumes the deviation `otherwise` if the images are small."""
        if not problems:
            return cls()
        detector = measure_detector([(one.values, one.missing) for one in problems], False)
        samples = [patches_of(detector.applied(problem), _PATCHES) for problem in problems]
        line = settings.noise if isinstance(settings.noise, PhotonNoise) else None
        if line is None and settings.noise_std is None:
            line = estimate_photons(samples)
        level = settings.noise_std or flat_noise(samples) or otherwise
        gain, intercept = (line.gain, line.intercept) if line else (0.0, level * level)
        return cls(gain, intercept, detector.whitening, bool(detector.clipped_std))

    def std(self, values: np.ndarray) -> np.ndarray:
        """Returns each pixel's standard deviation before any correlation.

        The variance is linear in the value, so noisy values give it without bias.
        """
        unit = math.sqrt(abs(self.intercept)) + self.gain or 1.0  # keeps squares in range
        variance = values * (self.gain / unit / unit) + self.intercept / unit / unit
        return np.sqrt(np.fmax(variance, 0, out=variance), out=variance) * unit

    def draw(self, std: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Returns correlated noise in the image's units, given each pixel's `std`."""
        white = rng.standard_normal(std.shape, np.float32) * std
        return white if self.whitening is None else self.whitening.colour(white)


# A view of a result in which only what stands out from the noise stays bright.
#
# Each pixel is dimmed by its z-score, |x - local mean of x| / uncertainty. The inside of a large
# even object is dimmed too, so the view is not for measuring.

# z-scores: Gaussian noise passes the first in one pixel of 20, and the second in one of 2000.
_FADES_IN = (2.0, 3.5)
_SURROUNDINGS = 3.0  # the side of the box filters, in FWHMs of the PSF
_DIMMED = 0.2  # the share of its brightness that a fully dimmed pixel keeps


def standing_out(image: Any, uncertainty: Any, settings: Settings, black: float) -> Any:
    """Returns `image`, dimmed towards `black` where its local contrast is not significant."""
    layout, widths = Layout(tuple(image.shape), settings), output_blur_width(settings)
    arranged = (item.transpose(layout.order) for item in (image, uncertainty))
    work = partial(_dimmed, widths=widths, black=black)
    return layout.restore_order(near_each_pixel(work, widths, *arranged))


def _dimmed(
    image: np.ndarray, uncertainty: np.ndarray, widths: Sequence[float], black: float
) -> np.ndarray:
    contrast = np.abs(image - local_mean(image, np.multiply(widths, _SURROUNDINGS)))
    deviations = np.divide(
        contrast, uncertainty, np.full_like(image, np.inf), where=uncertainty > 0
    )
    kept = np.interp(deviations, _FADES_IN, (_DIMMED, 1)).astype(image.dtype)
    return black + (image - black) * kept


# Local averages on the output grid, for arrays in memory and lazy ones alike.

# Brightness is compared as asinh(value / (_KNEE * typical noise)), in steps of _STEP. Against
# repeated exposures, halving or doubling either moved no figure by more than 0.1.
_KNEE, _STEP, _MOST_LEVELS = 3.0, 0.25, 48
_HALO = 5  # the overlap of lazy blocks, in FWHMs of the PSF


def output_blur_width(settings: Settings) -> tuple[float, ...]:
    """Returns the widest channel's FWHM along each spatial axis, in output pixels."""
    widths = np.max([settings.imaging(at).blur_width for at in range(len(settings.blurs))], 0)
    return tuple((widths * settings.factors).tolist())


def near_each_pixel(work: Callable[..., np.ndarray], widths: Sequence[float], *arrays: Any) -> Any:
    """Applies the local filter `work` to each image of same-shaped arrays, with a halo if lazy.

    The spatial axes come last, and `widths` gives the PSF's FWHM along each, in pixels.
    """
    each = partial(_each_image, work, len(widths))
    if not is_lazy(arrays[0]):
        return each(*arrays)
    import dask.array as da

    first, shape = arrays[0].ndim - len(widths), arrays[0].shape
    depth = {
        axis: min(math.ceil(_HALO * width), shape[axis] - 1)
        for axis, width in enumerate(widths, first)
        if arrays[0].numblocks[axis] > 1
    }
    meta = np.empty((0,) * len(shape), arrays[0].dtype)
    return da.map_overlap(each, *arrays, depth=depth, boundary="none", meta=meta)


def _each_image(work: Callable[..., np.ndarray], ndim: int, *arrays: np.ndarray) -> np.ndarray:
    if arrays[0].ndim == ndim:
        return work(*arrays)
    found = np.empty_like(arrays[0])
    for index in np.ndindex(found.shape[:-ndim]):
        found[index] = work(*(array[index] for array in arrays))
    return found


def local_mean(image: np.ndarray, sides: np.ndarray, passes: int = 2) -> np.ndarray:
    """Returns the mean under box filters with about these sides. NaN is left out, and stays NaN."""
    odd, gaps = [int(side / 2) * 2 + 1 for side in sides], np.isnan(image)

    def smoothed(values: np.ndarray) -> np.ndarray:
        for _ in range(passes):
            values = ndimage.uniform_filter(values, odd)
        return values

    if not gaps.any():
        return smoothed(image)
    seen = np.where(gaps, np.nan, smoothed((~gaps).astype(image.dtype)))
    return smoothed(np.where(gaps, 0, image)) / seen


def among_like_brightness(
    variance: np.ndarray, fine: np.ndarray, widths: Sequence[float]
) -> np.ndarray:
    """Returns `variance` under a joint bilateral filter that the result `fine` guides.

    Under a non-linear prior an object may be a hundred times as uncertain as the ground beside it.
    """
    if not np.fmax.reduce(variance, None) > 0:
        return variance
    return _bilateral(variance, _levels(fine, variance), widths).astype(variance.dtype)


def _levels(fine: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Returns each pixel's brightness in steps from 0, logarithmic above the noise."""
    sample = thinned(variance, 256)
    noise = math.sqrt(np.median(sample[sample > 0]) if (sample > 0).any() else np.nanmax(variance))
    known = thinned(fine, 256)
    ground = np.nanquantile(known, 0.01) if np.isfinite(known).any() else np.nanmin(fine)
    levels = np.arcsinh(np.nan_to_num((fine - ground) / (_KNEE * noise)), dtype=np.float32)
    levels -= levels.min()
    return levels / np.float32(max(_STEP, levels.max() / _MOST_LEVELS))


def _bilateral(values: np.ndarray, levels: np.ndarray, widths: Sequence[float]) -> np.ndarray:
    """Filters on a bilateral grid (Paris and Durand, Int. J. Comput. Vis. 81, 2009)."""
    cells = np.maximum(widths, 2.0)
    places = [np.arange(n, dtype=np.float32) / c for n, c in zip(values.shape, cells, strict=True)]
    shape = (*(int(along[-1]) + 2 for along in places), int(levels.max()) + 2)
    blocks = row_blocks(len(values), values[0].size, 2**19)

    def coordinates(rows: slice) -> Sequence[np.ndarray]:
        return np.broadcast_arrays(*np.ix_(places[0][rows], *places[1:]), levels[rows])

    sums, counts = np.zeros((2, math.prod(shape)), np.float32)
    for rows in blocks:
        seen = np.isfinite(values[rows])
        nearest = [(along[seen] + 0.5).astype(np.intp) for along in coordinates(rows)]
        where = np.ravel_multi_index(nearest, shape)
        np.add.at(sums, where, values[rows][seen])
        np.add.at(counts, where, np.float32(1))
    spread = [*(0.65 * np.divide(widths, cells)), 0.4]
    sums, counts = (ndimage.gaussian_filter(item.reshape(shape), spread) for item in (sums, counts))

    def read(rows: slice) -> np.ndarray:
        at = np.array(coordinates(rows))
        total, count = (ndimage.map_coordinates(grid, at, order=1) for grid in (sums, counts))
        return total / np.where(np.isnan(values[rows]), np.nan, count)

    return np.concatenate(map_threaded(read, blocks))
