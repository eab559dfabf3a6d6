"""Reads TIFF, OME-TIFF, ImageJ, LSM, MetaMorph and ScanImage files, through tifffile.

A TIFF that is georeferenced or has a mask is handed to GDAL. A Micro-Manager set is one image,
with its positions along R.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from napari_rwpsr.io.formats import gdal, tiff_pixels
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.formats.pictures import upright, with_palette
from napari_rwpsr.io.formats.tiff_pixels import Description, complaints_collected, open_checked
from napari_rwpsr.io.formats.vendors import metamorph, scanimage, zeiss
from napari_rwpsr.io.metadata import imagej_notes, ome_xml, words
from napari_rwpsr.io.metadata.calibration import Header, Image, name_unknown_axes, note_on_axes
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.text import metadata_bytes

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GEO_TAGS = (33550, 33922, 34264, 34735, 50844)  # scale, tie points, matrix, GeoKeys, RPCs
_ORIENTATION_TAG = 274
NODATA_TAG = 42113  # GDAL_NODATA
_MAX_PRINT_DPI = 2400  # up to here a resolution is a print setting, not a pixel size; by judgement
_NO_OME = (
    "Its OME metadata, or the companion file that holds them, could not be read, so its "
    "calibration may be missing."
)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_PER_INCH = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4}


def read(source: Source) -> Image:
    path = source.path
    with complaints_collected(), tifffile.TiffFile(path) as tif:
        ome = tiff_pixels.describe(path, tif.ome_metadata)
        on_map = bool(tif.pages and _geo_tags(tif.pages.first)) or source.map_sidecars
        # Micro-Manager's own index is more complete than its OME-XML, and joins the positions.
        follows_ome = not (on_map or tif.is_mmstack)
    if ome is not None and follows_ome:
        return _read_ome(source, ome)
    with open_checked(path) as tif:
        masked = any(one.keyframe.is_mask for one in tif.series) or Path(f"{path}.msk").is_file()
        if on_map or masked:
            return _read_map(source, tif, ome)
        if ome is None and scanimage.has_fields(tif.pages.first):
            return scanimage.field_of(_read_series(source, tif), tif.pages.first, source)
        source.check_series(len(tif.series))
        image = _read_series(source, tif, source.series, ome)
        if tif.series[source.series].is_multifile:
            image = replace(image, files=tuple(tiff_pixels.members(path)))
        full = {n: one for n, one in enumerate(tif.series) if not one.keyframe.is_reduced}
        return image.among({number: one.name for number, one in full.items()})


def read_companion(source: Source) -> Image:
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
        image = _read_series(source, tif, 0, ome, number, xml)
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
        return gdal.placed_like_first_page(_read_series(source, tif, 0, ome), source.path)
    numbers = sorted(page.index for page in pages)
    source.check_series(len(numbers))
    image = gdal.read(Source(source.path), numbers[source.series])
    return image.among({at: f"Page {number + 1}" for at, number in enumerate(numbers)})


def _read_series(
    source: Source,
    tif: tifffile.TiffFile,
    series: int = 0,
    ome: Description | None = None,
    number: int = 0,
    xml: str | None = None,
) -> Image:
    """Reads one of tifffile's series, which is image `number` of `ome`.

    `xml`, if given, stands in for the file's own OME-XML.
    """
    chosen, header, entries = tif.series[series], Header(), {}
    page, axes = chosen.keyframe, _axes(chosen)
    renamed = axes.replace("C", "S") != chosen.axes.replace("C", "S") and chosen.kind != "lsm"
    is_plain = ome is None and not tif.is_imagej and chosen.kind != "shaped"
    stack = metamorph.describe(header, tif) if is_plain and not series else None
    if stack is not None and axes.index("Y") == 1 and "S" not in axes:
        axes, renamed = stack + axes[1:], False
    lengths = dict(zip(axes, chosen.shape, strict=True))
    if ome is not None:
        ome_xml.describe(header, ome.root, ome.images[number], lengths)
        entries = {item.get("K", ""): item.text or "" for item in ome.root.iterfind(".//{*}M")}
    notes = [_NO_OME] if tif.is_ome and ome is None else []
    notes += _describe(header, tif, page, lengths)
    if renamed or ("Q" in axes and not entries):
        notes += note_on_axes(axes, chosen.shape)
    kind = _kind_of_values(tif, page, lengths.get("S", 0))
    data, *levels = tiff_pixels.levels_of(tif, xml, series, axes, source.at_once)
    image = Image(data, header.calibration(axes, chosen.shape, **kind), tuple(levels))
    image = image.noting(*notes)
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
    image = upright(image, page.tags.valueof(_ORIENTATION_TAG, 1))
    return record.restore(image, entries, header.origins)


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


def _describe(header: Header, tif: Any, page: Any, lengths: dict[str, int]) -> list[str]:
    """Adds what ImageJ's, an LSM's or the plain tags say, and returns notes on what was assumed."""
    notes = []
    if tif.is_imagej:
        metadata = tif.imagej_metadata or {}
        unit = words.our_unit(metadata.get("unit"))
        if unit and "Z" in lengths and "Z" not in header.steps and "spacing" not in metadata:
            notes.append(
                f"The file gives no slice spacing, so it was taken as 1 {unit}, as ImageJ does. "
                "Give the pixel size if that is wrong."
            )
        count = lengths.get("S", lengths.get("C", 1))
        imagej_notes.describe(header, metadata, page.resolution, count)
    if tif.is_lsm:
        zeiss.describe_lsm(header, tif.lsm_metadata)
    for letter, resolution in zip("XY", page.resolution, strict=True):
        if (dpi := resolution * _PER_INCH.get(page.resolutionunit, 0)) > _MAX_PRINT_DPI:
            header.add_step(letter, 25400 / dpi, "um")
    return notes


def _kind_of_values(tif: Any, page: Any, samples: int) -> dict[str, Any]:
    """Returns `rgb`, `alpha` and `nodata`, as fields of `Calibration`."""
    alpha = samples > 1 and bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
    colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and samples == 3 + alpha
    stains = tif.is_imagej and page.bitspersample > 8  # ImageJ keeps fluorescence as deep RGB
    nodata = words.number(page.tags.valueof(NODATA_TAG))
    return {"rgb": colour and not stains, "alpha": alpha, "nodata": nodata}
