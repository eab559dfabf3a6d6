"""One layer's share of a job, and where that lies in the viewer's world."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.bands.area import AREA_KEY
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob
from napari_rwpsr.plugin.work.placement import Placement
from napari_rwpsr.plugin.work.source import Source, stamp

COLOURS = ("red", "green", "blue")

# Beyond these, a result is computed as it is looked at. Lower ones would show it sooner, but
# leave more waiting for each new view.
LAZY_ABOVE_BYTES = 2**30  # for a closed-form result
_LONGEST_MOVIE = 120  # seconds, for joined frames


@dataclass(frozen=True, eq=False, kw_only=True)
class LayerRequest(Job):
    """A job whose image has the axes of one layer."""

    source: Source
    guided_by: Sequence[Source] = ()
    fused_with: Sequence[Source] = ()  # the layers of all the dates, if there are several

    @classmethod
    def of(cls, job: Job, source: Source, guided_by: Sequence[Source] = ()) -> "LayerRequest":
        own = {one.name: getattr(job, one.name) for one in fields(Job)}
        return cls(**own, source=source.first_along(job.frames_letter), guided_by=guided_by)

    @property
    def covers_source(self) -> bool:
        """Whether the result is of the whole layer, though its pixels may have been binned."""
        return self.layout.shape == tuple(self.image.data.shape) and not self.entries.get(AREA_KEY)

    def placement(self, fine: bool = True) -> Placement:
        """Returns the placement of the result, or without `fine` that of the input window."""
        return self.source.placement.regridded(*self._on_source(fine))

    def under(self, whole: "LayerRequest", result: Placement) -> "LayerRequest":
        """Returns this request moved along with the result of `whole`, now placed at `result`."""
        first, step = whole._on_source(fine=True)
        return self.moved(result.regridded(-first / step, 1 / step))

    def moved(self, placement: Placement) -> "LayerRequest":
        """Returns the request for a source that now lies at `placement`."""
        overrides = self.overrides
        if stamp(placement) != stamp(self.source.placement):  # its own size counts, not the typed
            overrides = tuple(name for name in overrides if name != "pixel_size")
        return replace(self, source=replace(self.source, placement=placement), overrides=overrides)

    def _on_source(self, fine: bool) -> tuple[np.ndarray, np.ndarray]:
        """Returns the first pixel's centre and the step along each axis, in the layer's pixels."""
        source, axes = self.source, list(self.settings.axes)
        first = np.array([part.start for part in self.window[: source.ndim]], float)
        step = np.ones(source.ndim)
        if fine:
            first[axes] += self.settings.origin_shift
            step[axes] /= self.settings.factors
        is_binned = self.image.calibration.geo != source.calibration.geo
        if source.grid is not None and (is_binned or self.onto or self.areas):
            grid, plane = self.final_grid() if fine else self.grid(), list(source.plane)
            corner, following = grid.locator(source.grid)(np.array([[0.0, 1.0], [0.0, 1.0]])).T
            first[plane], step[plane] = corner, following - corner
        return first, step


def stays_lazy(job: Job | ProductJob) -> bool:
    """Whether to solve only what is viewed. Builds the PSF, so call it off the GUI thread."""
    if isinstance(job, ProductJob):  # each step must be solved to guide the next
        return False
    if job.settings.joins_frames and job.layout.image_count > 1:
        return job.seconds > _LONGEST_MOVIE or not job.fits_in_memory()
    is_vast = job.settings.is_closed_form and job.output_bytes > LAZY_ABOVE_BYTES
    return is_vast or not job.fits_in_memory()


def for_each(work: Callable[..., Any], items: Sequence[Any], progress: Progress) -> list:
    """Maps `work` over the items, sharing the progress. Errors name the item if several run."""
    answers = []
    for number, item in enumerate(items):
        try:
            answers.append(work(item, progress.item(number, len(items))))
        except ValueError as error:
            if len(items) == 1:
                raise
            raise ValueError(f"{item.name}: {error}") from error
    return answers
