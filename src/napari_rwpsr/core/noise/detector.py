"""Turns a problem with clipped noise, shifted rows or correlated noise into one with white noise.

`Detector` holds what `clipping`, `scan` and `spectrum` measure, and corrects for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_rwpsr.core.model.gaps import fill_gaps
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import ForwardModel
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise import scan
from napari_rwpsr.core.noise.clipping import clipped_noise, unclipped
from napari_rwpsr.core.noise.spectrum import Image, axial_correlation, lateral_spectrum
from napari_rwpsr.core.noise.whitening import Whitening
from napari_rwpsr.core.support.pixels import working_dtype
from napari_rwpsr.core.support.scaling import Scaling

IMAGES = 4  # the most images that a detector is measured on
_NAMED = 0.03  # the least correlation that a note mentions


@dataclass(frozen=True, eq=False)
class Detector:
    """Holds a detector's departures from white noise. The default has none, and changes nothing."""

    clipped_std: float = 0.0  # the standard deviation of noise that was clipped at zero
    row_offset: float = 0.0  # pixels that the odd rows lie to the right
    whitening: Whitening | None = None
    filtered_std: float = 0.0  # that of white noise as strong as what a median or smoothing left

    @property
    def is_ideal(self) -> bool:
        """Whether the image and the PSF need no correction."""
        return not (self.clipped_std or self.row_offset or self.whitening)

    def corrected(self, values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
        """Returns the image unclipped, with rows aligned and noise whitened. Gaps hold a guess."""
        if self.is_ideal:
            return values
        image = values.astype(working_dtype(values.dtype))
        if missing is not None:
            image = fill_gaps(image, ~missing)
        if self.clipped_std:
            image = unclipped(image, self.clipped_std)
        if self.row_offset:
            rows = scan.moved_rows(values, missing, self.row_offset)
            scan.shift_rows(image, rows, -self.row_offset)
        return image if self.whitening is None else self.whitening.whiten(image)

    def imaging(self, given: Imaging) -> Imaging:
        """Returns the forward model of the corrected image, whose PSF includes the whitening."""
        if self.whitening is None:
            return given
        return given.filtered(partial(self.whitening.kernel, factors=given.factors))

    def applied(self, problem: Problem) -> Problem:
        """Returns the problem with the corrected image and its forward model."""
        if self.is_ideal or problem.scaling.constant:
            return problem
        return problem.remember(self, partial(self._applied, problem))

    def for_choice(self, problem: Problem) -> Problem:
        """Returns the corrected problem on which mu is chosen.

        Smoothed data get white noise added, so that their smoothed noise is not fitted as signal.
        """
        problem = self.applied(problem)
        if not self.filtered_std:
            return problem
        noise = np.random.default_rng(0).normal(0, self.filtered_std, problem.values.shape)
        return _with_values(problem, (problem.values + noise).astype(problem.dtype))

    def _applied(self, problem: Problem) -> Problem:
        values, model = self.corrected(problem.values, problem.missing), problem.model
        if self.whitening is not None:
            model = ForwardModel(model.shape, self.imaging(model.imaging), model.dtype)
            problem = replace(problem, model=model, noise_covariance=self.whitening.leftover)
        return _with_values(problem, values).with_neighbours(self.applied)

    def residual(self, left: np.ndarray, problem: Problem) -> np.ndarray:
        """Returns S K x - b for the uncorrected `problem`, given the corrected residual `left`."""
        if self.is_ideal or problem.scaling.constant:
            return left
        missing = problem.missing
        residual = left.copy() if missing is None else np.where(missing, 0, left)
        if self.whitening is not None:
            residual = self.whitening.colour(residual)
        if self.row_offset:
            rows = scan.moved_rows(problem.values, missing, self.row_offset)
            scan.shift_rows(residual, rows, self.row_offset)
        return residual + self._added(problem, residual.dtype)

    def corrected_residual(self, residual: np.ndarray, problem: Problem) -> np.ndarray:
        """Returns the corrected image's residual, which inverts `residual`. NaN marks gaps."""
        if self.is_ideal or problem.scaling.constant:
            return residual
        gaps = np.isnan(residual)
        left = np.where(gaps, 0, residual - self._added(problem, residual.dtype))
        if self.row_offset:
            rows = scan.moved_rows(problem.values, problem.missing, self.row_offset)
            scan.shift_rows(left, rows, -self.row_offset)
        return np.where(
            gaps, np.nan, left if self.whitening is None else self.whitening.whiten(left)
        )

    def _added(self, problem: Problem, dtype: np.dtype) -> np.ndarray | float:
        """Returns what replacing the clipped zeros adds to each pixel."""
        if not self.clipped_std:
            return 0.0
        zeros = problem.values == 0
        return np.where(zeros, unclipped(problem.values.astype(dtype), self.clipped_std), 0)

    def describe(self) -> list[str]:
        """Returns a short phrase for each correction, for the result's notes."""
        found = []
        if self.whitening is not None:
            along = zip(
                "zyx"[-len(self.whitening.correlation) :], self.whitening.correlation, strict=True
            )
            listed = ", ".join(
                f"{value:.2f} along {name}" for name, value in along if value > _NAMED
            )
            found.append(f"noise correlated by {listed}")
        if self.clipped_std:
            found.append("noise clipped at zero")
        if self.row_offset:
            side = "right" if self.row_offset > 0 else "left"
            found.append(f"odd rows {abs(self.row_offset):.2f} pixels to the {side}")
        return found


def _with_values(problem: Problem, values: np.ndarray) -> Problem:
    scaling = Scaling.of(values if problem.missing is None else values[~problem.missing])
    return replace(problem, values=values, scaling=scaling)


def measure_detector(images: Sequence[Image], align_rows: bool) -> Detector:
    """Estimates the detector from same-shaped planes or stacks that each begin at an even row."""
    ndim = images[0][0].ndim
    if ndim not in (2, 3):
        return Detector()
    detector = Detector(clipped_noise(images), scan.row_offset(images) if align_rows else 0.0)
    aligned = Detector(row_offset=detector.row_offset)
    images = [(aligned.corrected(*image), image[1]) for image in images]
    whitening = Whitening.of(lateral_spectrum(images), axial_correlation(images), ndim)
    return replace(detector, whitening=whitening)
