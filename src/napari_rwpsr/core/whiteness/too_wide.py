"""Tests whether an image holds finer detail than its stated PSF could have let through.

Our own likelihood-ratio test, on the fit of `power_law`:

    excess detail = deviance under the stated PSF - least deviance under a narrower one

Only this direction can be shown, since a PSF that is too narrow looks like a soft scene. Compressed
or resampled noise can also give an excess, and heavy noise can hide one.
"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from napari_rwpsr.core.model.paper import power
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.gaussian import gaussian_taps
from napari_rwpsr.core.whiteness.power_law import (
    ORDER_RANGE,
    Aliases,
    PowerLaw,
    alias_frequencies,
    fit_power_law,
)
from napari_rwpsr.core.whiteness.spectrum import Cells

_NARROWER, _STILL_NARROWER = 0.9, (0.75, 0.6)  # trial widths, over the stated one
_KNEES = (0.06, 0.12, 0.25, 0.5, 1.0)  # radians per input pixel: see `_as_spots`
# The deviance must fall by _MISMATCH + _CHANCE / frequencies. The first allows for scenes that are
# not quite power laws. Both were fixed on the tuning scenes of tests/benchmarks/blur_width.py.
_MISMATCH = 0.001
_CHANCE = 20
# A smaller excess can come from a scene of like objects under the true PSF.
PLAINLY = 0.01
# Up to this much comes from bright objects that a stack's first and last planes cut.
FROM_STACK_ENDS = 0.15


def is_too_wide(cells: Cells, law: PowerLaw, kernel: np.ndarray, grid: Grid) -> bool:
    return excess_detail(cells, law, kernel, grid) > FROM_STACK_ENDS * (grid.ndim > 2)


def excess_detail(cells: Cells, law: PowerLaw, kernel: np.ndarray, grid: Grid) -> float:
    """Returns how far a narrower PSF lowers the deviance, or 0 if that is not significant."""
    if not cells.second.any():
        return 0.0
    needed = _MISMATCH + _CHANCE / cells.count.sum()
    narrower = scaled_blur(cells, kernel, grid, _NARROWER)
    # A quick look settles most runs. A narrower blur leaves a smoother scene.
    nearby = np.minimum(law.order + np.array([0, 0.1, 0.2]), ORDER_RANGE[-1])
    if law.deviance - fit_power_law(cells, narrower, nearby).deviance < needed / 2:
        return 0.0
    cells = off_axis(cells)
    stated = scaled_blur(cells, kernel, grid, 1.0)
    as_stated, best = (fit_power_law(cells, blur).deviance for blur in (stated, narrower))
    if as_stated - best < needed:
        return 0.0
    still_narrower = (scaled_blur(cells, kernel, grid, scale) for scale in _STILL_NARROWER)
    best = min(best, *(fit_power_law(cells, blur).deviance for blur in still_narrower))
    # A field of spots is rich in fine detail too. If spots fit better, repeat the test for them.
    as_spots = _as_spots(cells, stated, grid)
    proved = best < as_spots or as_spots - _as_spots(cells, narrower, grid) > needed
    return as_stated - best if proved else 0.0


def _as_spots(cells: Cells, blur: Aliases, grid: Grid) -> float:
    """Returns the least deviance for a scene whose spectrum is flat above one of `_KNEES`."""
    levelled, found = copy.copy(blur), []
    for knee in _KNEES:
        levelled.laplacian = 1 / (1 / blur.laplacian + (max(grid.factor) / knee) ** 2)
        found.append(fit_power_law(cells, levelled).deviance)
    return min(found)


# The squared OTFs of trial PSFs, for comparing their fits to a spectrum.

_AXIS_WEDGE = 0.15  # radians: the half-angle around each frequency axis that `off_axis` drops


def signed(omega: np.ndarray) -> np.ndarray:
    return (omega + np.pi) % (2 * np.pi) - np.pi


def fine_power(
    kernel: np.ndarray, omega: Sequence[np.ndarray], grid: Grid, scale: float = 1.0
) -> np.ndarray:
    """Returns |OTF|^2 of `kernel`, made `scale` times as wide, laid out as in `Aliases`."""
    fine = [scale * signed(item) for item in alias_frequencies(omega, grid)]
    return power(convolution.response(kernel, fine))


def gaussian_power(sigma: Iterable[float], omega: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """Returns `fine_power` of a Gaussian, whose `sigma` is in input pixels, axis by axis."""
    parts = (
        fine_power(gaussian_taps(float(width * f)), [coarse], Grid((f,)))
        for width, coarse, f in zip(sigma, omega, grid.factor, strict=True)
    )
    return reduce(np.multiply.outer, parts)


def scaled_blur(cells: Cells, kernel: np.ndarray, grid: Grid, scale: float) -> Aliases:
    """Returns the aliases for a PSF that is `scale` times as wide, and an unchanged pixel."""
    aliases = Aliases(cells.omega, np.ones((1,) * grid.ndim), grid)
    aliases.gain = aliases.gain * fine_power(kernel, cells.omega, grid, scale)
    return aliases


def off_axis(cells: Cells) -> Cells:
    """Returns the cells without those near the axes, where stripes and straight edges lie."""
    if cells.count.ndim == 1:
        return cells
    squares = np.ix_(*(signed(omega) ** 2 for omega in cells.omega))
    total = reduce(np.add, squares)
    kept = total - reduce(np.maximum, squares) > _AXIS_WEDGE**2 * total
    if not (cells.second * kept).any():
        return cells
    return replace(cells, count=cells.count * kept, second=cells.second * kept)
