"""Reads how an image was acquired from OME-XML, in any version of the schema.

The data model is that of Goldberg et al., Genome Biology 6, R47 (2005).
"""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, colour_of
from napari_rwpsr.io.metadata.words import SECONDS, our_unit

_ABSENT = Element("absent")


def images_in(root: Element) -> list[Element]:
    return root.findall("{*}Image")


def channel_names(image: Element) -> tuple[str, ...]:
    return tuple(channel.get("Name", "") for channel in image.iterfind("{*}Pixels/{*}Channel"))


def acquisition_of(root: Element, image: Element) -> Acquisition:
    settings = next(image.iterfind("{*}ObjectiveSettings"), _ABSENT)
    objective = _objective(root, image, settings)
    planes = image.findall("{*}Pixels/{*}Plane")
    channels = image.findall("{*}Pixels/{*}Channel")
    model = objective.get("Model")
    return Acquisition(
        tuple(_channel(channel, index, planes) for index, channel in enumerate(channels)),
        na=words.positive(objective.get("LensNA")) or words.engraved(model)[1],
        immersion=words.immersion_in(objective.get("Immersion"), settings.get("Medium"), model),
        immersion_index=words.positive(settings.get("RefractiveIndex")),
        magnification=words.positive(objective.get("NominalMagnification")),
        objective=model,
        date=image.findtext("{*}AcquisitionDate"),
        times_s=_times(planes),
        ome_xml=_single_image_xml(root, image),
        ome_channels=tuple(range(len(channels))),
    )


def place_of(image: Element) -> dict[str, float]:
    """Returns the stage's position at the first plane, in µm by axis letter."""
    planes = image.findall("{*}Pixels/{*}Plane") or [_ABSENT]
    plane = min(planes, key=lambda plane: [_index(plane, letter) for letter in "TZC"])
    label = next(image.iterfind("{*}StageLabel"), _ABSENT)
    found = {letter: _micrometres(label, letter, None) for letter in "ZYX"}
    found |= {c: at for c in "ZYX" if (at := _micrometres(plane, f"Position{c}", None)) is not None}
    return {letter: at for letter, at in found.items() if at is not None}


def _micrometres(element: Element, name: str, default_unit: str | None) -> float | None:
    """Returns a length attribute in µm, or None if it is absent or its unit is no length."""
    value, unit = words.number(element.get(name)), element.get(f"{name}Unit", default_unit)
    try:
        return None if value is None else value * micrometres_per(our_unit(unit) or "")
    except ValueError:  # such as "reference frame"
        return None


def _seconds(element: Element, name: str) -> float | None:
    value, unit = words.number(element.get(name)), our_unit(element.get(f"{name}Unit", "s"))
    return None if value is None or unit not in SECONDS else value * SECONDS[unit]


def _index(plane: Element, letter: str) -> int:
    return int(words.number(plane.get(f"The{letter}")) or 0)


def _objective(root: Element, image: Element, settings: Element) -> Element:
    """Returns the objective that the image names, or else its instrument's only one."""
    instrument = next(image.iterfind("{*}InstrumentRef"), _ABSENT).get("ID")
    candidates = [
        objective
        for one in root.iterfind("{*}Instrument")
        for objective in one.iterfind("{*}Objective")
        if instrument in (None, one.get("ID")) and settings.get("ID") in (None, objective.get("ID"))
    ]
    return candidates[0] if len(candidates) == 1 else _ABSENT


def _channel(element: Element, index: int, planes: list[Element]) -> Channel:
    def nanometres(name: str) -> float | None:
        found = words.positive(_micrometres(element, name, "nm"), 1000)
        return found and round(found, 6)

    kinds = [element.get(key) for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")]
    rgba = words.number(element.get("Color"))
    own = next((plane for plane in planes if _index(plane, "C") == index), _ABSENT)
    return Channel(
        emission_nm=nanometres("EmissionWavelength"),
        excitation_nm=nanometres("ExcitationWavelength"),
        modality=words.modality_in(kinds[0]),
        pinhole_um=words.positive(_micrometres(element, "PinholeSize", "um")),
        transmitted=words.says_transmitted(*kinds),
        exposure_s=_seconds(own, "ExposureTime"),
        colour=None if rgba is None else colour_of(*(int(rgba) % 2**32).to_bytes(4)[:3]),
    )


def _times(planes: list[Element]) -> tuple[float, ...]:
    """Returns the start of each time point in seconds, or () if there are gaps."""
    starts: dict[int, float] = {}
    for plane in planes:
        if (time := _seconds(plane, "DeltaT")) is not None:
            point = _index(plane, "T")
            starts[point] = min(time, starts.get(point, time))
    complete = sorted(starts) == list(range(len(starts)))
    return tuple(starts[point] for point in sorted(starts)) if complete else ()


def _single_image_xml(root: Element, image: Element) -> str:
    """Returns the XML without the other images, and without the wells and sets that list them."""
    dropped = ("Image", "Screen", "Dataset", "Project", "Folder")
    alone = Element(root.tag)
    for part in root:
        kind = part.tag.rpartition("}")[2]
        if kind == "Plate":
            alone.extend(_with_own_well(part, image))
        elif part is image or kind not in dropped:
            alone.append(part)
    return ElementTree.tostring(alone, encoding="unicode")


def _with_own_well(plate: Element, image: Element) -> list[Element]:
    """Returns a list of the plate cut down to the image's well, or [] if the image has none."""
    for well in plate.iterfind("{*}Well"):
        for sample in well.iterfind("{*}WellSample"):
            if any(link.get("ID") == image.get("ID") for link in sample.iterfind("{*}ImageRef")):
                own_plate = Element(plate.tag, plate.attrib)
                ElementTree.SubElement(own_plate, well.tag, well.attrib).append(sample)
                return [own_plate]
    return []
