"""One band of a product: its pixels, its place on the map, and what is known of it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_rwpsr.core.support.pixels import with_nan as missing_as_nan
from napari_rwpsr.io.bands.alignment import MapGrid, planes_of
from napari_rwpsr.io.metadata import sensors
from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.io.metadata.sensors import designation_of
from napari_rwpsr.io.reading import loaded, read_image, with_nan
from napari_rwpsr.io.support.lazy import Pixels

_SIDE = 256  # pixels, of a window that is sampled
_MOST_CODES = 64  # in a window; national land-cover maps have about 20 to 50 classes in all
_JUMPS = 0.2  # the share of a map's edges that skip a value. Three classes at random give a third.
_THERMAL_UM = 8  # beyond this wavelength the ground's own heat is all that is seen
_PLACES = ((0.5, 0.5), (0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25))
_END = r"(?:_\d+M)?$"  # Sentinel-2's level 2A appends the pixel size
_SPECTRAL = re.compile(
    r"(?:^|[_. -])(B(?:AND)?_?\d\d?A?(?:_VCID_\d)?|MS\d*|MUL|PAN|COASTAL|BLUE|GREEN|YELLOW|RED|"
    rf"REDEDGE\d?|NIR\d*|SWIR\d*){_END}"
)
# Flags, classes, angles and by-products, whose values must never be blended.
_AUXILIARY = re.compile(
    r"(?:^|[_. -])(BQA|(?:[A-Z]+_)??QA(?:_?[A-Z\d]+)?|SCL|TCI|PVI|AOT|WVP|CLD|SNW|[SV][AZ]A|"
    r"ST_(?:ATRAN|CDIST|[DTU]RAD|EMIS|EMSD)|SR_ATMOS_OPACITY|MSK_\w+|[A-Z]*MASK|UDM2?|"
    rf"GM_B\d(?:_VCID_\d)?|CLOUDS?|CLASS[A-Z]*){_END}"
)
TRUE_COLOUR = "True colour"
# Wavelengths in µm: of what is shown as red, green and blue, and of the bands named by colour.
_COMPOSITES = [
    (TRUE_COLOUR, (0.66, 0.56, 0.485)),
    ("False colour", (0.86, 0.66, 0.56)),
    ("SWIR colour", (2.2, 0.86, 0.66)),
    ("SWIR colour", (1.63, 0.86, 0.66)),
]
_COLOURS = {"BLUE": 0.485, "GREEN": 0.56, "RED": 0.66, "NIR": 0.84, "NIR1": 0.84, "NIR08": 0.865}
_COLOURS |= {"SWIR1": 1.61, "SWIR16": 1.61, "SWIR2": 2.2, "SWIR22": 2.2}
_NEAR = 0.045  # of a wavelength; any more would take Landsat's pan band for green


@dataclass(frozen=True, eq=False)
class Band:
    name: str
    path: Path
    plane: Pixels
    calibration: Calibration  # of this band alone
    grid: MapGrid

    @property
    def pixel(self) -> float:
        """The side of the file's pixel, in the map's unit."""
        return math.sqrt(math.prod(self.calibration.scale))

    @property
    def is_auxiliary(self) -> bool:
        return is_auxiliary(self.name)

    @property
    def designation(self) -> sensors.SensorBand | None:
        """The band's nominal wavelength and native resolution, or None if they are unknown."""
        own = self.calibration.acquisition
        return sensors.designation_of(own.sensor, own.of_channel(0).band)

    @property
    def is_thermal(self) -> bool:
        return (self.wavelength_um or 0) > _THERMAL_UM

    @property
    def wavelength_um(self) -> float | None:
        stated = self.calibration.acquisition.of_channel(0).tags.get(sensors.WAVELENGTH_TAGS[0], "")
        try:
            return float(stated)
        except ValueError:
            return self.designation and self.designation.wavelength_um

    @property
    def image(self) -> Image:
        return Image(self.plane, self.calibration)

    def on(self, grid: MapGrid, **how: bool) -> Pixels:
        """Returns its pixels, lazily resampled onto `grid`. Gaps are NaN."""
        return grid.placed(self.plane, self.grid, self.calibration.nodata, **how)

    def windows(self) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Yields ((top, left), pixels) for up to five windows, the middle first. Gaps are NaN."""
        starts = np.maximum(np.multiply(_PLACES, self.grid.shape) - _SIDE / 2, 0).astype(int)
        for top, left in dict.fromkeys(map(tuple, starts.tolist())):
            part = loaded(self.plane[top : top + _SIDE, left : left + _SIDE], self.path)
            yield (top, left), missing_as_nan(part, self.calibration.nodata)


@dataclass(frozen=True)
class BandMetadata:
    """What a product's metadata say of a band. Each field that is set overrides the file's."""

    name: str | None = None
    sensor: str | None = None
    scaling: tuple[float, float] | None = None  # the scale and the offset
    nodata: float | None = None
    wavelength_um: float | None = None
    fwhm_um: float | None = None
    date: str | None = None  # of the sensing, in ISO 8601


def bands_of(path: Path, stated: Sequence[BandMetadata] = ()) -> list[Band]:
    """Returns the file's bands, unread, or [] if it is not georeferenced or is a result of ours."""
    image = read_image(path, lazy=True)
    bands = [] if image.record is not None else bands_in(image, path)
    if len(stated) == 1 < len(bands):  # one description for all
        stated = [replace(stated[0], name=None, wavelength_um=None, fwhm_um=None)] * len(bands)
    if bands and stated and len(stated) != len(bands):
        raise ValueError(f"{path} has {len(bands)} bands, but its item lists {len(stated)}.")
    return list(map(as_stated, bands, stated)) if stated else bands


def bands_in(image: Image, path: Path) -> list[Band]:
    grid, stem = MapGrid.of(image), band_in(path.stem) or path.stem
    if grid is None:
        return []
    planes, bands = planes_of(path, image), []
    for index, plane in enumerate(planes):
        own, name = image.calibration.channel(index), stem
        if len(planes) > 1:
            described = "" if is_auxiliary(stem) else "".join(own.channel_names)
            name = described or f"{index + 1}_{stem}"
        bands.append(Band(name, path, plane, replace(own, channel_names=(name,)), grid))
    return bands


def as_stated(band: Band, stated: BandMetadata) -> Band:
    """Returns the band with the product's metadata laid over those of its file."""
    own, name, plane = band.calibration, stated.name or band.name, band.plane
    acquisition, channel = own.acquisition, own.acquisition.of_channel(0)
    if stated.sensor is not None:
        (known,) = sensors.bands_of(stated.sensor, band.path, [name], False)
        tags = sensors.nominal_wavelength(stated.sensor, known) | dict(channel.tags)
        channel = replace(channel, band=known or channel.band, tags=tags)
    tags = dict(channel.tags) | sensors.wavelength_tags(stated.wavelength_um, stated.fwhm_um)
    sensor, date = stated.sensor or acquisition.sensor, stated.date or acquisition.date
    channel = replace(channel, tags=tags)
    acquisition = replace(acquisition, sensor=sensor, date=date, channels=(channel,))
    own = replace(own, channel_names=(name,), acquisition=acquisition)
    if stated.scaling is not None:
        own = replace(own, value_scales=stated.scaling[:1], value_offsets=stated.scaling[1:])
    if stated.nodata is not None:
        own, plane = replace(own, nodata=stated.nodata), with_nan(plane, stated.nodata)
    return replace(band, name=name, plane=plane, calibration=own)


def refuse_classes(image: Image, path: Path) -> None:
    """Raises ValueError if a map holds flags or class codes, by its name or by its values."""
    own = image.calibration
    if own.geo is None or set(own.axes) - set("CYXS"):
        return
    bands = [] if own.rgb else bands_in(image, path)
    if holds_classes(path.stem) or (len(bands) == 1 and _holds_codes(bands[0])):
        raise ValueError(
            f"{path} holds flags or classes, which must not be blended. Leave it out, or give "
            "a PSF to sharpen it all the same."
        )


def _holds_codes(band: Band) -> bool:
    """Whether it has a few whole values, and steps between them that no blur has softened.

    A coarsely rounded measurement has few values too, but it passes through those between.
    """
    steps, values = [], []
    for _, window in band.windows():
        levels = np.unique(window[np.isfinite(window)])
        if len(levels) > _MOST_CODES or (levels % 1).any():
            return False
        ranks = np.where(np.isnan(window), np.nan, np.searchsorted(levels, window))
        steps.append(np.abs(np.diff(ranks)).ravel())
        values.append(levels)
    step, count = np.concatenate(steps), len(np.unique(np.concatenate(values)))
    edges, jumps = (step > 0).sum(), (step > 1).sum()
    return 0 < edges < (step == 0).sum() and (count == 2 or jumps > _JUMPS * edges)


def listed(bands: Sequence[Band]) -> str:
    return ", ".join(band.name for band in bands)


def band_in(stem: str) -> str | None:
    """Returns the band's name within a file's stem, such as "B8A" or "QA_PIXEL", or None."""
    found = _AUXILIARY.search(stem.upper()) or _SPECTRAL.search(stem.upper())
    return stem[found.start(1) : found.end(1)] if found else None


def is_auxiliary(name: str) -> bool:
    return _AUXILIARY.search(name.upper()) is not None


def holds_classes(name: str) -> bool:
    """Returns whether the name is that of a band of quality flags, classes or a mask."""
    found = _AUXILIARY.search(name.upper())
    return bool(found and re.search("QA|SCL|MA?SK|CLASS|GM_", found[1]))


def plain(name: str) -> str:
    """Returns a band's canonical name, so that B02, b2 and band_2 all become B2."""
    return re.sub(r"^B(?:AND)?_?0?(?=\d)", "B", name.strip().upper())


def is_numbered(name: str) -> bool:
    return re.match(r"(B|MS)?\d", plain(band_in(name) or name)) is not None


def spectral_order(name: str) -> tuple[bool, list[str]]:
    """Returns a sort key that puts B8A between B08 and B09, and auxiliary bands last."""
    parts = re.split(r"(\d+)", plain(name))
    return is_auxiliary(name), [part.zfill(8) if part.isdigit() else part for part in parts]


def composites(sensor: str | None, names: list[str]) -> dict[str, list[int]]:
    """Returns the usual composites that these bands allow, as indices for red, green and blue."""
    keys = [plain(band_in(name) or name) for name in names]
    centres = {
        at: known.wavelength_um if known else _COLOURS[key]
        for at, key in enumerate(keys)
        if keys.count(key) == 1 and ((known := designation_of(sensor, key)) or key in _COLOURS)
    }
    found: dict[str, list[int]] = {}
    for title, wanted in _COMPOSITES if centres else ():
        nearest = [min((abs(own / one - 1), at) for at, own in centres.items()) for one in wanted]
        if max(nearest)[0] < _NEAR:
            found.setdefault(title, [at for _, at in nearest])
    return found


def true_colour(sensor: str | None, names: list[str]) -> list[int] | None:
    return composites(sensor, names).get(TRUE_COLOUR)
