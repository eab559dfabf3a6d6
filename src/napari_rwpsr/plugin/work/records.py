"""The records of layers that are channels of one result: each has its part, and the whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_rwpsr.core import PER_CHANNEL, methods_paragraph
from napari_rwpsr.io.metadata.image import Record
from napari_rwpsr.io.stored.record import ASKED_KEY, RECORD_KEY
from napari_rwpsr.job.execute import ProductRun, Run
from napari_rwpsr.job.fingerprint import FINGERPRINT_KEY, digest
from napari_rwpsr.job.solved import Solved, warnings_of
from napari_rwpsr.plugin.inputs.calibrated import WHOLE_KEY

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

    def metadata(self, solved: Solved) -> dict[str, Any]:
        """Returns the layer's records, given its own result."""
        record = self.shared.record
        if self.index is None:
            return {RECORD_KEY: record}
        found = channel_metadata(record, self.channel)
        if isinstance(self.shared.run, ProductRun):  # a band has a factor and guides of its own
            found[RECORD_KEY] = solved.record()
        return found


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
    if record is None or any(
        WHOLE_KEY not in one or whole_record(one) != record for one in metadata
    ):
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
    concerning = (text for at in listed for text in warnings_of(record["warnings"], at))
    cut["warnings"] = list(dict.fromkeys(concerning))
    cut |= {key: [record[key][at] for at in listed] for key in ("ran", "bands") if key in record}
    if "ran" in record:
        cut["methods"] = methods_paragraph(cut["ran"], record["product_version"])
        decided = [record["decisions"]["channels"][at] for at in listed]
        cut["decisions"] = record["decisions"] | {"channels": decided}
    if made_from := record.get(FINGERPRINT_KEY):  # a part must not pass for the whole job's result
        cut[FINGERPRINT_KEY] = made_from | {"job": digest([made_from["job"], listed])}
    return cut
