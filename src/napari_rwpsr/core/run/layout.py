"""How an array divides into separate images, and which of them share one mu."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import check_output_shape, describe_shape
from napari_rwpsr.core.support.pixels import in_memory, with_nan
from napari_rwpsr.core.time.joining import REACH

Index = tuple[int, ...]
_TRIED_FRAMES = 16  # more would outlast a longer dropout, but read more of a dark movie


class Layout:
    """An array's axes, split into spatial `axes` and `stack_axes`, which index separate images.

    A stack index, or Index, names one image. Here a "stack" is all those images, not a z-stack.
    """

    def __init__(self, shape: tuple[int, ...], settings: Settings) -> None:
        self.settings = settings
        self.shape = shape
        if any(not isinstance(n, int | np.integer) or n == 0 for n in shape):
            raise ValueError(f"image has shape {shape}: every axis needs a known, non-zero length.")
        self.axes = tuple(self._position("axes", axis) for axis in settings.axes)
        if len(set(self.axes)) != len(self.axes):
            raise ValueError(f"axes={settings.axes} names an axis twice. List each one once.")
        self.stack_axes = tuple(axis for axis in range(len(shape)) if axis not in self.axes)
        self.image_shape = tuple(shape[axis] for axis in self.axes)
        self.stack_shape = tuple(shape[axis] for axis in self.stack_axes)
        self.image_count = math.prod(self.stack_shape)
        self.order = (*self.stack_axes, *self.axes)  # the transpose that "arranges" an array
        factor = dict(zip(self.axes, settings.factors, strict=True))
        self.output_shape = tuple(n * factor.get(axis, 1) for axis, n in enumerate(shape))
        check_output_shape(self.output_shape)
        self.time_position = self._find_time()
        self.channel_position = at = self._find_channels()
        self.channel_count = 1 if at is None else self.stack_shape[at]
        self.solved_channels = self.channel_count - settings.alpha  # any alpha comes last
        if not self.solved_channels:
            raise ValueError("alpha=True needs a channel_axis whose last channel is the alpha.")
        for name, each in settings.per_channel.items():
            if len(each) not in (self.solved_channels, self.channel_count):
                raise ValueError(
                    f"{name} has {len(each)} entries but the image has {self.solved_channels} "
                    "channel(s). Give one per channel, and name the channel_axis."
                )

    @classmethod
    def of_stack(cls, stack_shape: tuple[int, ...], settings: Settings) -> "Layout":
        """Returns a layout of one-pixel images, for telling the channels of an array of Fits."""
        ndim, lengths = len(stack_shape) + len(settings.axes), iter(stack_shape)
        spatial = {axis % ndim for axis in settings.axes}
        return cls(tuple(1 if axis in spatial else next(lengths) for axis in range(ndim)), settings)

    def _position(self, name: str, axis: int) -> int:
        ndim = len(self.shape)
        if not -ndim <= axis < ndim:
            raise ValueError(
                f"{name} names axis {axis}, but the image has shape {self.shape}. "
                "Name axes that it has."
            )
        return axis % ndim

    def _find_time(self) -> int | None:
        """Returns the time axis's position in a stack index, or None unless frames are joined."""
        given, channels = self.settings.time_axis, self.settings.channel_axis
        if given is None:
            return None
        axis = self._position("time_axis", given)
        if axis in self.axes or (channels is not None and axis == channels % len(self.shape)):
            raise ValueError(
                f"time_axis={given} is also a spatial axis or the channel_axis. Name the axis of "
                "the frames, and for frames stored last pass axes=(-3, -2)."
            )
        return self.stack_axes.index(axis)

    def _find_channels(self) -> int | None:
        """Returns the channel axis's position in a stack index, or None if there is none."""
        settings = self.settings
        if settings.channel_axis is not None:
            axis = self._position("channel_axis", settings.channel_axis)
            if axis in self.axes:
                raise ValueError(
                    f"channel_axis={settings.channel_axis} is also in axes={settings.axes}. "
                    "For channels stored last, pass axes=(-3, -2)."
                )
            return self.stack_axes.index(axis)
        others = [axis for at, axis in enumerate(self.stack_axes) if at != self.time_position]
        is_implied = len(others) == 1 and (settings.per_channel or settings.alpha)
        is_last = len(self.shape) - 1 in others
        return self.stack_axes.index(others[-1]) if is_implied or is_last else None

    @property
    def arranged_settings(self) -> Settings:
        """The settings for the array once it is transposed to `order`."""
        axes = tuple(range(len(self.stack_axes), len(self.shape)))
        return replace(
            self.settings,
            axes=axes,
            channel_axis=self.channel_position,
            time_axis=self.time_position,
        )

    def restore_order(self, arranged: Any) -> Any:
        return arranged.transpose(np.argsort(self.order).tolist())

    def channel(self, index: Index) -> int:
        return 0 if self.channel_position is None else index[self.channel_position]

    def is_alpha(self, index: Index) -> bool:
        return self.channel(index) == self.solved_channels

    def _alpha_of(self, index: Index) -> Index | None:
        """Returns the index of the alpha that masks this image, or None."""
        at = self.channel_position
        if at is None or not self.settings.alpha or self.is_alpha(index):
            return None
        return (*index[:at], self.solved_channels, *index[at + 1 :])

    def neighbours(self, index: Index) -> list[list[Index]]:
        """Returns the frames that may be joined to this one: earlier and later, nearest first."""
        at = self.time_position
        if at is None or not self.settings.method(self.channel(index)).runs_fluorescence:
            return []
        sides = (range(index[at] + way, index[at] + way * (REACH + 1), way) for way in (-1, 1))
        return [
            [(*index[:at], t, *index[at + 1 :]) for t in side if 0 <= t < self.stack_shape[at]]
            for side in sides
        ]

    def groups(self, fits: np.ndarray | None = None) -> list[list[Index]]:
        """Returns the images of a channel that share one of `fits`, or else that will share mu."""
        found: dict[tuple[int, object], list[Index]] = {}
        for index in np.ndindex(self.stack_shape):
            shared = (self.settings.share_mu or index) if fits is None else id(fits[index])
            found.setdefault((self.channel(index), shared), []).append(index)
        return list(found.values())

    def read(self, arranged: Any, index: Index, window: tuple[slice, ...] = ()) -> np.ndarray:
        """Returns one image of an array in `order`, with transparent pixels masked."""
        image = in_memory(arranged[(*index, *window)])
        if (alpha := self._alpha_of(index)) is None:
            return image
        return np.ma.masked_where(in_memory(arranged[(*alpha, *window)]) == 0, image, copy=True)

    def typical(self, arranged: Any, indices: list[Index]) -> Index:
        """Returns the middle one of `indices`, or its nearest neighbour if it is a blank frame."""
        middle = len(indices) // 2
        nearest = sorted(range(len(indices)), key=lambda at: abs(at - middle))[:_TRIED_FRAMES]
        centre = tuple(slice(max(n // 2 - 128, 0), n // 2 + 128) for n in self.image_shape)
        for at in nearest if len(indices) > 1 else ():
            values = self.read_with_nan(arranged, indices[at], centre)
            if np.fmax.reduce(values, None) > np.fmin.reduce(values, None):
                return indices[at]
        return indices[middle]

    def read_with_nan(
        self, arranged: Any, index: Index, window: tuple[slice, ...] = ()
    ) -> np.ndarray:
        """As `read`, but a floating-point copy with NaN for missing data."""
        return with_nan(self.read(arranged, index, window), self.settings.nodata)

    def readers(
        self, arranged: Any, index: Index, window: tuple[slice, ...] = ()
    ) -> list[list[Callable[[], np.ndarray]]]:
        """Returns a function that reads each of the image's `neighbours`, nested as they are."""
        sides = self.neighbours(index)
        return [[partial(self.read, arranged, at, window) for at in side] for side in sides]

    def read_part(self, array: Any, index: Index, window: tuple[slice, ...]) -> np.ndarray:
        """As `read`, from an array in the input's order that allows nothing but slices."""

        def part(at: Index) -> np.ndarray:
            places = dict(zip(self.order, (*(slice(i, i + 1) for i in at), *window), strict=True))
            values = in_memory(array[tuple(places[axis] for axis in sorted(places))])
            return values.transpose(self.order)[(0,) * len(at)]

        alpha = self._alpha_of(index)
        return part(index) if alpha is None else np.ma.masked_where(part(alpha) == 0, part(index))

    def warnings(self) -> list[str]:
        colour = len(self.shape) > 2 and self.shape[-1] in (3, 4) and min(self.shape[-3:-1]) > 4
        if colour and len(self.shape) - 1 in self.axes:
            return [
                f"The last axis of this {describe_shape(self.shape)} image was treated as "
                "spatial. If it holds colours, pass axes=(-3, -2)."
            ]
        return []
