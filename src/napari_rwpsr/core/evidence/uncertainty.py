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
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.noise.detector import IMAGES, Whitening, measure_detector
from napari_rwpsr.core.noise.poisson_gaussian import (
    PhotonNoise,
    estimate_photons,
    flat_noise,
    patches_of,
)
from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import thinned, with_nan, working_dtype
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks
from napari_rwpsr.core.support.windows import cover, from_even_row, scattered, window_shape

DRAWS = 4  # each costs one solve
# The amplitude a. At 0.6 the figure for dark areas came out 1.6 times too high, and at 0.15 the
# solvers' convergence error inflated it.
_PROBE = 0.3
_WINDOW_PIXELS, _PATCHES = 2**18, 4096  # of a window whose noise is measured, and patches in each
_ATTEMPTS = 32  # windows that are read in search of some that vary
# Brightness is compared as asinh(value / (_KNEE * typical noise)), in steps of _STEP. Against
# repeated exposures, halving or doubling either moved no figure by more than 0.1.
_KNEE, _STEP, _MOST_LEVELS = 3.0, 0.25, 48
_HALO = 5  # the overlap of lazy blocks, in FWHMs of the PSF
# z-scores: Gaussian noise passes the first in one pixel of 20, and the second in one of 2000.
_FADES_IN = (2.0, 3.5)
_SURROUNDINGS = 3.0  # the side of the box filters that a pixel is compared with, in FWHMs
_DIMMED = 0.2  # the share of its brightness that a fully dimmed pixel keeps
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
    noises = np.empty(run.fits.shape, object)
    for group in run.layout.groups(run.fits):
        noises[tuple(np.transpose(group))] = NoiseModel.of_images(run, group)
    noises = np.broadcast_to(noises, run.data.shape[: -len(settings.axes)])
    # Flaws are mended before the noise is added, or a doubtful one would come and go with it.
    plain = replace(settings, nodata=None, mend_flaws=False)
    mended = _by_block(partial(_mended, settings=settings), run.data)
    if fine is None:
        fine = solve(run.with_data(mended, plain), progress.part(0, 0))
    # Squares are summed in units of the noise, so that they stay within range.
    unit = fine.dtype.type(max(np.nan_to_num(fit.noise_std) for fit in run.fits.flat) or 1)
    squares: Any = 0
    for draw in range(DRAWS):
        image = _by_block(partial(_disturbed, noises=noises, draw=draw), mended)
        change = solve(run.with_data(image, plain), progress.item(draw, DRAWS))
        change -= fine
        change *= 1 / (unit * _PROBE * math.sqrt(DRAWS))
        change *= change
        squares += change
    widths = _blur_width(settings)
    if all(prior.is_linear(settings.options()) for prior in settings.methods):
        pooled = partial(_local_mean, sides=np.maximum(1.5 * widths, 3), passes=1)
        variance = _near_each_pixel(pooled, widths, squares)
    else:
        pooled = partial(_among_like_brightness, widths=widths)
        variance = _near_each_pixel(pooled, widths, squares, fine / unit)
    std = np.sqrt(abs(variance))
    std *= unit
    return std


def _by_block(work: Callable[[np.ndarray, Index], np.ndarray], array: Any) -> Any:
    """Maps `work`, which takes a block and its origin and returns floats, over an array."""
    if isinstance(array, np.ndarray):
        return work(array, (0,) * array.ndim)

    def on_block(block: np.ndarray, block_info: dict) -> np.ndarray:
        return work(block, tuple(start for start, _ in block_info[0]["array-location"]))

    return array.map_blocks(on_block, meta=np.empty((0,) * array.ndim, working_dtype(array.dtype)))


def _mended(block: np.ndarray, _: Index, settings: Settings) -> np.ndarray:
    """Returns the block with its flaws mended, and NaN for missing data and filled-in areas."""
    values, ndim = with_nan(block, settings.nodata), len(settings.axes)
    plain = Settings(1, axes=tuple(range(ndim)), nodata=settings.nodata)
    for index in np.ndindex(block.shape[:-ndim]) if settings.mend_flaws else ():
        if (problem := make_problem(block[index], plain)).flaws is not None:
            values[index] = problem.with_nan()
    return values


def _disturbed(block: np.ndarray, origin: Index, noises: np.ndarray, draw: int) -> np.ndarray:
    """Returns the block plus a times fresh noise, seeded by `draw` and `origin`."""
    values, rng = with_nan(block), np.random.default_rng([draw, *origin])
    for local in np.ndindex(block.shape[: noises.ndim]):
        noise, image = noises[tuple(map(sum, zip(origin, local, strict=False)))], values[local]
        change = _PROBE * noise.draw(noise.std(image), rng)
        if noise.is_clipped:  # zeros must stay zeros, and no others be made
            change = np.where(image == 0, 0, np.maximum(change, -0.9 * np.abs(image)))
        image += change
    return values


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """An image's noise, whatever the prior assumed, from which fresh Gaussian noise is drawn.

    It has variance = gain * value + intercept, as in Foi, Trimeche, Katkovnik and Egiazarian (IEEE
    Trans. Image Process. 17, 2008), and then the correlation that the detector adds.
    """

    gain: float = 0.0
    intercept: float = 0.0
    whitening: Whitening | None = None
    is_clipped: bool = False  # at zero

    @classmethod
    def of_images(cls, run: Rerun, indices: Sequence[Index]) -> Self:
        """Measures the noise in a few windows of the images at `indices`, all of one channel."""
        layout, settings, fit = run.layout, run.settings, run.fits[indices[0]]
        if math.isnan(fit.mu):
            return cls()
        shape = layout.image_shape
        windows = cover(shape, window_shape(shape, _WINDOW_PIXELS))
        plain = Settings(1, axes=tuple(range(len(shape))), mend_flaws=settings.mend_flaws)
        places = itertools.islice(scattered(windows, len(indices), 0), _ATTEMPTS)
        parts = (layout.read_with_nan(run.image, indices[at], from_even_row(w)) for at, w in places)
        posed = (make_problem(part, plain) for part in parts)
        varying = (problem for problem in posed if not problem.scaling.constant)
        # Several large windows would take far longer than a closed-form run itself.
        few = min(max(_WINDOW_PIXELS // math.prod(shape), 1), IMAGES)
        problems = list(itertools.islice(varying, few if settings.is_closed_form else IMAGES))
        if not problems:
            return cls()
        detector = measure_detector([(one.values, one.missing) for one in problems], False)
        samples = [patches_of(detector.applied(problem), _PATCHES) for problem in problems]
        line = settings.noise if isinstance(settings.noise, PhotonNoise) else None
        if line is None and settings.noise_std is None:
            line = estimate_photons(samples)
        level = settings.noise_std or flat_noise(samples) or fit.noise_std  # if they are too small
        gain, intercept = (line.gain, line.intercept) if line else (0.0, level * level)
        found = cls(gain, intercept, detector.whitening, bool(detector.clipped_std))
        if run.frames is None or fit.prior.runs_fluorescence:
            return found
        # In one frame, aliases pass for noise. The frames' differences show its true level.
        values = problems[0].with_nan()
        usual = float(np.mean(found.std(values[np.isfinite(values)]) ** 2))
        share = fit.noise_std**2 / (usual or math.inf)
        return replace(found, gain=share * gain, intercept=share * intercept)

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


def standing_out(image: Any, uncertainty: Any, settings: Settings, black: float) -> Any:
    """Returns `image`, dimmed towards `black` where its local contrast is not significant.

    Each pixel is dimmed by its z-score, |x - local mean of x| / uncertainty. The inside of a large
    even object is dimmed too, so the view is not for measuring.
    """
    layout, widths = Layout(tuple(image.shape), settings), _blur_width(settings)

    def dimmed(values: np.ndarray, std: np.ndarray) -> np.ndarray:
        contrast = np.abs(values - _local_mean(values, _SURROUNDINGS * widths))
        scores = np.divide(contrast, std, np.full_like(values, np.inf), where=std > 0)
        kept = np.interp(scores, _FADES_IN, (_DIMMED, 1)).astype(values.dtype)
        return black + (values - black) * kept

    arranged = (item.transpose(layout.order) for item in (image, uncertainty))
    return layout.restore_order(_near_each_pixel(dimmed, widths, *arranged))


def _blur_width(settings: Settings) -> np.ndarray:
    """Returns the widest channel's FWHM along each spatial axis, in output pixels."""
    widths = np.max([settings.imaging(at).blur_width for at in range(len(settings.blurs))], 0)
    return widths * settings.factors


def _near_each_pixel(work: Callable[..., np.ndarray], widths: np.ndarray, *arrays: Any) -> Any:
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


def _local_mean(image: np.ndarray, sides: np.ndarray, passes: int = 2) -> np.ndarray:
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


def _among_like_brightness(variance: np.ndarray, fine: np.ndarray, widths: Any) -> np.ndarray:
    """Returns `variance` under a joint bilateral filter that the result `fine` guides.

    Under a non-linear prior an object may be a hundred times as uncertain as the ground beside it.
    """
    if not np.fmax.reduce(variance, None) > 0:
        return variance
    sample, known = thinned(variance, 256), thinned(fine, 256)
    noise = math.sqrt(np.median(sample[sample > 0]) if (sample > 0).any() else np.nanmax(variance))
    ground = np.nanquantile(known, 0.01) if np.isfinite(known).any() else np.nanmin(fine)
    # Each pixel's brightness in steps from 0, logarithmic above the noise.
    levels = np.arcsinh(np.nan_to_num((fine - ground) / (_KNEE * noise)), dtype=np.float32)
    levels -= levels.min()
    levels /= np.float32(max(_STEP, levels.max() / _MOST_LEVELS))
    return _bilateral(variance, levels, widths).astype(variance.dtype)


def _bilateral(values: np.ndarray, levels: np.ndarray, widths: np.ndarray) -> np.ndarray:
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
    spread = [*(0.65 * (widths / cells)), 0.4]
    sums, counts = (ndimage.gaussian_filter(item.reshape(shape), spread) for item in (sums, counts))

    def read(rows: slice) -> np.ndarray:
        at = np.array(coordinates(rows))
        total, count = (ndimage.map_coordinates(grid, at, order=1) for grid in (sums, counts))
        return total / np.where(np.isnan(values[rows]), np.nan, count)

    return np.concatenate(map_threaded(read, blocks))
