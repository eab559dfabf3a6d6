"""A run with guides: pansharpening by detail injection, followed by deconvolution of the rest.

    x = x0 + restore(b - A x0)

b is the band, A its blur and sampling, and restore the chosen prior with its own mu. x0 is the
injected detail: `matching` aligns the guides, `gains` weighs their detail, and `correction` refines
it. The combination is our own. This module fits it on sampled windows; `fusion` applies it. Each
band is fitted by itself, so that it is the same whichever others are solved with it.

The new detail is inferred, not measured: what only the coarse band sees stays blurred. A band that
the guides do not explain is restored without them.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from napari_rwpsr.core.guides import sample
from napari_rwpsr.core.guides.fits import GuidedFit, explained_by_guides, fields_of, guide_shift
from napari_rwpsr.core.guides.fusion import margin_for, solve_block, solve_guided
from napari_rwpsr.core.guides.injection import BandWindow, GuideUnits, fit_injection
from napari_rwpsr.core.guides.matching import clearest_pair, measured_blur, measured_shift
from napari_rwpsr.core.guides.sample import lazy_blocks
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf.gaussian import SatellitePSF
from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.channels import by_channels, fit_warnings
from napari_rwpsr.core.run.fitter import Fitter
from napari_rwpsr.core.run.image import blank_fit
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.support.progress import Progress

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


def solve_with_guides(request: Request, fits: np.ndarray, progress: Progress) -> GuidedResult:
    """Applies the `fits` of `fit_guides`, in memory or tile by tile."""
    layout, arranged, guides = request.layout, request.arranged, request.guide_images
    warnings = [*layout.warnings(), *fit_warnings(layout, fits)]
    inner = sample.as_arranged(layout)
    if request.is_lazy:
        solve, margin = partial(solve_block, inner), margin_for(layout)
        build = partial(lazy_blocks, solve, arranged, guides, layout, fits, request.tile, margin)
        fine = build()
        residual: Any = partial(build, residual=True)
    else:
        solution = solve_guided(arranged, fits, guides, inner, progress)
        fine = layout.restore_order(solution.image)
        residual = layout.restore_order(solution.residual()).view
        warnings += solution.warnings
    notes, flaws = sample.flaws_of(request, fits)
    alone = {
        layout.channel(at) for at, fit in np.ndenumerate(fits) if explained_by_guides(fit) == 0
    }
    notes = (*notes, *by_channels(layout, {_UNLIKE: alone} if alone else {}))
    return GuidedResult(
        fine, tuple(dict.fromkeys(warnings)), request.settings, fits, residual, notes, flaws
    )


class _Windows:
    """The sampled windows of a request's guides, and those of any of its bands."""

    def __init__(self, request: Request, arranged: Any, count: int, progress: Progress) -> None:
        self._arranged, self._layout = arranged, (layout := request.layout)
        guides = request.guide_images
        self._windows, over = sample.choose_windows(arranged, layout, guides, progress, count)
        self.groups = [one for one in layout.groups() if layout.alpha_index(one[0]) != one[0]]
        self.units = GuideUnits.of(over)
        self.guides = [self.units.applied(one, self.grids(self.groups[0])) for one in over]

    def grids(self, group: list[Index]) -> Grids:
        layout = self._layout
        return Grids(layout.settings.imaging(layout.channel(group[0]), layout.image_shape))

    def of(self, group: list[Index]) -> list[BandWindow]:
        return [
            BandWindow(sample.read(self._arranged, self._layout, index, window), place)
            for index in sample.frames_of(group, self._windows, self._layout)
            for place, window in enumerate(self._windows)
        ]


def fit_guides(request: Request, progress: Progress) -> np.ndarray | None:
    """Returns one GuidedFit per image, or None if the guides explain nothing in any band."""
    layout, windows = request.layout, _Windows(request, request.arranged, sample.WINDOWS, progress)
    fits, guides, unlike = np.empty(layout.stack_shape, object), windows.guides, []
    fits[...] = blank_fit("alpha enlarged, not sharpened")
    for number, group in enumerate(windows.groups):
        step = progress.item(number, len(windows.groups))
        own = layout.settings.of_channel(layout.channel(group[0]))
        examples, grids = windows.of(group), windows.grids(group)
        shift = measured_shift(clearest_pair(examples, guides, grids), step)
        thorough = own.method().learns_from_bands
        given = examples, guides, windows.units, Grids(grids.imaging, shift), thorough
        injection = fit_injection(*given, step.part(0, 0.6))
        if injection.gains is None:
            unlike.append((group, injection))
            continue
        misfits = [
            band - grids.coarsen(next(injection.detail(band, guides[place], grids)))
            for band, place in examples
        ]
        # At low factors the correction does what the blend would, in a third of the time.
        if injection.correction is not None and own.prior == "auto" and max(own.factors) < 4:
            own = replace(own, prior="adaptive")
        fit = sample.fit_on(misfits, layout, own, step.part(0.6, 1))
        fit = _described(fit, len(request.guide_images), shift)
        fits[tuple(np.transpose(group))] = GuidedFit(**fields_of(fit), injection=injection)
    if len(unlike) == len(windows.groups):
        return None
    for group, injection in unlike:
        fit = Fitter(request.arranged, layout, group, request.tile).fit(progress.part(1, 1))
        fits[tuple(np.transpose(group))] = GuidedFit(**fields_of(fit), injection=injection)
    return fits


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
        pair = clearest_pair(windows.of(groups[at]), windows.guides, windows.grids(groups[at]))
        found[at] = measured_blur(pair, label, progress.item(at, len(labels)))
    return {at: psf for at, psf in found.items() if psf is not None}


def _described(fit: Fit, count: int, shift: tuple[float, ...]) -> Fit:
    method = f"{fit.method}, with " + ("a guide" if count == 1 else f"{count} guides")
    if any(shift):
        method += f" moved by ({', '.join(f'{step:.2f}' for step in shift)}) output pixels"
    return replace(fit, method=method)
