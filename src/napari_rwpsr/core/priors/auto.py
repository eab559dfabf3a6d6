"""The prior "auto": the fluorescence method for fluorescence, and else a blend of other priors.

    x = (1 - s) sum_k a_k x_k + s x_fluorescence        sum_k a_k = 1

Our own. The x_k are the results of "adaptive", "tv" and two patch sizes, each started from the
last. The shares a_k minimise the error in predicting held-out pixels, one in 16 of a plane, as in
stacked regression (Breiman, Mach. Learn. 24, 1996), with a pull towards `USUAL_BLEND`.

s is 1 under a microscope's PSF and for a widefield stack, and otherwise 0 under a satellite's PSF.
Elsewhere s grows gradually with the evidence, so that like images get like results. The mu that is
reported is the fluorescence method's if s > 1/2, and else that of "adaptive". Changing it scales
the mu of every part alike. A frame with neighbours has an s of 0 or 1. At 0, `time/fusion` joins
them, and only where they agree.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise.camera import local_means
from napari_rwpsr.core.noise.poisson_gaussian import estimate_photons, patches_of, variance_scatter
from napari_rwpsr.core.priors.adaptive import IterativeParameters, IterativePrior
from napari_rwpsr.core.priors.admm import finish
from napari_rwpsr.core.priors.base import Fit, Options, Sample, Solution
from napari_rwpsr.core.priors.fluorescence.prior import (
    CAMERA_PIXELS,
    FLUORESCENCE,
    IMAGES,
    FluorescenceParameters,
)
from napari_rwpsr.core.priors.patch import QUICK_LARGE, QUICK_SMALL, solve_fused, solve_patch
from napari_rwpsr.core.priors.tv import choose_tv, solve_tv
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import busiest, mirrored_starts
from napari_rwpsr.core.time.fusion import helped
from napari_rwpsr.core.time.shifted import Law

# The parts in the order that they run, and their prior shares, from the benchmarks' tuning scenes.
USUAL_BLEND = {"adaptive": -0.15, "tv": 0.05, "large patches": 0.2, "small patches": 0.9}
# Only the linear estimate may have a negative share, which removes blur that the others inherit.
_LEAST_SHARES = (-0.25, 0, 0, 0)
_BLEND_SPREAD = 0.25  # the prior standard deviation of a share: more follows chance
# The evidence for fluorescence is the image's skewness. If the PSF is as wide in pixels as a
# microscope's (_WIDTH), photon noise or Airy rings add up to _FOR_PHOTONS or _FOR_RINGS. If it is
# narrower, texture down to the pixel counts against it, as among a town's bright roofs. Each pair
# is the range of a linear ramp, set on micrographs, photographs and satellite bands.
_EVIDENCE, _WIDTH = (1.0, 2.2), (1.8, 2.3)
_NOISE_RATIO, _FOR_PHOTONS = (1.3, 2.5), 1.8
_LIGHT_IN_RINGS, _FOR_RINGS = (0.005, 0.015), 1.2
_TEXTURED, _FOR_TEXTURE = (0.5, 0.6), -2.0  # the range is that of `variance_scatter`
# Lower limits take more photographs for fluorescence, and higher ones miss hazy tissue.
_LEAST_SKEW, _LEAST_NOISE_RATIO = 0.05, 1.3
_FINEST = 0.7  # of the highest frequency: less lets bright edges pass for noise, and more is shaky
_PATCHES = 8192  # the most in each image that the noise is measured in: more take longer
_SHARE_FOR_FLOOR = 0.15  # from this s on, the blend is held above the camera's floor
_HOLD_OUT_PIXELS = 2**16  # of output, in the crop that the shares are fitted on
_HELD_OUT_SPACING = 4  # input pixels, along each axis


@dataclass(frozen=True)
class BlendParameters(IterativeParameters):
    tv_mu: float
    tv_threshold: float
    shares: tuple[float, ...] = ()  # in the order of USUAL_BLEND, with sum 1
    fluorescence: Fit[FluorescenceParameters] | None = None
    fluorescence_share: float = 0.0  # against all the others together

    def estimates(
        self, problem: Problem, mu: float, floor: float | None, progress: Progress
    ) -> Iterator[np.ndarray]:
        """Yields the result of each entry of USUAL_BLEND, in working units."""
        start, part = self.start, progress.part
        image = start.image(problem, part(0, 0.03))
        yield image
        tv_mu = self.tv_mu * (mu / start.mu)
        image = solve_tv(problem, image, tv_mu, self.tv_threshold, floor, part(0.03, 0.2))
        yield image
        image = solve_patch(problem, image, start, mu, floor, QUICK_LARGE, part(0.2, 0.55))
        yield image
        yield solve_patch(problem, image, start, mu, floor, QUICK_SMALL, part(0.55, 1))

    def floor(self, problem: Problem) -> float | None:
        """Returns the camera's floor, lowered out of reach as the fluorescence share falls."""
        if self.fluorescence is None:
            return None
        doubt = max(1 - self.fluorescence_share / _SHARE_FOR_FLOOR, 0)
        span = problem.scaling.high - problem.scaling.low
        return self.fluorescence.parameters.camera.floor - doubt * span / 2

    def describe(self) -> str:
        rest = ((1 - self.fluorescence_share) * share for share in self.shares)
        terms = [*zip(rest, USUAL_BLEND, strict=True), (self.fluorescence_share, "fluorescence")]
        listed = (f"{s:.2f} × {name}" for s, name in sorted(terms, reverse=True) if abs(s) >= 0.005)
        return " + ".join(listed).replace("+ -", "- ")


class Auto(IterativePrior[BlendParameters]):
    name = "auto"
    label = "Blend, or Fluorescence (slowest)"
    advice = "Takes Fluorescence for dyes. Otherwise it blends three methods, and says how."
    pace = 3.6
    runs_fluorescence = True
    measures_detector = True

    def choose(self, sample: Sample, options: Options, progress: Progress) -> Fit:
        seen, again = sample.head(CAMERA_PIXELS)
        share = fluorescence_share(seen[:IMAGES], options)
        share = float(share > 0.5) if options.joins_frames else share  # one way of joining them
        if share == 1:  # the Fit is then that method's own, so `solve` below does not run
            fit = FLUORESCENCE.choose(Sample(seen, len(seen)), options, progress)
            return replace(fit, method=f"auto, which chose {fit.method}")
        # The method with the larger share shows its curve, and takes the user's rule.
        whitest, fluor_fit, rest = replace(options, rule="whiteness"), None, progress
        if share:
            own, rest = options if share > 0.5 else whitest, progress.part(0.3, 1)
            fluor_fit = FLUORESCENCE.choose(Sample(seen, len(seen)), own, progress.part(0, 0.3))
        own = whitest if share > 0.5 else options
        linear, start, (first, *_) = self.choose_start(again, own, rest.part(0, 0.1))
        side = (_HOLD_OUT_PIXELS / math.prod(first.model.basis.factor)) ** (1 / first.values.ndim)
        shape = tuple(min(n, max(16, round(side))) for n in first.values.shape)
        part = first.cropped(busiest(first.values, first.missing, shape))
        tv, threshold = choose_tv([part], start, linear, whitest, rest.part(0.1, 0.35))
        blend = BlendParameters(start, tv.mu, threshold, (), fluor_fit, share)
        blend = replace(blend, shares=_shares(part, blend, options.floor, rest.part(0.35, 1)))
        shown = fluor_fit if fluor_fit is not None and share > 0.5 else linear
        return self.fit_from(shown, f"auto, a blend of {blend.describe()}", blend)

    def solve(
        self, problem: Problem, fit: Fit[BlendParameters], options: Options, progress: Progress
    ) -> Solution:
        blend, moved = fit.parameters, fit.mu / fit.choices["whiteness"]
        fluor_fit = blend.fluorescence
        weighted = blend.start.linear.weighted(problem, progress)
        total = np.zeros(problem.model.basis.fine_shape, problem.model.dtype)
        rest = progress if fluor_fit is None else progress.part(0, 0.7)
        estimates = blend.estimates(weighted, moved * blend.start.mu, options.floor, rest)
        for share, image in zip(blend.shares, estimates, strict=True):
            total += share * image
        if fluor_fit is not None:
            fluor_fit = fluor_fit.with_mu(moved * fluor_fit.choices["whiteness"])
            image = FLUORESCENCE.solve(problem, fluor_fit, options, progress.part(0.7, 1)).image
            inside = total[problem.model.fine_crop]
            working = problem.scaling.to_working(image, total.dtype)
            inside += blend.fluorescence_share * (working - inside)
        if problem.neighbours is not None:
            law, end = Law(blend.start.order, moved * blend.start.mu), progress.part(1, 1)
            patches = partial(solve_fused, start=blend.start, mu=law.mu, progress=end)
            helped(problem, total[problem.model.fine_crop], law, fit.noise_std, patches, end)
        floor = blend.floor(problem) if options.floor is None else options.floor
        return finish(weighted, total, floor, blend.start.settled(weighted), dimmed=True)

    def sees_fluorescence(self, problems: list[Problem], options: Options) -> bool:
        return fluorescence_share(problems, options) > 0.5

    def working_copies(self, imaging: Imaging, options: Options, shape: tuple[int, ...]) -> float:
        if imaging.is_widefield_volume:
            return FLUORESCENCE.working_copies(imaging, options, shape)
        return super().working_copies(imaging, options, shape)


class FluorescenceCues(NamedTuple):
    """What suggests that an image shows fluorescence. Each changes smoothly with the data."""

    skew: float  # of the local means: bright objects on a darker ground make it positive
    noise_ratio: float  # the variance of the bright parts over that of the dark ones
    texture: float  # 0 if the finest detail is noise, and 1 if it is the scene's, as in no dye

    @property
    def agree(self) -> bool:
        """Whether skew and photon noise both show, as they must where no PSF adds evidence."""
        return self.skew > _LEAST_SKEW and self.noise_ratio > _LEAST_NOISE_RATIO


def fluorescence_cues(problems: Sequence[Problem]) -> FluorescenceCues:
    """Measures these images together, for the choice of a method and for that of a PSF."""
    means = np.concatenate([local_means(problem) for problem in problems])
    centred = (means - means.mean()) / (np.ptp(means) or 1.0)
    skew = float(np.mean(centred**3) / max(np.mean(centred**2) ** 1.5, 1e-30))
    samples = [patches_of(problem, _PATCHES) for problem in problems]
    texture = float(np.interp(variance_scatter(samples), _TEXTURED, (0, 1)))
    line = estimate_photons(samples, _FINEST)
    if line is None:
        return FluorescenceCues(skew, 1.0, texture)
    levels = np.quantile(np.concatenate([sample.mean for sample in samples]), [0.02, 0.98])
    dark, bright = line.gain * levels + line.intercept
    # The texture of a sharp, clean scene grows with the light too, but it is no noise.
    return FluorescenceCues(skew, float(bright / max(dark, bright / 100)) ** (1 - texture), texture)


def fluorescence_share(problems: list[Problem], options: Options) -> float:
    """Returns the fluorescence method's share s, from 0 to 1. A reference's share is kept."""
    if (like := options.reference) is not None:
        blend = like.parameters
        return blend.fluorescence_share if isinstance(blend, BlendParameters) else 1.0
    if problems[0].values.ndim not in (2, 3):
        return 0.0
    # The other priors mirror the borders, which is wrong for haze.
    if problems[0].model.imaging.is_widefield_volume:
        return 1.0
    if options.is_fluorescence is not None:
        return float(options.is_fluorescence)
    imaging, cues = problems[0].model.imaging, fluorescence_cues(problems)
    photons = np.interp(cues.noise_ratio, _NOISE_RATIO, (0, _FOR_PHOTONS))
    rings = np.interp(imaging.light_beyond(2), _LIGHT_IN_RINGS, (0, _FOR_RINGS))
    sampled = np.interp(imaging.blur_width[-1], _WIDTH, (0, 1))
    others = sampled * max(photons, rings) + (1 - sampled) * cues.texture * _FOR_TEXTURE
    return float(np.interp(cues.skew + others, _EVIDENCE, (0, 1)))


def _shares(
    problem: Problem, blend: BlendParameters, floor: float | None, progress: Progress
) -> tuple[float, ...]:
    """Returns the shares, as in USUAL_BLEND, that best predict a lattice of hidden pixels."""
    crop, shares = problem.model.crop, np.array(list(USUAL_BLEND.values()))
    hidden, observed = np.zeros(problem.model.shape, bool), problem.observed[crop]
    starts = (mirrored_starts(max(n - 3, 0), _HELD_OUT_SPACING) + (n > 2) for n in hidden.shape)
    hidden[np.ix_(*starts)] = True
    hidden &= observed
    if hidden.sum() >= 32:
        rest = replace(problem, missing=hidden | ~observed)
        images = blend.estimates(rest, blend.start.mu, floor, progress)
        weights = 1 if problem.weights is None else problem.weights[crop][hidden]
        errors = np.array([problem.residual_of(x)[crop][hidden] * weights for x in images], float)
        errors /= math.sqrt(np.mean((shares @ errors) ** 2)) or 1.0
        firm = 1e3 * math.sqrt(errors.size)  # the last row makes them sum to 1
        system = np.vstack([errors.T, np.eye(len(shares)) / _BLEND_SPREAD, [firm] * len(shares)])
        wanted = np.r_[np.zeros(errors.shape[1]), shares / _BLEND_SPREAD, firm]
        shares = optimize.lsq_linear(system, wanted, (_LEAST_SHARES, np.inf), "bvls").x
    if floor is not None:
        shares[0] = 0  # the linear estimate ignores the floor
    return tuple((shares / shares.sum()).tolist())
