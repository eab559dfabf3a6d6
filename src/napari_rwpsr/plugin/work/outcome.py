"""One layer's result, ready to be shown, with its part of the run's record and the whole.

Everything here runs off the GUI thread.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.analysis.diagnosis import Diagnosis, diagnose
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.evidence.account import methods_paragraph
from napari_rwpsr.core.guides.fits import stands_alone
from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.run.settings import PER_CHANNEL
from napari_rwpsr.core.support.pixels import enlarge_blocks, working_dtype
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.support.windows import Window, from_even_row
from napari_rwpsr.io.metadata.calibration import Record
from napari_rwpsr.io.stored.record import ASKED_KEY, CHANNEL_WARNINGS_KEY, RECORD_KEY
from napari_rwpsr.io.stored.values import digest
from napari_rwpsr.job.execute import ProductRun, Run, Solved, result_of
from napari_rwpsr.job.fingerprint import FINGERPRINT_KEY
from napari_rwpsr.plugin.work import display
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import WHOLE_KEY

_DIAGNOSED_PIXELS = 2**19  # of output, solved again for a diagnosis; more are surer, and slower
_FIGURES = ("mu", "noise_std", "whiteness", "explained")


class SharedRun:
    """The run behind one or more layers, whose record follows each layer's μ."""

    def __init__(self, run: Run) -> None:
        self.run, self.record = run.without_pixels(), run.record()


@dataclass(frozen=True)
class Share:
    """A layer's place in its run."""

    shared: SharedRun
    part: int
    index: int | None  # its channel in that part, or None if it is all of it
    channel: int  # in the whole result

    def retune(self, solved: Solved) -> None:
        self.shared.run = self.shared.run.retuned(self.part, self.index, solved)
        self.shared.record = self.shared.run.record()


def channel_metadata(record: Record, channel: int) -> dict[str, Any]:
    """Returns the metadata for the layer that shows one channel of a result."""
    whole = {"record": record, "channel": channel}
    return {RECORD_KEY: of_channels(record, channel), WHOLE_KEY: whole}


def whole_record(metadata: Mapping[str, Any]) -> Record | None:
    """Returns the record of all the channels of the layer's result."""
    return metadata[WHOLE_KEY]["record"] if WHOLE_KEY in metadata else metadata.get(RECORD_KEY)


def record_of_layers(metadata: Sequence[Mapping[str, Any]]) -> Record | None:
    """Returns the record of these layers as channels, or None unless they are of one result."""
    if len(metadata) == 1:
        return metadata[0].get(RECORD_KEY)
    record = whole_record(metadata[0])
    wholes = (one.get(WHOLE_KEY, {}).get("record") for one in metadata)
    if record is None or any(whole != record for whole in wholes):
        return None
    return of_channels(record, [one[WHOLE_KEY]["channel"] for one in metadata])


def of_channels(record: Record, kept: int | list[int]) -> Record:
    """Returns the record of some channels, or of one without its axis.

    A record that describes no channels is returned whole.
    """
    try:
        return _cut(record, kept)
    except (KeyError, IndexError, TypeError, ValueError):
        return record


def _cut(record: Record, kept: int | list[int]) -> Record:
    applied, listed = record["applied"], kept if isinstance(kept, list) else [kept]
    ndim = len(applied["axes"]) + np.ndim(record["mu"])
    channels, axes = applied["channel_axis"] % ndim, [axis % ndim for axis in applied["axes"]]
    position = [axis for axis in range(ndim) if axis not in axes].index(channels)
    if kept == list(range(np.shape(record["mu"])[position])):
        return record

    def own(values: Mapping[str, Any]) -> dict[str, Any]:
        each = {name: one for name in PER_CHANNEL if isinstance(one := values.get(name), list)}
        picked = {name: [one[at] for at in listed] for name, one in each.items()}
        return {**values, **{name: one if one[1:] else one[0] for name, one in picked.items()}}

    cut: Record = record | {
        key: own(record[key]) for key in ("recipe", ASKED_KEY, "applied") if key in record
    }
    if isinstance(kept, int):
        time = applied.get("time_axis")
        cut["applied"] |= {
            "axes": [axis - (axis > channels) for axis in axes],
            "channel_axis": None,
            "time_axis": time and time % ndim - (time % ndim > channels),
        }
    for name in filter(record.__contains__, _FIGURES):
        cut[name] = np.array(np.take(np.array(record[name], object), kept, position)).tolist()
    if each := cut.pop(CHANNEL_WARNINGS_KEY, None):
        cut["warnings"] = list(dict.fromkeys(text for at in listed for text in each[at]))
    cut |= {key: [record[key][at] for at in listed] for key in ("ran", "bands") if key in record}
    if "ran" in record:
        cut["methods"] = methods_paragraph(cut["ran"], record["product_version"])
        decided = [record["decisions"]["channels"][at] for at in listed]
        cut["decisions"] = record["decisions"] | {"channels": decided}
    if made_from := record.get(FINGERPRINT_KEY):  # a part must not pass for the whole job's result
        cut[FINGERPRINT_KEY] = made_from | {"job": digest([made_from["job"], listed])}
    return cut


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Solved):
    job: LayerRequest
    overview: tuple[Any, ...]  # a lazy image's coarser pyramid levels; empty for one in memory
    value_range: display.Limits
    contrast_limits: display.Limits
    share: Share | None = None  # None for a preview, or any other part that is solved again
    had_margin: bool = False  # whether the image was cropped from a larger solve
    file: Path | None = None  # the file that `image` is read from, if too large for the memory

    @cached_property
    def shown(self) -> Any:
        """The layer's pixels: `image`, on the job's final grid."""
        return self.landed()

    @property
    def is_unsolved(self) -> bool:
        """Whether it is solved as it is viewed, so that its `overview` holds the source."""
        return bool(self.overview) and not self.is_stored

    @property
    def failures(self) -> list[str]:
        """The warnings on the fit, as opposed to those on the input."""
        return [text for text in self.warnings if text not in self.job.cautions]

    @property
    def product_run(self) -> ProductRun | None:
        run = self.share and self.share.shared.run
        return run if isinstance(run, ProductRun) else None

    def metadata(self) -> dict[str, Any]:
        """Returns the layer's records."""
        if (share := self.share) is None or share.index is None:
            return {RECORD_KEY: share.shared.record if share else self.record()}
        own = {RECORD_KEY: self.record()} if self.product_run else {}  # a band has its own factor
        return channel_metadata(share.shared.record, share.channel) | own

    def of_part(self, part: Window, progress: Progress) -> "Outcome":
        """Solves a part again with the same fits, so that it has a residual in memory."""
        return compute(self.job.narrowed(part), progress, self.fits[self.job.stack_part(part)])

    def diagnosis(self, index: Index, progress: Progress) -> Diagnosis:
        """Diagnoses the residual of one image. If none is in memory, a part is solved again."""
        run = self.rerun()
        if self.residual is None:
            window = from_even_row(run.busiest_window(index, _DIAGNOSED_PIXELS))
            run, index = run.around(index, window)
            residual = run.solve_one(index, progress)[1]
        else:
            residual = self.residual.transpose(run.order)[index]
        image, channel = run.layout.read(run.image, index), run.layout.channel(index)
        return diagnose(image, residual, run.fits[index], run.settings, channel)

    def cut_to(self, part: Window) -> "Outcome":
        """Crops an in-memory outcome to `part`, in input pixels, along the spatial axes only."""
        request = self.job.narrowed(part)
        if request is self.job:
            return self
        zoom = np.floor_divide(self.image.shape, self.job.layout.shape)
        fine = tuple(slice(p.start * z, p.stop * z) for p, z in zip(part, zoom, strict=True))
        residual, flaws = (one if one is None else one[part] for one in (self.residual, self.flaws))
        cut = {"image": self.image[fine], "residual": residual, "flaws": flaws}
        return replace(self, job=request, had_margin=True, **cut)

    def again(self, fits: np.ndarray, progress: Progress) -> "Outcome":
        """Returns the whole outcome under other fits. A lazy one stays so, as napari demands."""
        lazy, overview = bool(self.overview), self.overview
        tiled = lazy or self.job.needs_tiles()
        result = result_of(self.job, progress.part(0, 0.2 if tiled else 1), fits, tiled)
        solved = Solved.of(self.job, result, self.first_fits)
        solved = solved if lazy else solved.held(progress.part(0.2 if tiled else 1, 1))
        if self.is_stored:  # those levels show the last μ
            overview = display.coarser_levels(self.job, progress.part(1, 1))
        kept: Any = {"notes": self.notes, "verdicts": self.verdicts, "overview": overview}
        if all(map(stands_alone, fits.flat)):  # or else they were chosen anew, together
            kept["fits"] = fits
        return replace(self, **vars(solved) | kept).prepared()

    def prepared(self) -> "Outcome":
        """Makes the layer's pixels now, so that the GUI thread need not."""
        self.shown  # noqa: B018
        return self


def compute(
    request: LayerRequest,
    progress: Progress,
    fits: np.ndarray | None = None,
    first_fits: np.ndarray | None = None,
) -> Outcome:
    """Solves a small request in one piece. Given `fits`, it applies them instead of choosing μ."""
    result = result_of(request, progress, fits, tiled=False)
    return outcome_of(Solved.of(request, result, first_fits), SILENT).prepared()


def outcome_of(solved: Solved, progress: Progress) -> Outcome:
    """Adds what a layer needs to the result of a LayerRequest."""
    request, lazy = solved.job, is_lazy(solved.image)
    assert isinstance(request, LayerRequest)
    axes, stored = request.settings.axes, solved.landed() if solved.is_stored else None
    overview = display.coarser_levels(request, progress, stored) if lazy else ()
    after = display.sample_values(overview[-1] if lazy else solved.image, axes)
    is_source = lazy and stored is None
    pixels, nodata = request.unread_pixels(), request.settings.nodata
    before = after if is_source else display.sample_values(pixels, axes, nodata)
    limits = request.source.style["contrast_limits"]
    if not request.source.rgb:  # colours keep their brightness
        is_flat = request.covers_source and display.hides(limits, after)  # gaps stretched them
        limits = display.stretch_of(after) if is_flat else display.matched(limits, before, after)
    value_range = display.span(after)
    return Outcome(
        **vars(solved), overview=overview, value_range=value_range, contrast_limits=limits
    )


def cubic(request: LayerRequest, progress: Progress) -> np.ndarray:
    """Returns the cubic enlargement of each image, on the grid that the result is shown on."""
    layout, settings = request.layout, request.settings
    pixels = request.pixels(progress.part(0, 0.1)).transpose(layout.order)
    enlarged = np.empty(layout.output_shape, working_dtype(pixels.dtype))
    for number, index in enumerate(np.ndindex(layout.stack_shape)):
        progress.part(0.1, 1)(number / layout.image_count, "Enlarging")
        image = layout.read(pixels, index)
        enlarged.transpose(layout.order)[index] = (
            enlarge_blocks(image, settings.factors)
            if layout.is_alpha(index)
            else enlarge_cubic(image, settings.factors, settings.sampling, settings.nodata)
        )
    return request.landed(enlarged)
