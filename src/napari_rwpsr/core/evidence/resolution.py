"""Measures a result's resolution by planting point sources in its own data.

    response = x(b + A p + n) - x(b)

x(b) is the result for a crop b at the run's own decisions, A the blur and sampling, p points as
bright as the image's median object, and n their photon noise. Our own procedure: a non-linear
method has no single PSF. The full width at half maximum (FWHM) is read in A p and in the response.

A prior can draw a lone point far narrower than it can resolve two, so pairs are planted as well,
and theirs is the figure to quote. Both figures rest on the prior's preference for sparse objects,
not on frequencies beyond the OTF's cut-off, so fainter or crowded objects fare worse.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.evidence.uncertainty import NoiseModel
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel
from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.psf.cleaning import half_widths
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress

_PIXELS = {2: 2**16, 3: 2**18}  # of output, by number of axes: enough for about 25 points
_GAPS = np.array([0.5, 0.7, 0.9, 1.15, 1.5, 2.0])  # the separations tried, in FWHMs of the PSF
_PARTED = 0.2  # the dip that resolves a pair; Rayleigh's is 0.26 for Airy patterns, 0.19 for slits
_ALIKE = 0.15  # widths along y and x that differ by less than this share are reported as one
# Closer points give more measurements, and disturb each other.
_APART, _FEWEST_APART = 6, 12  # the least spacing of points: in FWHMs, and in input pixels
_OBJECT = 6.5  # standard deviations of the noise, by which an object exceeds its surroundings


@dataclass(frozen=True, eq=False)
class Resolution:
    """How wide a point is, and how close two can be told apart, in the data and in the result.

    With several channels, each array has them first.

    Attributes
    ----------
    before, after : array
        The full width at half maximum along each spatial axis. `after` is infinite where no object
        stands out from the noise.
    pairs : array
        Before and after: the least distance along the last axis at which two points are parted.
    unit : str
        That of the pixel size, or "px" for input pixels.
    """

    before: np.ndarray
    after: np.ndarray
    pairs: np.ndarray
    unit: str = "px"

    def in_units_of(self, settings: Settings) -> Self:
        """Converts from input pixels to the unit of the pixel size, if there is one."""
        if settings.pixel_size is None:
            return self
        size = np.broadcast_to(settings.pixel_size, len(settings.axes))
        before, after, pairs = self.before * size, self.after * size, self.pairs * size[-1]
        return type(self)(before, after, pairs, settings.unit)

    def __str__(self) -> str:
        if self.before.ndim > 1:
            rows = enumerate(zip(self.before, self.after, self.pairs, strict=True))
            return "\n".join(f"Channel {at}: {Resolution(*row, self.unit)}" for at, row in rows)
        if np.isnan(self.before).all():
            return "The resolution could not be measured."
        if not np.isfinite(self.after).any():
            return "No test point stands out from the noise, so no gain in resolution is shown."
        widths, pairs = self.widths_in_words(), self._change(self.pairs)
        return f"Width of a point: {widths}. Pairs part at {pairs}."

    def widths_in_words(self) -> str:
        """Returns one channel's widths, such as "250 → 130 nm in xy, 700 → 390 nm in z"."""
        widths = np.array([self.before, self.after]).T[::-1]
        rows = list(zip("xyz", widths, strict=False))
        if len(rows) > 1 and np.allclose(widths[0], widths[1], _ALIKE, 0):
            rows[:2] = [("xy", widths[:2].mean(0))]
        if len(rows) == 1:
            return self._change(rows[0][1])
        return ", ".join(f"{self._change(pair)} in {name}" for name, pair in rows)

    def _change(self, pair: np.ndarray) -> str:
        unit = self.unit.replace("micrometer", "µm").replace("um", "µm")
        if unit == "µm" and self.before.min() < 1:
            pair, unit = 1000 * pair, "nm"
        figures = (f"{float(f'{one:.2g}'):g}" if math.isfinite(one) else "?" for one in pair)
        return f"{' → '.join(figures)} {unit}"


def _unknown(ndim: int) -> Resolution:
    return Resolution(np.full(ndim, np.nan), np.full(ndim, np.nan), np.full(2, np.nan))


def resolution(run: Rerun, progress: Progress) -> Resolution:
    """Returns the resolution in input pixels, measured on a typical image of each channel."""
    layout, typical = run.layout, run.typical_images()
    found = [_unknown(len(layout.axes))] * layout.channel_count
    for number, (channel, index) in enumerate(typical.items()):
        found[channel] = resolution_of_one(run, index, progress.item(number, len(typical)))
    if layout.channel_position is None:
        return found[0]
    rows = ((one.before, one.after, one.pairs) for one in found)
    before, after, pairs = map(np.array, zip(*rows, strict=True))
    return Resolution(before, after, pairs)


def resolution_of_one(run: Rerun, index: Index, progress: Progress) -> Resolution:
    """Returns the resolution in input pixels, measured on the busiest part of one image."""
    progress, ndim = progress.named("Measuring the resolution"), len(run.layout.axes)
    progress(0.0, "")
    if ndim not in _PIXELS:
        return _unknown(ndim)
    part, index = run.around(index, run.busiest_window(index, _PIXELS[ndim]))
    layout, settings, rng = part.layout, part.settings, np.random.default_rng(0)
    shape, channel, factors = layout.image_shape, layout.channel(index), np.array(settings.factors)
    imaging = part.fits[index].optics(settings.imaging(channel, shape))
    spacing = np.maximum(_APART * np.array(imaging.blur_width), _FEWEST_APART)
    sites, reach = _lattice(shape, spacing, rng), np.ceil(spacing / 2)
    lone = _seen(sites, shape, imaging)
    before = _typical_widths(lone, sites, reach)
    gaps = np.resize(_GAPS[::-1], len(sites)) * imaging.blur_width[-1]
    ends = sites + np.multiply.outer([-0.5, 0.5], np.outer(gaps, np.eye(ndim)[-1]))
    parted = _least_parted(_seen(np.concatenate(ends), shape, imaging), ends, gaps)

    noise = NoiseModel.of_images(part, [index])
    problem = make_problem(layout.read(part.image, index), settings, channel)
    objects = _like_the_objects(problem, lone, sites, imaging, noise)
    if objects is None:
        return Resolution(before, np.full(ndim, math.inf), np.array([parted, math.inf]))
    every, (flux, sites) = sites, objects

    def solved(places: np.ndarray, step: int) -> np.ndarray:
        values = with_nan(part.data, settings.nodata)
        for frame, shift, gain in part.exposures(index):
            light = float(flux * gain) * _seen(places - shift, shape, imaging)
            for other in np.ndindex(layout.stack_shape):
                if not layout.is_alpha(other):  # in every frame and colour, but not alpha
                    shot = noise.draw(np.sqrt(noise.gain * light.clip(0)), rng)
                    values[(*frame, *other)] += light + shot
        planted = part.with_data(values, replace(settings, nodata=None))
        return planted.solve_one(index, progress.item(step, 3))[0]

    def finer(places: np.ndarray) -> np.ndarray:
        return (places - settings.origin_shift) * factors

    without = solved(sites[:0], 0)
    after = _typical_widths(solved(every, 1) - without, finer(sites), reach * factors)
    pairs = parted, _least_parted(solved(np.concatenate(ends), 2) - without, finer(ends), gaps)
    return Resolution(before, after / factors, np.array(pairs))


def _least_parted(image: np.ndarray, ends: np.ndarray, gaps: np.ndarray) -> float:
    """Returns the separation from which on the median pair is resolved, or infinity.

    `ends` has shape (2, pairs, axes). The answer is never below the least of `gaps`.
    """
    dips = np.array([_dip(image, *pair) for pair in zip(*ends, strict=True)])
    steps = np.unique(gaps)
    typical = np.array([np.median(dips[gaps == gap]) for gap in steps])
    rising = np.minimum.accumulate(typical[::-1])[::-1]
    return float(np.interp(_PARTED, rising, steps, right=math.inf))


def _lattice(shape: tuple[int, ...], spacing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Returns a jittered lattice of shape (points, axes), in input pixels."""
    counts = np.maximum(np.floor_divide(shape, spacing).astype(int), 1)
    counts[:-2] = 1  # one above another, their haze would mix
    nodes = (np.array(list(np.ndindex(*counts))) + 0.5) * shape / counts - 0.5
    return np.clip(nodes + rng.uniform(-1, 1, nodes.shape), 0, np.subtract(shape, 1))


def _seen(sites: np.ndarray, shape: tuple[int, ...], imaging: Imaging) -> np.ndarray:
    """Returns the noiseless input image of unit points at `sites`, placed by Lanczos taps."""
    model, factors = OpenBoundaryModel(shape, imaging), np.array(imaging.factors)
    scene = np.zeros(model.scene_shape, np.float32)
    centred = (factors - 1) / 2 if imaging.grid.sampling == "area" else 0
    # Under a blur that the output grid does not resolve, an interpolated point would ring.
    resolved = np.multiply(imaging.blur_width, factors) >= 2
    for site in sites * factors + centred + [part.start for part in model.inside]:
        site = np.where(resolved, site, np.round(site))
        near = [np.arange(-2, 4) + int(at) for at in site]
        taps = [np.sinc(n - at) * np.sinc((n - at) / 3) for n, at in zip(near, site, strict=True)]
        wrapped = np.ix_(*(n % side for n, side in zip(near, scene.shape, strict=True)))
        scene[wrapped] += reduce(np.multiply.outer, (item / item.sum() for item in taps))
    return model.apply(scene)


def _like_the_objects(
    problem: Problem, points: np.ndarray, sites: np.ndarray, imaging: Imaging, noise: NoiseModel
) -> tuple[float, np.ndarray] | None:
    """Returns the flux at which a test point has the median object's contrast, and the best sites.

    `points` is `_seen` of `sites`. The half of them whose background is most like the objects' is
    kept. Returns None if no object stands out from the noise in a difference of Gaussians.
    """
    values = problem.with_nan()
    gaps = np.isnan(values)
    if gaps.all():
        return None
    image = fill_gaps(np.where(gaps, 0, values).astype(float), ~gaps)
    sigma = np.divide(imaging.blur_width, FWHM_PER_SIGMA)

    def band(array: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(array, sigma) - ndimage.gaussian_filter(array, 3 * sigma)

    contrast, level = band(image), ndimage.gaussian_filter(image, sigma)
    passed = band(noise.draw(np.ones(image.shape), np.random.default_rng(0))).std()
    chance = passed * np.maximum(noise.std(level), noise.std(np.median(level)[np.newaxis]))
    is_peak = contrast == ndimage.maximum_filter(contrast, 3)
    # Mirrored borders raise the noise of the filtered image.
    sides = np.minimum(2 * np.ceil(sigma).astype(int) + 1, np.subtract(image.shape, 1) | 1)
    inner = ndimage.minimum_filter(~gaps, sides, mode="constant")
    objects = is_peak & inner & (contrast > _OBJECT * chance + 1e-6 * np.ptp(image))
    if not objects.any():
        return None
    nearest = tuple(np.round(sites).astype(int).T)
    # Each counts by its contrast, or the faint peaks in a bright one's rings would outvote it.
    peaks = np.sort(contrast[objects])
    median = peaks[np.searchsorted(peaks.cumsum(), peaks.sum() / 2)]
    flux = median / np.median(band(points)[nearest])
    ground = ndimage.grey_opening(level, np.ceil(3 * np.array(imaging.blur_width)).astype(int))
    unlike = np.abs(ground[nearest] - np.median(ground[objects]))
    unlike[ndimage.maximum_filter(gaps, 5)[nearest]] = math.inf
    return float(flux), sites[np.argsort(unlike)[: max(len(sites) // 2, min(len(sites), 4))]]


def _typical_widths(image: np.ndarray, sites: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Returns the interquartile mean of the FWHM at `sites`, per axis and in pixels."""
    # A median would jump where points are a pixel wide.
    widths = np.sort([_widths(image, site, reach) for site in sites], 0)
    return widths[len(sites) // 4 : len(sites) - len(sites) // 4].mean(0)


def _widths(image: np.ndarray, site: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Returns the FWHM in pixels along each axis, through the peak near `site`.

    The background is zero. A width is infinite if the profile does not halve within `reach` pixels.
    """
    corner = np.maximum(np.round(site - reach / 3), 0).astype(int)
    near = image[tuple(map(slice, corner, np.round(site + reach / 3).astype(int) + 1))]
    peak = corner + np.unravel_index(np.argmax(np.nan_to_num(near)), near.shape)
    first, last = np.maximum(peak - reach, 0).astype(int), (peak + reach).astype(int)
    if not image[tuple(peak)] > 0:
        return np.full(image.ndim, math.inf)
    widths = half_widths(image[tuple(map(slice, first, last + 1))], tuple(peak - first), math.nan)
    return np.where(np.isnan(widths), math.inf, widths)


def _dip(image: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Returns how far the image falls midway between two places, as a share of the lower peak."""
    along = np.linspace(-0.25, 1.25, 13)  # the middle one is midway
    places = first[:, np.newaxis] + np.outer(second - first, along)
    profile = np.nan_to_num(ndimage.map_coordinates(image, places, order=1, mode="nearest"))
    peak = min(profile[:5].max(), profile[-5:].max())
    return 1 - profile[6] / peak if peak > 0 else -1.0
