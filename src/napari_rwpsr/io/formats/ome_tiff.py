"""Writes uncompressed OME-TIFF, following the OME-TIFF specification with the 2016-06 schema.

tifffile first lays out an empty file. Blocks are then written at their offsets, in any order.

An input's own OME-XML is kept, and edited with ElementTree. ome-types then mends it or refuses it,
unless its writer follows the schema: importing that library takes longer than writing most files.
"""

import itertools
import math
import re
import threading
import uuid
import warnings
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_rwpsr._version import __version__
from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.tiff import NODATA_TAG
from napari_rwpsr.io.metadata import ome_xml, words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.lazy import Pixels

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
_FOLLOWS_THE_SCHEMA = ("OME Bio-Formats", "napari-rwpsr")  # as a document's Creator
_ABOUT_LAYOUT = re.compile("dimension/modulo|PyramidResolution")  # as an annotation's Namespace
# Channel fields that the input states more precisely than `Channel` can, so its values are kept.
_FINER_IN_THE_SOURCE = ("AcquisitionMode", "IlluminationType")
_KEPT = "so of that XML only the calibration, objective, channels and times were kept."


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
    lengths, names = output.lengths, dict(enumerate(calibration.channel_names))
    stack = {letter: lengths[letter] for letter in axes.partition("Y")[0]}
    places = (dict(zip(stack, index, strict=True)) for index in np.ndindex(*stack.values()))
    planes = [_plane(calibration, at) for at in places]
    stated: dict[str, object] = {
        "MapAnnotation": record.as_text(output.entries),
        "Description": _printable(acquisition.notes),
        "Plane": planes if any(planes) else [],
    }
    with suppress(ValueError):
        stated["AcquisitionDate"] = datetime.fromisoformat(acquisition.date or "").isoformat()
    for letter in set(axes) & set("TZYX"):
        step, unit, _ = calibration.along(letter)
        name = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        stated |= _measured(name, abs(step), unit)
    if (count := lengths.get("C", 1)) == calibration.channel_count(output.data.shape):
        each = (_channel(names.get(at), acquisition.of_channel(at)) for at in range(count))
        stated["Channel"] = [] if "S" in axes else list(each)
    root = _parsed(_layout(lengths, axes, output.encoding.dtype, **stated))
    _add_objective(root, acquisition)
    xml = ElementTree.tostring(root, encoding="unicode")
    if acquisition.ome_xml is not None:
        try:
            xml = _merged(root, acquisition)
        except ImportError as error:
            output.notify(f"ome-types failed on the input's OME-XML, {_KEPT} Reinstall it: {error}")
        except Exception:  # pydantic's, xsdata's, or ours over an element that is absent
            output.notify(f"The input's OME-XML does not follow the schema, {_KEPT}")
    return f'<?xml version="1.0" encoding="UTF-8"?>{xml.strip()}'.encode()


def _parsed(xml: str) -> Any:
    """Returns the root of OME-XML in today's namespace, which its tags then leave out."""
    root = ElementTree.fromstring(_ANY_YEAR.sub(_NAMESPACE, xml))
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{_NAMESPACE}}}")
    root.set("xmlns", _NAMESPACE)
    return root


def _printable(text: str | None) -> str | None:
    """Returns the text without the characters that XML forbids, or None if none is left."""
    return "".join(c for c in text or "" if c.isprintable() or c == "\n") or None


def _measured(name: str, value: float | None, unit: str | None) -> dict[str, object]:
    """Returns an attribute and its unit, if both are known."""
    if value is None or not (standard := words.standard_unit(unit)):
        return {}
    return {name: float(value * standard[0]), f"{name}Unit": standard[1]}


def _channel(name: str | None, channel: Channel) -> dict[str, object]:
    rgba = bytes.fromhex(f"{channel.colour[1:]}ff") if channel.colour else None
    return {
        "Name": _printable(name and name.replace("\n", "")),
        "Color": rgba and int.from_bytes(rgba, signed=True),
        "AcquisitionMode": _MODES.get(channel.modality or ""),
        "IlluminationType": "Transmitted" if channel.as_stated().transmitted else None,
        **_measured("EmissionWavelength", channel.emission_nm, "nm"),
        **_measured("ExcitationWavelength", channel.excitation_nm, "nm"),
        **_measured("PinholeSize", channel.pinhole_um, "µm"),
    }


def _plane(calibration: Calibration, at: dict[str, int]) -> dict[str, object]:
    """Returns the position, time and exposure of the page with these indices, by axis letter."""
    acquisition, plane = calibration.acquisition, dict[str, object]()
    places, place, time = acquisition.places_um, at.get("R", 0), at.get("T", 0)
    for row, letter in enumerate("YX"):
        _, unit, origin = calibration.along(letter)
        if unit and 0 < place < len(places) and words.standard_unit(unit):
            origin += (places[place][row] - places[0][row]) / micrometres_per(unit)
        plane |= _measured(f"Position{letter}", origin, unit)
    if "Z" not in at:
        plane |= _measured("PositionZ", acquisition.focus_um, "µm")
    elif at["Z"] == 0:  # few files say which way the stage went from there
        _, unit, origin = calibration.along("Z")
        plane |= _measured("PositionZ", origin, unit)
    if at.get("Z", 0) == 0 and time < len(acquisition.times_s):
        plane |= _measured("DeltaT", acquisition.times_s[time], "s")
    if "S" not in calibration.axes:
        plane |= _measured("ExposureTime", acquisition.of_channel(at.get("C", 0)).exposure_s, "s")
    return plane


def _add_objective(root: Any, acquisition: Acquisition) -> None:
    """Adds the instrument, and refers to it before the Pixels element as the schema requires."""
    if not (acquisition.na or acquisition.objective or acquisition.immersion_index):
        return

    def element(tag: str, kind: str, **attributes: object) -> Element:
        known = {name: str(value) for name, value in attributes.items() if value is not None}
        return Element(tag, known, ID=f"{kind}:0")

    lens = element(
        "Objective",
        "Objective",
        Model=_printable(acquisition.objective),
        LensNA=acquisition.na,
        NominalMagnification=acquisition.magnification,
        Immersion=_IMMERSIONS.get(acquisition.immersion or ""),
    )
    root.insert(0, element("Instrument", "Instrument"))
    root[0].append(lens)
    image = root.find("Image")
    at = list(image).index(image.find("Pixels"))
    image[at:at] = (
        element("InstrumentRef", "Instrument"),
        element("ObjectiveSettings", "Objective", RefractiveIndex=acquisition.immersion_index),
    )


def _merged(ours: Any, acquisition: Acquisition) -> str:
    """Returns the input's XML with the pixels and annotations of the output's, `ours`.

    The instrument, channels, planes' times and positions, annotations and well are kept. Regions of
    interest and checksums are dropped, since they refer to the input's pixels.
    """
    source, channels = acquisition.ome_xml or "", acquisition.ome_channels
    root = _parsed(source)
    image, old, pixels = root.find("Image"), root.find("Image/Pixels"), ours.find("Image/Pixels")
    own, planes = pixels.findall("Channel"), pixels.findall("Plane")
    annotations = ours.findall("StructuredAnnotations/*")
    if len(channels) == len(own):
        theirs = old.findall("Channel")
        own = [_merged_channel(theirs[at], one) for at, one in zip(channels, own, strict=True)]
        if old.get("SizeT") == pixels.get("SizeT") and not any(map(_is_about_layout, annotations)):
            planes = _merged_planes(old, pixels, channels)
    root.attrib, old.attrib = ours.attrib, pixels.attrib
    old[:] = *own, *pixels.findall("TiffData"), *planes
    if image.find("AcquisitionDate") is None:
        image[:0] = ours.findall("Image/AcquisitionDate")
    _replace_annotations(root, image, annotations)
    xml = ElementTree.tostring(root, encoding="unicode")
    if _NAMESPACE in source and (acquisition.ome_creator or "").startswith(_FOLLOWS_THE_SCHEMA):
        return xml
    from ome_types import from_xml

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about identifiers, which it mends
        return from_xml(xml.encode(), validate=False).to_xml()


def _merged_channel(old: Element, ours: Element) -> Element:
    finer = {name: old.attrib[name] for name in _FINER_IN_THE_SOURCE if name in old.attrib}
    channel = Element("Channel", old.attrib | ours.attrib | finer)
    channel.extend(old)
    return channel


def _merged_planes(old: Element, new: Element, channels: tuple[int, ...]) -> list[Element]:
    """Returns the output's planes, with the source's times and its positions on the new grid."""
    theirs, planes = ome_xml.planes_in(old), ome_xml.planes_in(new)
    was, now = (ome_xml.position_of(one[min(one)]) if one else {} for one in (theirs, planes))
    for ((t, z, c), source), (at, wanted) in itertools.product(theirs.items(), enumerate(channels)):
        if c != wanted or (z and old.get("SizeZ") != new.get("SizeZ")):
            continue
        own, plane = planes.get((t, z, at), source), Element("Plane", source.attrib, TheC=str(at))
        for letter in "ZYX":
            name, unit = f"Position{letter}", f"Position{letter}Unit"
            size_um = words.converted(1, plane.get(unit), "um")
            if name not in plane.attrib:
                plane.attrib |= {key: own.attrib[key] for key in (name, unit) if key in own.attrib}
            elif size_um and letter in was and letter in now:
                moved = (now[letter] - was[letter]) / size_um
                plane.set(name, str(float(plane.attrib[name]) + moved))
        plane.extend(source.findall("AnnotationRef"))
        planes[t, z, at] = plane
    return [planes[index] for index in sorted(planes)]


def _is_about_layout(annotation: Element) -> bool:
    return _ABOUT_LAYOUT.search(annotation.get("Namespace", "")) is not None


def _replace_annotations(root: Element, image: Element, ours: list[Element]) -> None:
    """Replaces the regions, the annotations on the layout and any earlier record with ours."""

    def is_stale(annotation: Element) -> bool:
        keys = (pair.get("K", "") for pair in annotation.iterfind("Value/M"))
        return _is_about_layout(annotation) or any(k.startswith(record.RECORD_KEY) for k in keys)

    kept = [one for one in root.iterfind("StructuredAnnotations/*") if not is_stale(one)]
    for number, annotation in enumerate(ours):
        annotation.set("ID", f"Annotation:rwpsr:{number}")
    linked = {link.get("ID") for link in image.iterfind("AnnotationRef")}
    links = [one.attrib["ID"] for one in (*kept, *ours) if one in ours or one.get("ID") in linked]
    image[:] = [one for one in image if one.tag not in ("ROIRef", "AnnotationRef")]
    image.extend([Element("AnnotationRef", ID=link) for link in links])
    root[:] = [one for one in root if one.tag not in ("StructuredAnnotations", "ROI")]
    at = list(root).index(image) + 1
    root.insert(at, Element("StructuredAnnotations"))
    root[at].extend((*kept, *ours))
