"""Resolves psf="auto" and refine_psf into one PSF for each channel, before the run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_rwpsr.core.analysis.blur.aberrations import refined
from napari_rwpsr.core.analysis.blur.estimate import BlindEstimate, NoEstimateError, sample_windows
from napari_rwpsr.core.analysis.blur.misfit import Misfit, clearest_crop
from napari_rwpsr.core.guides.guided import blurs_from_guides
from napari_rwpsr.core.noise.detector import IMAGES, Detector, measure_detector
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf.base import listed
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA, GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.microscope import AiryPSF, MicroscopePSF
from napari_rwpsr.core.run.channels import by_channels
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import DEFAULT_PSF, Settings
from napari_rwpsr.core.support.pixels import find_missing
from napari_rwpsr.core.support.progress import Progress

_FINELY_SAMPLED = 4.5  # pixels in the PSF's FWHM: twice what Nyquist asks, as estimates can err
_STEP = 1.25  # the ratio of each trial's width to the last
# Set on 24 real micrographs and 8 simulated ones. The slope must fall to this share of an earlier
# value within the fewest steps, and then rise to this many times its least.
_LEVELS_OFF, _WALL = 0.85, 1.8
_FEWEST_STEPS, _MOST_STEPS = 3, 7

_NO_ESTIMATE = (
    "The image is too small, too even or too noisy to show its PSF, so the narrow default was "
    "used. Give the PSF if you know it."
)
_NOT_ENLARGED = "The pixels are far finer than the PSF, so they were not made finer still."
_NO_GUIDES = "A satellite's PSF is measured against guides. Give some, or turn refine_psf off."
_MEASURED = "The PSF was measured against the guides: an MTF of {:.2f} at Nyquist."
_TOO_SMALL = (
    "The image is too small to measure its PSF against the guides, so the label's was kept."
)
_NO_LABEL = (
    "refine_psf starts from a microscope's optics, and this PSF has none. Give the NA and the "
    "wavelength (a MicroscopePSF), or turn refine_psf off."
)


@dataclass(frozen=True)
class Blurs:
    """Holds the settings with each channel's PSF resolved, and where those PSFs came from."""

    settings: Settings  # with no "auto" left
    layout: Layout
    estimated: dict[int, str]  # by channel, the estimate in words
    fitted: tuple[int, ...]  # the channels whose optics were changed
    notes: tuple[str, ...]
    failed: set[int]  # the channels that showed no PSF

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
                method = f"{fit.method}, with the PSF estimated from the image ({words})"
                changed = replace(fit, method=method, blur_origin="estimated")
                fits[index] = noted.setdefault(id(fit), changed)
            elif channel in self.fitted:
                fits[index] = noted.setdefault(id(fit), replace(fit, blur_origin="fitted"))
            elif channel in self.failed:  # in the Fit, so that it outlasts a change of mu
                changed = replace(fit, warnings=(_NO_ESTIMATE, *fit.warnings))
                fits[index] = noted.setdefault(id(fit), changed)
        own = by_channels(self.layout, {_NO_ESTIMATE: self.failed} if self.failed else {})
        warnings, notes = (*own, *result.warnings), (*self.notes, *result.notes)
        return replace(result, _fits=fits, warnings=warnings, notes=notes)


def choose_blurs(request: Request, progress: Progress) -> Blurs:
    """Estimates each psf of "auto", and fits each one that refine_psf asks for."""
    array, layout, settings = request.image, request.layout, request.settings
    given = {at: settings.blur(at) for at in range(layout.channel_count - settings.alpha)}
    wanted = [at for at, psf in given.items() if isinstance(psf, str)]
    of_satellites = all(isinstance(psf, SatellitePSF) for psf in given.values())
    if of_satellites and request.guides is None:
        raise ValueError(_NO_GUIDES)
    found: dict[int, Any] = {}
    notes, estimated, failed = list[str](), {}, set[int]()
    if of_satellites and len(layout.axes) == 2:
        found, notes = _against_guides(request, given, progress)
    elif settings.refine_psf:
        labels = {at: psf for at, psf in given.items() if isinstance(psf, MicroscopePSF)}
        if not (labels or wanted):
            raise ValueError(_NO_LABEL)
        share = len(labels) / (len(labels) + len(wanted))
        found, notes = refined(array, layout, labels, progress.part(0, share))
        found = {at: psf for at, psf in found.items() if psf != labels[at]}
        progress = progress.part(share, 1)
    fitted = tuple(found)
    for number, channel in enumerate(wanted):
        try:
            found[channel] = _estimate(array, layout, channel, progress.item(number, len(wanted)))
            estimated[channel] = _in_words(found[channel])
        except NoEstimateError:
            found[channel] = DEFAULT_PSF
            failed.add(channel)
    # A list stays a list, because it can be what tells the layout which axis holds the channels.
    blurs = tuple((given | found).values())
    is_list = len(blurs) > 1 or isinstance(settings.psf, tuple)
    resolved = replace(settings, psf=blurs if is_list else blurs[0], refine_psf=False)
    return Blurs(resolved, layout, estimated, fitted, tuple(notes), failed)


def _against_guides(request: Request, labels: dict, progress: Progress) -> tuple[dict, list[str]]:
    """Returns the PSFs of the satellite bands that could be measured, and notes on them all."""
    found, said = blurs_from_guides(request, labels, progress), dict[str, set[int]]()
    for at in labels:
        note = _MEASURED.format(np.mean(found[at].mtf)) if at in found else _TOO_SMALL
        said.setdefault(note, set()).add(at)
    return found, by_channels(request.layout, said)


def _estimate(
    array: Any, layout: Layout, channel: int, progress: Progress
) -> AiryPSF | GaussianPSF:
    """Returns an Airy pattern for fluorescence, and a Gaussian for hazeless stacks or all else."""
    settings, detector = layout.settings, Detector()
    sample = sample_windows(array, layout, progress.part(0, 0.2), channel)
    if settings.measures_detector(channel):  # correlated noise would pass for blur
        images = [(window, find_missing(window, None)) for window in sample]
        detector = measure_detector(images[:IMAGES], settings.mend_flaws)
        sample = [np.where(np.isnan(one[0]), np.nan, detector.corrected(*one)) for one in images]
    estimate = BlindEstimate(sample, progress.part(0.2, 0.5), detector.whitening)
    guess = estimate.airy() or estimate.gaussian()
    is_widefield_stack = isinstance(guess, AiryPSF) and len(layout.axes) > 2
    runs_fluorescence = estimate.seems_fluorescent and settings.method(channel).runs_fluorescence
    if is_widefield_stack or not runs_fluorescence:
        return guess
    sigma = np.divide(guess.fwhm, FWHM_PER_SIGMA) if isinstance(guess, AiryPSF) else guess.sigma
    return _widened(sigma, array, layout, channel, progress.part(0.5, 1)) or guess


def _widened(
    sigma: Any, array: Any, layout: Layout, channel: int, progress: Progress
) -> GaussianPSF | None:
    """Returns a Gaussian that is wider than `sigma`, if trial deconvolutions support one.

    Where noise hides the OTF's cut-off, the spectrum gives far too narrow a PSF. That is typical of
    finely sampled confocal images, whose PSF is nearly Gaussian.

    Our own. A narrow PSF always fits a little better, because it lets the solution follow the
    noise. That gain fades as the PSF nears its true width, and beyond it no non-negative scene
    fits. So too narrow a guess shows as a misfit that first levels off, and then climbs a wall.
    """
    widths = np.multiply.outer(_STEP ** np.arange(_MOST_STEPS + 1), sigma)
    trials = [GaussianPSF(width) for width in widths.round(2).tolist()]
    part = clearest_crop(array, layout, channel)
    if part is None or not (misfit := Misfit(part, layout.settings, trials[0], False)).can_judge:
        return None
    for steps in range(_FEWEST_STEPS, _MOST_STEPS + 1):
        slopes = np.diff(misfit.of(trials[: steps + 1], progress, len(trials)))
        if slopes.min() <= 0 or (slopes > _LEVELS_OFF * np.maximum.accumulate(slopes)).all():
            break
        if slopes[-1] > _WALL * slopes.min():  # the answer lies a step short of the wall
            return trials[steps - 2] if steps > _FEWEST_STEPS else None
    return None


def _in_words(psf: AiryPSF | GaussianPSF) -> str:
    if isinstance(psf, AiryPSF):
        return f"Airy, FWHM {listed(psf.fwhm)} pixels"
    return f"Gaussian, sigma {listed(psf.sigma)} pixels"
