"""A job: a part of one array, with all that is needed to solve it and to place its result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import EllipsisType
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.run.alignment import aligned
from napari_rwpsr.core.run.arrays import fits_in_memory, goes_by_columns, memory_needed
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import in_memory, working_dtype
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.support.windows import Window, finer, shape_of, within
from napari_rwpsr.core.time.joining import REACH
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.guides import CloudMask, Guide
from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.io.reading import loaded
from napari_rwpsr.io.stored.reference import Reference
from napari_rwpsr.io.support.lazy import Pixels, Reread

# Bytes. A run that needs more goes tile by tile, which is as fast. Columns of a fluorescence
# volume are slower than the whole, so it may take more, unless its result is large too.
_WHOLE_BYTES, _WHOLE_VOLUME_BYTES = 2**29, 2**33
_MARGIN = 24  # input pixels around a part of a volume; more would hide its rims, at more work
_FITTING_SECONDS = 10  # the forecast's allowance for fitting the optics to a volume
_FUSING_PACE = 2.5  # seconds that one core takes per megapixel of frames


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """The pixels to read, the settings, the guides and the result's grid. No pixel is read yet."""

    image: Image  # whole, at its native resolution, and with any pixel size that the user gave
    window: Window  # the part that is solved, with one slice per axis
    settings: Settings  # with axes counted from the first, never negative
    name: str = ""  # of the source
    asked: Settings | None = None  # the settings before the PSF was estimated or fitted
    overrides: tuple[str, ...] = ()  # facts of the image that the user gave; recipes keep them
    open_factor: bool = False  # whether the estimated PSF may lower the factor to 1
    reference: Reference | None = None
    guides: tuple[Guide, ...] = ()
    frames: "Pixels | None" = None  # to fuse, along a first axis. `image` is the first of them.
    frames_letter: str = ""  # of that axis in the source
    cloud_mask: CloudMask | None = None
    onto: MapGrid | None = None  # a product's common grid, onto which the result is resampled
    areas: tuple[Area, ...] = ()  # the result is cut to each
    tile_size: int | tuple[int, ...] | None = None
    summary: str = ""  # where the automatic plan took the PSF from
    advice: tuple[str, ...] = ()  # why it chose planes, or a factor of 1
    cautions: tuple[str, ...] = ()  # doubts about the input, which become warnings
    notes: tuple[str, ...] = ()  # what was assumed
    entries: Mapping[str, Any] = field(default_factory=dict)  # more for the record

    @cached_property
    def layout(self) -> Layout:
        return Layout(shape_of(self.window), self.settings)

    @property
    def files(self) -> list[Path]:
        """The files that it reads."""
        images = (self.image, *(guide.image for guide in self.guides))
        mask = [self.cloud_mask.path] if self.cloud_mask else []
        return [*(path for image in images for path in image.files), *mask]

    @property
    def output_bytes(self) -> int:
        return math.prod(self.layout.output_shape) * working_dtype(self.image.data.dtype).itemsize

    @property
    def seconds(self) -> float:
        """A rough estimate of the time that the whole job takes."""
        layout, settings = self.layout, self.settings
        shape = tuple(layout.output_shape[axis] for axis in layout.axes)
        images = layout.image_count // layout.channel_count
        groups = 1 if settings.share_mu else images
        fitting = _FITTING_SECONDS * (settings.refine_psf and len(shape) > 2)
        frames = 0 if self.frames is None else len(self.frames) * math.prod(layout.shape)
        solving = sum(
            settings.method(channel).seconds(settings.options(channel), shape, images // groups)
            for channel in range(layout.solved_channels)
        )
        return fitting + _FUSING_PACE * frames / 1e6 + groups * solving

    def fits_in_memory(self) -> bool:
        """Whether it can be solved in one piece. This builds the PSF, which may take seconds."""
        return fits_in_memory(self.layout, self.image.data.dtype)

    def needs_tiles(self) -> bool:
        is_one_volume = goes_by_columns(self.settings) and self.output_bytes <= _WHOLE_BYTES
        limit = _WHOLE_VOLUME_BYTES if is_one_volume else _WHOLE_BYTES
        is_small = memory_needed(self.layout, self.image.data.dtype) <= limit
        return self.tile_size is not None or not (is_small and self.fits_in_memory())

    # Parts of the job

    def narrowed(self, part: Window) -> Self:
        """Returns the job for `part`, which counts from the start of this job's window.

        Per-channel settings are cut to match, and a depth-variant PSF moves to the part's depth.
        A part of a plane stays on the grid that it is solved on.
        """
        window = tuple(
            slice(outer.start + inner.start, outer.start + inner.stop)
            for outer, inner in zip(self.window, part, strict=True)
        )
        if window == self.window:
            return self
        axes, channels = self.settings.axes, self.settings.channel_axis
        depth, planes = part[axes[0]], self.layout.image_shape[0]

        def cut(settings: Settings) -> Settings:
            settings = settings if channels is None else settings.of_channels(part[channels])
            return settings.moved((depth.start + depth.stop - planes) / 2)

        asked = self.asked and cut(self.asked)
        job = replace(self, window=window, settings=cut(self.settings), asked=asked)
        keeps_plane = all(window[axis] == self.window[axis] for axis in axes[-2:])
        return job if keeps_plane else replace(job, onto=None, areas=())

    def channel(self, index: int) -> Self:
        """Returns the job for one channel, without the channel axis."""
        axis = self.settings.channel_axis
        assert axis is not None
        at = self.window[axis].start + index
        pick: Any = (*[slice(None)] * axis, at)

        def alone(settings: Settings) -> Settings:
            own = settings.of_channels(index)
            axes = tuple(other - (other > axis) for other in own.axes)
            time = own.time_axis and own.time_axis - (own.time_axis > axis)
            return replace(own, axes=axes, time_axis=time, channel_axis=None, colours=False)

        return replace(
            self,
            image=self.image.mapped(lambda data: data[pick], self.image.calibration.channel(at)),
            frames=None if self.frames is None else self.frames[(slice(None), *pick)],
            window=self.window[:axis] + self.window[axis + 1 :],
            settings=alone(self.settings),
            asked=self.asked and alone(self.asked),
        )

    def around(self, part: Window) -> tuple[Self, Window]:
        """Returns the job for `part` plus a margin, and the window of `part` within it.

        Only volumes get a margin: out-of-focus light enters through their borders, so a part that
        is solved alone has bright rims.
        """
        wide, shape = list(part), self.layout.shape
        for axis in self.settings.axes if len(self.settings.axes) > 2 else ():
            start, stop = part[axis].start - _MARGIN, part[axis].stop + _MARGIN
            wide[axis] = slice(max(start, 0), min(stop, shape[axis]))
        return self.narrowed(tuple(wide)), within(part, tuple(wide))

    def with_nearby_frames(self) -> tuple[Self, slice] | None:
        """Returns the job widened by the neighbouring frames that its own are joined with.

        The slice locates its own frames in the wider job. Returns None if no frame is added.
        """
        if (axis := self.settings.time_axis) is None:
            return None
        own = self.window[axis]
        wide = slice(max(own.start - REACH, 0), min(own.stop + REACH, self.image.data.shape[axis]))
        window = (*self.window[:axis], wide, *self.window[axis + 1 :])
        frames = slice(own.start - wide.start, own.stop - wide.start)
        return None if wide == own else (replace(self, window=window), frames)

    def stack_part(self, part: Window) -> tuple[slice | EllipsisType, ...]:
        """Returns the index that selects the fits of `part`. Its `...` keeps them an array."""
        return (*(part[axis] for axis in self.layout.stack_axes), ...)

    def stack_index(self, index: tuple[int, ...]) -> Index:
        """Returns the index, in an array of fits, of the image that holds the pixel at `index`."""
        return tuple(index[axis] for axis in self.layout.stack_axes)

    # Its pixels

    def unread_pixels(self) -> Pixels:
        return self.image.data[self.window]

    def unread_frames(self) -> "Pixels | None":
        return None if self.frames is None else self.frames[(slice(None), *self.window)]

    def pixels(self, progress: Progress = SILENT) -> np.ndarray:
        return loaded(self.unread_pixels(), self.name, progress)

    def guide_planes(self, lazy: bool, progress: Progress = SILENT) -> list[Any] | None:
        """Returns each band of each guide on the solved grid, with NaN under any clouds."""
        if not self.guides:
            return None
        axes, factors = self.settings.axes, self.settings.factors
        letters = "".join(self.image.calibration.axes[axis] for axis in axes)
        window = finer(tuple(self.window[axis] for axis in axes), factors)
        grid, planes = self.grid().refined(self.settings), []
        clear = self.cloud_mask and self.cloud_mask.clear_sky(MapGrid.of(self.image) and grid)
        for guide in self.guides:
            for plane in guide.planes(letters, grid, window):
                plane = plane if clear is None else plane * clear
                planes.append(Reread(plane) if lazy else loaded(plane, guide.name, progress))
        return planes

    # Where its result lies

    def grid(self) -> MapGrid:
        """Returns the grid of the input window's planes."""
        rows, columns = (self.window[self.image.calibration.axes.index(c)] for c in "YX")
        return MapGrid.under(self.image).cropped((rows, columns))

    def final_grid(self) -> MapGrid:
        """Returns the grid of the result's planes, once it has `landed`."""
        grid = self.onto or self.grid().refined(self.settings)
        for area in self.areas:
            grid = grid.cropped(area.window_on(grid))
        return grid

    @property
    def final_shape(self) -> tuple[int, ...]:
        sides = dict(zip(self.settings.axes[-2:], self.final_grid().shape, strict=True))
        return tuple(sides.get(axis, n) for axis, n in enumerate(self.layout.output_shape))

    def landed(self, solved: Any) -> Any:
        """Returns a solved array aligned and on the final grid. It is lazy only if the array is."""
        plane, grid = self.settings.axes[-2:], self.grid().refined(self.settings)
        start = tuple(self.window[axis].start for axis in plane)
        array = aligned(solved, self.settings, start, [self.image.data.shape[a] for a in plane])
        if self.onto is not None:
            each = array if array.ndim > 2 else [array]
            planes = [self.onto.placed(one, grid, None, undershoots=False) for one in each]
            array, grid = np.stack(planes) if array.ndim > 2 else planes[0], self.onto
        calibration = self.image.calibration.placed(grid.geo)
        for area in self.areas:
            array, calibration = area.cut(array, calibration)
        return in_memory(array) if isinstance(solved, np.ndarray) else array

    def calibration(self, fine: bool = True) -> Calibration:
        """Returns the calibration of the result, or without `fine` that of the input window."""
        calibration = self.image.calibration
        if calibration.channel_axis is not None:
            calibration = calibration.of_channels(self.window[calibration.channel_axis])
        settings = self.settings if fine else replace(self.settings, factor=1)
        calibration = calibration.refined(settings, [part.start for part in self.window])
        is_moved = fine and (self.onto or self.areas)
        return calibration.placed(self.final_grid().geo) if is_moved else calibration
