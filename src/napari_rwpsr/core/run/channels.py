"""The loop of a run: for each group of images that share mu, choose a Fit and solve them.

If a result rings severely (`cautions.ringing`), an automatic mu is chosen again under a lower limit
on the noise gain. A lazy result is checked on one trial window only. The fluorescence method
cannot undershoot, so its mu is never chosen again, and no such limit applies to it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import fft

from napari_rwpsr.core.flaws import count_flaws, describe_flaws
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import REFERENCE, Fit, Options, Solution
from napari_rwpsr.core.priors.fluorescence.prior import FLUORESCENCE, FluorescenceParameters
from napari_rwpsr.core.run import cautions
from napari_rwpsr.core.run.arrays import goes_by_columns
from napari_rwpsr.core.run.cautions import SEVERE_RINGING
from napari_rwpsr.core.run.image import (
    WindowSolver,
    blank_fit,
    choose,
    make_problem_with,
    model_for,
    slow_axes,
    solve,
)
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.support.pixels import enlarge_blocks, working_dtype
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

# The pass over the data that makes one Fit for a group of images, however large.

_BUDGET = 2**26  # pixels read to choose mu, where each costs one transform
_ITERATIVE_BUDGET = 2**22  # the same, where weights or open borders need an iterative solve
_RINGING_CHECK_PIXELS = 2**18  # of output, solved to check a lazy result for ringing


class Fitter:
    """Reads `arranged`, an array in `layout.order`, in windows of at most `tile` pixels a side."""

    def __init__(
        self, arranged: Any, layout: Layout, group: list[Index], tile: tuple[int, ...]
    ) -> None:
        self.arranged = arranged
        self.layout = layout
        self.group = group
        self.channel = layout.channel(group[0])
        settings, dtype = layout.settings, arranged.dtype
        self.imaging = imaging = settings.imaging(self.channel, layout.image_shape)
        shape = tuple(map(_even_share, layout.image_shape, tile))
        slow = slow_axes(shape, dtype, imaging, settings)
        shape = tuple(
            fft.prev_fast_len(n) if cut else n for n, cut in zip(shape, slow, strict=True)
        )
        if shape != layout.image_shape:  # a part of a periodic image does not wrap
            imaging = replace(imaging, periodic=False)
        self.model = model_for(shape, dtype, imaging, settings.method(self.channel))
        self.whole_problem: Problem | None = None  # kept where one image was read entire
        self.flaw_counts: Counter[int] = Counter()  # in the windows that were read
        self._widest: Problem | None = None  # of those, the one with the widest range
        self._notes: list[str] = []

    def fit(
        self,
        progress: Progress,
        most_gain: float = Options.most_gain,
        is_raw: bool = True,
        reference: Fit | None = None,
    ) -> Fit:
        """Returns the group's Fit, from as many windows as the budget allows. See `choose`."""
        layout, model = self.layout, self.model
        windows = cover(layout.image_shape, model.shape)
        if layout.settings.measures_detector(self.channel) or layout.settings.mend_flaws:
            windows = [from_even_row(window) for window in windows]
        total = len(windows) * len(self.group)
        cheap = layout.settings.noise == "gaussian" and not model.imaging.extended
        count = min(total, max(4, (_BUDGET if cheap else _ITERATIVE_BUDGET) // model.basis.size))
        fit = choose(
            self._problems(windows, count),
            layout.settings,
            self.channel,
            count,
            progress,
            most_gain,
            is_raw,
            reference,
            total,
        )
        method = fit.method
        if count < total:
            parts = "images" if len(windows) == 1 else "tiles"
            method += f" (μ from {count} of {total} {parts})"
        blur = cautions.about_blur(self.imaging.kernel, layout.image_shape, self.imaging.factors)
        return replace(fit, method=method, warnings=(*blur, *self._notes, *fit.warnings))

    def trial(self, fit: Fit, progress: Progress) -> Solution | None:
        """Solves the busiest part of the window with the widest range. None if none was read."""
        problem = self._widest
        if problem is None:
            return None
        pixels = _RINGING_CHECK_PIXELS // math.prod(self.imaging.factors)
        window = busiest(problem.values, problem.missing, window_shape(self.model.shape, pixels))
        return solve(problem.cropped(window), fit, self.layout.settings, progress)

    def _problems(self, windows: list[Window], count: int) -> Iterator[Problem]:
        """Yields scattered windows as problems, until `count` of them were not constant."""
        layout, found = self.layout, 0
        self.flaw_counts.clear()
        for frame, window in scattered(windows, len(self.group), count):
            image = layout.read(self.arranged, self.group[frame], window)
            if not self._notes:
                self._notes = cautions.about_input(image, layout.settings)
            others = layout.readers(self.arranged, self.group[frame], window)
            problem = make_problem_with(image, self.model, layout.settings, frame, others)
            self.flaw_counts.update(count_flaws(problem.flaws))
            if self._widest is None or _range(problem) > _range(self._widest):
                self._widest = replace(problem)  # without its spectra
            if len(self.group) == 1 and image.shape == layout.image_shape:
                self.whole_problem = problem
            yield problem
            found += not problem.scaling.constant
            if found == count:
                return


def _range(problem: Problem) -> float:
    return problem.scaling.high - problem.scaling.low


def _even_share(length: int, limit: int) -> int:
    """Returns the window length that covers an axis in equal parts with little overlap."""
    parts = math.ceil(length / limit)
    return length if parts == 1 else fft.next_fast_len(math.ceil(length / parts))


# A reference image's Fit, checked against what another image would choose for itself.

# The ratios to the reference that draw a warning. Fields of one simulated study differ by up to 1.3
# in the measured gain, and by 3 in mu.
_MOST_GAIN_RATIO, _MOST_MU_RATIO = 1.6, 6.0
_MOST_CORRELATION_GAP = 0.2  # between the two noises' correlations: less warns by chance
_OWN_REFERENCE = "Treat it with a reference of its own."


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


# The loop of a run: for each group of images that share mu, choose a Fit and solve them.

# The limit on the noise gain at each attempt. Smaller steps keep more detail, in more solves.
_NOISE_GAINS = (Options.most_gain, 3.0, 1.0, 0.5, 0.25)
_CHOICE_WINDOW_SIDE = 208  # input pixels: see `_window_for_choice`
_REDONE = (
    "The first result rang badly, so it was redone at a lower μ, and is less sharp than "
    "this blur would make it."
)
_JOINED = (
    f"Each frame was joined with up to {REACH} on each side, so the frames' noise is no longer "
    "independent: do not treat them as repeats, or analyse their fluctuations."
)
_HAZE_LEFT_OUT = (
    "Out-of-focus light was left out, as asked. So was most of the light of any object over five "
    "times as wide as the blur: do not measure such objects here."
)
_LIGHT_RETURNED = (
    "The haze was returned to its source, with the share that fell beyond the stack, so peaks and "
    "sums are higher than the input's. Compare only with results of the same depth and optics."
)


def choose_and_solve(request: Request, fits: np.ndarray | None, progress: Progress) -> Result:
    """Restores each image by itself. Given `fits`, one per image, it chooses nothing."""
    run, layout = _Run(request), request.layout
    groups = list(layout.groups() if fits is None else _groups_by_fit(layout, fits))
    for number, group in enumerate(groups):
        run.add(group, None if fits is None else fits[group[0]], progress.item(number, len(groups)))
    return run.result()


class _Run:
    def __init__(self, request: Request) -> None:
        self.layout = layout = request.layout
        self._arranged, self._tile = request.arranged, request.tile
        dtype = working_dtype(request.image.dtype)
        self._collected = None if request.is_lazy else Collector(layout, dtype)
        self._fits = np.empty(layout.stack_shape, object)
        self._solvers: dict[Index, WindowSolver] = {}
        self._sampled_flaws: Counter[int] = Counter()
        self._trial_warnings: dict[Index, tuple[str, ...]] = {}
        self._notes: list[str] = []

    def add(self, group: list[Index], given: Fit | None, progress: Progress) -> None:
        """Solves a group of images with the `given` Fit, or with one that it chooses for them."""
        if self.layout.alpha_index(group[0]) == group[0]:
            self._add_alpha(group)
            return
        fitter = Fitter(self._arranged, self.layout, group, self._window_for_choice())
        share = 0.9 if self._collected is None else 0.4
        if given is None:
            fit = self._choose_and_solve(fitter, progress, share)
        elif given.rule == REFERENCE and given.whitest is None:  # not yet checked on this image
            fit = checked_on(given, fitter.fit(progress.part(0, share), reference=given))
            self._solve(fitter, fit, progress.part(share, 1), may_redo=False)
        else:
            self._solve(fitter, given, progress.part(share, 1), may_redo=False)
            return
        self._note(fitter, fit)

    def _window_for_choice(self) -> tuple[int, ...]:
        """Returns the tile, or for columns a smaller window, so that more places are sampled."""
        if self._tile == self.layout.image_shape or not goes_by_columns(self.layout.settings):
            return self._tile
        return (self._tile[0], *(min(n, _CHOICE_WINDOW_SIDE) for n in self._tile[1:]))

    def _choose_and_solve(self, fitter: Fitter, progress: Progress, share: float) -> Fit:
        """Returns the Fit that was used in the end. Choosing takes `share` of the progress."""
        first = fit = fitter.fit(progress.part(0, share), _NOISE_GAINS[0])
        for gain in (*_NOISE_GAINS[1:], None):
            may_redo = gain is not None and fit.rule != "fixed"
            if self._solve(fitter, fit, progress.part(share, 1), may_redo) or gain is None:
                break
            fit = fitter.fit(progress.part(0, share), gain).instead_of(first, _REDONE)
        if fit is not first:
            self._notes.append(f"{_REDONE} {self.layout.settings.blur_remedy}")
        return fit

    def _note(self, fitter: Fitter, fit: Fit) -> None:
        if not fit.detector.is_ideal:
            self._notes.append(f"Found and allowed for: {'; '.join(fit.detector.describe())}.")
        if fit.prior.runs_fluorescence and fit.imaging_for(fitter.imaging).is_widefield_volume:
            self._notes.append(_LIGHT_RETURNED)
        if fit.prior.runs_fluorescence and self.layout.settings.remove_haze:
            self._notes.append(_HAZE_LEFT_OUT)
        if any(self.layout.neighbours(fitter.group[0])):
            self._notes.append(_JOINED)
        self._sampled_flaws += fitter.flaw_counts

    def _add_alpha(self, group: list[Index]) -> None:
        fit = blank_fit("alpha enlarged, not sharpened")
        for index in group:
            self._fits[index] = fit
            if self._collected is not None:
                self._collected.add_alpha(index, self.layout.read(self._arranged, index))

    def _solve(self, fitter: Fitter, fit: Fit, progress: Progress, may_redo: bool) -> bool:
        """Solves the group, or a trial if lazy. Returns False if it rang and must be redone."""
        settings, group = self.layout.settings, fitter.group
        solver, limit = (
            WindowSolver(fitter.imaging, settings, fit),
            SEVERE_RINGING if may_redo else math.inf,
        )
        for index in group:
            self._fits[index], self._solvers[index] = fit, solver
        if self._collected is None:
            trial = fitter.trial(fit, progress)
            self._trial_warnings[group[0]] = trial.warnings if trial else ()
            return trial is None or trial.ringing < limit
        for position, index in enumerate(group):
            step = progress.item(position, len(group))
            if fitter.whole_problem is not None:
                solution = solve(fitter.whole_problem, fit, settings, step)
            else:
                image = self.layout.read(self._arranged, index)
                others = self.layout.readers(self._arranged, index)
                solution = solver.solve(image, step, fitter.model, others)
            if solution.ringing >= limit:
                return False
            self._collected.add(index, solution)
        return True

    def result(self) -> Result:
        layout, collected = self.layout, self._collected
        if all(math.isnan(fit.mu) for fit in self._fits.flat):
            raise ValueError(
                "image has no valid pixel: all are NaN, infinite, masked, transparent or equal to "
                "nodata. Check the image and nodata."
            )
        if collected is None:
            from napari_rwpsr.core.run.tiles import lazy_columns, lazy_result

            lazy = lazy_columns if goes_by_columns(layout.settings) else lazy_result
            build = partial(lazy, self._arranged, layout, self._solvers, self._tile)
            residual: Callable[[], Any]
            flaws: Callable[[], Any]
            image, residual, flaws = (
                build("image"),
                partial(build, "residual"),
                partial(build, "flaws"),
            )
            found, counts = self._trial_warnings, self._sampled_flaws
        else:
            image, residual, flaws = collected.image(), collected.residual, collected.flaws
            found, counts = collected.warnings, collected.flaw_counts()
        return Result(
            image=image,
            warnings=(*layout.warnings(), *fit_warnings(layout, self._fits, found)),
            settings=layout.settings,
            _fits=self._fits,
            _residual=residual,
            notes=tuple(dict.fromkeys((*describe_flaws(counts, collected is None), *self._notes))),
            _flaws=flaws,
        )


def _groups_by_fit(layout: Layout, fits: np.ndarray) -> list[list[Index]]:
    groups: dict[tuple[int, int], list[Index]] = {}
    for index in np.ndindex(layout.stack_shape):
        groups.setdefault((layout.channel(index), id(fits[index])), []).append(index)
    return list(groups.values())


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
    solved = layout.channel_count - layout.settings.alpha
    return [
        text if len(some) == solved else f"Channel {', '.join(map(str, sorted(some)))}: {text}"
        for text, some in channels.items()
    ]


# Gathers the solutions of separate images into arrays in the input's axis order.


class Collector:
    """The solutions so far, by stack index. Adding an index again replaces its solution."""

    def __init__(self, layout: Layout, dtype: np.dtype) -> None:
        self.layout = layout
        self.dtype = dtype
        self.warnings: dict[Index, tuple[str, ...]] = {}
        self._residuals: dict[Index, Callable[[], np.ndarray]] = {}
        self._flaws: dict[Index, np.ndarray] = {}
        shape = layout.output_shape if layout.stack_shape else (0,) * len(layout.shape)
        self._arranged = np.empty(shape, dtype).transpose(layout.order)

    def add(self, index: Index, solution: Solution) -> None:
        self.warnings[index] = solution.warnings
        if solution.flaws is not None:
            self._flaws[index] = solution.flaws
        if self.layout.stack_shape:
            self._arranged[index] = solution.image
            # Computed now, because a deferred residual would keep its solver's arrays alive.
            self._residuals[index] = solution.residual().view
        else:
            self._arranged, self._residuals[index] = solution.image, solution.residual

    def add_alpha(self, index: Index, alpha: np.ndarray) -> None:
        image = enlarge_blocks(np.ma.getdata(alpha), self.layout.settings.factors)
        self.add(index, Solution(image, partial(np.zeros, alpha.shape, self.dtype)))

    def image(self) -> np.ndarray:
        return self.layout.restore_order(self._arranged)

    def residual(self) -> np.ndarray:
        layout = self.layout
        images = [self._residuals[index]() for index in np.ndindex(layout.stack_shape)]
        return layout.restore_order(np.reshape(images, layout.stack_shape + layout.image_shape))

    def flaws(self) -> np.ndarray:
        marks = np.zeros(self.layout.stack_shape + self.layout.image_shape, np.uint8)
        for index, found in self._flaws.items():
            marks[index] = found
        return self.layout.restore_order(marks)

    def flaw_counts(self) -> Counter[int]:
        return sum((Counter(count_flaws(found)) for found in self._flaws.values()), Counter())
