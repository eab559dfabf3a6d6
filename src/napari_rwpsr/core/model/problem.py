"""One observed image b, with its missing pixels, its weights and its forward model."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import ForwardModel
from napari_rwpsr.core.support.pixels import (
    Scaling,
    enlarge_blocks,
    find_missing,
    in_blocks,
    pad_end,
    working_dtype,
)
from napari_rwpsr.core.support.windows import Window

T = TypeVar("T")


class Surroundings(NamedTuple):
    """Holds what a widefield stack, or a tile of one, takes from a coarse solve of the whole."""

    scene: np.ndarray  # to start from, in photons and with its margin
    gains: np.ndarray  # of each plane
    far_light: np.ndarray | None  # on the input grid: the photons that a tile's own model misses


# Gives them, for the imaging that is solved under and the input pixels in its bins.
FindSurroundings = Callable[[Imaging, Sequence[int]], Surroundings]


class Placed(NamedTuple):
    """Where a frame that is fused lies, once it has been registered and brought to one level."""

    shift: tuple[float, ...]  # in input pixels, and at most a half
    exposure: float  # its light, over that of the mean frame


@dataclass(frozen=True, eq=False)
class Problem:
    """An image with spatial axes only. One thread may use it at a time.

    `values` (in the image's units) and `missing` have the image's shape. `data`, `observed` and
    `weights` lie on the model's grid, which may be padded. `scaling` defines the working units.
    """

    values: np.ndarray
    missing: np.ndarray | None
    scaling: Scaling
    model: ForwardModel
    frame: int = 0  # identifies the image, so tiles of one image share it
    weights: np.ndarray | None = None  # of each squared residual
    flaws: np.ndarray | None = None  # a `Flaw` code per pixel, or 0 where it is sound
    # The noise's autocovariance that remains after whitening, at lags of 0 to 7 pixels along y and
    # x, over the variance of white noise with the same power at low frequencies.
    noise_covariance: np.ndarray | None = None
    # Reads the frames before this one and those after it, each from the nearest outwards.
    neighbours: Callable[[], Iterable[Iterable["Problem"]]] | None = None
    placed: Placed | None = None  # if it has one, so have its neighbours, and they include it
    surroundings: FindSurroundings | None = None  # of a tile
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, image: np.ndarray, model: ForwardModel, nodata: float | None = None, frame: int = 0
    ) -> "Problem":
        values, missing = np.ma.getdata(image), find_missing(image, nodata)
        return cls(values, missing, Scaling.of(values, missing), model, frame)

    def cropped(self, window: Window) -> "Problem":
        """Returns the problem for a window of the image, in the same working units."""
        values, whole = self.values[window], self.model
        if values.shape == whole.shape:
            return self
        model = ForwardModel(
            values.shape, whole.imaging.from_plane(window[0].start or 0), whole.dtype
        )
        missing = None if self.missing is None else self.missing[window]
        weights = self.weights
        if weights is not None:
            weights = pad_end(weights[whole.crop][window], model.basis.shape, 1)
        flaws = None if self.flaws is None else self.flaws[window]
        part = replace(
            self, values=values, missing=missing, model=model, weights=weights, flaws=flaws
        )
        return part.with_neighbours(lambda other: other.cropped(window))

    def with_neighbours(self, change: Callable[["Problem"], "Problem"]) -> "Problem":
        """Returns a copy that applies `change` to each neighbouring frame as that is read."""
        if (read := self.neighbours) is None:
            return self
        return replace(self, neighbours=lambda: (map(change, side) for side in read()))

    def under(self, imaging: Imaging) -> "Problem":
        """Returns the same image with another forward model."""
        if imaging is self.model.imaging:
            return self
        model = ForwardModel(self.model.shape, imaging, self.model.dtype)
        return self.remember(imaging, lambda: replace(self, model=model))

    def with_nan(self, window: Window = ()) -> np.ndarray:
        """Returns the values in a window, with NaN where they are missing."""
        values = self.values[window].astype(self.dtype)
        return values if self.missing is None else np.where(self.missing[window], np.nan, values)

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """Returns `build()`, cached under `key`, so that choosing and solving share their work."""
        if key not in self._memory:
            self._memory[key] = build()
        return self._memory[key]

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the result."""
        return working_dtype(self.values.dtype)

    @property
    def is_uniform(self) -> bool:
        """Whether every pixel of the grid counts the same, so that the closed form is exact."""
        return self.missing is None and not self.model.imaging.extended and self.weights is None

    @cached_property
    def pixel_count(self) -> int:
        gaps = 0 if self.missing is None else int(np.count_nonzero(self.missing))
        return math.prod(self.model.shape) - gaps

    @cached_property
    def observed(self) -> np.ndarray:
        inside = np.ones(self.model.shape, bool) if self.missing is None else ~self.missing
        return pad_end(inside, self.model.basis.shape)

    @cached_property
    def data(self) -> np.ndarray:
        return self._working_values()

    @cached_property
    def data_spectrum(self) -> np.ndarray:
        return self.model.basis.forward(self._working_values(), overwrite=True)

    def _working_values(self) -> np.ndarray:
        values = self.values
        if self.missing is not None:
            values = np.where(self.missing, values.flat[np.argmin(self.missing)], values)
        return pad_end(self.scaling.to_working(values, self.model.dtype), self.model.basis.shape)

    def residual_of(self, image: np.ndarray) -> np.ndarray:
        """Returns S K x - b in working units for a fine-grid x, with zero at missing pixels."""
        basis = self.model.basis
        spectrum = self.model.apply(basis.forward_fine(image)) - self.data_spectrum
        return basis.inverse(spectrum, overwrite=True) * self.observed


def dot(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.einsum("i,i->", one.ravel(), other.ravel()))


def fill_gaps(image: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Returns the image with its missing pixels interpolated from a pyramid of local means."""
    if observed.all():
        return image
    even, twos = tuple(n + n % 2 for n in image.shape), (2,) * image.ndim
    values, within = in_blocks(pad_end(np.where(observed, image, 0), even), twos)
    count = in_blocks(pad_end(observed, even), twos)[0].sum(within, dtype=image.dtype)
    guess = enlarge_blocks(fill_gaps(values.sum(within) / np.maximum(count, 1), count > 0), twos)
    guess = ndimage.uniform_filter(guess[tuple(slice(n) for n in image.shape)], 3)
    return np.where(observed, image, guess)


def bridged(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns the image with its padding beyond `shape` filled by cross-faded mirror images."""
    if image.shape == shape:
        return image
    result = image.copy()
    for axis, n in enumerate(shape):
        lines = np.moveaxis(result, axis, 0)
        padding = len(lines) - n
        mirrored = np.pad(np.arange(n), padding, "symmetric")
        share = np.sin(np.pi / 2 * (np.arange(padding) + 0.5) / padding) ** 2
        share = share.astype(image.dtype).reshape(-1, *[1] * (image.ndim - 1))
        lines[n:] = (1 - share) * lines[mirrored[n + padding :]] + share * lines[mirrored[:padding]]
    return result
