"""Solving one job, and what follows from its result: the record, the uncertainty and the views."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.api import restore, restore_frames
from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.evidence.uncertainty import uncertainty, uncertainty_of_one
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy, memory_needed
from napari_rwpsr.core.run.fused import fusions_of
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import available_memory, memory_share
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.support.windows import whole
from napari_rwpsr.io.bands.area import AREA_KEY
from napari_rwpsr.io.metadata.calibration import Record
from napari_rwpsr.io.report.views import ChannelView, views_of
from napari_rwpsr.io.stored import recipe
from napari_rwpsr.io.stored.record import ASKED_KEY, DATE_KEY, make_record
from napari_rwpsr.job.job import Job

_OF_CHANNELS = re.compile(r"Channel (\d+(?:, \d+)*): (.*)", re.DOTALL)  # as the core words it
_HELD_RESULTS = 12  # arrays of a result's size that the uncertainty holds, with a third to spare


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """A job's result. It keeps no spectra, so that it costs little more than its pixels."""

    job: Job  # with the PSF and the factor that were used
    image: Any  # on the grid that it was solved on, and lazy if it goes tile by tile
    residual: Any  # on the input's pixels, or None if it is not at hand
    flaws: np.ndarray | None  # likewise, the code of each pixel's flaw
    fits: np.ndarray  # the Fit that each image was solved with
    first_fits: np.ndarray  # the same, before the user changed μ
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    verdicts: tuple[str, ...] = ()  # on the first fits: one for all, or one for each channel
    is_stored: bool = False  # whether a lazy `image` only reads files, and solves nothing

    @classmethod
    def of(cls, job: Job, result: Result, first_fits: np.ndarray | None = None) -> Self:
        lazy, fits = is_lazy(result.image), fits_of(result)
        return cls(
            job=replace(job, settings=result.settings, asked=job.asked or job.settings),
            image=result.image,
            residual=None if lazy else result.residual,
            flaws=None if lazy else result.flaws,
            fits=fits,
            first_fits=fits if first_fits is None else first_fits,
            warnings=(*job.cautions, *result.warnings),
            notes=(*job.notes, *result.notes),
        )

    def held(self, progress: Progress) -> Self:
        """Returns the result with its pixels in memory."""
        return replace(self, image=in_memory(self.image, progress, "Sharpening"))

    def landed(self) -> Any:
        """Returns the image on the final grid. One read back from an output lies there already."""
        is_output = self.is_stored and self.job.onto is None
        return self.image if is_output else self.job.landed(self.image)

    def channel(self, index: int) -> Self:
        """Returns one channel's part, without the channel axis. Its pixels are views."""
        axis, position = self.job.settings.channel_axis, self.job.layout.channel_position

        def pick(array: Any, along: Any) -> Any:
            return None if array is None else array[(*[slice(None)] * along, index, ...)]

        return replace(
            self,
            job=self.job.channel(index),
            warnings=warnings_of(self.warnings, index),
            notes=warnings_of(self.notes, index),
            verdicts=self.verdicts[index : index + 1] or self.verdicts,
            **{name: pick(getattr(self, name), axis) for name in ("image", "residual", "flaws")},
            **{name: pick(getattr(self, name), position) for name in ("fits", "first_fits")},
        )

    def with_warnings(self, by_channel: list[tuple[str, ...]]) -> Self:
        """Returns the result with these warnings, each naming its channels unless it has all."""
        named = []
        for text in dict.fromkeys(text for own in by_channel for text in own):
            some = [str(at) for at, own in enumerate(by_channel) if text in own]
            of_all = len(some) == len(by_channel)
            named.append(text if of_all else f"Channel {', '.join(some)}: {text}")
        return replace(self, warnings=tuple(named))

    def retuned(self, channel: int | None, other: "Solved") -> Self:
        """Returns the result with the fits and warnings of `other`, for one channel or for all."""
        if channel is None:
            return replace(self, fits=other.fits, warnings=other.warnings)
        fits, layout = self.fits.copy(), self.job.layout
        np.moveaxis(fits, layout.channel_position or 0, 0)[channel, ...] = other.fits
        warnings = [warnings_of(self.warnings, at) for at in range(layout.channel_count)]
        warnings[channel] = other.warnings
        return replace(self, fits=fits).with_warnings(warnings)

    @property
    def is_retuned(self) -> bool:
        return any(a is not b for a, b in zip(self.fits.flat, self.first_fits.flat, strict=True))

    @property
    def verdict(self) -> str:
        """The first channel's, or once μ was changed only the warnings on the result."""
        if self.verdicts and not self.is_retuned:
            return self.verdicts[0]
        return " ".join(text for text in self.warnings if text not in self.job.cautions)

    @property
    def settings(self) -> Settings:
        """The settings that reproduce these pixels, with a changed μ as a fixed one."""
        layout, settings = self.job.layout, self.job.settings
        if not self.is_retuned:
            return settings
        rules = [settings.rule(channel) for channel in range(self.job.sharpened_channels)]
        for index, fit in np.ndenumerate(self.fits):
            one_per_channel = settings.share_mu or layout.image_count == layout.channel_count
            if one_per_channel and fit is not self.first_fits[index]:
                rules[layout.channel(index)] = fit.mu if fit.rule == "fixed" else fit.rule
        return replace(settings, mu=rules[0] if len(set(rules)) == 1 else tuple(rules))

    def record(self) -> Record:
        job, names = self.job, self.job.calibration(fine=False).channel_names
        record = make_record(
            self.settings, self.fits, self.warnings, job.overrides, self.notes, names
        )
        record |= {"verdict": self.verdict, "source": job.name, **job.entries}
        asked = recipe.to_dict(recipe.portable(job.asked or job.settings, job.overrides))
        if asked != record["recipe"]:
            record[ASKED_KEY] = asked
        if date := job.image.calibration.acquisition.date:
            record[DATE_KEY] = date
        if job.guides:
            record["guides"] = [guide.name for guide in job.guides]
        if fusions := fusions_of(self.fits):
            first = fusions[0]
            shifts = [None if np.isnan(s).any() else s.round(3).tolist() for s in first.shifts]
            record["fused"] = {"reference": first.reference, "shifts": shifts}
        if job.cloud_mask:
            record["cloud_mask"] = job.cloud_mask.path.name
        return record

    def rerun(self, lazy: bool = False) -> Rerun:
        """Returns what solves it again, with no pixel read. `lazy` makes that go tile by tile."""
        job = self.job
        given = job.settings, self.fits, job.guide_planes(lazy=True), job.tile_size, lazy
        return Rerun.of(job.unread_pixels(), *given, frames=job.unread_frames())

    def uncertainty(self, progress: Progress) -> Any:
        """Returns the standard deviation due to noise, shaped like `image`.

        It is lazy if the result goes tile by tile, or the memory has no room for several results.
        """
        job = self.job
        if (nearby := job.with_nearby_frames()) is not None:
            return self._uncertainty_among_frames(*nearby, progress)
        needed = memory_needed(job.layout, job.image.data.dtype) + _HELD_RESULTS * job.output_bytes
        if (self.residual is None and job.needs_tiles()) or needed > available_memory():
            with memory_share(1 / 4):  # a tile is solved five times, and waits for its neighbours
                return uncertainty(self.rerun(True), as_lazy(self.image, job.settings), progress)
        reading = progress.part(0, 0)
        given = job.settings, self.fits, job.guide_planes(lazy=True)
        run = Rerun.of(job.pixels(reading), *given, frames=job.unread_frames())
        return uncertainty(run, in_memory(self.image), progress)

    def _uncertainty_among_frames(self, wide: Job, own: slice, progress: Progress) -> np.ndarray:
        layout, std = self.job.layout, self.image.copy()
        at = layout.time_position or 0
        frames = np.arange(wide.layout.stack_shape[at]) - own.start
        run = replace(self, job=wide, fits=self.fits.take(frames, at, mode="clip")).rerun()
        for number, index in enumerate(np.ndindex(layout.stack_shape)):
            moved = (*index[:at], index[at] + own.start, *index[at + 1 :])
            part, inner = run.around(moved, whole(layout.image_shape))
            fine = std.transpose(layout.order)[index]
            step = progress.item(number, layout.image_count)
            fine[...] = uncertainty_of_one(part, inner, fine, step)
        return std

    def views(self, progress: Progress, std: Any = None) -> list[ChannelView]:
        """Returns the report's pictures and figures. `std` is the uncertainty, if at hand."""
        fine = self.image if self.is_stored or not is_lazy(self.image) else None
        std = None if is_lazy(std) else std
        names = self.job.calibration(fine=False).channel_names
        return views_of(self.rerun(), fine, names, progress, std)


def warnings_of(warnings: Iterable[str], channel: int) -> tuple[str, ...]:
    """Returns the warnings that concern a channel, without their lists of channels."""
    found = [(text, _OF_CHANNELS.fullmatch(text)) for text in warnings]
    own = ((text, one) for text, one in found if not one or str(channel) in one[1].split(", "))
    return tuple(one[2] if one else text for text, one in own)


def decided_on_scene(job: Job, progress: Progress) -> tuple[Job, np.ndarray | None]:
    """For an area, returns the job with the whole scene's PSF, and that scene's fits.

    So the area gets the pixels that it has in the whole. Any other job comes back with no fits, and
    so do dates to be fused, which may be clear in the area alone.
    """
    if not job.entries.get(AREA_KEY) or job.reference is not None or job.frames is not None:
        return job, None
    axes = zip(job.image.calibration.axes, job.window, whole(job.image.data.shape), strict=True)
    window = tuple(entire if letter in "YX" else part for letter, part, entire in axes)
    scene = result_of(replace(job, window=window), progress, tiled=True)
    return replace(job, settings=scene.settings, asked=job.settings), fits_of(scene)


def result_of(
    job: Job, progress: Progress = SILENT, fits: np.ndarray | None = None, tiled: bool | None = None
) -> Result:
    """Solves a job. Given `fits`, it applies them instead of choosing μ.

    By default its size decides whether it is `tiled`, which makes the result lazy.
    """
    tiled = job.needs_tiles() if tiled is None else tiled
    if fits is None and job.reference is not None:
        fits = job.reference.fits_for(job.layout)
    reading, solving = progress.part(0, 0.05), progress.part(0.05, 1)
    if (nearby := job.with_nearby_frames()) is not None:
        return restore_frames(nearby[0].lazy_pixels(), nearby[1], job.settings, solving, fits)
    # A file that decodes in one piece is read once, not once for each tile.
    in_pieces = tiled and getattr(job.image.data, "npartitions", 1) > 1
    pixels = job.unread_pixels() if in_pieces else job.pixels(reading)
    return restore(
        as_lazy(pixels, job.settings) if tiled else pixels,
        job.settings,
        solving,
        guides=job.guide_planes(tiled, reading.part(1, 1)),
        fits=fits,
        tile_size=job.tile_size if tiled else None,
        open_factor=job.open_factor,
        frames=job.unread_frames(),
    )
