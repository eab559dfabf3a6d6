"""The loop of a run: for each group of images that share mu, choose a Fit and solve them.

If a result rings severely (`cautions.ringing`), an automatic mu is chosen again under a lower limit
on the noise gain. A lazy result is checked on one trial window only. The fluorescence method
cannot undershoot, so its mu is never chosen again, and no such limit applies to it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import fft

from napari_rwpsr.core.flaws import count_flaws, describe_flaws
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import REFERENCE, Fit, Solution
from napari_rwpsr.core.priors.fluorescence.prior import FLUORESCENCE, FluorescenceParameters
from napari_rwpsr.core.run import cautions
from napari_rwpsr.core.run.arrays import goes_by_columns, is_lazy
from napari_rwpsr.core.run.image import (
    ALPHA,
    WindowSolver,
    blank_fit,
    choose,
    make_problem_with,
    model_for,
    slow_axes,
    solve,
    unsharpened,
)
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Labelled, Result
from napari_rwpsr.core.run.tiles import Content, lazy_result
from napari_rwpsr.core.support.pixels import working_dtype
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import (
    Window,
    busiest,
    cover,
    from_even_row,
    scattered,
    window_shape,
)
from napari_rwpsr.core.time.joining import REACH

_BUDGET = 2**26  # pixels read to choose mu, where each costs one transform
_ITERATIVE_BUDGET = 2**22  # the same, where weights or open borders need an iterative solve
_RINGING_CHECK_PIXELS = 2**18  # of output, solved to check a lazy result for ringing
_CHOICE_SIDE = 208  # input pixels. Columns choose on narrower windows, and so in more places.
# The limit on the noise gain at each new attempt. Smaller steps keep more detail, in more solves.
_LOWER_GAINS = (3.0, 1.0, 0.5, 0.25)
# The ratios to a reference that draw a warning. Fields of one simulated study differ by up to 1.3
# in the measured gain, and by 3 in mu.
_MOST_GAIN_RATIO, _MOST_MU_RATIO = 1.6, 6.0
_MOST_CORRELATION_GAP = 0.2  # between the two noises' correlations: less warns by chance
_OWN_REFERENCE = "Treat it with a reference of its own."
_REDONE = (
    "The first result rang badly, so it was redone at a lower μ, and is less sharp than "
    "this PSF would make it."
)
_JOINED = (
    f"Each frame was joined with up to {REACH} on each side, so the frames' noise is no longer "
    "independent: do not treat them as repeats, or analyse their fluctuations."
)
_HAZE_LEFT_OUT = (
    "Out-of-focus light was left out, as asked. So was most of the light of any object over five "
    "times as wide as the PSF: do not measure such objects here."
)
_LIGHT_RETURNED = (
    "The haze was returned to its source, with the share that fell beyond the stack, so peaks and "
    "sums are higher than the input's. Compare only with results of the same depth and optics."
)


def choose_and_solve(request: Request, fits: np.ndarray | None, progress: Progress) -> Result:
    """Restores each image by itself. Given `fits`, one per image, it chooses nothing."""
    layout, arranged, sides = request.layout, request.arranged, request.tile
    if sides != layout.image_shape and goes_by_columns(layout.settings):
        sides = (sides[0], *(min(n, _CHOICE_SIDE) for n in sides[1:]))
    collector, groups, sampled = Collector(request), layout.groups(fits), Counter[int]()
    used, notes = np.full(layout.stack_shape, blank_fit(ALPHA)), list[str]()
    solvers: dict[Index, WindowSolver] = {}
    for number, group in enumerate(groups):
        if layout.is_alpha(group[0]):
            for index in () if request.is_lazy else group:
                collector.add(index, unsharpened(arranged[index], layout.settings.factors))
            continue
        fitter = Fitter(arranged, layout, group, sides)
        given = None if fits is None else fits[group[0]]
        fit = fitter.settle(given, collector, progress.item(number, len(groups)))
        notes += () if fit is given else _notes(fitter, fit)
        solvers |= dict.fromkeys(group, WindowSolver(fitter.imaging, layout.settings, fit))
        used[tuple(np.transpose(group))] = fit
        sampled += fitter.flaw_counts
    if all(math.isnan(fit.mu) for fit in used.flat):
        raise ValueError(
            "image has no valid pixel: all are NaN, infinite, masked, transparent or equal to "
            "nodata. Check the image and nodata."
        )
    lazy = partial(lazy_result, arranged, layout, solvers, request.tile)
    flaws = describe_flaws(sampled if request.is_lazy else collector.flaw_counts(), request.is_lazy)
    return collector.result(used, lazy, (*flaws, *notes))


class Fitter:
    """Makes one Fit for a group of images, however large, and solves them with it.

    It reads `arranged`, an array in `layout.order`, in windows of at most `tile` pixels a side.
    """

    def __init__(
        self, arranged: Any, layout: Layout, group: list[Index], tile: tuple[int, ...]
    ) -> None:
        self.arranged, self.layout, self.group = arranged, layout, group
        settings, dtype, channel = layout.settings, arranged.dtype, layout.channel(group[0])
        self.imaging = imaging = settings.imaging(channel, layout.image_shape)
        shape = tuple(map(_even_share, layout.image_shape, tile))
        slow = zip(shape, slow_axes(shape, dtype, imaging, settings), strict=True)
        shape = tuple(fft.prev_fast_len(n) if is_slow else n for n, is_slow in slow)
        if shape != layout.image_shape:  # a part of a periodic image does not wrap
            imaging = replace(imaging, periodic=False)
        self._model = model_for(shape, dtype, imaging, settings.method(channel))
        self.flaw_counts: Counter[int] = Counter()  # in the windows that were read
        self._widest: Problem | None = None  # of those, the one with the widest range
        self._whole: Problem | None = None  # kept where one image was read entire
        self._cautions: list[str] = []

    def settle(self, given: Fit | None, collector: "Collector", progress: Progress) -> Fit:
        """Solves the group with the `given` Fit or one of its own, and returns the one it used."""
        share = 0.9 if is_lazy(self.arranged) else 0.4
        choosing, solving = progress.part(0, share), progress.part(share, 1)
        first = fit = given or self.fit(choosing)
        if given and given.rule == REFERENCE and given.whitest is None:  # not yet checked here
            fit = checked_on(given, self.fit(choosing, reference=given))
        is_free = not given and fit.rule != "fixed" and fit.prior.undershoots
        gains = list(_LOWER_GAINS) if is_free else []
        while True:
            for index, solution in self._solutions(fit, solving):
                if gains and solution.ringing >= cautions.SEVERE_RINGING:
                    break
                collector.add(index, solution)
            else:
                return fit
            del solution  # it holds its solver's arrays
            fit = self.fit(choosing, most_gain=gains.pop(0)).instead_of(first, _REDONE)

    def fit(self, progress: Progress, is_raw: bool = True, **more: Any) -> Fit:
        """Returns the group's Fit, from as many windows as the budget allows. See `choose`."""
        settings, shape, model = self.layout.settings, self.layout.image_shape, self._model
        windows, channel = cover(shape, model.shape), self.layout.channel(self.group[0])
        if settings.measures_detector(channel) or settings.mend_flaws:
            windows = [from_even_row(window) for window in windows]
        total = len(windows) * len(self.group)
        cheap = settings.noise == "gaussian" and not model.imaging.extended
        count = min(total, max(4, (_BUDGET if cheap else _ITERATIVE_BUDGET) // model.basis.size))
        problems = self._problems(windows, count)
        fit = choose(problems, settings, channel, count, progress, is_raw, images=total, **more)
        parts = "images" if len(windows) == 1 else "tiles"
        method = fit.method + f" (μ from {count} of {total} {parts})" * (count < total)
        blur = cautions.about_blur(self.imaging.kernel, shape, self.imaging.factors)
        return replace(fit, method=method, warnings=(*blur, *self._cautions, *fit.warnings))

    def _problems(self, windows: list[Window], count: int) -> Iterator[Problem]:
        """Yields scattered windows as problems, until `count` of them were not constant."""
        layout, found = self.layout, 0
        self.flaw_counts.clear()
        for frame, window in scattered(windows, len(self.group), count):
            image = layout.read(self.arranged, self.group[frame], window)
            others = layout.readers(self.arranged, self.group[frame], window)
            problem = make_problem_with(image, self._model, layout.settings, frame, others)
            self._cautions = self._cautions or cautions.about_input(problem, layout.settings)
            self.flaw_counts.update(count_flaws(problem.flaws))
            if self._widest is None or _range(problem) > _range(self._widest):
                self._widest = replace(problem)  # without its spectra
            if len(self.group) == 1 and image.shape == layout.image_shape:
                self._whole = problem
            yield problem
            found += not problem.scaling.constant
            if found == count:
                return

    def _solutions(self, fit: Fit, progress: Progress) -> Iterator[tuple[Index, Solution]]:
        """Solves each image, or of a lazy array only the busiest part of the widest window."""
        layout, arranged, settings = self.layout, self.arranged, self.layout.settings
        if is_lazy(arranged):
            if (problem := self._widest) is not None:
                pixels = _RINGING_CHECK_PIXELS // math.prod(settings.factors)
                sides = window_shape(self._model.shape, pixels)
                trial = problem.cropped(busiest(problem.values, problem.missing, sides))
                yield self.group[0], solve(trial, fit, settings, progress)
        elif self._whole is not None:
            yield self.group[0], solve(self._whole, fit, settings, progress)
        else:
            solver = WindowSolver(self.imaging, settings, fit)
            for number, index in enumerate(self.group):
                step = progress.item(number, len(self.group))
                others = layout.readers(arranged, index)
                yield index, solver.solve(layout.read(arranged, index), step, self._model, others)


def _range(problem: Problem) -> float:
    return problem.scaling.high - problem.scaling.low


def _even_share(length: int, limit: int) -> int:
    """Returns the window length that covers an axis in equal parts with little overlap."""
    parts = math.ceil(length / limit)
    return length if parts == 1 else fft.next_fast_len(math.ceil(length / parts))


def _notes(fitter: Fitter, fit: Fit) -> Iterator[str]:
    settings = fitter.layout.settings
    if fit.departure == _REDONE:
        yield f"{_REDONE} {settings.blur_remedy}"
    if not fit.detector.is_ideal:
        yield f"Found and allowed for: {'; '.join(fit.detector.describe())}."
    if fit.prior.runs_fluorescence and fit.imaging_for(fitter.imaging).is_widefield_volume:
        yield _LIGHT_RETURNED
    if fit.prior.runs_fluorescence and settings.remove_haze:
        yield _HAZE_LEFT_OUT
    if any(fitter.layout.neighbours(fitter.group[0])):
        yield _JOINED


def checked_on(reference: Fit, own: Fit) -> Fit:
    """Returns the reference's Fit with the image's `own` curve, and warnings where they differ."""
    if math.isnan(own.mu) or own.prior.name != reference.prior.name:  # an empty or constant image
        return replace(reference, whitest=reference.mu, warnings=own.warnings)
    return replace(
        reference,
        curve=own.curve,
        zero=own.zero,
        noise_std=own.noise_std,
        whitest=own.whitest or own.choices["whiteness"],
        excess_detail=own.excess_detail,
        detector=replace(reference.detector, row_offset=own.detector.row_offset),
        warnings=(*_disagreements(reference, own), *own.warnings),
    )


def _disagreements(reference: Fit, own: Fit) -> list[str]:
    found = []
    if isinstance(reference.parameters, FluorescenceParameters):
        theirs, ours = reference.parameters.camera, own.parameters.camera
        ratio = ours.gain / theirs.gain
        if theirs.photon_like and ours.photon_like and _apart(ratio, _MOST_GAIN_RATIO):
            found.append(
                f"Its noise shows {ours.gain:.3g} per photon, and the reference's "
                f"{theirs.gain:.3g}, so the detector's settings differ. {_OWN_REFERENCE}"
            )
        if own.parameters.darkest < theirs.floor - theirs.gain * math.sqrt(theirs.dark_variance):
            found.append(
                f"Parts of it are darker than the reference's floor of {theirs.floor:.4g}, and are "
                "raised to that. Take the darkest image as the reference."
            )
    ratio = own.choices["whiteness"] / reference.choices["whiteness"]
    # The fluorescence method's mu is a share of the photons, and so suits dim and bright alike.
    if _apart(ratio, _MOST_MU_RATIO) and reference.prior is not FLUORESCENCE:
        effect = "smoother than it could be" if ratio > 1 else "noisy, and may show false detail"
        found.append(
            f"By itself it would get {ratio:.2g} times the reference's μ, so its result is "
            f"{effect}. Take the dimmest image as the reference."
        )
    if np.abs(_correlation(own) - _correlation(reference)).max() > _MOST_CORRELATION_GAP:
        found.append(f"Its noise is not correlated as the reference's is. {_OWN_REFERENCE}")
    return found


def _apart(ratio: float, most: float) -> bool:
    return not 1 / most <= ratio <= most


def _correlation(fit: Fit) -> np.ndarray:
    whitening = fit.detector.whitening
    return np.array(0.0 if whitening is None else whitening.correlation)


class Collector:
    """Gathers the solutions of separate images into a Result. Of a lazy run it keeps only warnings.

    Adding an index again replaces its solution.
    """

    def __init__(self, request: Request) -> None:
        self._layout, self._is_lazy = request.layout, request.is_lazy
        self._dtype = working_dtype(request.image.dtype)
        self._warnings: dict[Index, tuple[str, ...]] = {}
        self._residuals: dict[Index, Callable[[], np.ndarray]] = {}
        self._flaws: dict[Index, np.ndarray] = {}
        self._fine: Any = None

    def add(self, index: Index, solution: Solution) -> None:
        layout = self._layout
        self._warnings[index] = solution.warnings
        if self._is_lazy:
            return
        if solution.flaws is not None:
            self._flaws[index] = solution.flaws
        if not layout.stack_shape:
            self._fine, self._residuals[index] = solution.image, solution.residual
            return
        if self._fine is None:
            self._fine = np.empty(layout.output_shape, self._dtype).transpose(layout.order)
        # The residual is computed now, because a deferred one would keep its solver's arrays alive.
        self._fine[index], self._residuals[index] = solution.image, solution.residual().view

    def flaw_counts(self) -> Counter[int]:
        return sum(map(count_flaws, self._flaws.values()), Counter())

    def result(
        self, fits: np.ndarray, lazy: Callable[[Content], Any], notes: Iterable[str]
    ) -> Result:
        """Returns the Result. `lazy` builds its arrays if the run is lazy."""
        layout, array = self._layout, lazy if self._is_lazy else self._array
        warnings = (*layout.warnings(), *fit_warnings(layout, fits, self._warnings))
        residual, flaws = partial(array, "residual"), partial(array, "flaws")
        said = tuple(dict.fromkeys(notes))
        return Result(array("image"), warnings, layout.settings, fits, residual, said, flaws)

    def _array(self, content: Content) -> np.ndarray:
        layout, arranged = self._layout, self._fine
        shape = layout.stack_shape + layout.image_shape
        if content == "residual":
            images = [self._residuals[index]() for index in np.ndindex(layout.stack_shape)]
            arranged = np.reshape(images, shape)
        elif content == "flaws":
            arranged = np.zeros(shape, np.uint8)
            for index, found in self._flaws.items():
                arranged[index] = found
        return layout.restore_order(arranged)


def fit_warnings(
    layout: Layout,
    fits: np.ndarray,
    solved_with: Mapping[Index, tuple[str, ...]] = MappingProxyType({}),
) -> list[str]:
    """Returns each warning once, with the channels that it concerns unless it concerns all."""
    channels: dict[str, set[int]] = {}
    for index, fit in np.ndenumerate(fits):
        for warning in (*fit.warnings, *solved_with.get(index, ())):
            channels.setdefault(warning, set()).add(layout.channel(index))
    return by_channels(layout, channels)


def by_channels(layout: Layout, channels: Mapping[str, set[int]]) -> list[str]:
    """Returns each text after the channels that it concerns, unless it concerns all."""
    solved = set(range(layout.solved_channels))
    return [text if some >= solved else Labelled.of(text, some) for text, some in channels.items()]
