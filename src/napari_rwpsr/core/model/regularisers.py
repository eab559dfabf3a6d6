"""Tikhonov regularisers ||L x - v||^2, with L'L as a diagonal in the transform basis.

The negative discrete Laplacian has the eigenvalues sum over axes of 4 sin^2(omega / 2).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.basis import Basis, Rows, along
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.pixels import pad_end

# Stands for zero on the null space of L. The closed form is written so that this has no
# cancellation: the data alone then set those frequencies, to rounding error.
FREE = 1e-30


def laplacian_response(omega: np.ndarray) -> np.ndarray:
    return 4 * np.sin(omega / 2) ** 2


@dataclass(frozen=True)
class Smoothness:
    """The regulariser with L'L = (-Laplacian)^order and v = 0. Order 1 penalises the gradient."""

    order: float

    @property
    def ignores_level(self) -> bool:
        """Whether constants are in L's null space, so that x0 can be zero and c is the data."""
        return self.order > 0

    def diagonal(self, basis: Basis, dtype: np.dtype) -> Rows:
        """Returns the diagonal of L'L, whose rows are computed on demand to save memory."""
        first, *others = (
            along(laplacian_response(omega), axis, basis.ndim).astype(dtype)
            for axis, omega in enumerate(basis.omega)
        )
        return partial(self._rows, first, reduce(np.add, others, np.zeros((), dtype)))

    def _rows(self, first: np.ndarray, rest: np.ndarray, rows: slice) -> np.ndarray:
        block = first[rows] + rest
        if self.order != 1:
            block **= float(self.order)
        if self.order and not rows.start:
            block.flat[0] = FREE
        return block

    def pull(self, basis: Basis, wraps: bool) -> np.ndarray | None:
        return None


@dataclass(frozen=True, eq=False)
class Stencils:
    """The regulariser whose L is a stack of convolutions. v is given, or is L `guide`, or zero."""

    kernels: Sequence[np.ndarray]
    v: Sequence[np.ndarray] | None = None
    guide: np.ndarray | None = None
    ignores_level = False

    def diagonal(self, basis: Basis, dtype: np.dtype) -> Rows:
        """Returns the diagonal of L'L. Callers must not write to its rows."""
        total = sum(np.abs(convolution.response(item, basis.omega)) ** 2 for item in self.kernels)
        return np.where(total > 1e-26 * np.max(total), total, FREE).astype(dtype).__getitem__

    def pull(self, basis: Basis, wraps: bool) -> np.ndarray | None:
        """Returns the fine spectrum of L'v, or None if v is zero."""
        targets = self.v
        if self.guide is not None:
            mode = "wrap" if wraps else "reflect"
            targets = [ndimage.convolve(self.guide, item, mode=mode) for item in self.kernels]
        if targets is None:
            return None
        total = sum(
            convolution.convolve_adjoint(pad_end(v, basis.fine_shape), kernel, basis.periodic)
            for v, kernel in zip(targets, self.kernels, strict=True)
        )
        return basis.forward_fine(np.asarray(total))


Penalty = Smoothness | Stencils
