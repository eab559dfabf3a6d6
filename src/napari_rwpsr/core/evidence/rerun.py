"""A finished run's data and decisions, from which it can be solved again with other pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from napari_rwpsr.core import pipeline
from napari_rwpsr.core.guides.fits import MixedFit
from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.fused import followed, on_reference
from napari_rwpsr.core.run.image import WindowSolver
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.run.settings import PER_CHANNEL, Settings
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window, busiest, cover, finer, scattered, window_shape
from napari_rwpsr.core.time.joining import REACH

_SEARCHED_PIXELS = 2**24  # of one image, that are read to find its busiest part
_SEARCHED_WINDOWS = 12


@dataclass(frozen=True, eq=False)
class Rerun:
    """Holds a run's input with its spatial axes last, settings to match, and one Fit per image."""

    image: Any  # NumPy or dask
    settings: Settings  # with no blur left to estimate
    fits: np.ndarray
    guides: Sequence[Any] | None = None  # each on the output grid
    tile_size: int | tuple[int, ...] | None = None
    order: tuple[int, ...] = ()  # the transpose that brought the run's input to `image`
    frames: Any = None  # that are fused, along one more axis before those of `image`

    @classmethod
    def of(
        cls,
        image: Any,
        settings: Settings,
        fits: np.ndarray,
        guides: Any = None,
        tile_size: int | tuple[int, ...] | None = None,
        lazy: bool = False,
        frames: Any = None,
    ) -> Self:
        """Builds one from a run's arguments, with the axes in any order. No pixel is read."""
        request = Request.parse(image, settings, guides, tile_size, frames)
        return cls.of_request(on_reference(request, fits), fits, lazy)

    @classmethod
    def of_request(cls, request: Request, fits: np.ndarray, lazy: bool) -> Self:
        array, layout = request.image, request.layout
        if lazy or not isinstance(array, np.ndarray):
            array = as_lazy(array, request.settings)
        given = fits, request.guide_images or None, request.tile_size, layout.order
        return cls(
            array.transpose(layout.order), layout.arranged_settings, *given, request.arranged_frames
        )

    @cached_property
    def request(self) -> Request:
        return Request.parse(self.image, self.settings, self.guides, self.tile_size, self.frames)

    @property
    def layout(self) -> Layout:
        return self.request.layout

    @property
    def data(self) -> Any:
        """All the pixels that were measured: the image, or the frames that are fused."""
        return self.image if self.frames is None else self.frames

    def with_data(self, data: Any, settings: Settings) -> Self:
        changed = {"image" if self.frames is None else "frames": data}
        return replace(self, settings=settings, **changed)

    def exposures(self, index: Index) -> list[tuple[Index, Any, float]]:
        """Returns each frame's index in `data`, and its shift and gain for one of the images."""
        if self.frames is None:
            return [((), 0.0, 1.0)]
        own = self.fits[index].fusion.frames
        return [((at,), own.shifts[at], own.gains[at] / own.brightness[0]) for at in own.counted]

    def solve(self, progress: Progress) -> Result:
        return pipeline.run(self.request, progress, self.fits)

    def typical_images(self) -> dict[int, Index]:
        """Returns, by channel, the index of a solved image near the middle that is not blank."""
        solved: dict[int, list[Index]] = {}
        for index, fit in np.ndenumerate(self.fits):
            if not math.isnan(fit.mu):
                solved.setdefault(self.layout.channel(index), []).append(index)
        return {at: self.layout.typical(self.image, indices) for at, indices in solved.items()}

    def busiest_window(self, index: Index, output_pixels: int) -> Window:
        """Returns the window of one image, on the input grid, that holds the most structure."""
        shape, settings = self.layout.image_shape, self.settings
        if not settings.is_local:
            return tuple(slice(0, n) for n in shape)
        sides = window_shape(shape, max(output_pixels // math.prod(settings.factors), 2**10))
        if math.prod(shape) <= _SEARCHED_PIXELS:
            values = self.layout.read_with_nan(self.image, index)
            return busiest(values, np.isnan(values), sides)
        windows = [window for _, window in scattered(cover(shape, sides), 1, 0)]

        def spread(window: Window) -> float:
            values = self.layout.read_with_nan(self.image, index, window)
            values = values[np.isfinite(values)]
            return float(np.sqrt(np.abs(values - np.median(values))).sum()) if values.size else 0.0

        return max(windows[:_SEARCHED_WINDOWS], key=spread)

    def around(self, index: Index, window: Window) -> tuple[Self, Index]:
        """Returns a Rerun of one window, in memory, and the index of the image within it.

        The frames and colours that the image is solved with are included.
        """
        layout, settings = self.layout, self.settings
        images: list[Any] = [slice(at, at + 1) for at in index]
        if (at := layout.time_position) is not None:
            images[at] = slice(max(index[at] - REACH, 0), index[at] + REACH + 1)
        if (at := layout.channel_position) is not None:
            if settings.alpha or isinstance(self.fits[index], MixedFit):
                images[at] = slice(0, None)
            else:
                own = settings.of_channel(index[at])
                settings = replace(settings, **{name: getattr(own, name) for name in PER_CHANNEL})
        if tuple(part.stop - part.start for part in window) != layout.image_shape:
            offset = (window[0].start + window[0].stop - layout.image_shape[0]) / 2
            settings = replace(settings.moved(offset), boundary="reflect")  # a part does not wrap
        over = [in_memory(one[finer(window, settings.factors)]) for one in self.guides or ()]
        frames, fits = None, self.fits[(*images, ...)]
        if self.frames is not None:
            frames, fits = followed(self.frames[(slice(None), *images)], fits, window)
        part = replace(
            self,
            image=in_memory(self.image[(*images, *window)]),
            settings=settings,
            fits=fits,
            frames=frames,
            guides=over or None,
            tile_size=None,
            order=tuple(range(self.image.ndim)),
        )
        return part, tuple(at - kept.start for at, kept in zip(index, images, strict=True))

    def solve_one(self, index: Index, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
        """Returns the result and residual of one image. Other frames are read, but not solved."""
        if not self.settings.joins_frames or isinstance(self.fits[index], MixedFit):
            result = self.solve(progress)
            return result.image[index], result.residual[index]
        layout, fit = self.layout, self.fits[index]
        imaging = self.settings.imaging(layout.channel(index), layout.image_shape)
        solution = WindowSolver(imaging, self.settings, fit).solve(
            layout.read(self.image, index), progress, None, layout.readers(self.image, index)
        )
        return solution.image, solution.residual()
