"""Reads TIFF, OME-TIFF, ImageJ, LSM, MetaMorph and ScanImage files, through tifffile.

A TIFF that is georeferenced or has a mask is handed to GDAL. A Micro-Manager set is one image,
with its positions along R.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.formats import gdal, tiff_pixels
from napari_rwpsr.io.formats.base import Reader, Source
from napari_rwpsr.io.formats.pictures import upright, with_palette
from napari_rwpsr.io.formats.tiff_pixels import (
    Description,
    complaints_collected,
    open_checked,
    pixels_of,
)
from napari_rwpsr.io.formats.vendors import metamorph, scanimage, zeiss
from napari_rwpsr.io.metadata import imagej_notes, ome_xml
from napari_rwpsr.io.metadata.acquisition import Acquisition
from napari_rwpsr.io.metadata.calibration import Calibration, Image, name_unknown_axes, note_on_axes
from napari_rwpsr.io.metadata.words import number as _number
from napari_rwpsr.io.metadata.words import our_unit
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.text import metadata_bytes

_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GEO_TAGS = (33550, 33922, 34264, 34735, 50844)  # scale, tie points, matrix, GeoKeys, RPCs


def read(source: Source) -> Image:
    path = source.path
    with complaints_collected(), tifffile.TiffFile(path) as tif:
        ome = tiff_pixels.describe(path, tif.ome_metadata)
        on_map = bool(tif.pages and _geo_tags(tif.pages.first)) or source.has_map_sidecar
        # Micro-Manager's own index is more complete than its OME-XML, and joins the positions.
        follows_ome = not (on_map or tif.is_mmstack)
    if ome is not None and follows_ome:
        return _read_ome(source, ome)
    with open_checked(path) as tif:
        masked = any(one.keyframe.is_mask for one in tif.series) or Path(f"{path}.msk").is_file()
        if on_map or masked:
            return _read_map(source, tif, ome)
        if ome is None and scanimage.has_fields(tif.pages.first):
            pages = _read_series(tif, path, None, 0, None, 0)
            return scanimage.field_of(pages, tif.pages.first, source)
        source.check_series(len(tif.series))
        image = _read_series(tif, path, None, source.series, ome, 0)
        if tif.series[source.series].is_multifile:
            image = replace(image, files=tuple(tiff_pixels.members(path)))
        full = {n: one for n, one in enumerate(tif.series) if not one.keyframe.is_reduced}
        return image.among({number: one.name for number, one in full.items()})


def _read_companion(source: Source) -> Image:
    ome = tiff_pixels.describe(source.path, metadata_bytes(source.path))
    if ome is None:
        raise ValueError("It is not the companion file of an OME-TIFF set.")
    return _read_ome(source, ome)


def _read_ome(source: Source, ome: Description) -> Image:
    """Reads one image of an OME-TIFF set.

    Series are numbered through the whole set, but 0 means the first image that this file holds.
    """
    source.check_series(len(ome.images))
    number = source.series or ome.own[0]
    files = ome.files_of(ome.images[number])
    if absent := [file.name for file in files if not file.is_file()]:
        raise ValueError(f"Its planes in {absent[0]} are missing. Copy all the files of the set.")
    holder = source.path if source.path in files else files[0]
    seen_from = ome if holder == source.path else replace(ome, path=holder, uuid=None)
    xml = seen_from.only(number)
    with open_checked(holder, xml) as tif:
        image = _read_series(tif, holder, xml, 0, ome, number)
    image = replace(image, files=tuple({*files, ome.home} - {source.path}))
    return image.among({n: ome.images[n].get("Name") for n in ome.own})


def _geo_tags(page: Any) -> dict[int, Any]:
    return {code: page.tags.valueof(code) for code in _GEO_TAGS if code in page.tags}


def _read_map(source: Source, tif: tifffile.TiffFile, ome: Description | None) -> Image:
    """Reads a georeferenced or masked TIFF, of which GDAL reads only one page at a time.

    Pages that share a grid become a stack. Otherwise each page is a series.
    """
    full = [one for one in tif.series if not (one.keyframe.is_mask or one.keyframe.is_reduced)]
    if len(full) < 2 and all(one.size == one.keyframe.size for one in full):
        return gdal.read(source)
    pages = [page.aspage() for one in full for page in one if page is not None]
    places = [_geo_tags(page) for page in pages]
    masked = any(one.keyframe.is_mask for one in tif.series)
    if len(full) == 1 and not masked and all(place in ({}, places[0]) for place in places):
        source.check_series()
        stack = _read_series(tif, source.path, None, 0, ome, 0)
        return gdal.placed_like_first_page(stack, source.path)
    numbers = sorted(page.index for page in pages)
    source.check_series(len(numbers))
    image = gdal.read_page(source.path, numbers[source.series])
    return image.among({at: f"Page {number + 1}" for at, number in enumerate(numbers)})


def _read_series(
    tif: tifffile.TiffFile,
    path: Path,
    xml: str | None,
    series: int,
    ome: Description | None,
    ome_number: int,
) -> Image:
    """Reads one of tifffile's series. `xml`, if given, stands in for the file's own OME-XML."""
    chosen = tif.series[series]
    page, axes = chosen.keyframe, _axes(chosen)
    renamed = axes.replace("C", "S") != chosen.axes.replace("C", "S") and chosen.kind != "lsm"
    is_plain = ome is None and not tif.is_imagej and chosen.kind != "shaped"
    morph = metamorph.describe(tif) if is_plain and not series else None
    if morph is not None and axes.index("Y") == 1 and "S" not in axes:
        axes, renamed = morph.stack + axes[1:], False
    data, *levels = (
        pixels_of(level, path, xml, series, number, axes)
        for number, level in enumerate(chosen.levels)
    )
    calibration, found = _describe(tif, chosen, axes, ome, ome_number, morph)
    image = Image(data, calibration, tuple(levels), notes=found.notes)
    if renamed or ("Q" in axes and not found.entries):
        image = image.noting(*note_on_axes(axes, chosen.shape))
    if is_plain and page.is_scanimage:
        image = scanimage.arranged(image, page)
    if "S" in axes:
        image = image.transposed(axes.replace("S", "") + "S")
    if chosen.is_multifile:
        image = image.noting("The file is one of a set, and the whole set was read as one image.")
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and not tif.is_imagej:
        colours = page.colormap.T[: 2**page.bitspersample]
        image = with_palette(image, (colours >> 8 if colours.max() > 255 else colours).astype("u1"))
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        image = image.noting("The file shows zero as white. Its values were kept, not inverted.")
    return record.restore(upright(image, page.tags.valueof(274, 1)), found.entries, found.origins)


def _axes(series: Any) -> str:
    """Returns our axis letters. Planar samples become channels, except in 8-bit RGB."""
    axes: str = series.axes
    if series.kind == "lsm":
        axes = axes.replace("P", "R")  # a position, where other files mean a phase
    if "S" in axes[:-1] and series.kind == "shaped":
        axes = axes.replace("S", "Q")  # how tifffile stores any stack of three or four planes
    elif "S" in axes[:-1] and "C" not in axes:
        picture = series.keyframe.photometric == PHOTOMETRIC.RGB and series.dtype == np.uint8
        axes = axes if picture else axes.replace("S", "C")
    if not {"Y", "X"} <= set(axes):
        raise ValueError(f"It has shape {series.shape}, but an image needs rows and columns.")
    return name_unknown_axes(axes)


READER = Reader(_SUFFIXES, lambda source: source.start.startswith(_SIGNATURES), read)
COMPANION_READER = Reader(
    (tiff_pixels.COMPANION_SUFFIX,),
    lambda source: source.has_suffix(tiff_pixels.COMPANION_SUFFIX),
    _read_companion,
)


# Reads a TIFF's calibration from OME-XML, ImageJ's description, a vendor's tags or plain tags.

NODATA_TAG = 42113  # GDAL_NODATA
_MAX_PRINT_DPI = 2400  # up to here a resolution is a print setting, not a pixel size; by judgement
_NO_OME = (
    "Its OME metadata, or the companion file that holds them, could not be read, so its "
    "calibration may be missing."
)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


@dataclass
class _TiffMetadata:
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


def _describe(
    tif: Any,
    chosen: Any,
    axes: str,
    ome: Description | None,
    ome_number: int,
    morph: metamorph.Description | None,
) -> tuple[Calibration, _TiffMetadata]:
    """Returns the calibration and metadata of the series `chosen`, image `ome_number` of `ome`."""
    found, page = _TiffMetadata(), chosen.keyframe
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
        found.learn(*zeiss.describe_lsm(tif.lsm_metadata))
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


def _from_ome(found: _TiffMetadata, ome: Description, number: int, lengths: dict[str, int]) -> None:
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


def _from_metamorph(found: _TiffMetadata, morph: metamorph.Description) -> None:
    for letter, (step, unit) in morph.steps.items():
        found.add(letter, step, unit)
    for letter in morph.place_um.keys() & found.steps.keys():
        found.origins[letter] = morph.place_um[letter] / micrometres_per(found.steps[letter][1])
    found.learn(morph.acquisition, morph.names)


def _from_imagej(found: _TiffMetadata, metadata: dict[str, Any], page: Any, axes: str) -> None:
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
