"""The two halves of every run: `choose` reads the data and makes a Fit, `solve` applies it.

`choose` measures the detector's noise, corrects the images for it, and calls the prior's own
`choose`. The `whiteness` package's docstring says how each prior goes on from there to mu.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from napari_rwpsr.core.flaws import Flaw, mended
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import CURVE_POINTS, ForwardModel
from napari_rwpsr.core.model.problem import FindSurroundings, Problem
from napari_rwpsr.core.noise.correlation import filtered_noise
from napari_rwpsr.core.noise.detector import IMAGES, Detector, measure_detector, scanned_row_offset
from napari_rwpsr.core.priors.adaptive import ADAPTIVE
from napari_rwpsr.core.priors.base import Fit, Options, Prior, Sample, Solution
from napari_rwpsr.core.priors.quadratic import GRADIENT, QuadraticParameters, QuadraticPrior
from napari_rwpsr.core.run import cautions
from napari_rwpsr.core.run.lower_bound import BOUND_REACH, above_zero
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import enlarge_blocks, working_dtype
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.support.windows import Window, finer, whole
from napari_rwpsr.core.whiteness.selection import Curve, Selection

# As in `Layout.neighbours`, with a function that reads each frame.
Neighbours = Sequence[Sequence[Callable[[], np.ndarray]]]

ALPHA = "alpha enlarged, not sharpened"  # the method of an alpha channel
_PAD_ABOVE_PIXELS = 2**18  # a smaller image transforms fast enough at any size
_SMALL_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)  # a larger factor slows the transform
_DETECTOR_PIXELS = 2**20  # that are read to measure the detector's noise
_IN_FOCUS = (
    "Haze crosses the borders of this stack, which this method cannot undo, so it sharpened only "
    "what is in focus. The fluorescence method removes the haze."
)
_FILTERED = (
    "This image went through a median, a smoothing or an enlargement, which left its noise as "
    "lumps. They were taken for noise, so little is sharpened. Use the raw data."
)


def model_for(
    shape: tuple[int, ...], dtype: np.dtype, imaging: Imaging, prior: Prior
) -> ForwardModel:
    return ForwardModel(shape, imaging, prior.precision(working_dtype(dtype)))


def make_problem(image: np.ndarray, settings: Settings, channel: int = 0) -> Problem:
    """Returns the Problem for one image with spatial axes only, in the order of `settings.axes`."""
    imaging = settings.imaging(channel, image.shape)
    model = model_for(image.shape, image.dtype, imaging, settings.method(channel))
    return make_problem_with(image, model, settings)


def make_problem_with(
    image: np.ndarray,
    model: ForwardModel,
    settings: Settings,
    frame: int = 0,
    neighbours: Neighbours = (),
) -> Problem:
    """Returns the Problem under a given model, with its flaws mended if the settings ask."""
    problem = Problem.of(image, model, settings.nodata, frame)
    problem = mended(problem) if settings.mend_flaws else problem
    if not any(neighbours):
        return problem

    def posed(side: Sequence[Callable[[], np.ndarray]]) -> Iterator[Problem]:
        return (make_problem_with(read(), model, settings) for read in side)

    return replace(problem, neighbours=partial(map, posed, neighbours))


def choose(
    problems: Iterable[Problem],
    settings: Settings,
    channel: int = 0,
    count: int = 1,
    progress: Progress = SILENT,
    is_raw: bool = True,
    **more: Any,
) -> Fit:
    """Returns one Fit for about `count` same-shaped images or tiles of one channel.

    `is_raw` is False for images that another model has processed, whose detector's noise is not
    measured. `more` sets those Options that the settings do not.
    """
    prior, options = settings.method(channel), replace(settings.options(channel), **more)
    constant: list[Problem] = []

    def varying() -> Iterator[Problem]:
        for problem in problems:
            if not problem.scaling.constant:
                yield problem
                continue
            progress(0.0, "Choosing μ")
            if problem.pixel_count:
                constant[:] = [problem]

    head, sample = Sample(varying(), count).head(1)
    if not (head or constant):
        return blank_fit("no data", ("An image has no valid pixel, so its result is all missing.",))
    if not head:  # only a quadratic prior can be fitted to a constant image
        prior = prior if isinstance(prior, QuadraticPrior) else ADAPTIVE
        fit = prior.choose(Sample(constant, 1), replace(options, noise="gaussian"), progress)
        return replace(fit, warnings=("The image is constant, so there is nothing to sharpen.",))
    detector = Detector()
    if is_raw and settings.measures_detector(channel):
        progress(0.0, "Measuring the noise")
        head, sample = sample.head(min(_DETECTOR_PIXELS, IMAGES * head[0].values.size))
        detector = detector_of(head, prior, options, settings.mend_flaws)
    elif is_raw and settings.mend_flaws and settings.is_local:
        detector = Detector(row_offset=scanned_row_offset(head[0].values, head[0].missing))
    sample = Sample(map(detector.for_choice, sample.problems), count)
    fit = _choose_despite_haze(sample, prior, options, progress)
    warnings = (_FILTERED, *fit.warnings) if detector.filtered_std else fit.warnings
    return replace(fit, detector=detector, warnings=warnings, zero=settings.zero_of(channel))


def detector_of(problems: list[Problem], prior: Prior, options: Options, align: bool) -> Detector:
    """Returns the detector's measured noise. With `align`, it also finds a scanner's row offset."""
    images = [(problem.values, problem.missing) for problem in problems]
    # In a photograph or a satellite band, what looks like smoothed noise may be grass or gravel.
    if (std := filtered_noise(images)) and prior.sees_fluorescence(problems, options):
        return Detector(filtered_std=std)
    return measure_detector(images, align)


def _choose_despite_haze(sample: Sample, prior: Prior, options: Options, progress: Progress) -> Fit:
    """Returns the prior's Fit, under the PSF's in-focus core alone if haze would mislead it.

    Light enters and leaves a widefield stack through its borders. Where mirrored ones fail to
    explain that, the error lands in the OTF's missing cone, and any filter that removes haze
    amplifies it, whatever mu is.
    """
    (first,), sample = sample.head(1)
    imaging = first.model.imaging
    if prior.runs_fluorescence or options.keeps_blur or not imaging.is_widefield_volume:
        return prior.choose(sample, options, progress)
    mirrored = Sample([first.under(imaging.symmetrised())], 1)
    plain = GRADIENT.choose(mirrored, Options(), progress.part(0, 0))
    is_doubted = plain.departure or plain.excess_detail or imaging.extended
    if plain.is_white(first.pixel_count) and not is_doubted:
        return prior.choose(sample, options, progress)
    core = imaging.in_focus(first.model.shape[0])
    sample = Sample((problem.under(core) for problem in sample.problems), sample.size)
    fit = replace(prior.choose(sample, options, progress), imaging=core, excess_detail=0.0)
    return fit.instead_of(plain, _IN_FOCUS)


def blank_fit(method: str, warnings: tuple[str, ...] = ()) -> Fit:
    """Returns a Fit with a mu of NaN, for an alpha channel or an image with no valid pixel."""
    nothing = np.full(CURVE_POINTS, np.nan)
    curve = Curve(nothing, nothing, nothing)
    selection = Selection(
        mu=math.nan, rule="fixed", noise_std=math.nan, curve=curve, choices={}, warnings=warnings
    )
    return GRADIENT.fit_from(selection, method, QuadraticParameters(GRADIENT.penalty, math.nan))


def unsharpened(image: np.ndarray, factors: tuple[int, ...]) -> Solution:
    """Returns the Solution of an alpha channel: its pixels enlarged, and no residual."""
    residual = partial(np.zeros, image.shape, working_dtype(image.dtype))
    return Solution(enlarge_blocks(np.ma.getdata(image), factors), residual)


def solve(problem: Problem, fit: Fit, settings: Settings, progress: Progress = SILENT) -> Solution:
    """Returns the result in the image's units. Pass `fit.with_mu(mu)` to try another mu."""
    factors, floor = problem.model.imaging.factors, settings.floor
    progress(0.0, "Building the result")
    corrected = fit.detector.applied(problem)
    if fit.imaging is not None:
        corrected = corrected.under(fit.imaging_for(problem.model.imaging))
    if not problem.pixel_count or math.isnan(fit.mu):
        return _flat(problem, math.nan, math.nan)
    if problem.scaling.constant and fit.prior.leaves_flat(fit):
        level = problem.scaling.low
        held = level if floor is None else max(level, floor)
        solution = _flat(problem, held, held - level)
    else:
        solution = fit.prior.solve(corrected, fit, settings.options(), progress)
    image, warnings = solution.image, []
    residual = partial(_residual, solution.residual, fit.detector, problem)
    if fit.zero is not None and not problem.scaling.constant:
        image = above_zero(image, problem.with_nan(), fit.zero, Grids(problem.model.imaging))
    if floor is not None:
        np.maximum(image, floor, out=image)  # rounding
        warnings += cautions.about_mean(residual(), problem)
    if problem.missing is not None:
        image[enlarge_blocks(problem.missing, factors)] = np.nan
    ringing = cautions.ringing(image, problem, fit)
    warnings += cautions.about_ringing(ringing, fit, settings)
    if problem.missing is not None and problem.flaws is not None:
        filled = problem.flaws == Flaw.FILLED
        if filled.any():
            image[enlarge_blocks(filled, factors)] = problem.values[filled][0]
    return Solution(image, residual, (*warnings, *solution.warnings), ringing, problem.flaws)


def _flat(problem: Problem, value: float, residual: float) -> Solution:
    shape = np.multiply(problem.model.shape, problem.model.imaging.factors)
    image = np.full(shape, value, problem.dtype)
    return Solution(image, partial(np.full, problem.model.shape, residual, problem.dtype))


def _residual(
    compute: Callable[[], np.ndarray], detector: Detector, problem: Problem
) -> np.ndarray:
    residual = detector.residual(compute(), problem)
    if problem.missing is not None:
        residual[problem.missing] = np.nan
    return residual


def slow_axes(
    shape: tuple[int, ...], dtype: np.dtype, imaging: Imaging, settings: Settings
) -> list[bool]:
    """Returns which axes to pad for a fast FFT. Small images and float64 closed forms get none."""
    # A length has only small prime factors if it divides a high power of their product.
    slow = [n > 256 and pow(math.prod(_SMALL_PRIMES), 64, int(n)) > 0 for n in shape]
    is_exact = working_dtype(dtype) == np.float64 and settings.is_closed_form
    may_pad = math.prod(shape) >= _PAD_ABOVE_PIXELS and settings.is_local and not is_exact
    return [axis and may_pad and not (imaging.periodic or imaging.extended) for axis in slow]


@dataclass(eq=False)
class WindowSolver:
    """Solves any image or window of one channel with one Fit. It can be sent to a worker.

    The result at a pixel depends on the data within the filter's reach. So a tile with a halo of
    that width equals the whole, and an image whose size is slow to transform can be mirrored out to
    a fast size.
    """

    imaging: Imaging
    settings: Settings
    fit: Fit
    _reach: tuple[int, ...] | None = None

    def reach(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        fit = self.fit
        if math.isnan(fit.mu):
            return (0,) * len(shape)
        if self._reach is None:
            imaging = fit.imaging_for(self.imaging)
            self._reach = fit.prior.reach(imaging, fit, self.settings.options(), shape)
            if fit.zero is not None:
                self._reach = tuple(reach + BOUND_REACH for reach in self._reach)
        return self._reach

    def flaws(self, image: np.ndarray) -> np.ndarray:
        """Returns the code of the flaw that `solve` would find at each input pixel, or 0."""
        model = model_for(image.shape, image.dtype, self.imaging, self.fit.prior)
        marks = make_problem_with(image, model, self.settings).flaws
        return np.zeros(image.shape, np.uint8) if marks is None else marks

    def solve(
        self,
        image: np.ndarray,
        progress: Progress,
        model: ForwardModel | None = None,
        neighbours: Neighbours = (),
        surroundings: FindSurroundings | None = None,
    ) -> Solution:
        """Returns the Solution for an image or window. A `model` of the right shape is reused."""
        shape, settings = image.shape, self.settings
        slow = slow_axes(shape, image.dtype, self.imaging, settings)
        if any(slow) and not any(neighbours) and surroundings is None:
            sides = zip(shape, self.reach(shape), slow, strict=True)
            extra = [pad * (fft.next_fast_len(n + reach, True) - n) for n, reach, pad in sides]
            image = _mirror(image, extra)
        if model is None or model.shape != image.shape:
            model = model_for(image.shape, image.dtype, self.imaging, self.fit.prior)
        problem = make_problem_with(image, model, settings, 0, neighbours)
        solution = solve(replace(problem, surroundings=surroundings), self.fit, settings, progress)
        return crop_solution(solution, whole(shape), settings.factors)


def _mirror(image: np.ndarray, extra: list[int]) -> np.ndarray:
    widths = [(0, n) for n in extra]
    values = np.pad(np.ma.getdata(image), widths, "symmetric")
    if not np.ma.is_masked(image):
        return values
    return np.ma.array(values, mask=np.pad(np.ma.getmaskarray(image), widths, "symmetric"))


def crop_solution(solution: Solution, window: Window, factors: tuple[int, ...]) -> Solution:
    flaws = None if solution.flaws is None else solution.flaws[window]
    image, residual = solution.image[finer(window, factors)], partial(_crop, solution, window)
    return replace(solution, image=image, residual=residual, flaws=flaws)


def _crop(solution: Solution, window: Window) -> np.ndarray:
    return solution.residual()[window]
