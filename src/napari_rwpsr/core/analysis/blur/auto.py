"""Resolves psf="auto" and refine_psf into one PSF for each channel, before the run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_rwpsr.core.analysis.blur.aberrations import refined
from napari_rwpsr.core.analysis.blur.estimate import NoEstimateError, best_blur, sample_windows
from napari_rwpsr.core.analysis.blur.misfit import Misfit, clearest_crop
from napari_rwpsr.core.guides.guided import blurs_from_guides
from napari_rwpsr.core.noise.detector import IMAGES, Detector, measure_detector
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA, GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.microscope import AiryPSF, MicroscopePSF
from napari_rwpsr.core.run.channels import by_channels
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import DEFAULT_PSF, Settings
from napari_rwpsr.core.support.progress import Progress

_NO_ESTIMATE = (
    "The image is too small, too even or too noisy to show its blur, so the narrow default was "
    "used. Give the blur if you know it."
)
_FINELY_SAMPLED = 4.5  # pixels in the PSF's FWHM: twice what Nyquist asks, as estimates can err
_NOT_ENLARGED = "The pixels are far finer than the blur, so they were not made finer still."
_NO_GUIDES = "A satellite's blur is measured against guides. Give some, or turn refine_psf off."
_MEASURED = "The blur was measured against the guides: an MTF of {:.2f} at Nyquist."
_TOO_SMALL = (
    "The image is too small to measure its blur against the guides, so the label's was kept."
)
_NO_LABEL = (
    "refine_psf starts from a microscope's optics, and this blur has none. Give the NA and the "
    "wavelength (a MicroscopePSF), or turn refine_psf off."
)


@dataclass(frozen=True)
class Blurs:
    """Holds the settings with each channel's PSF resolved, and where those PSFs came from."""

    settings: Settings  # with no "auto" left
    layout: Layout
    estimated: dict[int, str]  # by channel, the estimate in words
    failed: tuple[int, ...]  # the channels that got the default PSF
    notes: tuple[str, ...]
    fitted: tuple[int, ...] = ()  # the channels whose optics were changed

    def at_needed_factor(self) -> "Blurs":
        """Returns these blurs at a factor of 1 if every channel's PSF is already oversampled."""
        settings = self.settings
        unenlarged = replace(settings, factor=1)
        widths = (unenlarged.imaging(at).blur_width[-2:] for at in range(len(settings.blurs)))
        if max(settings.factors) == 1 or min(map(min, widths)) < _FINELY_SAMPLED:
            return self
        return replace(self, settings=unenlarged, notes=(*self.notes, _NOT_ENLARGED))

    def noted_in(self, result: Result) -> Result:
        """Returns the result with its PSFs' origin noted. Images that shared a Fit still do."""
        fits = fits_of(result).copy()
        noted: dict[int, Fit] = {}
        for index, fit in np.ndenumerate(fits_of(result)):
            channel = self.layout.channel(index)
            if (words := self.estimated.get(channel)) is not None:
                method = f"{fit.method}, with the blur estimated from the image ({words})"
                changed = replace(fit, method=method, blur_origin="estimated")
                fits[index] = noted.setdefault(id(fit), changed)
            elif channel in self.fitted:
                fits[index] = noted.setdefault(id(fit), replace(fit, blur_origin="fitted"))
        warnings, notes = (*self._warnings(), *result.warnings), (*self.notes, *result.notes)
        return replace(result, _fits=fits, warnings=warnings, notes=notes)

    def _warnings(self) -> list[str]:
        if not self.failed:
            return []
        if len(self.failed) == _sharpened_channels(self.layout):
            return [_NO_ESTIMATE]
        return [f"Channel {', '.join(map(str, self.failed))}: {_NO_ESTIMATE}"]


def choose_blurs(request: Request, progress: Progress) -> Blurs:
    """Estimates each psf of "auto", and fits each one that refine_psf asks for."""
    array, layout, settings, guides = (
        request.image,
        request.layout,
        request.settings,
        request.guides,
    )
    blurs = [settings.blur(channel) for channel in range(_sharpened_channels(layout))]
    of_satellites = all(isinstance(blur, SatellitePSF) for blur in blurs)
    if guides is not None and len(layout.axes) == 2 and of_satellites:
        return _against_guides(request, blurs, progress)
    if of_satellites and guides is None:
        raise ValueError(_NO_GUIDES)
    wanted = [channel for channel, blur in enumerate(blurs) if isinstance(blur, str)]
    estimated, failed, notes, fitted = {}, [], list[str](), []
    if settings.refine_psf:
        labels = {at: psf for at, psf in enumerate(blurs) if isinstance(psf, MicroscopePSF)}
        if not (labels or wanted):
            raise ValueError(_NO_LABEL)
        share = len(labels) / (len(labels) + len(wanted))
        found, notes = refined(array, layout, labels, progress.part(0, share))
        fitted = [at for at, psf in found.items() if psf != labels[at]]
        blurs, progress = [found.get(*item) for item in enumerate(blurs)], progress.part(share, 1)
    for number, channel in enumerate(wanted):
        step = progress.item(number, len(wanted))
        try:
            sample = sample_windows(array, layout, step.part(0, 0.2), channel)
            detector = Detector()
            if settings.measures_detector(channel):
                sample, detector = _with_white_noise(sample, settings.mend_flaws)
            psf, fluorescent = best_blur(sample, step.part(0.2, 0.5), detector.whitening)
            if fluorescent and settings.method(channel).runs_fluorescence:
                psf = _widened(psf, array, layout, channel, step.part(0.5, 1))
            blurs[channel], estimated[channel] = psf, _in_words(psf)
        except NoEstimateError:
            blurs[channel] = DEFAULT_PSF
            failed.append(channel)
    # A list stays a list, because it can be what tells the layout which axis holds the channels.
    listed = len(blurs) > 1 or isinstance(settings.psf, tuple)
    resolved = replace(settings, psf=tuple(blurs) if listed else blurs[0], refine_psf=False)
    return Blurs(resolved, layout, estimated, tuple(failed), tuple(notes), tuple(fitted))


def _against_guides(request: Request, labels: list[Any], progress: Progress) -> Blurs:
    layout = request.layout
    plain = replace(layout.settings, refine_psf=False)
    found = blurs_from_guides(request, dict(enumerate(labels)), progress)
    blurs = [found.get(*item) for item in enumerate(labels)]
    listed = len(blurs) > 1 or isinstance(plain.psf, tuple)
    settings = replace(plain, psf=tuple(blurs) if listed else blurs[0])
    said: dict[str, set[int]] = {}
    for at in range(len(labels)):
        note = _MEASURED.format(np.mean(found[at].mtf)) if at in found else _TOO_SMALL
        said.setdefault(note, set()).add(at)
    return Blurs(settings, layout, {}, (), tuple(by_channels(layout, said)), tuple(found))


def _widened(
    guess: AiryPSF | GaussianPSF, array: Any, layout: Layout, channel: int, progress: Progress
) -> AiryPSF | GaussianPSF:
    """Returns a wider Gaussian if trial deconvolutions support one, or else `guess`.

    Where noise hides the OTF's cut-off, the spectrum gives far too narrow a PSF. That is typical of
    finely sampled confocal images, whose PSF is nearly Gaussian.
    """
    if isinstance(guess, AiryPSF) and len(layout.axes) > 2:
        return guess
    sigma = np.divide(guess.fwhm, FWHM_PER_SIGMA) if isinstance(guess, AiryPSF) else guess.sigma

    def blur(factor: float) -> GaussianPSF:
        return GaussianPSF(np.round(np.multiply(sigma, factor), 2).tolist())

    part = clearest_crop(array, layout, channel)
    if part is None or not (misfit := Misfit(part, layout.settings, blur(1), False)).can_judge:
        return guess
    factor = widening(misfit, blur, progress)
    return blur(factor) if factor > 1 else guess


def _with_white_noise(
    sample: list[np.ndarray], align_rows: bool
) -> tuple[list[np.ndarray], Detector]:
    """Returns the windows whitened, and their Detector. Correlated noise would pass for blur."""
    gaps = [np.isnan(window) for window in sample]
    images = [
        (window, gap if gap.any() else None) for window, gap in zip(sample, gaps, strict=True)
    ]
    detector = measure_detector(images[:IMAGES], align_rows)
    corrected = [
        np.where(gap, np.nan, detector.corrected(*image))
        for image, gap in zip(images, gaps, strict=True)
    ]
    return corrected, detector


def _in_words(psf: AiryPSF | GaussianPSF) -> str:
    if isinstance(psf, AiryPSF):
        kind, widths = "Airy, FWHM", psf.fwhm
    else:
        kind, widths = "Gaussian, sigma", psf.sigma
    return f"{kind} {' × '.join(f'{width:g}' for width in np.atleast_1d(widths))} pixels"


def _sharpened_channels(layout: Layout) -> int:
    return layout.channel_count - 1 if layout.settings.alpha else layout.channel_count


# Finds how much wider than a first guess the PSF is, from the misfits of ever wider ones.
#
# Our own. A narrow PSF always fits a little better, because it lets the solution follow the noise.
# That gain fades as the PSF nears its true width, and beyond it no non-negative scene fits. So a
# guess that is too narrow shows as a misfit that first levels off, and then climbs steeply (the
# "wall").

STEP = 1.25  # the ratio of each trial's width to the last
# Set on 24 real micrographs and 8 simulated ones. The slope must fall to this share of an earlier
# value within the fewest steps, and then rise to this many times its least.
_LEVELS_OFF, _WALL = 0.85, 1.8
_FEWEST_STEPS, _MOST_STEPS = 3, 7


def widening(misfit: Misfit, blur: Callable[[float], PSF], progress: Progress) -> float:
    """Returns the factor a step short of the wall, or 1. `blur` widens the guess by a factor."""
    for steps in range(_FEWEST_STEPS, _MOST_STEPS + 1):
        blurs = [blur(STEP**power) for power in range(steps + 1)]
        slopes = np.diff(misfit.of(blurs, progress, _MOST_STEPS + 1))
        if slopes.min() <= 0 or (slopes > _LEVELS_OFF * np.maximum.accumulate(slopes)).all():
            break
        if slopes[-1] > _WALL * slopes.min():
            return STEP ** (steps - 2) if steps > _FEWEST_STEPS else 1.0
    return 1.0
