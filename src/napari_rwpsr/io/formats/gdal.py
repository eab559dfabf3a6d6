"""Reads GeoTIFF and GDAL's other rasters, through rasterio.

Values stay in their stored units: a band's scale and offset are recorded, not applied. Each array
of a NetCDF or HDF file is a series.
"""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.formats.pictures import with_palette
from napari_rwpsr.io.metadata import sensors
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import Calibration, Georeference, Image
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Pixels, as_dask, check_claim, check_length, chunks_for
from napari_rwpsr.io.support.text import first_bytes

SUFFIXES = (".jp2", ".vrt", ".img", ".ntf", ".bil", ".bip", ".bsq", ".asc", ".hgt", ".nc", ".he5")
_UNITS = {1.0: "m", 1000.0: "km", 0.3048: "ft", 1200 / 3937: "survey_foot"}  # by size in metres
_HEADERLESS_DRIVERS = ("ENVI", "EHdr")  # GDAL reads past the end of these as zeros
# These describe the stored values or their layout, so they would be false of any other file.
_STORAGE_DOMAINS = re.compile(
    "IMAGE_STRUCTURE|.*SUBDATASETS|RPC|GEOLOCATION|ENVI|JPEG2000|(xml|json):.*"
)
_STORAGE_TAGS = re.compile(
    "STATISTICS_.*|AREA_OR_POINT|OVR_RESAMPLING_ALG|NBITS|actual_range|rwpsr.*|"
    "TIFFTAG_(.RESOLUTION|RESOLUTIONUNIT|M..SAMPLEVALUE|SOFTWARE)"
)
_PLAIN_COLOURS = ("gray", "undefined", "palette", "alpha")  # the calibration implies these
# No file may send GDAL to the network, though a few bytes of XML or JSON can describe a web service
# or a catalogue whose members could be anywhere. So these drivers are left out.
_INDIRECT_DRIVERS = re.compile(
    "DAAS|DERIVED|EEDAI|GDALG|GTI|GeoRaster|HTTP|JPIPKAK|KMLSUPEROVERLAY|MAP|MEM|MRF|NGW|OGCAPI|"
    "PLMOSAIC|PostGISRaster|STACIT|STACTA|TileDB|WCS|WMS|WMTS"
)
_OPTIONS = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",  # shuts /vsicurl/, /vsis3/ and their kin
    "GDAL_HTTP_PROXY": "offline://",  # curl rejects this scheme before it connects
    "GDAL_HTTPS_PROXY": "offline://",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",  # or a truncated JPEG reads as grey
}
_CONTAINER_DRIVERS = ("netCDF", "HDF5", "HDF4")
_MAX_NESTING = 8


def read(source: Source, page: int | None = None) -> Image:
    """Reads a raster, one array of a NetCDF or HDF file, or one `page` of a TIFF."""
    path, name = source.path, source.path.as_posix()
    # Not undone afterwards: the reads run on other threads, later.
    warnings.filterwarnings("ignore", category=require("rasterio").errors.NotGeoreferencedWarning)
    _check_encodings(source)
    local_sources(path)  # refuses a VRT with a remote source
    parts = _parts_of(name) if page is None else [f"GTIFF_DIR:{page + 1}:{name}"]
    source.check_series(len(parts) or 1)
    opened = partial(_open_raster, parts[source.series] if parts else name)
    with opened() as dataset:
        _check(dataset, path)
        palette, tags = _palette(dataset), dataset.tags()
        as_nan = _needs_masks(dataset) or (palette is not None and dataset.count > 1)
        calibration = _calibration(dataset, path, as_nan)
        data = _pixels(dataset, opened, calibration.axes, as_nan)
        is_first = dataset.driver != "VRT" and (page == 0 or not parts)
        overviews = len(dataset.overviews(1)) if is_first else 0
        has_third_axis = "NETCDF_DIM_EXTRA" in tags or dataset.driver == "HDF5Image"
        others = 0 if dataset.driver == "GTiff" else len(dataset.subdatasets)
    levels = []
    for level in range(overviews):
        opened = partial(_open_raster, name, overview_level=level)
        with opened() as dataset:
            levels.append(_pixels(dataset, opened, calibration.axes, as_nan))
    third = tags.get("NETCDF_DIM_EXTRA", "").lower()
    if has_third_axis and calibration.axes == "CYX" and "band" not in third:
        calibration = calibration.relabelled("TYX" if third == "{time}" else "QYX")
    image = Image(data, calibration, tuple(levels), record.entry(tags, record.RECORD_KEY))
    image = image.among(dict(enumerate(part.rpartition(":")[2].strip("/") for part in parts)))
    if others > 1:
        image = image.noting(
            f"It holds {others} datasets, and only the first was read. Extract another, for "
            "example with gdal_translate."
        )
    if source.map_sidecars and calibration.geo is None:
        image = image.noting(f"{source.map_sidecars[0].name} is damaged, so it is on no map.")
    if palette is None:
        return image
    if calibration.alpha:  # the alpha band has already masked the indices
        image = image.mapped(lambda data: data[..., 0], calibration.channel(0))
    return with_palette(image, palette)


def placed_like_first_page(stack: Image, path: Path) -> Image:
    """Returns a stack of TIFF pages with the georeference, nodata and tags of the first page."""
    first, own = read(Source(path)).calibration, stack.calibration
    acquisition = own.acquisition.completed_by(first.acquisition.without_channels())
    own = replace(own, acquisition=acquisition)
    if own.nodata is None and not own.alpha:  # an applied palette has turned it into alpha
        own = replace(own, nodata=first.nodata)
    if len(set(first.value_scales)) == len(set(first.value_offsets)) == 1:
        bands = stack.data.size // math.prod(stack.data.shape[own.axes.index(c)] for c in "YX")
        scales, offsets = first.value_scales[:1] * bands, first.value_offsets[:1] * bands
        own = replace(own, value_scales=scales, value_offsets=offsets)
    return replace(stack, calibration=own if first.geo is None else own.placed(first.geo))


def _check_encodings(source: Source) -> None:
    """Raises ValueError for a text file that GDAL would pass over in silence."""
    own = [source.path] if source.has_suffix(".vrt", ".asc") else []
    headers = [] if source.has_suffix(".tif", ".tiff") else source.beside(".hdr", ".prj")
    for path in (*own, *headers, *source.map_sidecars):
        encoding = json.detect_encoding(first_bytes(path, 4))
        is_xml = path.suffix.lower() in (".vrt", ".xml")
        if encoding.startswith("utf-16") or (encoding == "utf-8-sig" and not is_xml):
            raise ValueError(
                f"{path.name} is in UTF-16 or has a byte-order mark, which GDAL cannot read. Save "
                "it as UTF-8 without one."
            )


def _palette(dataset: Any) -> np.ndarray | None:
    if [colour.name for colour in dataset.colorinterp] not in (["palette"], ["palette", "alpha"]):
        return None
    return np.array(list(dataset.colormap(1).values()), "u1")[:, :3]


def _check(dataset: Any, path: Path) -> None:
    if not dataset.count:
        raise ValueError(
            f"It is a container of {len(dataset.subdatasets)} datasets, not one raster. Extract "
            "one, for example with gdal_translate."
        )
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise ValueError("It holds complex numbers. Take their magnitude first.")
    shape, dtype = (dataset.count, *dataset.shape), np.dtype(dataset.dtypes[0])
    check_claim(shape, dtype)
    check_claim(dataset.block_shapes[0], dtype, path.stat().st_size)
    if dataset.driver in _HEADERLESS_DRIVERS:
        header = dataset.tags(ns="ENVI")
        if header.get("file_compression", "0") == "0":
            needed = math.prod(shape) * dtype.itemsize + int(header.get("header_offset", 0))
            check_length(needed, path.stat().st_size)


def _needs_masks(dataset: Any) -> bool:
    """Returns whether missing pixels are marked in a way that one nodata value cannot express."""
    flags = {flag.name for band in dataset.mask_flag_enums for flag in band}
    mask_band = "per_dataset" in flags and "alpha" not in flags
    return mask_band or len(set(map(str, dataset.nodatavals))) > 1


def _calibration(dataset: Any, path: Path, as_nan: bool) -> Calibration:
    colours = [colour.name for colour in dataset.colorinterp]
    alpha = len(colours) > 1 and colours[-1] == "alpha"
    rgb = colours[: len(colours) - alpha] == ["red", "green", "blue"]
    scaled = set(dataset.scales) != {1} or set(dataset.offsets) != {0}
    calibration = Calibration(
        "YXS" if rgb or alpha else "CYX" if dataset.count > 1 else "YX",
        channel_names=_texts(dataset.descriptions),
        rgb=rgb,
        alpha=alpha,
        nodata=None if as_nan else dataset.nodata,
        value_scales=dataset.scales if scaled else (),
        value_offsets=dataset.offsets if scaled else (),
        value_units=_texts(dataset.units),
        acquisition=_acquisition(dataset, path, rgb),
    )
    geo = _georeference(dataset)
    return calibration if geo is None else calibration.placed(geo)


def _acquisition(dataset: Any, path: Path, rgb: bool) -> Acquisition:
    domains = [
        name for name in ("", *dataset.tag_namespaces()) if not _STORAGE_DOMAINS.fullmatch(name)
    ]
    tags = {name: kept for name in domains if (kept := _portable(dataset.tags(ns=name or None)))}
    sensor = dataset.tags().get(sensors.SENSOR_TAG) or sensors.sensor_of(path, tags)
    own = [dataset.tags(band) | _wavelength(dataset, band) for band in dataset.indexes]
    labels = [
        found.get("BANDNAME") or description or ""
        for found, description in zip(own, dataset.descriptions, strict=True)
    ]
    bands = sensors.bands_of(sensor, path, labels, rgb) if sensor else [None] * len(own)
    bands = [found.get(sensors.BAND_TAG, band) for found, band in zip(own, bands, strict=True)]
    channels = (
        Channel(
            band=band,
            interpretation=None if rgb or colour.name in _PLAIN_COLOURS else colour.name,
            tags=sensors.nominal_wavelength(sensor, band) | _portable(found),
        )
        for found, band, colour in zip(own, bands, dataset.colorinterp, strict=True)
    )
    date = sensors.date_of(path, tags.get("IMAGERY", {}))
    if date is not None:  # it is written again from there
        tags.get("IMAGERY", {}).pop(sensors.DATE_TAG, None)
        tags = {domain: kept for domain, kept in tags.items() if kept}
    return Acquisition(tuple(channels), date=date, sensor=sensor, tags=tags)


def _wavelength(dataset: Any, band: int) -> dict[str, str]:
    imagery = dataset.tags(band, ns="IMAGERY")
    return {tag: imagery[tag] for tag in sensors.WAVELENGTH_TAGS if tag in imagery}


def _portable(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not _STORAGE_TAGS.fullmatch(key)}


def _texts(values: Sequence[str | None]) -> tuple[str, ...]:
    return tuple(value or "" for value in values) if any(values) else ()


def _georeference(dataset: Any) -> Georeference | None:
    gcps, gcp_crs = dataset.gcps
    crs = dataset.crs or gcp_crs
    with warnings.catch_warnings(record=True) as absent:
        warnings.simplefilter("always", require("rasterio").errors.NotGeoreferencedWarning)
        dataset.read_transform()  # for some formats an absent one is arbitrary, not the identity
    placed = not absent and not (
        dataset.transform.is_identity and (gcps or dataset.rpcs or not crs)
    )
    if not (placed or crs or gcps or dataset.rpcs):
        return None
    return Georeference(
        crs.to_wkt() if crs else None,
        tuple(dataset.transform)[:6] if placed else None,
        unit_of(crs) if crs else None,
        tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in gcps),
        dataset.rpcs.to_dict() if dataset.rpcs else None,
        dataset.tags().get("AREA_OR_POINT") == "Point",
    )


def unit_of(crs: Any) -> str | None:
    """Returns our name for the unit of a rasterio CRS, or None if we have none."""
    if not crs.is_projected:
        return "deg" if crs.is_geographic else None
    metres = crs.linear_units_factor[1]
    return next((name for size, name in _UNITS.items() if math.isclose(size, metres)), None)


def _pixels(dataset: Any, opened: Callable[[], Any], axes: str, as_nan: bool) -> Pixels:
    dtype = np.result_type(*dataset.dtypes)
    if as_nan:
        dtype = np.result_type(dtype, np.float32)
    shape = (dataset.count, *dataset.shape)
    _, *plane = chunks_for(shape, "CYX", dataset.block_shapes[0])
    together = "S" in axes or (dataset.profile.get("interleave") == "pixel" and dataset.count <= 16)
    chunks = (dataset.count if together else 1, *plane)
    bands = as_dask(partial(_read_bands, opened, dtype, as_nan), shape, dtype, chunks)
    return bands[0] if axes == "YX" else bands.transpose(1, 2, 0) if axes == "YXS" else bands


def _read_bands(opened: Callable[[], Any], dtype: np.dtype, as_nan: bool, window: Window) -> Any:
    """Opens the file for one window: GDAL's handles are not thread-safe, and each keeps a cache."""
    bands = list(range(window[0].start + 1, window[0].stop + 1))
    area = tuple((part.start, part.stop) for part in window[1:])
    with opened() as dataset:
        mixed = len(set(dataset.dtypes)) > 1  # rasterio reads one type at a time
        parts = [
            dataset.read(group, window=area, out_dtype=dtype, masked=as_nan)
            for group in ([[band] for band in bands] if mixed else [bands])
        ]
    return np.concatenate([part.filled(np.nan) if as_nan else part for part in parts])


@contextmanager
def _open_raster(name: str, **options: Any) -> Iterator[Any]:
    """Yields the rasterio dataset with this name of GDAL's, shut off from the network."""
    rasterio = require("rasterio")
    with rasterio.Env(**_OPTIONS) as env:
        drivers = [one for one in env.drivers() if not _INDIRECT_DRIVERS.fullmatch(one)]
        # rasterio.open takes one driver only.
        with rasterio.DatasetReader(name, driver=drivers, **options) as dataset:
            yield dataset


def _parts_of(name: str) -> list[str]:
    """Returns GDAL's names for the arrays in a NetCDF or HDF file, or [] for a single raster."""
    with _open_raster(name) as dataset:
        if dataset.count or dataset.driver not in _CONTAINER_DRIVERS:
            return []
        listed = dataset.tags(ns="SUBDATASETS").items()
        return [part for key, part in listed if key.endswith("_NAME")]


def local_sources(path: Path, depth: int = 0) -> set[Path]:
    """Returns the files that a VRT refers to, or raises ValueError if one is not a local file."""
    found: set[Path] = set()
    if b"<VRTDataset" not in first_bytes(path, 2**14).partition(b"\0")[0]:
        return found
    if depth > _MAX_NESTING:
        raise ValueError("It is a VRT that refers to itself, or is nested too deeply.")
    for parent in ElementTree.parse(path).iter():
        raw = any(value.lower() == "vrtrawrasterband" for value in parent.attrib.values())
        for name, beside in _sources(parent):
            source = path.parent / name if beside else Path(name)
            if "://" in name or name.startswith(("/vsi", "//", "\\\\")) or not source.is_file():
                raise ValueError(
                    f"It refers to {name}, which is not a file on this machine. Nothing is "
                    "fetched: make a local copy first, for example with gdal_translate."
                )
            if source in found:
                continue
            found |= {source, *local_sources(source, depth + 1)}
            if not raw:
                with _open_raster(source.absolute().as_posix()):
                    pass
    return found


def _sources(parent: ElementTree.Element) -> Iterator[tuple[str, bool]]:
    """Yields each file name in a VRT element, and whether it is relative to the VRT.

    GDAL ignores case in XML, and accepts an attribute in place of a child element.
    """
    keys = ("sourcefilename", "sourcedataset", "dempath")
    yield from ((name, False) for key, name in parent.attrib.items() if key.lower() in keys)
    for child in parent:
        if child.tag.rpartition("}")[2].lower() in keys:
            flags = {key.lower(): value for key, value in child.attrib.items()}
            yield (child.text or "").strip(), flags.get("relativetovrt", "0") != "0"
