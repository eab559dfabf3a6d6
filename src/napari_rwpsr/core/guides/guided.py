"""A run with guides: pansharpening by detail injection, followed by deconvolution of the rest.

    x = x0 + restore(b - A x0)

b is the band, A its blur and sampling, and restore the chosen prior with its own mu. x0 is the
injected detail: `matching` aligns the guides, `gains` weighs their detail, and `correction` refines
it. The combination is our own. It is fitted on sampled windows, and each band by itself, so that a
band is the same whichever others are solved with it.

Ground as dark as the noise then loses its fine detail, and run/lower_bound keeps each pixel from
falling far below its darkest measured neighbour, unless the guides show it darker and no glare is
near.

The new detail is inferred, not measured: what only the coarse band sees stays blurred. A band that
the guides do not explain is restored without them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from napari_rwpsr.core.guides import sample
from napari_rwpsr.core.guides.fits import (
    Example,
    GuidedFit,
    GuideUnits,
    explained_by_guides,
    fields_of,
    fit_injection,
    guide_shift,
)
from napari_rwpsr.core.guides.matching import clearest_pair, measured_blur, measured_shift
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import Solution
from napari_rwpsr.core.psf.gaussian import SatellitePSF
from napari_rwpsr.core.run import cautions
from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.channels import Fitter, by_channels, fit_warnings
from napari_rwpsr.core.run.image import ALPHA, WindowSolver, blank_fit, model_for
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.lower_bound import below_guides, darkest_nearby
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.run.tiles import Tiling
from napari_rwpsr.core.support.pixels import enlarge_blocks, in_blocks
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.support.windows import clipped, finer, widened, within

_REACH = 14  # input pixels, beyond the blur's, over which data visibly move the injected detail
# How far a result may lie below what the guides show: the first in the band's standard deviations,
# the second as a multiple of their darkening. Any tighter costs over 0.1 dB in Wald's protocol.
_BELOW, _SLACK = 0.35, 1.5
# Peaks that rise this many times the ground's light halve both. Less would fill true shadows.
_GLARE = 2.2
_MOST_LIGHT = 4.0  # standard deviations; more is taken for haze, or an offset that nobody stated
_LEAST_LIGHT = 0.05  # standard deviations above the zero; a higher floor would fill small ponds
_FAINT = 3.0  # times the noise: ground this bright keeps half its detail, and brighter nearly all
_PART_PIXELS = 2**20  # of output: parts of this size stay in the cache, and bound the memory
_BLUR_WINDOWS = 3  # that are read, to measure the blur in the clearest
_UNLIKE = "The guides do not explain this band's detail, so it was sharpened without them."
_UNUSED = (
    "The guides explain none of the detail, so they were not used. If they should, check that "
    "they show the same ground, and are aligned to within a pixel."
)


@dataclass(frozen=True, eq=False)
class GuidedResult(Result):
    @property
    def explained(self) -> Any:
        """Shaped like `mu`: the share of each band's finest detail that the guides explain."""
        return self._gather(lambda fit: explained_by_guides(fit) or 0.0)

    @property
    def guide_shift(self) -> tuple[float, ...] | None:
        return guide_shift(self._fits)


def uses_guides(fits: np.ndarray) -> bool:
    return any(isinstance(fit, GuidedFit) for fit in fits.flat)


def with_unused_guides(plain: Result) -> GuidedResult:
    """Returns a result that was solved without its guides, with a warning that says so."""
    guided = GuidedResult(**{item.name: getattr(plain, item.name) for item in fields(plain)})
    return replace(guided, warnings=(_UNUSED, *plain.warnings))


class _Windows:
    """The sampled windows of a request's guides, and those of any of its bands."""

    def __init__(self, request: Request, arranged: Any, count: int, progress: Progress) -> None:
        self._arranged, self._layout = arranged, (layout := request.layout)
        guides = request.guide_images
        self._windows, over = sample.choose_windows(arranged, layout, guides, progress, count)
        self.groups = [one for one in layout.groups() if not layout.is_alpha(one[0])]
        self.units = GuideUnits.of(over)
        self._guides = [self.units.applied(one, self.grids(self.groups[0])) for one in over]

    def grids(self, group: list[Index]) -> Grids:
        layout = self._layout
        return Grids(layout.settings.imaging(layout.channel(group[0]), layout.image_shape))

    def of(self, group: list[Index]) -> list[Example]:
        return [
            (sample.read(self._arranged, self._layout, index, window), guides)
            for index in sample.frames_of(group, self._windows, self._layout)
            for window, guides in zip(self._windows, self._guides, strict=True)
        ]


def blurs_from_guides(
    request: Request, labels: dict[int, SatellitePSF], progress: Progress
) -> dict[int, SatellitePSF]:
    """Returns the measured PSF of each channel in `labels`, which holds the nominal ones."""
    array, settings = request.image, request.settings
    array = array if isinstance(array, np.ndarray) else as_lazy(array, settings)
    request = request.with_settings(replace(settings, boundary="reflect"))  # a part does not wrap
    arranged = array.transpose(request.layout.order)
    windows = _Windows(request, arranged, _BLUR_WINDOWS, progress.part(0, 0))
    groups, found = {request.layout.channel(one[0]): one for one in windows.groups}, {}
    for at, label in labels.items():
        pair = clearest_pair(windows.of(groups[at]), windows.grids(groups[at]))
        found[at] = measured_blur(pair, label, progress.item(at, len(labels)))
    return {at: psf for at, psf in found.items() if psf is not None}


def fit_guides(request: Request, progress: Progress) -> np.ndarray | None:
    """Returns one GuidedFit per image, or None if the guides explain nothing in any band."""
    layout, windows = request.layout, _Windows(request, request.arranged, sample.WINDOWS, progress)
    fits, unlike = np.full(layout.stack_shape, blank_fit(ALPHA)), []
    for number, group in enumerate(windows.groups):
        step = progress.item(number, len(windows.groups))
        own = layout.settings.of_channel(layout.channel(group[0]))
        examples, grids = windows.of(group), windows.grids(group)
        moved = Grids(grids.imaging, measured_shift(clearest_pair(examples, grids), step))
        thorough = own.method().learns_from_bands
        injection = fit_injection(examples, windows.units, moved, thorough, step.part(0, 0.6))
        if injection.gains is None:
            unlike.append((group, injection))
            continue
        misfits = np.stack(
            [band - grids.coarsen(next(injection.detail(band, g, grids))) for band, g in examples]
        )
        own = replace(own, floor=None, zero=None, mend_flaws=False)
        if misfits.shape[1:] != layout.image_shape:
            own = replace(own, boundary="reflect")  # a part does not wrap
        # At low factors the correction does what the blend would, in a third of the time.
        if injection.correction is not None and own.prior == "auto" and max(own.factors) < 4:
            own = replace(own, prior="adaptive")
        each = list(np.ndindex(len(misfits)))
        fitter = Fitter(misfits, Layout(misfits.shape, own), each, misfits.shape[1:])
        fit, count = fitter.fit(step.part(0.6, 1), is_raw=False), len(request.guide_images)
        method = f"{fit.method}, with " + ("a guide" if count == 1 else f"{count} guides")
        if any(moved.shift):
            method += f" moved by ({', '.join(f'{by:.2f}' for by in moved.shift)}) output pixels"
        fit = replace(fit, method=method)
        fits[tuple(np.transpose(group))] = GuidedFit(**fields_of(fit), injection=injection)
    if len(unlike) == len(windows.groups):
        return None
    for group, injection in unlike:
        fit = Fitter(request.arranged, layout, group, request.tile).fit(progress.part(1, 1))
        fits[tuple(np.transpose(group))] = GuidedFit(**fields_of(fit), injection=injection)
    return fits


def solve_with_guides(request: Request, fits: np.ndarray, progress: Progress) -> GuidedResult:
    """Applies the `fits` of `fit_guides`, in memory or tile by tile."""
    layout, guides, inner = request.layout, request.guide_images, request.layout.arranged_settings
    warnings = [*layout.warnings(), *fit_warnings(layout, fits)]
    if request.is_lazy:
        solve = partial(_solve, inner, SILENT)
        build = partial(sample.lazy_blocks, solve, request, guides, fits, _margin(layout))
        fine = build("image")
        residual: Any = partial(build, "residual")
    else:
        solution = _solve(inner, progress, request.arranged, fits, guides, is_judged=True)
        fine = layout.restore_order(solution.image)
        residual = layout.restore_order(solution.residual()).view
        warnings += solution.warnings
    notes, flaws = sample.flaws_of(request, fits)
    if alone := [at for at, fit in np.ndenumerate(fits) if explained_by_guides(fit) == 0]:
        notes += tuple(by_channels(layout, {_UNLIKE: set(map(layout.channel, alone))}))
    said = tuple(dict.fromkeys(warnings))
    return GuidedResult(fine, said, request.settings, fits, residual, notes, flaws)


def _solve(
    settings: Settings,
    progress: Progress,
    arranged: np.ndarray,
    fits: np.ndarray,
    guides: Sequence[Any],
    is_judged: bool,
) -> Solution:
    """Solves every image of `arranged`. Unless it `is_judged`, it has no residual or warnings."""
    layout, warnings = Layout(arranged.shape, settings), list[str]()
    solvers = sample.solvers_of(layout, fits)
    bands = {index: sample.read(arranged, layout, index) for index in solvers}
    guided = {at: Grids(solvers[at].imaging) for at in solvers if explained_by_guides(fits[at])}
    fine, drops = _injected(bands, layout, fits, guides, guided, progress.part(0, 0.3))
    for index in set(np.ndindex(fits.shape)) - set(solvers):  # the alpha
        fine[index] = enlarge_blocks(np.ma.getdata(arranged[index]), settings.factors)
    residuals = np.zeros(arranged.shape, fine.dtype)
    plain = replace(settings, nodata=None, mend_flaws=False)  # `sample.read` sees to both
    for number, (index, solver) in enumerate(solvers.items()):
        image, band, grids = fine[index], bands[index], guided.get(index)
        own = plain if grids is None else replace(plain, floor=None)
        solver = WindowSolver(solver.imaging, own, solver.fit)
        misfit = band if grids is None else band - grids.coarsen(image)
        solution = solver.solve(misfit, progress.part(0.3, 1).item(number, len(solvers)))
        image += solution.image
        if is_judged:
            residuals[index] = solution.residual()
            # Ringing is judged against the band's range, which b - A x0 lacks, and before the
            # bound hides it.
            warnings += solution.warnings if grids is None else _ringing(image, band, solver)
        if grids is not None:
            zero = settings.zero_of(layout.channel(index))
            bounded = _bounded(image, band, drops[index], zero, fits.item(index), grids)
            if settings.floor is not None:
                bounded = _raised_to(settings.floor, bounded, settings.factors)
            if is_judged:
                residuals[index] += grids.coarsen(np.nan_to_num(bounded - image, False))
            image[...] = bounded
        sample.refill(image, band, layout.read(arranged, index), settings)
    return Solution(fine, residuals.view, tuple(warnings))


def _injected(
    bands: dict[Index, np.ndarray],
    layout: Layout,
    fits: np.ndarray,
    guides: Sequence[Any],
    grids: dict[Index, Grids],
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns x0 and the darkening, arranged, with zero for the images that have no `grids`."""
    dtype, factors = next(iter(bands.values())).dtype, layout.settings.factors
    fine, drops = (np.zeros(layout.output_shape, dtype) for _ in range(2))
    shape, margin = layout.image_shape, _margin(layout)
    side = max((_PART_PIXELS / math.prod(factors)) ** (1 / len(shape)), 8 * margin)
    side = math.inf if layout.settings.boundary == "periodic" else side
    sides = [math.ceil(n / max(round(n / side), 1)) for n in shape]
    parts = Tiling(layout, sides, [0] * len(shape)).windows() if grids else []
    for number, inner in enumerate(parts):  # the bands share each part of the guides
        outer = clipped(widened(inner, [margin] * len(shape)), shape)
        first, over = next(iter(grids)), [guide[finer(outer, factors)] for guide in guides]
        shared = fits[first].injection.guide_units.applied(over, grids[first])
        for position, (index, own) in enumerate(grids.items()):
            progress.item(number, len(parts))(position / len(grids), "Injecting detail")
            if np.isfinite(band := bands[index][outer]).any():
                found = fits[index].injection.detail(band, shared, own)
                for whole, part in zip((fine, drops), found, strict=True):
                    whole[index][finer(inner, factors)] = part[finer(within(inner, outer), factors)]
    return fine, drops


def _margin(layout: Layout) -> int:
    """Returns the halo that detail injection needs, in input pixels."""
    channels = range(layout.solved_channels)
    blurs = (layout.settings.imaging(channel, layout.image_shape) for channel in channels)
    return _REACH + max(max(imaging.blur_reach) for imaging in blurs)


def _bounded(
    image: np.ndarray,
    band: np.ndarray,
    drop: np.ndarray,
    zero: float | None,
    fit: GuidedFit,
    grids: Grids,
) -> np.ndarray:
    """Returns `image`, calmed and softly bounded from below. It spoils `drop`, the `darkening`."""
    if not np.isfinite(band).any():
        return image
    darkest, spread = darkest_nearby(band, grids), fit.injection.units.spread
    band, floor, ground = np.where(np.isnan(band), darkest, band), None, _MOST_LIGHT
    if (zero := 0.0 if zero is None and fit.injection.is_positive else zero) is not None:
        # Ground varies by a share of its brightness, so in the dark all fine detail is noise.
        light = np.square(grids.smooth(np.square((band - zero) / spread), 0.7))
        faint = (_FAINT * fit.noise_std / spread) ** 4 + 1e-30
        if (share := np.maximum(faint / (faint + light) - 1e-3, 0)).any():
            calm = grids.upsample(grids.smooth(band, 0.5))
            image = image + (calm - image) * grids.upsample(share)
        height = darkest - zero
        floor = zero + np.minimum(height - np.abs(height) / 2, _LEAST_LIGHT * spread)
        ground = np.clip(height / spread, _LEAST_LIGHT, ground)
    allowed = _clear_of_glare(image, darkest, spread, ground, grids)
    drop *= grids.upsample(_SLACK * allowed)
    return below_guides(image, darkest, drop, floor, _BELOW * spread * allowed, grids)


def _clear_of_glare(
    image: np.ndarray, darkest: np.ndarray, spread: float, ground: Any, grids: Grids
) -> np.ndarray:
    """Returns a weight per input pixel: 1, or near 0 where a peak nearby outshines the ground.

    A peak rings in the guides, their shift and the solve, and its colour upsets the local gains.
    All that grows with its height, so beside it the guides are no evidence of darker ground.
    `ground` is the light of `darkest`, in units of `spread`.
    """
    starts = np.ndindex(grids.factors)
    peaks = reduce(np.fmax, (image[*map(slice, at, image.shape, grids.factors)] for at in starts))
    rise = np.fmax(peaks - darkest, 0) / spread
    glare = np.sqrt(grids.smooth(np.square(rise * rise), 1.5)) / np.square(_GLARE * ground)
    return np.maximum(1 / (1 + glare * glare), 1e-3).astype(image.dtype)


def _ringing(image: np.ndarray, band: np.ndarray, solver: WindowSolver) -> list[str]:
    fit = replace(solver.fit, excess_detail=0.0)  # the misfit's spectrum says nothing of the blur
    problem = Problem.of(band, model_for(band.shape, band.dtype, solver.imaging, fit.prior))
    return cautions.about_ringing(cautions.ringing(image, problem, fit), fit, solver.settings)


def _raised_to(floor: float, image: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Returns `image` at or above the floor, keeping each input pixel's mean if it can."""
    excess, axes = in_blocks(image - floor, factors)
    above = np.maximum(excess, 0)
    total = above.sum(axes, keepdims=True)
    above *= np.maximum(excess.sum(axes, keepdims=True), 0) / np.where(total > 0, total, 1)
    return above.reshape(image.shape) + floor
