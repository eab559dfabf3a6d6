"""The other priors, weighed by how well each predicts pixels that it did not see."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from napari_rwpsr.core.model.forward import Imaging
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import Fit, Options, Sample, Solution
from napari_rwpsr.core.priors.fluorescence.prior import CAMERA_PIXELS, FLUORESCENCE, IMAGES, Light
from napari_rwpsr.core.priors.iterative import IterativePrior, Refinement, choose_start
from napari_rwpsr.core.priors.patch.prior import QUICK_LARGE, QUICK_SMALL, solve_patch
from napari_rwpsr.core.priors.solvers.finish import finish
from napari_rwpsr.core.priors.tv.prior import choose_tv, solve_tv
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import busiest, mirrored_starts
from napari_rwpsr.core.whiteness.camera import Signs, signs_of_fluorescence

# What "auto" blends, in the order that each refines the last, and its share before any evidence.
USUAL_BLEND = {"adaptive": -0.15, "tv": 0.05, "large patches": 0.2, "small patches": 0.9}
# Only the linear start may be taken away: the others keep a little of its blur.
_LEAST_SHARES = (-0.25, 0, 0, 0)
_BLEND_SPREAD = 0.25  # how far a share is expected to stray from that
# The fluorescence method's share before any evidence, by the number of signs of it in the image,
# and how far the share may stray from that.
_USUAL_FLUORESCENCE = {1: 0.35, 2: 0.85, 3: 0.85}
_FLUORESCENCE_SPREAD = 0.3
_TOO_LITTLE = 0.15  # a share that is not worth its time
# The share from which it is used alone. From a half it is the better of the two, and the others
# would add hundredths of a dB, at several times the cost, and some facets. But a plane with one
# sign is often a photograph, where the blend gains much more.
_ENOUGH, _ENOUGH_IF_PHOTOGRAPH = 0.5, 1.0
# A prediction is blurred, so it hides the detail that non-negativity recovers at a lens's cut-off.
# On simulated filaments, vesicles, spots and nuclei the best share was twice the predicted one.
_UNDERVALUED = 2.0
_RINGS = 0.02  # of the light, where an Airy pattern has rings and a Gaussian has nothing
_NOISY = 0.015  # of the range: from here the others draw isolated objects with facets
_TRIAL_PIXELS, _SPARSE_TRIAL_PIXELS = 2**16, 2**18  # of output; fluorescence is mostly empty
_HELD_OUT_SPACING = 4


@dataclass(frozen=True)
class Blend(Refinement):
    tv_mu: float
    tv_threshold: float
    shares: tuple[float, ...] = ()  # in the order of USUAL_BLEND, with sum 1
    fluorescence: Fit[Light] | None = None
    fluorescence_share: float = 0.0  # against all the others together

    def estimates(
        self, problem: Problem, mu: float, floor: float | None, progress: Progress
    ) -> Iterator[np.ndarray]:
        """One for each entry of USUAL_BLEND."""
        start, part = self.start, progress.part
        image = start.image(problem, part(0, 0.03))
        yield image
        tv_mu = self.tv_mu * (mu / start.mu)
        image = solve_tv(problem, image, tv_mu, self.tv_threshold, floor, part(0.03, 0.2))
        yield image
        image = solve_patch(problem, image, start, mu, floor, QUICK_LARGE, part(0.2, 0.55))
        yield image
        yield solve_patch(problem, image, start, mu, floor, QUICK_SMALL, part(0.55, 1))

    def describe(self) -> str:
        rest = ((1 - self.fluorescence_share) * share for share in self.shares)
        terms = [*zip(rest, USUAL_BLEND, strict=True), (self.fluorescence_share, "fluorescence")]
        listed = (f"{s:.2f} × {name}" for s, name in sorted(terms, reverse=True) if abs(s) >= 0.005)
        return " + ".join(listed).replace("+ -", "- ")


class Auto(IterativePrior[Blend]):
    name = "auto"
    label = "Best (slowest)"
    advice = "Tries several methods, and says what it chose."
    pace = 3.6
    removes_haze = True

    def choose(self, sample: Sample, options: Options, progress: Progress) -> Fit:
        seen, again = sample.head(CAMERA_PIXELS)
        first, for_light = seen[:IMAGES], Sample(seen, len(seen))
        # If the image has dark objects, the fluorescence method should lose its trial on them.
        options = replace(options, dark_objects=False)
        imaging, light = first[0].model.imaging, None
        signs = signs_of_fluorescence(first, options.noise != "gaussian")
        if not options.may_be_fluorescence:
            signs = Signs()
        # The others mirror the borders, which is wrong for haze. In other volumes of
        # fluorescence they take far longer and gain nothing.
        likely = signs.photon_noise or (signs.skewed and imaging.extended)
        if imaging.is_widefield_volume or (likely and imaging.grid.ndim == 3):
            return _alone(FLUORESCENCE.choose(for_light, options, progress), imaging)
        whitest = replace(options, rule="whiteness")
        if any(signs):
            light = FLUORESCENCE.choose(for_light, whitest, progress.part(0, 0.2))
            span = max(problem.scaling.high - problem.scaling.low for problem in first)
            if signs.sparse and imaging.grid.ndim == 2 and light.noise_std > _NOISY * span:
                return _alone(light.following(options.rule), imaging)
        linear, start, kept = choose_start(again, options, progress.part(0.2, 0.25))
        trial = _Trial(kept[0], _TRIAL_PIXELS if light is None else _SPARSE_TRIAL_PIXELS)
        tv, threshold = choose_tv([trial.part], start, linear, whitest, progress.part(0.25, 0.45))
        blend = Blend(start, tv.mu, threshold)
        shares, errors = trial.shares(blend, options.floor, progress.part(0.45, 0.9))
        blend = replace(blend, shares=shares)
        if light is not None:
            usual = _USUAL_FLUORESCENCE[sum(signs)]
            share = trial.share_of(light, errors, usual, progress.part(0.9, 1))
            surely_microscope = signs.photon_noise and imaging.light_beyond(2) > _RINGS
            if surely_microscope:
                share *= _UNDERVALUED
            maybe_photograph = sum(signs) == 1 and imaging.grid.ndim == 2 and not surely_microscope
            if share >= (_ENOUGH_IF_PHOTOGRAPH if maybe_photograph else _ENOUGH):
                return _alone(light.following(options.rule), imaging)
            if share >= _TOO_LITTLE:
                blend = replace(blend, fluorescence=light, fluorescence_share=share)
        return self.fit_from(linear, f"auto, a blend of {blend.describe()}", blend)

    def solve(
        self, problem: Problem, fit: Fit[Blend], options: Options, progress: Progress
    ) -> Solution:
        blend, light = fit.learnt, fit.learnt.fluorescence
        weighted = blend.start.linear.weighted(problem, progress)
        total = np.zeros(problem.model.basis.fine_shape, problem.model.dtype)
        estimates = blend.estimates(weighted, fit.mu, options.floor, progress.part(0, 0.85))
        for share, image in zip(blend.shares, estimates, strict=True):
            total += share * image
        if light is not None:
            moved = light.with_mu(light.mu * fit.mu / blend.start.mu)
            image = FLUORESCENCE.solve(problem, moved, options, progress.part(0.85, 1)).image
            inside = total[problem.model.fine_crop]
            working = problem.scaling.to_working(image, total.dtype)
            inside += blend.fluorescence_share * (working - inside)
        return finish(weighted, total, options.floor, blend.start.settled(weighted), dimmed=True)

    def working_copies(self, imaging: Imaging, options: Options, shape: tuple[int, ...]) -> float:
        if imaging.is_widefield_volume:
            return FLUORESCENCE.working_copies(imaging, options, shape)
        return super().working_copies(imaging, options, shape)


def _alone(fit: Fit[Light], imaging: Imaging) -> Fit[Light]:
    """Like the blend, it keeps the mean, unless the blur carries light far across the borders."""
    light = replace(fit.learnt, keeps_mean=imaging.haze < 0.01 and not imaging.extended)
    return replace(fit, learnt=light, method=f"auto, which chose {fit.method}")


class _Trial:
    """A part of the image with a lattice of its pixels hidden, for each method to predict."""

    def __init__(self, problem: Problem, pixels: int) -> None:
        model = problem.model
        side = (pixels / math.prod(model.basis.factor)) ** (1 / model.basis.ndim)
        shape = tuple(min(n, max(16, round(side))) for n in model.shape)
        self.part = full = problem.cropped(busiest(problem.values, problem.missing, shape))
        self._hidden = hidden = np.zeros(full.model.shape, bool)
        starts = (mirrored_starts(max(n - 3, 0), _HELD_OUT_SPACING) + (n > 2) for n in hidden.shape)
        hidden[np.ix_(*starts)] = True
        hidden &= full.observed[full.model.crop]
        self._weights = 1 if full.weights is None else full.weights[full.model.crop][hidden]

    def shares(
        self, blend: Blend, floor: float | None, progress: Progress
    ) -> tuple[tuple[float, ...], np.ndarray]:
        """Those of USUAL_BLEND, and the errors of their blend."""
        full, shares = self.part, np.array(list(USUAL_BLEND.values()))
        errors = np.empty((len(shares), 0))
        if self._hidden.sum() >= 32:
            images = blend.estimates(full.without(self._hidden), blend.start.mu, floor, progress)
            residuals = (full.residual_of(image)[full.model.crop] for image in images)
            errors = np.array([item[self._hidden] * self._weights for item in residuals], float)
            shares = _least_squares(errors, shares)
        if floor is not None:
            shares[0] = 0  # the linear start does not respect it
        shares /= shares.sum()
        return tuple(shares.tolist()), shares @ errors

    def share_of(
        self, light: Fit[Light], others: np.ndarray, usual: float, progress: Progress
    ) -> float:
        """The fluorescence method's, against the blend whose errors are `others`."""
        if not others.any():
            return usual
        trial = self.part.without(self._hidden)
        residual = FLUORESCENCE.solve(trial, light, Options(), progress).residual()
        change = residual[self._hidden] / trial.scaling.scale * self._weights - others
        # Under photon noise the pixels where the two differ are also the noisiest.
        noise = np.average(others**2, weights=change**2 + 1e-30) / _FLUORESCENCE_SPREAD**2
        return float((noise * usual - others @ change) / (noise + change @ change))


def _least_squares(errors: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The shares that leave the least error, drawn towards the usual ones."""
    errors = errors / (math.sqrt(np.mean((usual @ errors) ** 2)) or 1.0)
    firm = 1e3 * math.sqrt(errors.size)  # the last row makes them sum to 1
    system = np.vstack([errors.T, np.eye(len(usual)) / _BLEND_SPREAD, np.full(len(usual), firm)])
    wanted = np.r_[np.zeros(errors.shape[1]), usual / _BLEND_SPREAD, firm]
    return optimize.lsq_linear(system, wanted, (_LEAST_SHARES, np.inf), "bvls").x
