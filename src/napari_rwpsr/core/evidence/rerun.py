"""A finished run's data and decisions, from which it can be solved again with other pixels."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from napari_rwpsr.core import pipeline
from napari_rwpsr.core.analysis.diagnosis import NOT_JUDGED, diagnose, judged_window, verdict_of
from napari_rwpsr.core.guides.fits import MixedFit
from napari_rwpsr.core.run.arrays import as_lazy, goes_by_columns, is_lazy
from napari_rwpsr.core.run.fused import followed, on_reference
from napari_rwpsr.core.run.image import WindowSolver
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.request import Request, TileSize
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.support.windows import (
    Window,
    busiest,
    finer,
    from_even_row,
    sampled,
    shape_of,
    structure,
    whole,
    window_shape,
)
from napari_rwpsr.core.time.joining import REACH

_SEARCHED_PIXELS = 2**24  # of one image, that are read to find its busiest part
_SEARCHED_WINDOWS = 12  # that are compared in a larger image
_CHECKED_PIXELS = 2**19  # of output; at a factor of 6 that is still 120 input pixels a side


@dataclass(frozen=True, eq=False, kw_only=True)
class Rerun(Request):
    """A run's request, with its spatial axes last and no PSF left to estimate, and its fits."""

    fits: np.ndarray
    order: tuple[int, ...]  # the transpose that brought the run's input to `image`

    @classmethod
    def of(
        cls,
        image: Any,
        settings: Settings,
        fits: np.ndarray,
        guides: Any = None,
        tile_size: TileSize = None,
        lazy: bool = False,
        frames: Any = None,
    ) -> Self:
        """Builds one from a run's arguments, with the axes in any order. No pixel is read."""
        run = on_reference(Request.parse(image, settings, guides, tile_size, frames), fits)
        is_held, order = isinstance(run.image, np.ndarray) and not lazy, run.layout.order
        array = (run.image if is_held else as_lazy(run.image, settings)).transpose(order)
        layout, guides = Layout(array.shape, run.layout.arranged_settings), run.guide_images or None
        return cls(array, layout, guides, tile_size, run.arranged_frames, fits=fits, order=order)

    @property
    def data(self) -> Any:
        """All the pixels that were measured: the image, or the frames that are fused."""
        return self.image if self.frames is None else self.frames

    def with_data(self, data: Any, settings: Settings) -> Self:
        changed = replace(self, image=data) if self.frames is None else replace(self, frames=data)
        return changed.with_settings(settings)

    def exposures(self, index: Index) -> list[tuple[Index, Any, float]]:
        """Returns each frame's index in `data`, and its shift and gain for one of the images."""
        if self.frames is None:
            return [((), 0.0, 1.0)]
        own = self.fits[index].fusion.frames
        return [((at,), own.shifts[at], own.gains[at] / own.brightness[0]) for at in own.counted]

    def solve(self, progress: Progress) -> Result:
        return pipeline.run(self, progress, self.fits)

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
            return whole(shape)
        sides = window_shape(shape, max(output_pixels // math.prod(settings.factors), 2**10))
        if math.prod(shape) <= _SEARCHED_PIXELS:
            values = self.layout.read_with_nan(self.image, index)
            return busiest(values, np.isnan(values), sides)

        def contrast(window: Window) -> float:
            values = self.layout.read_with_nan(self.image, index, window)
            return structure(values[np.isfinite(values)])

        return max(sampled(shape, sides, _SEARCHED_WINDOWS), key=contrast)

    def around(self, index: Index, window: Window) -> tuple[Self, Index]:
        """Returns a Rerun of one window, in memory, and the index of the image within it.

        The frames and colours that the image is solved with are included.
        """
        layout, settings = self.layout, self.settings
        images: list[Any] = [slice(at, at + 1) for at in index]
        if (at := layout.channel_position) is not None:
            if settings.alpha or isinstance(self.fits[index], MixedFit):
                images[at] = slice(0, None)
            else:
                settings = replace(settings, alignment=None).of_channels(index[at])
        if (at := layout.time_position) is not None and settings.joins_frames:
            images[at] = slice(max(index[at] - REACH, 0), index[at] + REACH + 1)
        if shape_of(window) != layout.image_shape:
            offset = (window[0].start + window[0].stop - layout.image_shape[0]) / 2
            settings = replace(settings.moved(offset), boundary="reflect")  # a part does not wrap
        over = [in_memory(one[finer(window, settings.factors)]) for one in self.guides or ()]
        frames, fits = None, self.fits[(*images, ...)]
        if self.frames is not None:
            frames, fits = followed(self.frames[(slice(None), *images)], fits, window)
        image = in_memory(self.image[(*images, *window)])
        given = image, Layout(image.shape, settings), over or None
        part = type(self)(*given, frames=frames, fits=fits, order=tuple(range(image.ndim)))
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


def judge(run: Rerun, result: Result) -> str:
    """Returns the verdict on the first channel's typical image.

    A window of a lazy residual would cost all the tiles that it touches, so it is solved alone.
    """
    index = next(iter(run.typical_images().values()))
    if is_lazy(result.image) and goes_by_columns(run.settings):
        run, index = run.around(index, run.busiest_window(index, _CHECKED_PIXELS))
        result = run.solve(SILENT)
    if result.warnings:
        return " ".join(result.warnings)
    image, settings = run.image[index], run.settings
    window = judged_window(image, settings)
    is_quicker = is_lazy(result.image) and image[window].size < math.prod(run.tile)
    if is_quicker and settings.is_local:
        part, inner = run.around(index, from_even_row(window))
        image, residual = part.image[inner], part.solve_one(inner, SILENT)[1]
    else:
        residual = result.residual.transpose(run.order)[index]
    return diagnose(image, residual, run.fits[index], settings, run.layout.channel(index)).verdict


class Check(NamedTuple):
    warnings: tuple[str, ...]
    verdict: str


def check_channels(result: Result, progress: Progress) -> list[Check]:
    """Returns a Check for each channel, from a typical image of it.

    A lazy result's tiles report nothing, so the busiest part of each channel is solved here, and
    checked for ringing. A result in memory is solved again only to find which channel warned.
    """
    run, lazy = result._evidence.rerun(result), is_lazy(result.image)
    checks = [Check((), NOT_JUDGED.verdict)] * run.layout.channel_count
    solved = result
    for number, (channel, index) in enumerate(run.typical_images().items()):
        step = progress.item(channel, len(checks)).named("Checking")
        step(0, "")
        if not (lazy or result.warnings):
            part, inner, residual = run, index, result.residual.transpose(run.order)
        elif number and isinstance(run.fits[index], MixedFit):  # the colours were solved together
            at = run.layout.channel_position or 0
            inner = (*inner[:at], channel, *inner[at + 1 :])
        else:
            window = whole(run.layout.image_shape)
            window = run.busiest_window(index, _CHECKED_PIXELS) if lazy else window
            part, inner = run.around(index, window)
            solved = part.solve(step)
            residual = solved.residual
        diagnosis = None
        if not solved.warnings:
            image, own = part.layout.read(part.image, inner), part.layout.channel(inner)
            diagnosis = diagnose(image, residual[inner], part.fits[inner], part.settings, own)
        checks[channel] = Check(solved.warnings, verdict_of(solved.warnings, diagnosis))
    return checks
