"""Reads how an image was acquired from OME-XML, in any version of the schema.

The data model is that of Goldberg et al., Genome Biology 6, R47 (2005). We read it with
ElementTree: ome-types refuses a whole document for one value that breaks the schema, and importing
it takes many times as long as opening a file.
"""

from collections.abc import Mapping
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, colour_of, objective_of
from napari_rwpsr.io.metadata.calibration import Header

_ABSENT = Element("absent")


def images_in(root: Element) -> list[Element]:
    return root.findall("{*}Image")


def channel_names(image: Element) -> tuple[str, ...]:
    return tuple(channel.get("Name", "") for channel in image.iterfind("{*}Pixels/{*}Channel"))


def describe(header: Header, root: Element, image: Element, lengths: Mapping[str, int]) -> None:
    """Adds all that the XML says of `image`, whose pixels have these `lengths` by axis letter."""
    for pixels in image.iterfind("{*}Pixels"):
        for letter in "ZYX":
            name = f"PhysicalSize{letter}"
            header.add_step(letter, pixels.get(name), pixels.get(f"{name}Unit", "um"))
        header.add_step("T", pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    acquisition = acquisition_of(root, image)
    if len(acquisition.times_s) != lengths.get("T", 1):  # other axes are folded into its T
        acquisition = replace(acquisition, times_s=())
    places = [_place(one) for one in images_in(root)] if "R" in lengths else []
    if len(places) == lengths.get("R") and all({"Y", "X"} <= at.keys() for at in places):
        acquisition = replace(acquisition, places_um=tuple((at["Y"], at["X"]) for at in places))
    header.add(acquisition, channel_names(image))
    header.add_stage(_place(image), "".join(lengths))


def acquisition_of(root: Element, image: Element) -> Acquisition:
    planes = planes_in(image)
    channels = image.findall("{*}Pixels/{*}Channel")
    return replace(
        _objective(root, image),
        channels=tuple(_channel(channel, index, planes) for index, channel in enumerate(channels)),
        date=image.findtext("{*}AcquisitionDate"),
        times_s=_times(planes),
        ome_xml=_single_image_xml(root, image),
        ome_creator=root.get("Creator"),
        ome_channels=tuple(range(len(channels))),
    )


def planes_in(parent: Element) -> dict[tuple[int, ...], Element]:
    """Returns the planes of an image or its pixels, by their indices along T, Z and C."""
    planes = parent.iterfind(".//{*}Plane")
    return {tuple(int(words.number(p.get(f"The{c}")) or 0) for c in "TZC"): p for p in planes}


def position_of(element: Element, prefix: str = "Position") -> dict[str, float]:
    """Returns what a plane says of the stage's position, in µm by axis letter."""
    found = {letter: _measured(element, prefix + letter, "um", None) for letter in "ZYX"}
    return {letter: at for letter, at in found.items() if at is not None}


def _place(image: Element) -> dict[str, float]:
    """Returns the stage's position at the first plane, or else that of its label."""
    planes, label = planes_in(image), next(image.iterfind("{*}StageLabel"), _ABSENT)
    return position_of(label, "") | position_of(planes[min(planes)] if planes else _ABSENT)


def _measured(element: Element, name: str, to: str, default_unit: str | None) -> float | None:
    """Returns an attribute in "um" or "s", or None if it is absent or has another kind of unit."""
    return words.converted(element.get(name), element.get(f"{name}Unit", default_unit), to)


def _objective(root: Element, image: Element) -> Acquisition:
    """Returns the objective that the image names, or else its instrument's only one."""
    settings = next(image.iterfind("{*}ObjectiveSettings"), _ABSENT)
    instrument = next(image.iterfind("{*}InstrumentRef"), _ABSENT).get("ID")
    candidates = [
        objective
        for one in root.iterfind("{*}Instrument")
        for objective in one.iterfind("{*}Objective")
        if instrument in (None, one.get("ID")) and settings.get("ID") in (None, objective.get("ID"))
    ]
    lens = candidates[0] if len(candidates) == 1 else _ABSENT
    figures = lens.get("LensNA"), settings.get("RefractiveIndex"), lens.get("NominalMagnification")
    return objective_of(lens.get("Model"), *figures, lens.get("Immersion"), settings.get("Medium"))


def _channel(element: Element, index: int, planes: Mapping[tuple[int, ...], Element]) -> Channel:
    def nanometres(name: str) -> float | None:
        found = words.positive(_measured(element, name, "um", "nm"), 1000)
        return found and round(found, 6)

    kinds = [element.get(key) for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")]
    rgba = words.number(element.get("Color"))
    own = next((plane for (_, _, c), plane in planes.items() if c == index), _ABSENT)
    return Channel(
        emission_nm=nanometres("EmissionWavelength"),
        excitation_nm=nanometres("ExcitationWavelength"),
        modality=words.modality_in(kinds[0]),
        pinhole_um=words.positive(_measured(element, "PinholeSize", "um", "um")),
        transmitted=words.says_transmitted(*kinds),
        exposure_s=_measured(own, "ExposureTime", "s", "s"),
        colour=None if rgba is None else colour_of(*(int(rgba) % 2**32).to_bytes(4)[:3]),
    )


def _times(planes: Mapping[tuple[int, ...], Element]) -> tuple[float, ...]:
    """Returns the start of each time point in seconds, or () if there are gaps."""
    starts: dict[int, float] = {}
    for (point, _, _), plane in planes.items():
        if (time := _measured(plane, "DeltaT", "s", "s")) is not None:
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
