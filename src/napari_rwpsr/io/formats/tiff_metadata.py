"""Reads a TIFF's calibration from OME-XML, ImageJ's description, a vendor's tags or plain tags."""

from dataclasses import dataclass, field, replace
from typing import Any

from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.formats.ome_sets import Description
from napari_rwpsr.io.formats.vendors import metamorph, zeiss_lsm
from napari_rwpsr.io.metadata import imagej_notes, ome_xml
from napari_rwpsr.io.metadata.acquisition import Acquisition
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.optics_words import number as _number
from napari_rwpsr.io.metadata.unit_names import our_unit

NODATA_TAG = 42113  # GDAL_NODATA
_MAX_PRINT_DPI = 2400  # up to here a resolution is a print setting, not a pixel size; by judgement
_NO_OME = (
    "Its OME metadata, or the companion file that holds them, could not be read, so its "
    "calibration may be missing."
)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


@dataclass
class TiffMetadata:
    """What is known so far. `steps` and `origins` are by axis letter; the first source wins."""

    steps: dict[str, tuple[float, str]] = field(default_factory=dict)
    origins: dict[str, float] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    acquisition: Acquisition = field(default_factory=Acquisition)
    entries: dict[str, str] = field(default_factory=dict)  # key-value annotations
    notes: tuple[str, ...] = ()  # on what was assumed

    def add(self, letter: str, step: Any, unit: Any) -> None:
        size, known = _number(step), our_unit(unit)
        if size and known:
            self.steps.setdefault(letter, (abs(size), known))

    def learn(self, acquisition: Acquisition, names: tuple[str, ...]) -> None:
        self.acquisition = self.acquisition.completed_by(acquisition)
        self.names = self.names if any(self.names) else names


def describe(
    tif: Any,
    chosen: Any,
    axes: str,
    ome: Description | None,
    ome_number: int,
    morph: metamorph.Description | None,
) -> tuple[Calibration, TiffMetadata]:
    """Returns the calibration and metadata of the series `chosen`, image `ome_number` of `ome`."""
    found, page = TiffMetadata(), chosen.keyframe
    lengths = dict(zip(axes, chosen.shape, strict=True))
    if ome is not None:
        _from_ome(found, ome, ome_number, lengths)
    elif tif.is_ome:
        found.notes += (_NO_OME,)
    if tif.is_imagej:
        metadata = tif.imagej_metadata or {}
        _from_imagej(found, metadata, page, axes)
        found.learn(*imagej_notes.describe(metadata, lengths.get("S", lengths.get("C", 1))))
    if tif.is_lsm:
        for letter in "ZYX":
            found.add(letter, 1e6 * tif.lsm_metadata.get(f"VoxelSize{letter}", 0), "um")
        found.add("T", tif.lsm_metadata.get("TimeIntervall"), "s")
        found.learn(*zeiss_lsm.describe(tif.lsm_metadata))
    if morph is not None:
        _from_metamorph(found, morph)
    per_inch = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4}
    for letter, resolution in zip("XY", page.resolution, strict=True):
        if (dpi := resolution * per_inch.get(page.resolutionunit, 0)) > _MAX_PRINT_DPI:
            found.add(letter, 25400 / dpi, "um")
    samples = lengths.get("S", 0)
    alpha = samples > 1 and bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
    colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and samples == 3 + alpha
    steps = [found.steps.get(letter, (1.0, None)) for letter in axes]
    calibration = Calibration(
        axes,
        tuple(step for step, _ in steps),
        tuple(unit for _, unit in steps),
        tuple(found.origins.get(letter, 0.0) for letter in axes),
        # ImageJ's RGB of more than 8 bits holds fluorescence channels, not colours.
        rgb=colour and not (tif.is_imagej and page.bitspersample > 8),
        alpha=alpha,
        nodata=_number(page.tags.valueof(NODATA_TAG)),
    )
    return calibration.described(chosen.shape, found.acquisition, found.names), found


def _from_ome(found: TiffMetadata, ome: Description, number: int, lengths: dict[str, int]) -> None:
    image = ome.images[number]
    for pixels in image.iterfind("{*}Pixels"):
        for letter in "ZYX":
            name = f"PhysicalSize{letter}"
            found.add(letter, pixels.get(name), pixels.get(f"{name}Unit", "um"))
        found.add("T", pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    acquisition, place = ome_xml.acquisition_of(ome.root, image), ome_xml.place_of(image)
    for letter in place.keys() & found.steps.keys() & lengths.keys():
        found.origins[letter] = place[letter] / micrometres_per(found.steps[letter][1])
    if "Z" not in found.origins:
        acquisition = replace(acquisition, focus_um=place.get("Z"))
    if len(acquisition.times_s) != lengths.get("T", 1):  # other axes are folded into its T
        acquisition = replace(acquisition, times_s=())
    places = [ome_xml.place_of(one) for one in ome.images] if "R" in lengths else []
    if len(places) == lengths.get("R") and all({"Y", "X"} <= at.keys() for at in places):
        acquisition = replace(acquisition, places_um=tuple((at["Y"], at["X"]) for at in places))
    found.learn(acquisition, ome_xml.channel_names(image))
    found.entries = {item.get("K", ""): item.text or "" for item in ome.root.iterfind(".//{*}M")}


def _from_metamorph(found: TiffMetadata, morph: metamorph.Description) -> None:
    for letter, (step, unit) in morph.steps.items():
        found.add(letter, step, unit)
    for letter in morph.place_um.keys() & found.steps.keys():
        found.origins[letter] = morph.place_um[letter] / micrometres_per(found.steps[letter][1])
    found.learn(morph.acquisition, morph.names)


def _from_imagej(found: TiffMetadata, metadata: dict[str, Any], page: Any, axes: str) -> None:
    unit = metadata.get("unit")
    for letter, resolution in zip("XY", page.resolution, strict=True):
        found.add(
            letter, resolution and 1 / resolution, metadata.get(f"{letter.lower()}unit", unit)
        )
    if "Z" in axes and "Z" not in found.steps and "spacing" not in metadata and our_unit(unit):
        found.notes += (
            f"The file gives no slice spacing, so it was taken as 1 {our_unit(unit)}, as ImageJ "
            "does. Give the pixel size if that is wrong.",
        )
    found.add("Z", metadata.get("spacing", 1), metadata.get("zunit", unit))
    found.add("T", metadata.get("finterval"), metadata.get("tunit", "s"))
    for letter, (step, _) in found.steps.items():
        if offset := _number(metadata.get(f"{letter.lower()}origin")):
            found.origins.setdefault(letter, -offset * step)
