"""The fluorescence priors: Poisson deconvolution with a non-negative scene and open borders.

`choose` measures the camera's gain and floor (its value for no light), crops the busiest parts of
the images, tests the PSF, and chooses mu on those parts (`selection`). `solve` runs
the `engine` on the whole image. The borders never wrap, whatever `boundary` says.

"fluorescence" takes the trained iterations, or the convex ones where the network has met nothing
like the image or the model misfits it. "richardson-lucy" takes the plain ones, and its mu is their
number.

Neither is linear: a faint object is sharpened less than a bright one. In a widefield stack, light
returns from planes beyond the stack too, so the result's sum exceeds the input's.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import scene_shape
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Smoothness
from napari_rwpsr.core.noise.camera import Camera, darkest_level, find_camera
from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.priors.base import Fit, LinearFilter, Options, Prior, Sample, Solution
from napari_rwpsr.core.priors.fluorescence.coarse import SIDE
from napari_rwpsr.core.priors.fluorescence.engine import Deconvolution
from napari_rwpsr.core.priors.fluorescence.network import refine, trust_under, was_trained_for
from napari_rwpsr.core.priors.fluorescence.observation import HAZE_REACH, Observation, surroundings
from napari_rwpsr.core.priors.fluorescence.resampling import working_grid
from napari_rwpsr.core.priors.fluorescence.selection import Ladder, choose_mu, is_blank
from napari_rwpsr.core.priors.quadratic import cells_of
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import busiest, window_shape
from napari_rwpsr.core.whiteness.guards import faded
from napari_rwpsr.core.whiteness.power_law import FROM_STACK_ENDS, GROSSLY, PowerLaw, PSFCheck
from napari_rwpsr.core.whiteness.selection import Selection
from napari_rwpsr.core.whiteness.spectrum import Spectrum

CAMERA_PIXELS = 2**24  # that are read to find the darkest image or tile
IMAGES = 4  # the most images that mu is chosen on
# That are solved at each rung, over those images, by number of axes. More cost time, and fewer let
# chance move mu.
_TRIAL_PIXELS = {2: 2**16, 3: 2**17}
# The Ladder's usual mu, its choice over the whitest, and its two spreads, from simulated and real
# images alike. The fit absorbs some noise, so the best residual is a little past white. A flat W
# hints at a faint image, and so at a lower mu. But under haze W does not see the largest scales,
# and on a bright, real stack it keeps falling after the network has begun to draw specks.
_REGULARISED = {
    "plane": (0.8, 2.0, 2.0, 0.45),
    "stack": (0.6, 1.8, 2.0, 0.45),
    "hazy": (1.15, 1.0, 0.8, 0.25),
}
_PLAIN = {"plane": (15, 1.5, 2.0, 0.45), "stack": (8, 1, 2.0, 0.45), "hazy": (30, 1, 1.3, 0.45)}
# Under haze: the factors on mu along z, y and x, and the photons that are lent along z. Fewer let a
# dim body spread (see `coarse`), and more squeeze it into its middle planes.
_UNDER_HAZE = (1.0, 0.6, 0.6), 6.0
_ALIASED_SPREAD = 0.7  # below the usual mu: spots narrower than a pixel are as white as noise
_CLOSEST_MU = 8.0  # at which a stack is fitted, to see whether it has its PSF's haze
_FEWEST_TRIAL_PIXELS, _NARROWEST_TRIAL = 2**13, 32  # of input; the latter along y and x
_NO_HAZE = (
    "This stack does not have the haze that a widefield PSF gives, {}. If it is confocal, choose "
    "that mode; if it is already deconvolved, use the raw data; else check the optics."
)
_AS_CONFOCAL, _DISTORTED = "so the run restores it as a confocal one", "so that PSF distorts it"
_ONE_FOCUS = (
    "All the planes of this stack show the same focus, as when the stage did not move or the axis "
    "is time, so there is no depth to restore. Process them as planes (--no-volume)."
)
_BLANK = "μ is the lowest, because the image shows nothing but noise."
_HELD_DOWN = "μ is held low, because the PSF is too wide for this image."
_MOST_CORRELATION = 0.25  # in time, of joined frames' differences: less warns of raw movies
_NOT_WHITE_IN_TIME = (
    "The joined frames differ by more than white noise, so slow changes may be smoothed in time. "
    "If they were averaged or denoised before, use the raw movie; else do not join the frames."
)


def _plain(data: Observation, solver: Deconvolution, mu: float, progress: Progress) -> None:
    solver.plain(mu, progress)


def _regularised(
    data: Observation, solver: Deconvolution, mu: float, progress: Progress, trust: float = 0.0
) -> None:
    solver.start(data.start(solver, mu))
    by_axis, lent = _UNDER_HAZE if data.imaging.is_widefield_volume else (1, 0.0)
    solver.convex(np.multiply(mu, by_axis), progress.part(0, 0.3 if trust else 0.9), lent=lent)
    if trust and was_trained_for(data.imaging):  # a stored reference may ask under any PSF
        refine(solver, mu, trust, progress.part(0.3, 0.9))
    solver.give_back(mu, trust, progress.part(0.9, 1))


def ladder_for(iterations: str, trust: float, imaging: Imaging, share: float = 1.0) -> Ladder:
    """Returns the ladder of "plain", "convex" or "trained" iterations, at this `share` of mu."""
    kind = "hazy" if imaging.is_widefield_volume else ("plane", "stack")[imaging.kernel.ndim - 2]
    if iterations == "plain":
        ladder = Ladder((2.0 ** np.arange(9)).tolist(), *_PLAIN[kind], _plain)
    else:
        solve = partial(_regularised, trust=trust if iterations == "trained" else 0.0)
        ladder = Ladder((4.0 ** np.arange(-5, 4)).tolist(), *_REGULARISED[kind], solve)
    ladder = ladder._replace(usual=share * ladder.usual, over_whitest=share * ladder.over_whitest)
    is_aliased = imaging.is_undersampled and kind != "hazy"
    return ladder._replace(spread_below=_ALIASED_SPREAD) if is_aliased else ladder


@dataclass(frozen=True)
class FluorescenceParameters:
    camera: Camera
    iterations: str  # "plain", "convex" or "trained"
    wiener: LinearFilter  # of the scene's spectrum: the closed form most like the automatic mu
    trust: float = 1.0  # the weight of the trained iterations, which falls as the model misfits
    darkest: float = math.inf  # the lowest level in the images that it was chosen on


class Fluorescence(Prior[FluorescenceParameters]):
    name = "fluorescence"
    label = "Fluorescence"
    advice = "For light on a dark background, above all z-stacks: it removes haze."
    pace = 3.0
    runs_fluorescence = True
    measures_detector = True
    undershoots = False

    def choose(
        self, sample: Sample, options: Options, progress: Progress
    ) -> Fit[FluorescenceParameters]:
        seen = sample.head(CAMERA_PIXELS)[0]
        progress(0.0, "Measuring the camera's gain and floor")
        given = options.noise if isinstance(options.noise, PhotonNoise) else None
        camera = find_camera(seen, given, options.floor, options.noise_std)
        imaging, before = seen[0].model.imaging, progress.part(0, 0)
        shown = (item for item in seen if options.joins_frames or not is_blank(item, camera))
        chosen = list(itertools.islice(shown, IMAGES))
        parts = _trial_parts(chosen or seen[:IMAGES], camera, before)
        law, excess = read_blur(parts[0])
        data = [Observation(part, camera, options.remove_haze, before) for part in parts]
        one_focus = has_one_focus(parts[0], camera)
        no_haze = imaging.is_widefield_volume and (
            one_focus or _lacks_haze(parts[0], data[0], camera, progress)
        )
        if no_haze and not options.keeps_blur and not imaging.sectioned().is_widefield_volume:
            return self._without_haze(seen, options, progress, one_focus)
        like = options.reference and options.reference.parameters
        if isinstance(like, FluorescenceParameters):  # its iterations are kept, so that mu compares
            iterations, trust = like.iterations, like.trust
        else:
            iterations, trust = self._iterations(data[0], excess), options.trust
        ladder = ladder_for(iterations, trust, imaging, options.trust)
        selection, model_error = choose_mu(parts, data, camera, ladder, options, progress)
        if iterations == "trained" and not isinstance(like, FluorescenceParameters):
            trust *= trust_under(model_error)
            iterations = "trained" if trust else "convex"
        if not chosen and len(seen) >= options.images:  # one that was not read may hold a specimen
            selection = _held_down(selection, ladder.rungs[0], _BLANK)
        elif excess > GROSSLY:  # a closer fit would be whiter, but only by thinning the objects
            selection = _held_down(selection, ladder.usual / 2, _HELD_DOWN)
        noise = f"{camera.gain:.3g} per photon" if camera.photon_like else "even noise"
        method = f"{self.name}, {iterations} iterations, floor {camera.floor:.4g}, {noise}"
        method += ", with the haze left out" if options.remove_haze else ""
        warnings = [_ONE_FOCUS] if one_focus else [_NO_HAZE.format(_DISTORTED)] * no_haze
        if joined := [item.joined for item in data if item.joined is not None]:
            frames = np.mean([item.pooled(1).mean() for item in joined])
            correlation = np.mean([item.correlation for item in joined])
            method += f", {frames:.1f} frames joined (correlation in time {correlation:.2f})"
            warnings += [_NOT_WHITE_IN_TIME] if correlation > _MOST_CORRELATION else []
        wiener = LinearFilter(Smoothness(law.order), law.mu)
        darkest = darkest_level(seen) if options.reference else math.inf
        parameters = FluorescenceParameters(camera, iterations, wiener, trust, darkest)
        return replace(
            self.fit_from(selection, method, parameters),
            photons=camera.noise,
            excess_detail=excess,
            warnings=(*warnings, *selection.warnings),
        )

    def _iterations(self, data: Observation, excess_detail: float) -> str:
        # The network has met lesser errors of the PSF.
        return "trained" if was_trained_for(data.imaging) and excess_detail <= GROSSLY else "convex"

    def _without_haze(
        self, problems: list[Problem], options: Options, progress: Progress, one_focus: bool
    ) -> Fit[FluorescenceParameters]:
        """Chooses again under the confocal counterpart of the widefield PSF, with a warning."""
        core = problems[0].model.imaging.sectioned()
        sample = Sample((problem.under(core) for problem in problems), len(problems))
        fit = self.choose(sample, options, progress)
        warnings = fit.warnings if one_focus else (_NO_HAZE.format(_AS_CONFOCAL), *fit.warnings)
        return replace(fit, imaging=core, excess_detail=0.0, warnings=warnings)

    def solve(
        self,
        problem: Problem,
        fit: Fit[FluorescenceParameters],
        options: Options,
        progress: Progress,
    ) -> Solution:
        camera = fit.parameters.camera
        data = Observation(problem, camera, options.remove_haze, progress.part(0, 0.1))
        solver = data.solver()
        ladder = ladder_for(fit.parameters.iterations, fit.parameters.trust, problem.model.imaging)
        ladder.solve(data, solver, fit.mu, progress.part(0.1, 1))
        image, fitted = (
            item.astype(problem.dtype, copy=False)
            for item in (data.image(solver), data.fitted(solver.predicted()))
        )
        for array in (image, fitted):
            array *= camera.gain
            array += camera.floor
        np.subtract(fitted, problem.values, out=fitted, casting="unsafe")
        return Solution(image, fitted.view)

    def sees_fluorescence(self, problems: list[Problem], options: Options) -> bool:
        return True

    def linear_filter(self, fit: Fit[FluorescenceParameters]) -> LinearFilter:
        penalty, mu = fit.parameters.wiener
        return LinearFilter(penalty, mu * fit.mu / fit.choices["whiteness"])

    def reach(
        self,
        imaging: Imaging,
        fit: Fit[FluorescenceParameters],
        options: Options,
        shape: tuple[int, ...],
    ) -> tuple[int, ...]:
        """Returns a capped reach: haze from further away goes into the tile's unknown margin."""
        blur = zip(imaging.blur_reach, imaging.blur_width, strict=True)
        most = 48 if imaging.is_widefield_volume else 24
        widths = 5 + HAZE_REACH * (options.remove_haze or options.joins_frames)
        return tuple(min(reach, most) + math.ceil(widths * width) + 4 for reach, width in blur)

    def working_copies(self, imaging: Imaging, options: Options, shape: tuple[int, ...]) -> float:
        with_margin = math.prod(scene_shape(shape, imaging)) / math.prod(shape)
        return (
            (12 + 2 * len(imaging.layers)) * with_margin
            + 26
            + 12 * options.joins_frames
            + options.has_gaps
        )

    def check(self, output_shape: tuple[int, ...]) -> None:
        if len(output_shape) not in (2, 3):
            raise ValueError(
                f"The fluorescence prior is for planes and volumes, not {len(output_shape)} "
                "spatial axes. Change axes, or choose another prior."
            )


class RichardsonLucy(Fluorescence):
    name = "richardson-lucy"
    label = "Richardson-Lucy"
    advice = "The classic, to compare with. Its μ is the number of iterations."

    def _iterations(self, data: Observation, excess_detail: float) -> str:
        return "plain"


def _held_down(selection: Selection, most: float, reason: str) -> Selection:
    if selection.choices["whiteness"] <= most:
        return selection
    mu = most if selection.rule == "whiteness" else selection.mu
    choices = {**selection.choices, "whiteness": most}
    return replace(selection, mu=mu, choices=choices, departure=reason)


def _lacks_haze(part: Problem, data: Observation, camera: Camera, progress: Progress) -> bool:
    solver = data.solver()
    _regularised(data, solver, _CLOSEST_MU, progress.part(0, 0))
    return lacks_haze(part, camera, data.fitted(solver.predicted()))


def _trial_parts(problems: Sequence[Problem], camera: Camera, progress: Progress) -> list[Problem]:
    """Returns the images that mu is chosen on, cut to their busiest parts to fit the budget."""
    whole, given = problems[0].model.shape, problems[0].model.imaging
    imaging, bins = working_grid(given)
    budget = _TRIAL_PIXELS[len(whole)] * math.prod(bins) // math.prod(imaging.factors)
    budget = max(budget, _FEWEST_TRIAL_PIXELS)
    each = max(budget // len(problems), budget // 2)
    # Haze ties all planes together, so a widefield stack is cut only sideways, like a tile.
    planes = whole[:1] if given.is_widefield_volume else ()
    cut = window_shape(whole[len(planes) :], max(each // math.prod(planes), _NARROWEST_TRIAL**2))
    shape = (*planes, *cut)
    parts = []
    for problem in problems[: max(1, budget // math.prod(shape))]:
        window = busiest(problem.values, problem.missing, shape)
        if not planes:
            parts.append(problem.cropped(window))
            continue
        window = tuple(slice(at.start - at.start % SIDE, at.stop) for at in window)
        around = surroundings(problem, camera, window, progress)
        parts.append(replace(problem.cropped(window), surroundings=around))
    return parts


FLUORESCENCE, RICHARDSON_LUCY = Fluorescence(), RichardsonLucy()


# Our own tests of whether the stated PSF is too wide, or spreads as the stack does not.
#
# A non-negative result hides both: where a linear filter would ring, it draws thin lines and
# points.

# The smoothing that brings structure out of the noise, in pixels along z, y and x.
_SIGMA, _PIXELS_POOLED = (0, 2, 2), 25
# The share of the structure's variance that the fit may leave. Real widefield stacks left 0.004 at
# most, and confocal ones 0.1.
_UNEXPLAINED = 0.03
# A deconvolved stack leaves less, but its residual's rms is over _CLEAN times its noise.
_UNEXPLAINED_IF_CLEAN, _CLEAN = 0.005, 6.0
# At this many axial FWHM, a widefield spot keeps little of its detail, and a still focus all.
_OUT_OF_FOCUS, _SHARED = 3.0, 0.9


def read_blur(problem: Problem) -> tuple[PowerLaw, float]:
    """Returns the scene's power law under the stated PSF, and its `excess_detail`."""
    imaging = problem.model.imaging
    cells = Spectrum.of(problem, Quadratic(problem, Smoothness(1)).first_misfit()).cells()
    law = PSFCheck(cells, imaging.kernel, imaging.grid).law
    if imaging.is_widefield_volume:  # its spectrum shows its borders more than its blur
        return law, 0.0
    # Where the PSF changes with depth, only detail beyond its sharpest is too fine.
    sharpest = max([imaging.kernel, *(layer.kernel for layer in imaging.layers)], key=np.max)
    excess = PSFCheck(cells_of(faded(problem)), sharpest, imaging.grid).excess_detail()
    return law, excess if excess > FROM_STACK_ENDS or sharpest.ndim < 3 else 0.0


def lacks_haze(problem: Problem, camera: Camera, predicted: np.ndarray) -> bool:
    """Whether the best scene under a widefield blur leaves much of the stack unexplained."""
    photons, observed = camera.photons(problem)
    residual = (predicted - photons) * (True if observed is None else observed)
    left, whole = (ndimage.gaussian_filter(x, _SIGMA) for x in (residual, predicted - residual))
    left -= left.mean(0)  # the camera's own pattern
    chance = 4 * left.var() * np.sqrt(_PIXELS_POOLED / left.size)
    clean = np.mean(residual**2 / (np.maximum(predicted, 0) + camera.dark_variance)) > _CLEAN**2
    allowed = _UNEXPLAINED_IF_CLEAN if clean else _UNEXPLAINED
    return bool(_axial_covariance(left) - chance > allowed * max(_axial_covariance(whole), 0))


def has_one_focus(problem: Problem, camera: Camera) -> bool:
    """Whether planes far apart in a stack share their fine detail, as if the focus never moved."""
    width, values = problem.model.imaging.blur_width, problem.values
    lag = math.ceil(_OUT_OF_FOCUS * width[0])
    if values.ndim < 3 or len(values) <= lag:
        return False
    image, exposure = camera.photons(problem)
    sigma = np.maximum(np.divide(width[1:], FWHM_PER_SIGMA), 0.7)
    fine, coarse = (ndimage.gaussian_filter(image, k * sigma, axes=(1, 2)) for k in (1, 2))
    detail = (fine - coarse).astype(float) * (1 if exposure is None else exposure)
    own, near, far = (np.mean(detail[k:] * detail[: len(detail) - k]) for k in (0, 1, lag))
    return bool(near > own / 2 and far > _SHARED * near)


def _axial_covariance(stack: np.ndarray) -> float:
    """Returns the covariance of neighbouring planes, which white noise does not add to."""
    centred = stack - stack.mean()
    return float(np.sum(centred[1:] * centred[:-1], dtype=float)) / centred.size
