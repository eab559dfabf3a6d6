"""Executing a job, which gives a run: the result's pixels, its record and its evidence."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

import numpy as np

from napari_rwpsr._version import __version__
from napari_rwpsr.core.api import restore, restore_frames
from napari_rwpsr.core.evidence.account import methods_paragraph
from napari_rwpsr.core.evidence.rerun import Rerun, check_channels
from napari_rwpsr.core.evidence.uncertainty import uncertainty, uncertainty_of_one
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy, memory_needed
from napari_rwpsr.core.run.channels import by_channels
from napari_rwpsr.core.run.fused import fusions_of
from napari_rwpsr.core.run.image import blank_fit
from napari_rwpsr.core.run.result import Labelled, Result, concerning, fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import available_memory, memory_share
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.support.windows import Window, whole
from napari_rwpsr.io.bands.area import AREA_KEY
from napari_rwpsr.io.bands.band import Band, listed
from napari_rwpsr.io.bands.guides import Guide
from napari_rwpsr.io.metadata.calibration import Calibration, Image, Record
from napari_rwpsr.io.output.streaming import Encoding, Output
from napari_rwpsr.io.report import ChannelView, views_of
from napari_rwpsr.io.stored import recipe
from napari_rwpsr.io.stored.record import ASKED_KEY, DATE_KEY, make_record
from napari_rwpsr.io.stored.values import digest
from napari_rwpsr.io.support.lazy import Pixels
from napari_rwpsr.job.fingerprint import FINGERPRINT_KEY, fingerprint
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob

_HELD_RESULTS = 12  # arrays of a result's size that the uncertainty holds, with a third to spare
_IN_MEMORY = 2**24  # output pixels of a product's step, above which it is solved in tiles
_TILE_SIDE = 1536  # output pixels; a tile holds all its bands and guides at once
_COPIED = "Copied, not sharpened."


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
            warnings=concerning(self.warnings, index),
            notes=concerning(self.notes, index),
            verdicts=self.verdicts[index : index + 1] or self.verdicts,
            **{name: pick(getattr(self, name), axis) for name in ("image", "residual", "flaws")},
            **{name: pick(getattr(self, name), position) for name in ("fits", "first_fits")},
        )

    def with_warnings(self, by_channel: list[tuple[str, ...]]) -> Self:
        """Returns the result with these warnings, each naming its channels unless it has all."""
        return replace(self, warnings=tuple(by_channels(self.job.layout, _places(by_channel))))

    def retuned(self, channel: int | None, other: "Solved") -> Self:
        """Returns the result with the fits and warnings of `other`, for one channel or for all."""
        if channel is None:
            return replace(self, fits=other.fits, warnings=other.warnings)
        fits, layout = self.fits.copy(), self.job.layout
        np.moveaxis(fits, layout.channel_position or 0, 0)[channel, ...] = other.fits
        warnings = [concerning(self.warnings, at) for at in range(layout.channel_count)]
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
        rules = [settings.rule(channel) for channel in range(layout.solved_channels)]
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


def _places(by_channel: Iterable[Iterable[str]]) -> dict[str, set[int]]:
    """Returns the channels that have each distinct text."""
    places: dict[str, set[int]] = {}
    for at, own in enumerate(by_channel):
        for text in filter(None, own):
            places.setdefault(text, set()).add(at)
    return places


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
        return restore_frames(nearby[0].unread_pixels(), nearby[1], job.settings, solving, fits)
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


@dataclass(frozen=True, eq=False)
class Run:
    """The result of a Job. It has one part, where a product's has one for each step."""

    parts: tuple[Solved, ...]
    made_from: Record  # the fingerprint

    @property
    def calibration(self) -> Calibration:
        return self.parts[0].job.calibration()

    @property
    def fits(self) -> np.ndarray:
        return self.parts[0].fits

    def image(self) -> Pixels:
        return self.parts[0].job.landed(self.parts[0].image)

    def uncertainty(self, of_parts: Sequence[Pixels]) -> Pixels:
        """Returns the array like `image` that holds each part's `Solved.uncertainty`."""
        return self.parts[0].job.landed(of_parts[0])

    def channel(self, part: int, index: int) -> Solved:
        return self.parts[part].channel(index)

    def without_pixels(self) -> Self:
        """Returns the run for its record alone."""
        parts = (replace(one, image=None, residual=None, flaws=None) for one in self.parts)
        return replace(self, parts=tuple(parts))

    def retuned(self, part: int, channel: int | None, solved: Solved) -> Self:
        """Returns the run with the fits of `solved`, after the user changed μ in a part of it."""
        parts = list(self.parts)
        parts[part] = parts[part].retuned(channel, solved)
        return replace(self, parts=tuple(parts))

    def record(self) -> Record:
        record, made_from = self._record(), self.made_from
        if any(part.is_retuned for part in self.parts):  # no job asks for this
            made_from = made_from | {"job": digest([made_from["job"], record["mu"]])}
        return record | {FINGERPRINT_KEY: made_from}

    def _record(self) -> Record:
        return self.parts[0].record()


@dataclass(frozen=True, eq=False)
class ProductRun(Run):
    """The result of a ProductJob: a stack (band, row, column), with the finest bands copied."""

    job: ProductJob
    decoded: Mapping[Band, Pixels]  # copied bands on the job's grid, which are quick to read

    @property
    def calibration(self) -> Calibration:
        return self.job.calibration()

    def channel(self, part: int, index: int) -> Solved:
        step, own = self.job.steps[part], super().channel(part, index)
        return replace(own, notes=(*self.job.notes_on(step.bands[index], step), *own.notes))

    @cached_property
    def bands(self) -> dict[Band, Solved]:
        """Each solved band's own result."""
        return {
            band: self.channel(part, index)
            for part, step in enumerate(self.job.steps)
            for index, band in enumerate(step.bands)
        }

    @property
    def fits(self) -> np.ndarray:
        solved = {band: one.fits[()] for band, one in self.bands.items()}
        return np.array([solved.get(band, blank_fit("copied")) for band in self.job.wanted], object)

    def image(self) -> Pixels:
        return self._stacked([part.image for part in self.parts], 1)

    def uncertainty(self, of_parts: Sequence[Pixels]) -> Pixels:
        return self._stacked(of_parts, np.nan)

    def _stacked(self, of_parts: Sequence[Pixels], copied_times: float) -> Pixels:
        job, planes = self.job, dict[Band, Pixels]()
        for step, part, array in zip(job.steps, self.parts, of_parts, strict=True):
            planes |= dict(zip(step.bands, part.job.landed(array), strict=True))
        return np.stack(
            [planes[b] if b in planes else self.copied(b) * copied_times for b in job.wanted]
        )

    def copied(self, band: Band) -> Pixels:
        """Returns a band that is not solved, lazily on the result's grid."""
        plane, job = self.decoded.get(band), self.job
        plane = job.copied(band) if plane is None else plane
        area, place = job.choices.area, Calibration("YX").placed(job.grid.geo)
        return plane if area is None else area.cut(plane, place)[0]

    def _record(self) -> Record:
        job, solved = self.job, self.bands
        own = [solved[band].record() if band in solved else None for band in job.wanted]
        warnings = self._by_bands(lambda one: one.warnings)
        notes = [*job.notes, *self._by_bands(lambda one: one.notes)]
        used = [
            solved[band].settings if band in solved else job.settings.of_channels(at)
            for at, band in enumerate(job.wanted)
        ]
        rules = tuple(one.mu for one in used)
        mu: Any = rules if any(part.is_retuned for part in self.parts) else job.settings.mu
        blurs: Any = tuple(one.psf for one in used)
        psf = blurs if job.settings.estimates_blur else job.settings.psf
        ran = replace(job.settings, psf=psf, mu=mu, refine_psf=False)
        names = [band.name for band in job.wanted]
        record = make_record(ran, self.fits, warnings, (), notes, names)
        if (asked := recipe.to_dict(recipe.portable(job.settings))) != record["recipe"]:
            record[ASKED_KEY] = asked
        record["ran"] = [one and one["ran"][0] for one in own]  # each has a factor of its own
        sound = self._by_bands(lambda one: () if one.warnings else [one.verdict])
        guides = job.finest if any(step.job.guides for step in job.steps) else []
        record |= {
            "methods": methods_paragraph(record["ran"], __version__),
            "verdict": " ".join((*warnings, *sound)),
            "source": job.name,
            "auto": job.summary,
            "guides": list(dict.fromkeys(band.path.name for band in guides)),
            "bands": [
                {
                    "name": band.name,
                    "file": band.path.name,
                    "guides": one.get("guides", []) if one else [],
                    "verdict": one["verdict"] if one else _COPIED,
                }
                for band, one in zip(job.wanted, own, strict=True)
            ],
            "order": job.order,
        }
        if date := self.calibration.acquisition.date:
            record[DATE_KEY] = date
        if mask := job.steps[0].job.cloud_mask:
            record["cloud_mask"] = mask.path.name
        return record | ({AREA_KEY: job.choices.area.entry} if job.choices.area else {})

    def _by_bands(self, texts_of: Callable[[Solved], Iterable[str]]) -> list[Labelled]:
        """Returns each distinct text once, after the names of the bands that it concerns."""
        wanted, solved = self.job.wanted, self.bands
        places = _places(texts_of(solved[band]) if band in solved else () for band in wanted)
        return [
            Labelled.of(text, some, listed([wanted[at] for at in sorted(some)]))
            for text, some in places.items()
        ]


def execute(
    job: Job | ProductJob,
    progress: Progress,
    *,
    lazy: bool = False,
    on_cluster: bool = False,
    scratch: Path | None = None,
    made_from: Record | None = None,
) -> Run:
    """Solves a job. A large result is lazy, and its tiles are solved as they are asked for.

    Parameters
    ----------
    lazy, on_cluster : bool
        Whether even a small image goes tile by tile, and whether a cluster's workers will write it.
    scratch : Path, optional
        The folder for a large product's steps. By default a temporary one, which lasts as long as
        the result's pixels.
    made_from : dict, optional
        The job's fingerprint, if it has been taken.
    """
    progress(0.0, "Reading")
    made_from = made_from or fingerprint(job, progress.part(0, 0))
    if isinstance(job, ProductJob):
        return _product_run(job, _Scratch(scratch, on_cluster), made_from, progress)
    job, fits = decided_on_scene(job, progress.part(0, 0))
    result = result_of(job, progress, fits, tiled=lazy or on_cluster or None)
    return Run((replace(Solved.of(job, result), verdicts=(result.verdict,)),), made_from)


def _product_run(job: ProductJob, scratch: "_Scratch", made_from: Record, whole: Progress) -> Run:
    """Solves a product's steps in turn. A large one goes tile by tile into the scratch folder."""
    parts, decoded, place = [], dict[Band, Pixels](), Calibration("YX").placed(job.grid.geo)
    for at, step in enumerate(job.steps):
        progress = whole.item(at, len(job.steps))
        own, fits = decided_on_scene(step.job, progress.part(0, 0))
        is_large = math.prod(own.layout.output_shape) > _IN_MEMORY or not own.fits_in_memory()
        if own.tile_size is None and (scratch.on_cluster or is_large):
            sides = tuple(max(64, _TILE_SIDE // factor) for factor in own.settings.factors)
            own = replace(own, tile_size=sides)
        tiled = own.tile_size is not None
        if tiled and own.guides:  # decoded once, as each tile reads them and JPEG 2000 is slow
            for number, band in enumerate(() if decoded else job.finest):
                decoding = progress.part(0, 0.1).item(number, len(job.finest))
                decoded[band] = scratch.kept(job.copied(band)[np.newaxis], decoding)[0]
            guides = (Guide(b.name, Image(one, place), job.grid) for b, one in decoded.items())
            own = replace(own, guides=tuple(guides))
        result = result_of(own, progress.part(0.1, 0.2 if tiled else 0.95), fits, tiled)
        image = scratch.kept(result.image, progress.part(0.2, 0.95)) if tiled else result.image
        checks = check_channels(result, progress.part(0.95, 1))
        verdicts = tuple(check.verdict for check in checks)
        solved = replace(Solved.of(own, result), image=image, verdicts=verdicts, is_stored=tiled)
        parts.append(solved.with_warnings([check.warnings for check in checks]))
    return ProductRun(tuple(parts), made_from, job, decoded)


class _Scratch:
    """Holds lazy arrays as files, so that later steps neither repeat them nor hold them.

    Without a `folder` it makes a temporary one, which lasts as long as any array that reads it.
    """

    def __init__(self, folder: Path | None, on_cluster: bool) -> None:
        self._folder = Path(folder or tempfile.mkdtemp(prefix="rwpsr-")).absolute()
        self.on_cluster = on_cluster
        if folder is None:
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def kept(self, bands: Any, progress: Progress) -> Pixels:
        """Computes an array (band, row, column) once, and returns a dask array that reads it."""
        import dask.array as da

        name, regular, dtype = uuid4().hex[:8], bands.rechunk(bands.chunksize), bands.dtype
        solving = progress.named("Sharpening")
        output = Output(regular, Calibration("CYX"), None, Encoding(dtype), solving, print)
        output.stream("CYX", partial(self._save, name), {}, self.on_cluster)
        chunks, meta = ((1,) * len(bands), *regular.chunks[1:]), np.empty((0, 0, 0), dtype)
        return da.map_blocks(partial(self._load, name), chunks=chunks, dtype=dtype, meta=meta)

    def _save(self, name: str, window: Window, block: np.ndarray) -> None:
        """Writes a file for each band of a block, so that no two workers share one."""
        for band, plane in enumerate(block, window[0].start):
            np.save(self._folder / f"{name}_{band}_{window[1].start}_{window[2].start}.npy", plane)

    def _load(self, name: str, block_info: dict) -> np.ndarray:
        (band, _), (top, _), (left, _) = block_info[None]["array-location"]
        return np.load(self._folder / f"{name}_{band}_{top}_{left}.npy")[np.newaxis]
