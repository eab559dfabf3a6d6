"""The loop of a run: for each group of images that share mu, choose a Fit and solve them.

If a result rings severely (`cautions.ringing`), an automatic mu is chosen again under a lower limit
on the noise gain. A lazy result is checked on one trial window only. The fluorescence method
cannot undershoot, so its mu is never chosen again, and no such limit applies to it.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from napari_rwpsr.core.flaws import count_flaws, describe_flaws
from napari_rwpsr.core.priors.base import REFERENCE, Fit, Options, Solution
from napari_rwpsr.core.run.arrays import goes_by_columns
from napari_rwpsr.core.run.cautions import SEVERE_RINGING
from napari_rwpsr.core.run.fitter import Fitter, checked_on
from napari_rwpsr.core.run.image import WindowSolver, blank_fit, solve
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.support.pixels import enlarge_blocks, working_dtype
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.time.joining import REACH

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
