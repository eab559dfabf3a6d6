"""For light from a dark background: never negative, photon noise, and unknown surroundings."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.forward import Imaging
from napari_rwpsr.core.model.penalty import Smoothness
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.surroundings import OpenModel, scene_shape
from napari_rwpsr.core.priors.base import Fit, LinearFilter, Options, Prior, Sample, Solution
from napari_rwpsr.core.priors.solvers.light import return_light
from napari_rwpsr.core.priors.solvers.path_choice import Trace
from napari_rwpsr.core.priors.solvers.photon_path import photon_path, step_at
from napari_rwpsr.core.priors.solvers.wrong_blur import lacks_haze, plain_excess_detail
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import busiest, window_shape
from napari_rwpsr.core.whiteness.camera import Camera, find_camera, signs_of_fluorescence
from napari_rwpsr.core.whiteness.noise import PhotonNoise
from napari_rwpsr.core.whiteness.power_law import Aliases

CAMERA_PIXELS = 2**24  # that are read to find the darkest image or tile
IMAGES = 4  # that mu is chosen on
_TRIAL_PIXELS = {2: 2**18, 3: 2**19}  # of output, over those images
_FEWEST_TRIAL_PIXELS = 2**13  # of input
# Under a blur that is too wide, later steps thin real objects into lines and points. It harms the
# result if GCV would go well beyond that, or if the residual is this far from white.
_TOO_WIDE_STEPS, _WELL_BEYOND, _FAR_FROM_WHITE = 30, 40, 3.0
_HELD = "μ is held low, because the image has finer detail than its blur would let through."
_NO_HAZE = (
    "This stack does not have the haze that a widefield blur gives. An automatic μ therefore "
    "restores it as a confocal one, and a fixed μ distorts it. If it is confocal, choose that "
    "mode; if it is already deconvolved, use the raw data; else check the optics."
)
_START_SHARE = 0.2  # of the mean: the path starts no lower, or it would take long to rise


@dataclass(frozen=True)
class Light:
    camera: Camera
    least: float  # photons, at the start of the path
    linear_gain: float = 1.0  # the matching linear filter's mu, over this prior's
    keeps_mean: bool = False  # as if as much light left the image as entered it


class Fluorescence(Prior[Light]):
    name = "fluorescence"
    label = "Fluorescence"
    advice = "For light on a dark background, above all z-stacks: it removes haze."
    pace = 2.2
    removes_haze = True
    rings = False

    def choose(self, sample: Sample, options: Options, progress: Progress) -> Fit[Light]:
        seen = sample.head(CAMERA_PIXELS)[0]
        problems, imaging = seen[:IMAGES], seen[0].model.imaging
        progress(0.0, "Measuring the camera's gain and floor")
        light, parts = _light_of(seen, options), _trial_parts(problems)
        trace = Trace(parts, light.camera, light.least, progress)
        no_haze = imaging.is_widefield_volume and lacks_haze(
            parts[0], light.camera, trace.prediction
        )
        if (
            no_haze
            and isinstance(options.rule, str)
            and not imaging.sectioned().is_widefield_volume
        ):
            return self._without_haze(seen, options, progress.part(1, 1))
        excess = _harmful_excess_detail(parts[0], trace)
        if signs_of_fluorescence(problems, True).sparse:
            trace.spare_solid_objects()
        if excess:
            trace.best = min(trace.best, _TOO_WIDE_STEPS)
        if trace.best in trace.kept:
            parts[0].keep_once((light.camera, light.least, trace.best), trace.kept[trace.best])
        fit = self._fit(trace, light, imaging, options)
        if excess:
            return replace(fit, departure=_HELD, excess_detail=excess)
        return replace(fit, warnings=(_NO_HAZE,)) if no_haze else fit

    def _fit(self, trace: Trace, light: Light, imaging: Imaging, options: Options) -> Fit[Light]:
        selection, camera = trace.selection(options), light.camera
        linear_gain = _linear_mu(imaging, trace.fitted_share) / selection.choices["gcv"]
        noise = f"{camera.gain:.3g} per photon" if camera.photon_like else "even noise"
        method = f"fluorescence, floor {camera.floor:.4g}, {noise}, automatic μ by GCV"
        fit = self.fit_from(selection, method, replace(light, linear_gain=linear_gain))
        return replace(fit, photons=camera.noise)

    def _without_haze(
        self, problems: list[Problem], options: Options, progress: Progress
    ) -> Fit[Light]:
        core = problems[0].model.imaging.sectioned()
        sample = Sample((problem.under(core) for problem in problems), len(problems))
        fit = self.choose(sample, options, progress)
        return replace(fit, imaging=core, excess_detail=0.0, warnings=(_NO_HAZE,))

    def solve(
        self, problem: Problem, fit: Fit[Light], options: Options, progress: Progress
    ) -> Solution:
        light, camera = fit.learnt, fit.learnt.camera
        step = step_at(fit.mu, problem.values.ndim)
        reached = problem.recall((camera, light.least, step))
        scene, predicted = reached or _follow(problem, light, step, progress)
        if not problem.model.imaging.is_widefield_volume:
            return_light(problem, camera, scene, predicted, light.keeps_mean)
        image, fitted = (item.astype(problem.dtype, copy=False) for item in (scene, predicted))
        for array in (image, fitted):
            array *= camera.gain
            array += camera.floor
        np.subtract(fitted, problem.values, out=fitted, casting="unsafe")
        return Solution(image, fitted.view)

    def linear_filter(self, fit: Fit[Light]) -> LinearFilter:
        return LinearFilter(Smoothness(2), fit.learnt.linear_gain * fit.mu)

    def reach(
        self, imaging: Imaging, fit: Fit[Light], options: Options, shape: tuple[int, ...]
    ) -> tuple[int, ...]:
        """Haze from further away is put down to the tile's own unknown surroundings."""
        blur = zip(imaging.blur_reach, imaging.blur_width, strict=True)
        most = 48 if imaging.is_widefield_volume else 24
        return tuple(min(reach, most) + math.ceil(5 * width) + 4 for reach, width in blur)

    def working_copies(self, imaging: Imaging, options: Options, shape: tuple[int, ...]) -> float:
        return 14 * math.prod(scene_shape(shape, imaging)) / math.prod(shape) + 3

    def check(self, output_shape: tuple[int, ...]) -> None:
        if len(output_shape) not in (2, 3):
            raise ValueError(
                f"The fluorescence prior is for planes and volumes, not {len(output_shape)} "
                "spatial axes. Change axes, or choose another prior."
            )


def _light_of(problems: Sequence[Problem], options: Options) -> Light:
    given = options.noise if isinstance(options.noise, PhotonNoise) else None
    camera = find_camera(problems, given, options.floor, options.noise_std, options.dark_objects)
    mean = min(problem.scaling.offset for problem in problems)  # each is near its mean
    return Light(camera, _START_SHARE * max((mean - camera.floor) / camera.gain, 0.1))


def _harmful_excess_detail(problem: Problem, trace: Trace) -> float:
    harmed = trace.best > _WELL_BEYOND or trace.whiteness > _FAR_FROM_WHITE
    if problem.model.imaging.is_widefield_volume or not harmed:
        return 0.0
    return plain_excess_detail(problem)


def _follow(
    problem: Problem, light: Light, step: float, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The scene and its prediction in photons, between two steps if need be."""
    imaging, rest = problem.model.imaging, np.float32(step % 1)
    model = OpenModel(problem.values.shape, imaging)
    path = photon_path(
        *light.camera.photons(problem), light.camera.dark_variance, light.least, model, imaging
    )
    for state in itertools.islice(path, int(step)):
        progress(state.step / (step + 1), "Returning light to its source")
    scene, predicted = state.scene(), state.predicted
    if rest:
        after = next(path)
        scene *= 1 - rest
        scene += after.unscaled * (rest * np.float32(after.scale))
        predicted *= 1 - rest
        predicted += rest * after.predicted
    return scene, predicted


def _trial_parts(problems: Sequence[Problem]) -> list[Problem]:
    """As many of the images as the trial can afford, or the busiest part of each."""
    model = problems[0].model
    budget = _TRIAL_PIXELS[len(model.shape)] // math.prod(model.imaging.factors)
    budget = max(budget, _FEWEST_TRIAL_PIXELS)
    shape = window_shape(model.shape, max(budget // len(problems), budget // 2))
    shape = tuple(
        n if n == whole else fft.prev_fast_len(n)
        for n, whole in zip(shape, model.shape, strict=True)
    )
    chosen = problems[: max(1, budget // math.prod(shape))]
    return [item.cropped(busiest(item.values, item.missing, shape)) for item in chosen]


def _linear_mu(imaging: Imaging, fitted_share: float) -> float:
    """The mu at which the closed form takes up this share of the noise."""
    omega = [np.pi * (np.arange(12) + 0.5) / 12] * imaging.grid.ndim
    eta = Aliases(omega, imaging.kernel, imaging.grid).eta(2).ravel()
    mu = np.geomspace(1e-8, 1e12, 81)
    shares = 1 - (1 / (1 + np.outer(mu, eta))).mean(1)
    return float(np.exp(np.interp(fitted_share, shares, np.log(mu))))


FLUORESCENCE = Fluorescence()
