"""Builds an output's OME-XML (schema 2016-06), adding our metadata to tifffile's pixel layout."""

import math
import uuid
from datetime import datetime
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile

from napari_rwpsr._version import __version__
from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.unit_names import standard_unit
from napari_rwpsr.io.output.streaming import Output
from napari_rwpsr.io.stored import embedded

NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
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


def layout(lengths: dict[str, int], axes: str, dtype: np.dtype, **metadata: object) -> str:
    """Returns bare OME-XML for pixels stored in the order `axes`, with `lengths` by letter."""
    pages = math.prod(lengths[letter] for letter in axes.partition("Y")[0])
    stored = (pages, 1, 1, lengths["Y"], lengths["X"], lengths.get("S", 1))
    # tifffile's own identifier is a uuid1, which gives away the address of the network card.
    xml = tifffile.OmeXml(UUID=uuid.uuid4().urn, Creator=f"napari-rwpsr {__version__}")
    xml.addimage(dtype, [lengths[letter] for letter in axes], stored, axes=axes, **metadata)
    return xml.tostring()


def describe(output: Output, axes: str) -> str:
    calibration, acquisition = output.calibration, output.calibration.acquisition
    xml = layout(
        output.lengths,
        axes,
        output.encoding.dtype,
        MapAnnotation=embedded.as_text(output.entries),
        AcquisitionDate=_date(acquisition.date),
    )
    root = ElementTree.fromstring(xml.replace(f' xmlns="{NAMESPACE}"', "", 1))
    root.set("xmlns", NAMESPACE)
    image = root.findall("Image")[0]
    pixels = image.findall("Pixels")[0]
    for letter in (letter for letter in "TZYX" if letter in axes):
        step, unit, _ = calibration.along(letter)
        name = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        if standard := standard_unit(unit):
            _measure(pixels, name, abs(step) * standard[0], standard[1])
    channels = pixels.findall("Channel")
    if "S" not in axes and len(channels) == calibration.channel_count(output.data.shape):
        names = dict(enumerate(calibration.channel_names))
        for index, channel in enumerate(channels):
            _describe_channel(channel, names.get(index), acquisition.of_channel(index))
    _add_planes(pixels, calibration, {c: output.lengths[c] for c in axes.partition("Y")[0]})
    _add_instrument(root, image, pixels, acquisition)
    return ElementTree.tostring(root, encoding="unicode")


def _date(text: str | None) -> str | None:
    try:
        return datetime.fromisoformat(text or "").isoformat()
    except ValueError:
        return None


def _set(element: Element, **attributes: object) -> None:
    known = {name: value for name, value in attributes.items() if value is not None}
    element.attrib.update({name: _printable(str(value)) for name, value in known.items()})


def _printable(text: str) -> str:
    return "".join(c for c in text if c.isprintable() or c == "\n")  # XML allows no others


def _measure(element: Element, name: str, value: float | None, unit: str) -> None:
    if value is not None:
        _set(element, **{name: float(value), f"{name}Unit": unit})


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
            if standard := standard_unit(unit):
                ratio, symbol, _ = standard
                if at.get("R") in places:
                    moved_um = places[at["R"]][row] - places[0][row]
                    origin += moved_um / micrometres_per(unit or "")
                _measure(plane, f"Position{letter}", origin * ratio, symbol)
        if "Z" not in at:
            _measure(plane, "PositionZ", acquisition.focus_um, "µm")
        elif at["Z"] == 0:  # few files say which way the stage went from there
            _, unit, origin = calibration.along("Z")
            if standard := standard_unit(unit):
                _measure(plane, "PositionZ", origin * standard[0], standard[1])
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
