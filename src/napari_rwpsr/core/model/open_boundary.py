"""The forward model A = S K with unknown boundaries, for the iterative fluorescence method.

The scene x is larger than the image, and A crops the blurred scene to the observed part (as in
Almeida and Figueiredo, IEEE Trans. Image Process. 22, 2013). A depth-variant PSF is K x = sum of
K_i (w_i x), where the weights w_i(z) interpolate linearly between the kernels K_i of a few planes
(Preza and Conchello, J. Opt. Soc. Am. A 21, 2004).
"""

import math
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.filter import Filter
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.support.threads import workers
from napari_rwpsr.core.support.windows import central

# Input pixels, summed over both sides of an axis. More costs time, and less lets light wrap around.
_LEAST_PADDING = 6  # beyond the PSF's reach
# Beyond this, haze is so even that it may as well come from nearer.
_MOST_PADDING, _MOST_AXIAL_PADDING = 32, 16


def scene_shape(shape: tuple[int, ...], imaging: Imaging) -> tuple[int, ...]:
    """Returns the shape of the image with its padding, in input pixels."""
    if imaging.scene_shape is not None:
        return imaging.scene_shape
    sides = []
    blur = zip(shape, imaging.blur_reach, imaging.blur_width, strict=True)
    for axis, (n, reach, core) in enumerate(blur):
        most = _MOST_AXIAL_PADDING if axis < len(shape) - 2 else _MOST_PADDING
        most = max(most, math.ceil(4 * core))
        room = min(2 * reach + _LEAST_PADDING, most)
        sides.append(fft.next_fast_len(n + room, True))
    return tuple(sides)


class _Slab(NamedTuple):
    """Holds the convolution with one kernel K_i, the planes that it acts on, and their w_i."""

    planes: slice
    shares: np.ndarray | None
    forward: Filter
    backward: Filter


class OpenBoundaryModel:
    """Applies A and its adjoint to a float32 scene of `scene_shape` output pixels.

    The image covers the slices `inside`. `room` is the padding (before, after) per axis, in input
    pixels.
    """

    def __init__(self, shape: tuple[int, ...], imaging: Imaging, dense: bool = False) -> None:
        """With `dense`, A gives one sample per output pixel: that of an input pixel begun there."""
        self.shape, self.factors, self._dense = shape, imaging.factors, dense
        coarse = scene_shape(shape, imaging)
        self.scene_shape = tuple(n * f for n, f in zip(coarse, self.factors, strict=True))
        spare = [full - n for full, n in zip(coarse, shape, strict=True)]
        self.room = [(n // 2, n - n // 2) for n in spare]
        self.inside = tuple(
            slice(before * f, (before + n) * f)
            for (before, _), n, f in zip(self.room, shape, self.factors, strict=True)
        )
        self._grid = list(self.scene_shape)
        if len(shape) > 2:
            # Sideways, haze that wraps stands in for the sample beyond. In depth it would be
            # false, since each plane of a widefield blur carries the same light.
            n, room = shape[0], self.room[0][1]
            reach = min(imaging.blur_reach[0], n + room)
            self._grid[0] = fft.next_fast_len(max(n + room + reach, coarse[0])) * self.factors[0]
        self._slabs = [self._slab(imaging, *layer) for layer in self._shares(imaging)]

    def _shares(self, imaging: Imaging) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Returns each kernel with its weight w_i per plane of the scene, or None for all ones."""
        if not imaging.layers:
            return [(imaging.kernel, None)]
        knots, kernels = zip(*imaging.layers, strict=True)
        planes = (np.arange(self.scene_shape[0]) + 0.5) / self.factors[0] - 0.5 - self.room[0][0]
        shares = [np.interp(planes, knots, row).astype(np.float32) for row in np.eye(len(knots))]
        if imaging.is_widefield_volume:  # a kernel of more planes must not dim each of them
            level = imaging.kernel[len(imaging.kernel) // 2].sum()
            kernels = tuple(item * level / item[len(item) // 2].sum() for item in kernels)
        return [pair for pair in zip(kernels, shares, strict=True) if pair[1].any()]

    def _slab(self, imaging: Imaging, kernel: np.ndarray, shares: np.ndarray | None) -> _Slab:
        last, scene = len(self.shape) - 1, [slice(n) for n in self.scene_shape]
        if shares is not None:
            first, final = np.flatnonzero(shares)[[0, -1]]
            scene[0] = slice(first, final + 1)
            shares = shares[scene[0], np.newaxis, np.newaxis]
        halved_rows = (*range(last - 1), last, last - 1)
        wrapped = self._wrapped(kernel.astype(np.float32), imaging)
        transfer = fft.rfftn(wrapped, axes=halved_rows, workers=workers())
        samples = [
            slice(a.start, a.stop, 1 if self._dense else f)
            for a, f in zip(self.inside, self.factors, strict=True)
        ]
        forward = Filter.periodic(transfer, self._grid, scene, samples)
        return _Slab(scene[0], shares, forward, forward.adjoint())

    def _wrapped(self, kernel: np.ndarray, imaging: Imaging) -> np.ndarray:
        """Returns the kernel convolved with the pixel's area, with its origin at index 0."""
        if kernel.ndim > 2:
            depth = (self.shape[0] + self.room[0][1]) * self.factors[0]
            kernel = kernel[central(kernel.shape, 2 * depth - 1)[0]]
        for axis, (n, f) in enumerate(zip(self._grid, self.factors, strict=True)):
            rows = np.moveaxis(kernel, axis, 0)
            wrapped = np.zeros((n, *rows.shape[1:]), np.float32)
            area = f if imaging.grid.sampling == "area" else 1
            for index, row in enumerate(rows):
                for step in range(area):
                    wrapped[(index - len(rows) // 2 - step) % n] += row / np.float32(area)
            kernel = np.moveaxis(wrapped, 0, axis)
        return np.ascontiguousarray(kernel)

    def apply(self, scene: np.ndarray) -> np.ndarray:
        """Returns A x, which has the image's shape, or that of `inside` if the model is dense."""
        parts = (
            slab.forward(scene if slab.shares is None else scene[slab.planes] * slab.shares)
            for slab in self._slabs
        )
        return reduce(operator.iadd, parts)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Returns A' b times the output pixels per input pixel, so a constant keeps its level."""
        gain = math.prod(self.factors)
        image = image if gain == 1 else image * np.float32(gain)
        if self._slabs[0].shares is None:
            return self._slabs[0].backward(image)
        scene = np.zeros(self.scene_shape, np.float32)
        for slab in self._slabs:
            scene[slab.planes] += slab.backward(image) * slab.shares
        return scene
