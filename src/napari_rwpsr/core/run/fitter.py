"""The pass over the data that makes one Fit for a group of images, however large."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from napari_rwpsr.core.flaws import count_flaws
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import Fit, Options, Solution
from napari_rwpsr.core.priors.fluorescence.prior import FLUORESCENCE, FluorescenceParameters
from napari_rwpsr.core.run import cautions
from napari_rwpsr.core.run.image import choose, make_problem_with, model_for, slow_axes, solve
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import (
    Window,
    busiest,
    cover,
    from_even_row,
    scattered,
    window_shape,
)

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
