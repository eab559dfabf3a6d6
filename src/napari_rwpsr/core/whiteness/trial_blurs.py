"""The squared OTFs of trial PSFs, for comparing their fits to a spectrum."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from napari_rwpsr.core.model.paper import power
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.gaussian import gaussian_taps
from napari_rwpsr.core.whiteness.power_law import Aliases, alias_frequencies
from napari_rwpsr.core.whiteness.spectrum import Cells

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
