"""What one job is made from: the layers of one image or product, and the form's choices.

A file's channels are put together again, so that they are solved just as the command solves the
file. They are split only to be shown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from napari_rwpsr.core.run.arrays import goes_by_columns
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io import read_image, write_image
from napari_rwpsr.io.bands.band import Band
from napari_rwpsr.io.bands.product import Product, same_ground
from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.execute import Run, execute
from napari_rwpsr.job.files import source_name
from napari_rwpsr.job.frames import as_date
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.plan import plan, plan_dates
from napari_rwpsr.job.products import ProductJob, jobs_of
from napari_rwpsr.plugin.work.outcome import Outcome, Share, SharedRun, outcome_of
from napari_rwpsr.plugin.work.request import LayerRequest, stays_lazy
from napari_rwpsr.plugin.work.source import CHANNEL_AXIS_KEY, NOTES_KEY, SCENE_KEY, Source

_LONGEST_LOOK = 30  # seconds per volume; beyond it a file is written, as viewing is too slow


def images_among(sources: Sequence[Source]) -> list[list[Source]]:
    """Groups the layers into images: the channels of one file together, and any other alone."""
    images: dict[Source, list[Source]] = {}
    for source in sources:
        first = next((one for one in images if _are_channels(one, source)), source)
        images.setdefault(first, []).append(source)
    return list(images.values())


def _are_channels(one: Source, other: Source) -> bool:
    def kind(source: Source) -> tuple[object, ...]:
        own, scene = source.calibration, source.metadata.get(SCENE_KEY)
        facts = source.shape, source.data.dtype, str(own.nodata), own.acquisition.na
        return source.path, scene, *facts, own.channel_axis, source.is_band

    is_single = one.calibration.channel_axis is None and not one.is_band
    return is_single and kind(one) == kind(other) and one.calibration.has_grid_of(other.calibration)


def joined(channels: Sequence[Source]) -> Image:
    """Returns one image's layers as that image, with the channel axis where its file has it."""
    if len(channels) == 1:
        return channels[0].image()
    axis = min(channels[0].metadata.get(CHANNEL_AXIS_KEY, 0), channels[0].ndim)
    images = [one.image(lazy=True) for one in channels]
    calibration = Calibration.joined([one.calibration for one in channels], axis)
    if not (channels[0].path or any(calibration.channel_names)):
        calibration = replace(calibration, channel_names=tuple(one.name for one in channels))
    return Image(np.stack([one.data for one in images], axis), calibration).noting(*images[0].notes)


def dates_among(sources: Sequence[Source]) -> list[list[Source]]:
    """Groups the layers by their product or file."""
    dates: dict[str, list[Source]] = {}
    for source in sources:
        dates.setdefault(source.product or source.path or source.name, []).append(source)
    return list(dates.values())


def _as_product(layers: Sequence[Source]) -> Product:
    mask = next((one.cloud_mask for one in layers if one.cloud_mask), None)
    return Product(list(map(_as_band, layers)), mask, tuple(layers[0].metadata.get(NOTES_KEY, ())))


def _as_band(source: Source) -> Band:
    assert source.grid is not None
    calibration = replace(source.calibration, channel_names=(source.band_name,))
    path, plane = Path(source.path or source.name), source.image(lazy=True).data
    return Band(source.band_name, path, plane, calibration, source.grid)


def are_one_product(sources: Sequence[Source], guides: Sequence[Source]) -> bool:
    """Whether the layers are distinct bands of a product, or of several resolutions of a scene."""
    bands = [*guides, *sources]
    grids = [one.grid for one in bands if one.grid and len(one.shape) == 2]
    if not 1 < len(grids) == len(bands) == len({one.band_name for one in bands}):
        return False
    if len({one.product for one in bands}) == 1 and bands[0].product:
        return True
    return bool(guides) and all(same_ground(grids[0], grid) for grid in grids)


@dataclass(frozen=True, eq=False)
class Task:
    sources: Sequence[Source]  # the layers to sharpen
    guides: Sequence[Source]
    choices: Choices
    is_product: bool = False
    dates: Sequence[Sequence[Source]] = ()  # each one's layers, if they are fused; ours are first

    @property
    def has_bands(self) -> bool:
        """Whether its layers are a product's bands, of which the job picks those to solve."""
        first = self.sources[0]
        return self.is_product or bool(self.dates and first.product and first.grid)

    @property
    def path(self) -> str | None:
        return self.sources[0].product if self.has_bands else self.sources[0].path

    @property
    def name(self) -> str:
        return source_name(Path(self.path)) if self.path else self.sources[0].name

    @cached_property
    def glance(self) -> Job | ProductJob:
        """The job as far as it is known without reading a pixel. It may raise ValueError."""
        return self._plan(glance=True)

    def _plan(self, glance: bool) -> Job | ProductJob:
        if self.dates:
            return plan_dates(dict(map(self._date, self.dates)), self.choices, self.name, glance)
        if self.is_product:
            return plan(_as_product([*self.guides, *self.sources]), self.choices, self.name, glance)
        return plan(joined(self.sources), self.choices, self.name, glance)

    def _date(self, layers: Sequence[Source]) -> tuple[Path, Image]:
        first = layers[0]
        if first.product and first.grid:
            return Path(first.product), as_date(_as_product(layers), self.choices)
        return Path(first.path or first.name), joined(layers)

    @property
    def may_need_a_file(self) -> bool:
        """Whether it is a volume that is too slow to solve as it is viewed. No PSF is built."""
        job = self.glance
        if isinstance(job, ProductJob) or job.areas or not goes_by_columns(job.settings):
            return False
        return job.seconds > _LONGEST_LOOK * job.layout.image_count

    @cached_property
    def requests(self) -> list[LayerRequest]:
        """Each layer's share of the `glance`."""
        jobs = jobs_of(self.glance)
        return [
            LayerRequest.of(jobs[part] if at is None else jobs[part].channel(at), one, self.guides)
            for one, part, at, _ in self._shares(self.glance)
        ]

    def _shares(self, job: Job | ProductJob) -> list[tuple[Source, int, int | None, int]]:
        """Returns each sharpened layer, its part of the run, and its channel in that and in all."""
        places: dict[str, tuple[int, int, int]]
        if isinstance(job, ProductJob):
            places = {
                band.name: (part, at, job.wanted.index(band))
                for part, step in enumerate(job.steps)
                for at, band in enumerate(step.bands)
            }
        elif self.has_bands:
            places = {name: (0, at, at) for at, name in enumerate(job.calibration().channel_names)}
        else:
            is_split = len(self.sources) > 1
            return [(one, 0, at if is_split else None, at) for at, one in enumerate(self.sources)]
        return [(one, *places[one.band_name]) for one in self.sources if one.band_name in places]

    def run(self, progress: Progress, file: Path | None = None) -> list[Outcome]:
        """Plans and executes the job, and returns an outcome for each layer that it sharpens.

        Given a `file`, the result is written there, and its layers read from it.
        """
        progress(0, "Reading")
        job = self._plan(glance=False)
        lazy = stays_lazy(job)
        is_held = isinstance(job, Job) and not lazy and job.needs_tiles()
        solved = 0.03 if file else 0.2 if is_held else 0.7 if lazy else 0.95
        run = execute(job, progress.part(0, solved), lazy=lazy)
        if file is not None:
            run = _written(run, file, progress.part(solved, 0.95))
        elif is_held:
            run = replace(run, parts=(run.parts[0].held(progress.part(solved, 0.95)),))
        shared, outcomes = SharedRun(run), []
        for source, part, at, channel in self._shares(job):
            own = run.parts[part] if at is None else run.channel(part, at)
            request = LayerRequest.of(own.job, source, self.guides)
            own = replace(own, job=replace(request, fused_with=[*chain(*self.dates)]))
            outcome, share = (
                outcome_of(own, progress.part(0.95, 1)),
                Share(shared, part, at, channel),
            )
            outcomes.append(replace(outcome, share=share, file=file).prepared())
        return outcomes


def _written(run: Run, path: Path, progress: Progress) -> Run:
    """Writes the result to `path`, and returns the run with pixels read lazily from that file."""
    calibration = run.calibration
    write_image(path, run.image(), calibration, run.record(), overwrite=True, progress=progress)
    stored = read_image(path, lazy=True)
    data, letters = stored.data, stored.calibration.axes.replace("S", "C")
    wanted = calibration.axes.replace("S", "C")
    for letter in wanted:  # a format leaves out axes of length one, and has its own order
        if letter not in letters:
            data, letters = data[None], letter + letters
    data = data.transpose([letters.index(letter) for letter in wanted])
    return replace(run, parts=(replace(run.parts[0], image=data, is_stored=True),))
