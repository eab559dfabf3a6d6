"""The splitting t = L x of total variation: finite differences, and their soft thresholding.

L stacks the gradient and the Hessian. |gradient|^2 averages the forward and backward differences.
"""

import itertools
import math
from functools import reduce

import numpy as np

from napari_rwpsr.core.model.basis import Basis, along
from napari_rwpsr.core.model.regularisers import FREE, laplacian_response
from napari_rwpsr.core.support.threads import map_threaded, row_blocks

_RELAXATION = 1.6  # ADMM's over-relaxation, where 1 is none: more is faster, and oscillates


class Differences:
    """L x and its shrinkage, on a flat copy of the image with a margin of one pixel."""

    def __init__(self, shape: tuple[int, ...], periodic: bool) -> None:
        self._mode = "wrap" if periodic else "edge"
        self._padded = tuple(n + 2 for n in shape)
        strides = [math.prod(self._padded[axis + 1 :]) for axis in range(len(shape))]
        # Every stencil set is centred on its pixel, so that no direction is favoured.
        half, eighth = math.sqrt(1 / 2), math.sqrt(1 / 8)
        stencils = [([0, d, 0, 0], [-half, half, 0, 0]) for s in strides for d in (s, -s)]
        stencils += [([-s, 0, s, 0], [1, -2, 1, 0]) for s in strides]
        for s, t in itertools.combinations(strides, 2):
            stencils.append(([s + t, s - t, t - s, -s - t], [eighth, -eighth, -eighth, eighth]))
        self._offsets = np.array([offsets for offsets, _ in stencils], np.int64)
        self._taps = np.array([taps for _, taps in stencils], np.float32)
        self._first_order = 2 * len(shape)
        self._margin = 2 * strides[0]
        size = math.prod(self._padded)
        index = np.arange(size).reshape(self._padded)
        self._rows = index[(slice(1, -1),) * len(shape)][..., 0].ravel()
        self._width = shape[-1]
        self._dual = np.zeros((len(stencils), size), np.float32)
        self._kept = np.zeros((len(stencils), size + 2 * self._margin), np.float32)
        self._started = False

    def pull(self, image: np.ndarray, threshold: float) -> np.ndarray:
        """Shrinks L x into t, updates the dual u, and returns L'(t - u)."""
        from napari_rwpsr.core.priors.tv import difference_loops as loops

        flat = np.pad(image, 1, self._mode).ravel()  # type: ignore[call-overload]
        stencils = self._offsets, self._taps
        state = self._dual, self._kept, self._margin
        steps = np.float32(threshold), np.float32(_RELAXATION if self._started else 1)
        self._started = True
        map_threaded(
            lambda part: loops.shrink_differences(
                flat, self._rows[part], self._width, *stencils, self._first_order, *state, *steps
            ),
            row_blocks(len(self._rows), self._width),
        )
        map_threaded(
            lambda part: loops.sum_adjoints(
                flat[part], self._kept, self._margin + part.start, *stencils
            ),
            row_blocks(len(flat), 1, 2**14),
        )
        return self._fold_margin(flat.reshape(self._padded))

    def _fold_margin(self, padded: np.ndarray) -> np.ndarray:
        for axis in range(padded.ndim):
            view = np.moveaxis(padded, axis, 0)
            low, high = (-2, 1) if self._mode == "wrap" else (1, -2)
            view[low] += view[0]
            view[high] += view[-1]
            padded = np.moveaxis(view[1:-1], 0, axis)
        return padded


def normal_diagonal(basis: Basis) -> np.ndarray:
    """Returns L'L of `Differences`, which is diagonal in this basis."""
    omega = [along(item, axis, basis.ndim) for axis, item in enumerate(basis.omega)]
    own = (laplacian_response(item).astype(np.float32) for item in omega)
    central = [(np.sin(item) ** 2).astype(np.float32) for item in omega]
    total = reduce(np.add, (item * (1 + item) for item in own))
    for one, other in itertools.combinations(central, 2):
        total += 2 * one * other
    total.flat[0] = FREE
    return total
