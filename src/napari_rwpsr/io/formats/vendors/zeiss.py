"""Reads Zeiss CZI through czifile, and the optics of an LSM file through tifffile.

Each scene of a CZI is a series. A mosaic's tiles are laid at their recorded positions without
blending, and gaps are missing data. The detector elements of raw Airyscan data are summed into a
confocal image, with no pixel reassignment. Raw Fast and Multiplex scans are refused, and so is a
file in several parts.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.base import Source, assembled
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import (
    Acquisition,
    Channel,
    colour_of,
    names_transmission_detector,
    objective_of,
    window_of,
)
from napari_rwpsr.io.metadata.calibration import Header, Image
from napari_rwpsr.io.support.extras import MissingExtraError, pip_command, require
from napari_rwpsr.io.support.lazy import Frames, check_length, chunks_for

_LETTERS = {"T": "T", "C": "C", "Z": "Z", "H": "P", "R": "A"}  # H is the phase, R the rotation
# By CZI's code, the compressions that czifile cannot undo with today's NumPy, or at all.
_CODECS = {2: imagecodecs.lzw_decode, 5: imagecodecs.zstd_decode, 6: imagecodecs.zstd_decode}
_WITH_HEADER = 6  # the last code that we know
_BYTES_APART = b"\x03\x01\x01"  # a header that says: all the low bytes, then all the high ones
_IMAGE = "Metadata/Information/Image/"
_CHANNELS = _IMAGE + "Dimensions/Channels/Channel"
_SHOWN = "Metadata/DisplaySetting/Channels/Channel"
_ABSENT = Element("absent")
# Types of channel, as libCZI lists them. Raw, summed and virtual-pinhole data are not deconvolved.
_DECONVOLVED_TYPE = re.compile("AiryScan(?!.*(Raw|Sum|Vp))|SimHR|SimDWF", re.IGNORECASE)
_DECONVOLVING_STEP = re.compile(r"<\w*(Deconvol|Deblur)\w* [^<>]*Timestamp=")
_PARALLEL_MODE = re.compile("fast|multiplex|mplx", re.IGNORECASE)
_AIRYSCAN_AU = 1.25  # the Airyscan detector's nominal diameter, in Airy units
_SUMMED = (
    "It holds raw Airyscan data. The detector's elements were added up, which gives a confocal "
    f"image with a pinhole of about {_AIRYSCAN_AU} Airy units. For Airyscan's own resolution, "
    "process it in ZEN."
)
_NOT_SUMMABLE = (
    "It holds raw Airyscan data from a fast or multiplex scan, or rings of them, which only ZEN "
    "can put together. Run Airyscan Processing there, and open the result."
)


@dataclass(frozen=True)
class _Tile:
    """One subblock of the file. `plane` holds its index along each axis, by CZI's letter."""

    numbers: tuple[int, ...]  # in the file's subblock directory; several are summed
    scene: int
    layer: int  # where tiles overlap, the highest is shown
    plane: dict[str, int]
    top: int
    left: int
    shape: tuple[int, int, int]  # rows, columns, samples
    dtype: np.dtype


def _opened(path: Path) -> Any:
    czifile = require("czifile")
    if not czifile.__version__.startswith("2019."):
        raise MissingExtraError(
            f"CZI files need czifile 2019, and this is {czifile.__version__}. Install it with: "
            f"{pip_command(['czifile<2020'])}"
        )
    return czifile.CziFile(str(path))


def _tiles(file: Any, length: int) -> list[_Tile]:
    """Returns the tiles at full resolution. `length` is the file's size in bytes."""
    tiles = []
    for number, entry in enumerate(file.subblock_directory):
        if entry.file_part:
            raise ValueError("It is split over several files. Save it as one file in ZEN.")
        check_length(entry.file_position, length)
        if entry.compression > _WITH_HEADER:
            raise NotImplementedError(f"compression {entry.compression}")
        axes = entry.axes[:-1]
        starts = dict(zip(axes, map(int, entry.start), strict=False))
        sizes = dict(zip(axes, map(int, entry.stored_shape), strict=False))
        if sizes["X"] < entry.shape[axes.index("X")]:
            continue
        shape = (sizes.pop("Y"), sizes.pop("X"), int(entry.stored_shape[-1]))
        if math.prod(sizes.values()) > 1 or tuple(entry.shape) != tuple(entry.stored_shape):
            raise ValueError("Its blocks are not plain planes. Export it from ZEN as OME-TIFF.")
        scene, top, left = (starts.pop(axis, 0) for axis in "SYX")
        layer, dtype = entry.mosaic_index or 0, np.dtype(entry.dtype).base
        tiles.append(_Tile((number,), scene, layer, starts, top, left, shape, dtype))
    return tiles


def _sum_elements(tiles: list[_Tile], raw: Collection[int]) -> list[_Tile]:
    """Merges the Airyscan elements of the channels `raw` into one tile per plane and position.

    A plane that lacks some of its elements is dropped.
    """
    groups: dict[tuple[Any, ...], list[_Tile]] = defaultdict(list)
    for tile in tiles:
        plane = {axis: start for axis, start in tile.plane.items() if axis != "H"}
        if plane.get("C", 0) in raw or not tile.plane.get("H"):
            key = (tile.scene, tile.layer, tile.top, tile.left, *plane.values())
            groups[key].append(replace(tile, plane=plane))
    elements = max(map(len, groups.values()))
    return [
        replace(group[0], numbers=tuple(tile.numbers[0] for tile in group))
        for group in groups.values()
        if len(group) == elements or group[0].plane.get("C", 0) not in raw
    ]


def _decoded(entry: Any, tile: _Tile) -> np.ndarray:
    if entry.compression not in _CODECS:
        return entry.data_segment().data().reshape(tile.shape)
    stored = entry.data_segment().data(raw=True)
    header = stored[: stored[0]] if entry.compression == _WITH_HEADER else b""
    values = np.frombuffer(_CODECS[entry.compression](stored[len(header) :]), np.uint8)
    if header == _BYTES_APART:
        values = values.reshape(2, -1).T.ravel()
    pixels = values.view(tile.dtype).reshape(tile.shape)
    return pixels[..., [2, 1, 0, 3][: tile.shape[2]]] if tile.shape[2] > 1 else pixels


class _Scene:
    """One scene as an array of shape (*stack, rows, columns, samples), made from its tiles."""

    def __init__(self, tiles: list[_Tile]) -> None:
        self.places = {
            axis: sorted({tile.plane.get(axis, 0) for tile in tiles}) for axis in tiles[0].plane
        }
        top, left = min(tile.top for tile in tiles), min(tile.left for tile in tiles)
        self.planes: dict[tuple[int, ...], list[_Tile]] = defaultdict(list)
        for tile in sorted(tiles, key=lambda tile: tile.layer):
            index = tuple(at.index(tile.plane.get(axis, 0)) for axis, at in self.places.items())
            self.planes[index].append(replace(tile, top=tile.top - top, left=tile.left - left))
        rows = max(tile.top + tile.shape[0] for tile in tiles) - top
        columns = max(tile.left + tile.shape[1] for tile in tiles) - left
        self.stack = tuple(map(len, self.places.values()))
        self.plane = (rows, columns, max(tile.shape[2] for tile in tiles))
        self.has_gaps = len(self.planes) < math.prod(self.stack) or not all(
            _cover(plane, rows, columns) for plane in self.planes.values()
        )
        types = {tile.dtype for tile in tiles}
        # A sum outgrows its parts' type, and a grey gap needs NaN: 0 is a count like any other.
        if any(len(tile.numbers) > 1 for tile in tiles) or (self.has_gaps and self.plane[2] == 1):
            types.add(np.dtype("float32"))
        self.dtype = np.result_type(*types)

    def frame(self, file: Any, index: tuple[int, ...], window: Window) -> np.ndarray:
        rows, columns, samples = window
        shape = (rows.stop - rows.start, columns.stop - columns.start, self.plane[2])
        pixels = np.full(shape, np.nan if self.dtype.kind == "f" else 0, self.dtype)
        for tile in self.planes.get(index, ()):
            y, x = tile.top - rows.start, tile.left - columns.start
            if -tile.shape[0] < y < shape[0] and -tile.shape[1] < x < shape[1]:
                parts = [_decoded(file.subblock_directory[n], tile) for n in tile.numbers]
                part = np.asarray(np.sum(parts, 0, np.float32)) if len(parts) > 1 else parts[0]
                part = part[max(-y, 0) : shape[0] - y, max(-x, 0) : shape[1] - x]
                pixels[max(y, 0) :, max(x, 0) :][: len(part), : part.shape[1]] = part
        return pixels[..., samples]


def _cover(tiles: list[_Tile], rows: int, columns: int) -> bool:
    """Returns whether the tiles cover every pixel, tested on the grid that their edges make."""
    if len(tiles) == 1:
        return tiles[0].shape[:2] == (rows, columns)
    edges = np.array([(t.top, t.top + t.shape[0], t.left, t.left + t.shape[1]) for t in tiles])
    ys, xs = np.union1d(edges[:, :2], (0, rows)), np.union1d(edges[:, 2:], (0, columns))
    covered = np.zeros((len(ys) - 1, len(xs) - 1), bool)
    for edge in edges:
        covered[slice(*ys.searchsorted(edge[:2])), slice(*xs.searchsorted(edge[2:]))] = True
    return bool(covered.all())


def _raw_airyscan(root: Element, tiles: list[_Tile]) -> list[int]:
    """Returns the channels with a plane per Airyscan element along H, which are to be summed.

    Raises ValueError if the elements are rings, or see different lines as in a Fast or Multiplex
    scan.
    """
    divided, raw = {tile.plane.get("C", 0) for tile in tiles if tile.plane.get("H")}, []
    for number, own in enumerate(root.iterfind(_CHANNELS)):
        kind, mode = own.findtext("ChannelType", ""), own.findtext("*/Mode", "")
        if number in divided and re.match("AiryScan.*(Raw|Ring)", kind, re.IGNORECASE):
            if "Raw" not in kind or _PARALLEL_MODE.search(kind + mode):
                raise ValueError(_NOT_SUMMABLE)
            raw.append(number)
    return raw


def read(source: Source) -> Image:
    with _opened(source.path) as file:
        tiles = _tiles(file, source.path.stat().st_size)
        root = ElementTree.fromstring(file.metadata() or "<ImageDocument/>")
    raw = _raw_airyscan(root, tiles)
    if raw:
        shown = [one.get("Name") for one in root.iterfind(_SHOWN)]
        marked = {f"{name}#" for number, name in enumerate(shown) if number in raw}
        previews = [n for n, name in enumerate(shown) if name in marked]  # ZEN's live ones
        tiles = _sum_elements([t for t in tiles if t.plane.get("C") not in previews], raw)
    numbers = sorted({tile.scene for tile in tiles})
    source.check_series(len(numbers))
    scene = _Scene([tile for tile in tiles if tile.scene == numbers[source.series]])
    axes = "".join(_LETTERS.get(axis, "Q") for axis in scene.places) + "YXS"
    full_scale = np.iinfo(tiles[0].dtype).max if tiles[0].dtype.kind == "u" else None
    present = scene.places.get("C", [0])
    acquisition, names = _describe(root, present, full_scale)
    channels = (
        replace(own, pinhole_au=_AIRYSCAN_AU, window=None) if number in raw else own
        for number, own in zip(present, acquisition.channels, strict=False)
    )
    in_colour = {tile.plane.get("C", 0) for tile in tiles if tile.shape[2] > 1}
    opened = partial(_opened, source.path)
    frames = Frames(opened, scene.frame, scene.stack, scene.plane, scene.dtype)
    image = assembled(
        frames.lazily(chunks_for(frames.shape, axes, tiles[0].shape[:2])),
        axes,
        _steps(root),
        replace(acquisition, channels=tuple(channels)),
        names,
        _position(root, numbers[source.series]),
        grey=[index for index, number in enumerate(present) if number not in in_colour],
    )
    if raw:
        image = image.noting(_SUMMED)
    if any(len(plane) > 1 for plane in scene.planes.values()):
        image = image.noting("Its tiles were laid at their recorded places, without blending.")
    if scene.has_gaps:
        image = image.calibrated(nodata=None if scene.dtype.kind == "f" else 0)
        image = image.noting("Some of its planes or tiles were not recorded, and are missing.")
    return image.among(dict(enumerate(_scene_element(root, n).get("Name") for n in numbers)))


def _first(parent: Element, path: str) -> Element:
    return next(parent.iterfind(path), _ABSENT)


def _steps(root: Element) -> dict[str, float | None]:
    """Returns the step along each axis, in µm or seconds by letter."""
    metres = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    found = {c: words.positive(root.findtext(metres.format(c)), 1e6) for c in "ZYX"}
    seconds = root.findtext(_IMAGE + "Dimensions/T/Positions/Interval/Increment")
    return found | {"T": words.positive(seconds)}


def _scene_element(root: Element, number: int) -> Element:
    return _first(root, f"{_IMAGE}Dimensions/S/Scenes/Scene[@Index='{max(number, 0)}']")


def _position(root: Element, number: int) -> dict[str, float | None]:
    """Returns the stage position of a scene, in µm by axis letter."""
    own = _scene_element(root, number)
    centre = dict(zip("XY", own.findtext("CenterPosition", "").split(","), strict=False))
    stage = _first(own, "Positions/Position").attrib or centre
    return {letter: words.number(stage.get(letter)) for letter in "ZYX"}


def _describe(
    root: Element, numbers: Sequence[int], full_scale: float | None
) -> tuple[Acquisition, list[str]]:
    """Returns the acquisition and the names of the channels with these numbers.

    `full_scale` is the pixel type's largest value, of which display ranges are fractions.
    """
    listed = dict(enumerate(root.iterfind(_CHANNELS)))
    shown = dict(enumerate(root.iterfind(_SHOWN)))
    pairs = [(listed.get(number, _ABSENT), shown.get(number, _ABSENT)) for number in numbers]
    acquisition = replace(
        _objective(root),
        channels=tuple(_channel(own, display, full_scale) for own, display in pairs),
        deconvolved=_is_deconvolved(root, [own for own, _ in pairs]) or None,
        date=root.findtext(_IMAGE + "AcquisitionDateAndTime"),
    )
    return acquisition, [own.get("Name") or display.get("Name", "") for own, display in pairs]


def _objective(root: Element) -> Acquisition:
    """Returns the objective that the image names, or else the instrument's only one."""
    settings = _first(root, _IMAGE + "ObjectiveSettings")
    listed = root.iterfind("Metadata/Information/Instrument/Objectives/Objective")
    wanted = _first(settings, "ObjectiveRef").get("Id")
    matches = [one for one in listed if wanted in (None, one.get("Id"))]
    lens = matches[0] if len(matches) == 1 else _ABSENT
    name = lens.findtext("Manufacturer/Model") or lens.get("Name")
    index = settings.findtext("RefractiveIndex") or lens.findtext("ImmersionRefractiveIndex")
    na, magnification, medium = map(lens.findtext, ("LensNA", "NominalMagnification", "Immersion"))
    return objective_of(name, na, index, magnification, medium, settings.findtext("Medium"))


def _is_deconvolved(root: Element, channels: list[Element]) -> bool:
    """Returns whether the file records a deconvolution that has been carried out.

    Raw Airyscan data also hold the settings for one, so settings alone prove nothing.
    """
    steps = root.findall("Metadata/Information/Processing/*")
    tags = [one.tag for step in steps if step.tag != "Airyscan" for one in step.iter()]
    strengths = root.iterfind("Metadata/Information/Processing/Airyscan//SuperResolutionParameter")
    types = [text for own in channels if (text := own.findtext("ChannelType"))]
    trail = root.findtext("Metadata/CustomAttributes/AuditTrail", "")  # XML, kept as text
    return (
        any("Deconvol" in tag for tag in tags)
        or any(map(_DECONVOLVED_TYPE.match, types))
        or (not types and any(words.positive(strength.text) for strength in strengths))
        or _DECONVOLVING_STEP.search(trail) is not None
    )


def _wavelengths(own: Element, by_laser: bool) -> tuple[float | None, float | None]:
    """Returns a channel's emission and excitation in nm.

    Where no dye was chosen, ZEN writes the middle of the detector's band for either. Such values
    are replaced from the band and, if `by_laser`, from the laser lines.
    """
    emission, excitation = (
        words.positive(own.findtext(f"{kind}Wavelength")) for kind in ("Emission", "Excitation")
    )
    paths = ("LightSourcesSettings/*/Wavelength", "IlluminationWavelength/SinglePeak")
    lasers = [words.positive(one.text) for path in paths for one in own.iterfind(path) if by_laser]
    band = re.fullmatch(
        r"([\d.]+)-([\d.]+)", own.findtext("DetectionWavelength/Ranges", "").strip()
    )
    if band and not names_transmission_detector(own.get("Name", "")):
        low, high = float(band[1]), float(band[2])
        middle = (low + high) / 2
        if excitation and abs(excitation - middle) < 1:
            excitation = None
        if abs((emission or middle) - middle) < 1 < high - low:
            lit = [*lasers, excitation]
            laser = words.laser_for(middle, lit) or words.laser_for(high, lit) or 0
            emission = words.emission_within(laser if low < laser < high else low, high)
    return emission, words.laser_for(emission, lasers) or excitation


def _channel(own: Element, display: Element, full_scale: float | None) -> Channel:
    kinds = [own.findtext(key) for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")]
    colour = display.findtext("Color") or own.findtext("Color") or ""  # #AARRGGBB or #RRGGBB
    modality = words.modality_in(kinds[0])
    stated = words.positive(own.findtext("EmissionWavelength"))
    emission, excitation = _wavelengths(own, modality != "widefield")
    pinhole = words.positive(own.findtext("PinholeSizeAiry"))
    if stated and stated != emission:
        pinhole = words.at_emission(pinhole, stated, emission)
    return Channel(
        emission_nm=emission,
        excitation_nm=excitation,
        modality=modality,
        pinhole_au=pinhole,
        transmitted=words.says_transmitted(*kinds),
        exposure_s=words.positive(own.findtext("ExposureTime"), 1e-9),
        colour=f"#{colour[-6:].lower()}" if re.fullmatch("#[0-9a-fA-F]{6,8}", colour) else None,
        window=window_of([display.findtext("Low") or 0, display.findtext("High")], full_scale),
    )


def describe_lsm(header: Header, metadata: Mapping[str, Any]) -> None:
    """Adds what tifffile's `lsm_metadata` say. The NA comes from the objective's name."""
    for letter in "ZYX":
        header.add_step(letter, 1e6 * metadata.get(f"VoxelSize{letter}", 0), "um")
    header.add_step("T", metadata.get("TimeIntervall"), "s")
    scan, shown = metadata.get("ScanInformation") or {}, metadata.get("ChannelColors") or {}
    count = int(metadata.get("DimensionChannels", 1))
    names, colours = tuple(shown.get("ColorNames", ())), dict(enumerate(shown.get("Colors", ())))
    bands = dict(enumerate(np.reshape(metadata.get("ChannelWavelength", ()), (-1, 2))))
    detectors = [
        (detector, track)
        for track in scan.get("Tracks", ())
        for detector in track.get("DetectionChannels", ())
        if track.get("Acquire", 1) and detector.get("Acquire", 1)
    ]
    lens, channels = objective_of(scan.get("Objective")), []
    for index in range(count):
        detector, track = detectors[index] if len(detectors) == count else ({}, {})
        ends = [detector.get(f"SpiWavelength{end}", 0) for end in ("Start", "Stop")]
        emission = words.emission_within(*1e9 * bands.get(index, np.zeros(2)))
        emission = emission or words.emission_within(*ends)
        lasers = [laser.get("Wavelength") for laser in track.get("IlluminationChannels", ())]
        diameter = words.positive(detector.get("PinholeDiameter"))
        enlarged = words.behind(_scan_head(track), lens.magnification)
        channel = Channel(
            emission_nm=emission,
            excitation_nm=words.laser_for(emission, lasers),
            modality="confocal",
            pinhole_au=words.airy_units(diameter, enlarged, emission, lens.na),
            pinhole_um=diameter,
            transmitted=names_transmission_detector(detector.get("ChannelName", "")) or None,
            colour=colour_of(*colours[index][:3]) if index in colours else None,
        )
        channels.append(channel)
    stamps = np.asarray(metadata.get("TimeStamps", ()), float)
    times = tuple(stamps - stamps[:1]) if len(stamps) == metadata.get("DimensionTime") else ()
    header.add(replace(lens, channels=tuple(channels), times_s=times), names)


def _scan_head(track: Mapping[str, Any]) -> str | None:
    """Infers the model, which the file does not name, from its main beam splitter's name."""
    splitters = " ".join(str(one.get("Filter", "")) for one in track.get("BeamSplitters", ()))
    if "MBS" in splitters:
        return "Zeiss LSM 700" if "555/639" in splitters else "Zeiss LSM 710"
    return "Zeiss LSM 510" if "HFT" in splitters else None
