"""Writes uncompressed OME-TIFF, following the OME-TIFF specification with the 2016-06 schema.

tifffile first lays out an empty file. Blocks are then written at their offsets, in any order.

Our metadata are added to tifffile's OME-XML with ElementTree, which is several times quicker than
ome-types. That library is used where an input's own XML must be checked and edited.
"""

import itertools
import math
import re
import threading
import uuid
import warnings
from contextlib import suppress
from datetime import datetime
from operator import attrgetter
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile

from napari_rwpsr._version import __version__
from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.tiff import NODATA_TAG
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.lazy import Pixels

if TYPE_CHECKING:
    from ome_types import model


_TILE = 256
_UNTILED_PIXELS = 2**24  # plain ImageJ opens no tiled TIFF, so ordinary planes stay whole
_CLASSIC_TIFF_BYTES = 2**32 - 2**26  # beyond this, BigTIFF; the margin is for the metadata
_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "TIRF": "TIRF",
    "STED": "STED",
    "structured illumination": "StructuredIllumination",
    "localisation": "SingleMoleculeImaging",
}
_IMMERSIONS = {"air": "Air", "water": "Water", "glycerol": "Glycerol", "oil": "Oil"}
# 2015's schema differs from 2016's in little but its several namespaces.
_ANY_YEAR = re.compile(
    r"http://www\.openmicroscopy\.org/Schemas/(OME|SA|SPW|ROI|BinaryFile)/[\d-]+"
)
_POSITIONS = ("position_x", "position_y", "position_z")
# Channel fields that the input states more precisely than `Channel` can, so its values are kept.
_FINER_IN_THE_SOURCE = {"acquisition_mode", "illumination_type"}


def check(lengths: dict[str, int], calibration: Calibration) -> None:
    """Raises ValueError unless OME can hold the axes: TCZYX, samples and up to three others."""
    axes = _stored_axes(calibration)
    try:
        _layout(lengths, axes, np.dtype("float32"))
    except (tifffile.OmeXmlError, ValueError) as error:
        raise ValueError(f"OME-TIFF cannot hold the axes {axes}. Name them from TCZYX.") from error


def _stored_axes(calibration: Calibration) -> str:
    """Returns the order in which the axes are stored.

    OME's modulo annotation folds a further axis into the T, Z or C just before it, or else into a
    T or Z that the image lacks. The axes are reordered only where that would fail.
    """
    stack = "".join(letter for letter in calibration.axes if letter not in "YXS")
    hosts = [letter for letter in stack if letter in "TZC"]
    others = [letter for letter in stack if letter not in "TZC"]
    adrift = [c for at, c in enumerate(stack) if c in others and stack[at - 1 : at] not in hosts]
    free = len({"T", "Z"} - {*hosts})
    if len(adrift) > free:
        guests = dict(zip(sorted(hosts, key="TZC".find), others[free:], strict=False))
        stack = "".join(letter for letter in others if letter not in guests.values())
        stack += "".join(host + guests.get(host, "") for host in hosts)
    return stack + ("YXS" if "S" in calibration.axes else "YX")


def write(path: Path, output: Output) -> EncodingCounts:
    calibration, dtype = output.calibration, output.encoding.dtype
    axes = _stored_axes(calibration)
    stack = axes.partition("Y")[0]
    data = output.arranged(axes)
    plane, samples = data.shape[len(stack) :][:2], math.prod(data.shape[len(stack) + 2 :])
    tiled = math.prod(plane) > _UNTILED_PIXELS or _has_3d_chunks(data, len(stack))
    segment = (_TILE, _TILE) if tiled else plane
    planes = math.prod(data.shape[: len(stack)])
    padded = math.prod(math.ceil(n / s) * s for n, s in zip(plane, segment, strict=True))
    tifffile.imwrite(
        path,
        shape=data.shape if samples > 1 else data.shape[: len(stack) + 2],
        dtype=dtype,
        bigtiff=planes * (padded * samples * dtype.itemsize + 1024) > _CLASSIC_TIFF_BYTES,
        ome=False,
        tile=segment if tiled else None,
        rowsperstrip=None if tiled else plane[0],
        metadata=None,
        description=_xml(output, axes if samples > 1 else stack + "YX"),
        **_tags(output, samples),
    )
    with tifffile.TiffFile(path) as tif:
        grid = (*data.shape[: len(stack)], -1, math.ceil(plane[1] / segment[1]))
        offsets = np.reshape([page.dataoffsets for page in tif.pages], grid)
    with path.open("r+b") as file:
        multiples = {"Y": segment[0], "X": segment[1], "S": samples}
        return output.stream(axes, _Segments(file, offsets, segment), multiples)


def _has_3d_chunks(data: Pixels, depth: int) -> bool:
    """Returns whether chunks hold parts of several planes, which take much memory to join."""
    if isinstance(data, np.ndarray):
        return False
    in_pieces = data.chunksize[depth:][:2] != data.shape[depth:][:2]
    return in_pieces and math.prod(data.chunksize[:depth]) > 1


class _Segments:
    """Writes blocks into the strips or tiles that begin at `offsets[plane..., row, column]`."""

    def __init__(self, file: IO[bytes], offsets: np.ndarray, segment: tuple[int, ...]) -> None:
        self.file, self.offsets, self.segment = file, offsets, segment
        self.lock = threading.Lock()

    def __call__(self, window: Window, block: np.ndarray) -> None:
        depth, (height, width) = self.offsets.ndim - 2, self.segment
        rows, columns = block.shape[depth : depth + 2]
        tops, lefts = range(0, rows, height), range(0, columns, width)
        for local, y, x in itertools.product(np.ndindex(block.shape[:depth]), tops, lefts):
            part = block[local][y : y + height, x : x + width]
            if part.shape[:2] != (height, width):
                extra = [(0, height - part.shape[0]), (0, width - part.shape[1]), (0, 0)]
                part = np.pad(part, extra[: part.ndim])
            *at, row, column = (w.start + i for w, i in zip(window, (*local, y, x), strict=False))
            with self.lock:
                self.file.seek(self.offsets[(*at, row // height, column // width)])
                self.file.write(np.ascontiguousarray(part).data)


def _tags(output: Output, samples: int) -> dict[str, Any]:
    calibration = output.calibration
    rgb = calibration.rgb and samples == 3 + calibration.alpha
    tags: dict[str, Any] = {"photometric": "rgb" if rgb else "minisblack"}
    if samples > 1:
        extra = ["unspecified"] * (samples - (3 if rgb else 1) - calibration.alpha)
        tags["extrasamples"] = extra + ["unassalpha"] * calibration.alpha
        tags["planarconfig"] = "contig"
    if calibration.nodata is not None:
        tags["extratags"] = [(NODATA_TAG, "s", 0, f"{calibration.nodata:.17g}", True)]
    if known := calibration.pixel_size([calibration.axes.index(letter) for letter in "XY"]):
        per_cm = [1e4 / (size * micrometres_per(known[1])) for size in known[0]]
        if all(1e-6 < value < 2**32 for value in per_cm):  # the tag is a ratio of 32-bit integers
            tags |= {"resolution": per_cm, "resolutionunit": "centimeter"}
    return tags


def _layout(lengths: dict[str, int], axes: str, dtype: np.dtype, **metadata: object) -> str:
    """Returns bare OME-XML for pixels stored in the order `axes`, with `lengths` by letter."""
    pages = math.prod(lengths[letter] for letter in axes.partition("Y")[0])
    stored = (pages, 1, 1, lengths["Y"], lengths["X"], lengths.get("S", 1))
    # tifffile's own identifier is a uuid1, which gives away the address of the network card.
    xml = tifffile.OmeXml(UUID=uuid.uuid4().urn, Creator=f"napari-rwpsr {__version__}")
    xml.addimage(dtype, [lengths[letter] for letter in axes], stored, axes=axes, **metadata)
    return xml.tostring()


def _xml(output: Output, axes: str) -> bytes:
    """Returns the OME-XML of an output whose pixels are stored in the order `axes`."""
    calibration, acquisition = output.calibration, output.calibration.acquisition
    notes: dict[str, object] = {"MapAnnotation": record.as_text(output.entries)}
    with suppress(ValueError):
        notes["AcquisitionDate"] = datetime.fromisoformat(acquisition.date or "").isoformat()
    xml = _layout(output.lengths, axes, output.encoding.dtype, **notes)
    root = ElementTree.fromstring(xml.replace(f' xmlns="{_NAMESPACE}"', "", 1))
    root.set("xmlns", _NAMESPACE)
    image = root.findall("Image")[0]
    pixels = image.findall("Pixels")[0]
    for letter in (letter for letter in "TZYX" if letter in axes):
        step, unit, _ = calibration.along(letter)
        name = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        _measure(pixels, name, abs(step), unit)
    channels = pixels.findall("Channel")
    if "S" not in axes and len(channels) == calibration.channel_count(output.data.shape):
        names = dict(enumerate(calibration.channel_names))
        for index, channel in enumerate(channels):
            _describe_channel(channel, names.get(index), acquisition.of_channel(index))
    _add_planes(pixels, calibration, {c: output.lengths[c] for c in axes.partition("Y")[0]})
    _add_instrument(root, image, pixels, acquisition)
    xml = ElementTree.tostring(root, encoding="unicode")
    if acquisition.ome_xml is not None:
        try:
            xml = _merged(xml, acquisition.ome_xml, acquisition.ome_channels)
        except Exception:  # pydantic's, xsdata's or the parser's
            output.notify(
                "The input's OME-XML does not follow the schema, so only its calibration, "
                "objective, channels and times were kept."
            )
    return f'<?xml version="1.0" encoding="UTF-8"?>{xml.strip()}'.encode()


def _set(element: Element, **attributes: object) -> None:
    known = {name: value for name, value in attributes.items() if value is not None}
    element.attrib.update({name: _printable(str(value)) for name, value in known.items()})


def _printable(text: str) -> str:
    return "".join(c for c in text if c.isprintable() or c == "\n")  # XML allows no others


def _measure(element: Element, name: str, value: float | None, unit: str | None) -> None:
    """Sets an attribute and its unit, if both are known."""
    if value is not None and (standard := words.standard_unit(unit)):
        ratio, symbol, _ = standard
        element.attrib |= {name: str(float(value * ratio)), f"{name}Unit": symbol}


def _describe_channel(element: Element, name: str | None, channel: Channel) -> None:
    rgba = bytes.fromhex(f"{channel.colour[1:]}ff") if channel.colour else None
    _set(
        element,
        Name=name and name.replace("\n", ""),
        Color=rgba and int.from_bytes(rgba, signed=True),
        AcquisitionMode=_MODES.get(channel.modality or ""),
        IlluminationType="Transmitted" if channel.as_stated().transmitted else None,
    )
    _measure(element, "EmissionWavelength", channel.emission_nm, "nm")
    _measure(element, "ExcitationWavelength", channel.excitation_nm, "nm")
    _measure(element, "PinholeSize", channel.pinhole_um, "µm")


def _add_planes(pixels: Element, calibration: Calibration, stack: dict[str, int]) -> None:
    """Adds a Plane element with the position, time and exposure of each page that has any.

    `stack` holds the length of each axis that runs across pages, in their stored order.
    """
    acquisition, order = calibration.acquisition, pixels.attrib["DimensionOrder"][:1:-1]
    sizes = {letter: int(pixels.attrib[f"Size{letter}"]) for letter in order}
    sizes["C"] //= int(pixels.findall("Channel")[0].get("SamplesPerPixel", 1))
    pages = zip(np.ndindex(*stack.values()), np.ndindex(*sizes.values()), strict=True)
    times, places = dict(enumerate(acquisition.times_s)), dict(enumerate(acquisition.places_um))
    for own, theirs in pages:
        at, plane = dict(zip(stack, own, strict=True)), Element("Plane")
        for row, letter in enumerate("YX"):
            _, unit, origin = calibration.along(letter)
            if unit and at.get("R") in places and words.standard_unit(unit):
                origin += (places[at["R"]][row] - places[0][row]) / micrometres_per(unit)
            _measure(plane, f"Position{letter}", origin, unit)
        if "Z" not in at:
            _measure(plane, "PositionZ", acquisition.focus_um, "µm")
        elif at["Z"] == 0:  # few files say which way the stage went from there
            _, unit, origin = calibration.along("Z")
            _measure(plane, "PositionZ", origin, unit)
        if at.get("Z", 0) == 0:
            _measure(plane, "DeltaT", times.get(at.get("T", 0)), "s")
        if "S" not in calibration.axes:
            _measure(plane, "ExposureTime", acquisition.of_channel(at.get("C", 0)).exposure_s, "s")
        if plane.attrib:
            _set(plane, **{f"The{c}": index for c, index in zip(order, theirs, strict=True)})
            pixels.append(plane)


def _add_instrument(
    root: Element, image: Element, pixels: Element, acquisition: Acquisition
) -> None:
    """Adds the notes and the objective, before the Pixels element as the schema requires."""

    def add(tag: str, **attributes: object) -> Element:
        element = Element(tag)
        _set(element, **attributes)
        image.insert(list(image).index(pixels), element)
        return element

    if acquisition.notes:
        add("Description").text = _printable(acquisition.notes)
    if not (acquisition.na or acquisition.objective or acquisition.immersion_index):
        return
    instrument = Element("Instrument", ID="Instrument:0")
    root.insert(0, instrument)
    _set(
        SubElement(instrument, "Objective", ID="Objective:0"),
        Model=acquisition.objective,
        LensNA=acquisition.na,
        NominalMagnification=acquisition.magnification,
        Immersion=_IMMERSIONS.get(acquisition.immersion or ""),
    )
    add("InstrumentRef", ID="Instrument:0")
    add("ObjectiveSettings", ID="Objective:0", RefractiveIndex=acquisition.immersion_index)


def _merged(ours: str, source: str, channels: tuple[int, ...]) -> str:
    """Returns the input's XML, `source`, updated from the output's XML, `ours`.

    `channels` holds the index in the source of each of the output's channels. The instrument,
    channels, planes' times and positions, annotations and well are kept. Regions of interest and
    checksums are dropped, since they refer to the input's pixels.
    """
    from ome_types import from_xml

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about identifiers, which it mends
        document = from_xml(_ANY_YEAR.sub(_NAMESPACE, source).encode(), validate=False)
        _edit(document, from_xml(ours.encode(), validate=False), channels)
        return document.to_xml()


def _edit(document: "model.OME", ours: "model.OME", channels: tuple[int, ...]) -> None:
    image, new = document.images[0], ours.images[0]
    old, pixels = image.pixels, new.pixels
    if len(channels) == len(pixels.channels):
        pairs = zip(channels, pixels.channels, strict=True)
        pixels.channels = [_channel(old.channels[index], own) for index, own in pairs]
        folded = any(map(_is_about_layout, ours.structured_annotations or ()))
        if old.planes and old.size_t == pixels.size_t and not folded:
            pixels.planes = _planes(old, pixels, channels)
    image.pixels = pixels
    image.acquisition_date = image.acquisition_date or new.acquisition_date
    document.uuid, document.creator = ours.uuid, ours.creator
    document.rois, image.roi_refs = [], []
    _replace_annotations(document, ours)
    for plate in document.plates:
        plate.plate_acquisitions = []


def _channel(old: "model.Channel", ours: "model.Channel") -> "model.Channel":
    stated = {name for name in ours.model_fields_set if getattr(ours, name) is not None}
    kept = {name for name in _FINER_IN_THE_SOURCE if getattr(old, name)} | {"light_path"}
    return old.model_copy(update={name: getattr(ours, name) for name in stated - kept})


def _planes(
    old: "model.Pixels", new: "model.Pixels", channels: tuple[int, ...]
) -> list["model.Plane"]:
    """Returns the output's planes, with the source's times and its positions on the new grid."""
    index_of = attrgetter("the_t", "the_z", "the_c")
    planes = {index_of(plane): plane for plane in new.planes}
    first, our_first = min(old.planes, key=index_of), planes.get((0, 0, 0))
    moved = {name: (_place_um(first, name), _place_um(our_first, name)) for name in _POSITIONS}
    for source, (c, original) in itertools.product(old.planes, enumerate(channels)):
        if source.the_c != original or (source.the_z and old.size_z != new.size_z):
            continue
        plane = source.model_copy(update={"the_c": c, "hash_sha1": None})
        own, planes[index_of(plane)] = planes.get(index_of(plane)), plane
        for name, (was, now) in moved.items():
            value, unit = getattr(plane, name), f"{name}_unit"
            size_um = words.converted(1, getattr(plane, unit).value, "um")
            if value is None and own is not None and getattr(own, name) is not None:
                setattr(plane, name, getattr(own, name))
                setattr(plane, unit, getattr(own, unit))
            elif value is not None and size_um and was is not None and now is not None:
                setattr(plane, name, value + (now - was) / size_um)
    return sorted(planes.values(), key=index_of)


def _place_um(plane: "model.Plane | None", name: str) -> float | None:
    if plane is None:
        return None
    return words.converted(getattr(plane, name), getattr(plane, f"{name}_unit").value, "um")


def _is_about_layout(annotation: "model.Annotation") -> bool:
    return re.search("dimension/modulo|PyramidResolution", annotation.namespace or "") is not None


def _replace_annotations(document: "model.OME", ours: "model.OME") -> None:
    """Replaces the annotations on the input's layout, and any earlier run's record, with ours."""
    from ome_types import model

    def is_stale(annotation: "model.Annotation") -> bool:
        pairs = annotation.value.ms if isinstance(annotation, model.MapAnnotation) else ()
        recorded = any((pair.k or "").startswith(record.RECORD_KEY) for pair in pairs)
        return recorded or _is_about_layout(annotation)

    image, annotations = document.images[0], list(document.structured_annotations or ())
    kept = [annotation for annotation in annotations if not is_stale(annotation)]
    image.annotation_refs = [r for r in image.annotation_refs if r.id in {one.id for one in kept}]
    document.structured_annotations = model.StructuredAnnotations()
    document.structured_annotations.extend(kept)
    for number, annotation in enumerate(ours.structured_annotations or ()):
        annotation.id = f"Annotation:rwpsr:{number}"
        document.structured_annotations.append(annotation)
        image.annotation_refs.append(model.AnnotationRef(id=annotation.id))
