"""An `Image`, and what its file says of it: axes, sizes, place on the map, channels and nodata."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition
from napari_rwpsr.io.support.lazy import Pixels

Record: TypeAlias = dict[str, Any]  # JSON values, as `stored.record` makes them

# Time, depth, channel, row, column, channels stored last, unknown; then tifffile's letters for
# position, angle, wavelength, lifetime, exposure and phase.
AXIS_LETTERS = "TZCYXSQRAEHLP"
AXES_REMEDY = "Name the axes (--axes) if that is wrong."
# The fields of `Calibration` that hold a value per axis or per channel, with their defaults.
_PER_AXIS = {"scale": 1.0, "units": None, "origin": 0.0}
VALUE_FIELDS = {"value_scales": 1.0, "value_offsets": 0.0, "value_units": ""}
_PER_CHANNEL = {"channel_names": "", **VALUE_FIELDS}
_UNKNOWN = Acquisition()
# Pixel centres as (row, column) -> GDAL's corner-based (column, row).
_CENTRE_TO_CORNER = np.array([[0, 1, 0.5], [1, 0, 0.5], [0, 0, 1]])
# (easting, northing) -> (down, right), so that north is up in a viewer.
_MAP_TO_VIEW = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Georeference:
    """A geotransform, ground control points (GCPs) or rational polynomial coefficients (RPCs).

    The geotransform gives map coordinates as x = a column + b row + c, y = d column + e row + f.
    As in GDAL, (0, 0) is the first pixel's outer corner; in napari it is its centre.
    """

    crs: str | None = None  # WKT
    transform: tuple[float, ...] | None = None  # a, b, c, d, e, f as in rasterio; from corners
    unit: str | None = None  # of the map's coordinates
    gcps: tuple[tuple[float, ...], ...] = ()  # row, column (from corners), x, y, z
    rpcs: Mapping[str, Any] | None = None  # its lines and samples count from centres
    pixel_is_point: bool = False  # a label only: GDAL moves the transform to corners regardless

    def __post_init__(self) -> None:
        if self.transform is not None:
            object.__setattr__(self, "transform", tuple(map(float, self.transform)))
        object.__setattr__(self, "gcps", tuple(map(tuple, self.gcps)))

    @property
    def matrix(self) -> np.ndarray | None:
        """The 3 × 3 affine from (row, column) pixel centres to (-northing, easting)."""
        if self.transform is None:
            return None
        return _MAP_TO_VIEW @ np.reshape((*self.transform, 0, 0, 1), (3, 3)) @ _CENTRE_TO_CORNER

    def with_matrix(self, matrix: np.ndarray) -> "Georeference":
        transform = _MAP_TO_VIEW.T @ matrix @ np.linalg.inv(_CENTRE_TO_CORNER)
        return replace(self, transform=tuple(transform[:2].flat))

    @property
    def is_upright(self) -> bool:
        """Whether north is up and east is right, so that a scale and an origin suffice."""
        a, b, _, d, e, _ = self.transform or (1, 0, 0, 0, -1, 0)
        return b == d == 0 and e < 0 < a

    def refined(self, first: Sequence[float], factors: Sequence[int]) -> "Georeference":
        """Returns the georeference of a grid that is finer by `factors` (rows, columns).

        `first` is the centre of its first pixel, as (row, column) in this grid's pixels.
        """
        down, across = factors
        # Rounded so that area sampling, where this is a whole number, keeps the bounds exactly.
        top, left = (round(c + 0.5 - 0.5 / f, 12) for c, f in zip(first, factors, strict=True))
        transform, rpcs = None, None
        if self.transform is not None:
            a, b, c, d, e, f = self.transform
            east, north = c + a * left + b * top, f + d * left + e * top
            transform = (a / across, b / down, east, d / across, e / down, north)
        if self.rpcs is not None:
            rpcs = dict(self.rpcs)
            for name, centre, factor in zip(("line", "samp"), first, factors, strict=True):
                rpcs[f"{name}_off"] = (rpcs[f"{name}_off"] - centre) * factor
                rpcs[f"{name}_scale"] *= factor
        gcps = tuple(
            ((row - top) * down, (col - left) * across, *at) for row, col, *at in self.gcps
        )
        return replace(self, transform=transform, gcps=gcps, rpcs=rpcs)


@dataclass(frozen=True)
class Calibration:
    """Everything about an image except its values.

    Attributes
    ----------
    axes : str
        One letter per axis: T, Z, C, Y, X, S (channels stored last), R (position), Q (unknown).
    scale, units, origin : tuple
        Per axis: the step, its unit (None if unknown) and the first pixel's centre.
    rgb, alpha : bool
        Whether the channels are colours, and whether the last one is opacity.
    geo : Georeference, optional
        The place on the map.
    value_scales, value_offsets, value_units : tuple
        Per channel, where the physical value is `stored * scale + offset`.
    acquisition : Acquisition
        The instrument, and each channel's wavelengths and colour.
    """

    axes: str
    scale: tuple[float, ...] = ()
    units: tuple[str | None, ...] = ()
    origin: tuple[float, ...] = ()
    channel_names: tuple[str, ...] = ()
    rgb: bool = False
    alpha: bool = False
    nodata: float | None = None
    geo: Georeference | None = None
    value_scales: tuple[float, ...] = ()
    value_offsets: tuple[float, ...] = ()
    value_units: tuple[str, ...] = ()
    acquisition: Acquisition = _UNKNOWN

    def __post_init__(self) -> None:
        letters = set(self.axes)
        known = {"Y", "X"} <= letters <= set(AXIS_LETTERS)
        if not known or len(letters) != len(self.axes):
            raise ValueError(
                f"axes must name Y, X and any of {', '.join(AXIS_LETTERS)} once each, such as "
                f"TZCYX, not {self.axes!r}."
            )
        for name, default in _PER_AXIS.items():
            values: Any = tuple(getattr(self, name)) or (default,) * len(self.axes)
            if len(values) != len(self.axes):
                raise ValueError(f"{name} needs one value for each of the axes {self.axes}.")
            object.__setattr__(self, name, values if default is None else tuple(map(float, values)))
        for name in _PER_CHANNEL:
            object.__setattr__(self, name, tuple(getattr(self, name)))

    @property
    def channel_axis(self) -> int | None:
        return next((self.axes.index(letter) for letter in "SC" if letter in self.axes), None)

    @property
    def holds_colours(self) -> bool:
        """Whether the channels are known to be colours or spectral bands rather than stains."""
        stained = any(channel.emission_nm for channel in self.acquisition.channels)
        return self.channel_axis is not None and (
            self.geo is not None or (self.rgb and not stained)
        )

    def channel_count(self, shape: Sequence[int]) -> int:
        return 1 if self.channel_axis is None else shape[self.channel_axis]

    def described(
        self, shape: Sequence[int], acquisition: Acquisition, names: Sequence[str] = ()
    ) -> "Calibration":
        """Returns a copy with this acquisition and channel names, less lists of wrong length."""
        count = self.channel_count(shape)
        names = tuple(names) if len(names) == count and any(names) else ()
        if len(acquisition.channels) != count:
            acquisition = replace(acquisition, channels=())
        if self.geo is None:
            acquisition = acquisition.with_transmitted_found(names)
        return replace(self, channel_names=names, acquisition=acquisition)

    def along(self, letter: str) -> tuple[float, str | None, float]:
        """Returns the scale, unit and origin of the axis with this letter, or else the defaults."""
        at = self.axes.find(letter)
        return (self.scale[at], self.units[at], self.origin[at]) if at >= 0 else (1.0, None, 0.0)

    def sized(self, along: Mapping[str, tuple[float, str | None, float]]) -> "Calibration":
        """Returns a copy with these scales, units and origins, by the letters of their axes."""
        scale, units, origin = zip(*(along.get(c) or self.along(c) for c in self.axes), strict=True)
        return replace(self, scale=scale, units=units, origin=origin)

    def pixel_size(self, axes: Sequence[int]) -> tuple[tuple[float, ...], str] | None:
        """Returns the steps along `axes` and their common unit, or None unless all are lengths."""
        units = [unit for axis in axes if (unit := self.units[axis])]
        if len(units) < len(axes):
            return None
        unit = units[-1]
        try:
            ratios = [micrometres_per(own) / micrometres_per(unit) for own in units]
        except ValueError:
            return None
        return tuple(abs(self.scale[a]) * r for a, r in zip(axes, ratios, strict=True)), unit

    def refined(self, settings: Settings, start: Sequence[int] | None = None) -> "Calibration":
        """Returns the calibration of the result that `settings` make, on its finer grid.

        `start` is the index, along every axis, at which the processed part of the input begins.
        """
        first = np.array(start or [0] * len(self.axes), float)
        factors = np.ones(len(self.axes), int)
        first[list(settings.axes)] += settings.origin_shift
        factors[list(settings.axes)] = settings.factors
        skipped = dict(zip(self.axes, start or (), strict=False))
        acquisition = replace(
            self.acquisition,
            deconvolved=True,
            times_s=self.acquisition.times_s[skipped.get("T", 0) :],
            places_um=self.acquisition.places_um[skipped.get("R", 0) :],
        )
        # A stack that was solved as a volume is a z-stack, and other programs must see it so.
        spatial = {self.axes[axis] for axis in settings.axes}
        is_depth = "Q" in spatial and "Z" not in self.axes
        finer = replace(
            self,
            axes=self.axes.replace("Q", "Z") if is_depth else self.axes,
            acquisition=acquisition,
            scale=tuple(self.scale / factors),
            origin=tuple(self.origin + first * self.scale),
            nodata=self.nodata if settings.nodata is None else settings.nodata,
        )
        if self.geo is None:
            return finer
        plane = [self.axes.index(letter) for letter in "YX"]
        return finer.placed(self.geo.refined(first[plane].tolist(), factors[plane].tolist()))

    def of_uncertainty(self) -> "Calibration":
        """Returns the calibration for a standard deviation: no value offset or display range."""
        channels = tuple(replace(channel, window=None) for channel in self.acquisition.channels)
        acquisition = replace(self.acquisition, channels=channels)
        offsets = (0.0,) * len(self.value_offsets)
        return replace(self, value_offsets=offsets, acquisition=acquisition, nodata=None)

    def placed(self, geo: Georeference) -> "Calibration":
        """Returns a copy with this georeference, and the Y and X scale and origin it implies."""
        own, matrix = replace(self, geo=geo), geo.matrix
        if matrix is None:
            return own
        y, x = ((math.hypot(*matrix[:2, row]), geo.unit, matrix[row, 2]) for row in range(2))
        return own.sized({"Y": y, "X": x})

    def with_axes(self, axes: str) -> "Calibration":
        """Returns a copy with these axes, in any order. New ones are uncalibrated."""
        fields: Any = dict(zip(_PER_AXIS, zip(*map(self.along, axes), strict=True), strict=True))
        acquisition = self.acquisition if {*self.axes} <= {*axes} else self.acquisition.along(axes)
        if self.channel_axis is not None and self.axes[self.channel_axis] not in axes:
            fields |= dict.fromkeys(_PER_CHANNEL, ()) | {"rgb": False, "alpha": False}
            acquisition = acquisition.without_channels()
        return replace(self, axes=axes, acquisition=acquisition, **fields)

    def without_axes(self, positions: Collection[int]) -> "Calibration":
        return self.with_axes("".join(c for at, c in enumerate(self.axes) if at not in positions))

    def channel(self, index: int) -> "Calibration":
        """Returns the calibration of one channel, without the channel axis."""
        if self.channel_axis is None:
            return self
        one = self.of_channels(slice(index, index + 1))
        own: Any = {name: getattr(one, name) for name in (*_PER_CHANNEL, "acquisition")}
        return replace(self.without_axes([self.channel_axis]), **own)

    def of_channels(self, kept: slice) -> "Calibration":
        own: Any = {name: getattr(self, name)[kept] for name in _PER_CHANNEL}
        return replace(self, acquisition=self.acquisition.of_channels(kept), **own)

    @classmethod
    def joined(cls, channels: Sequence["Calibration"], axis: int = 0) -> "Calibration":
        """Returns the calibration of single-channel images stacked along a new C axis."""
        first = channels[0]
        if first.channel_axis is not None:
            raise ValueError("These images have channels already. Save each one by itself.")
        if not all(map(first.has_grid_of, channels)):
            raise ValueError(
                "These images differ in their axes, pixel size or position, so they are not the "
                "channels of one image. Save each one by itself."
            )
        fields: Any = {name: gathered(name, channels) for name in _PER_CHANNEL}
        acquisition = Acquisition.joined([channel.acquisition for channel in channels])
        axes = f"{first.axes[:axis]}C{first.axes[axis:]}"
        return replace(first.with_axes(axes), acquisition=acquisition, **fields)

    def has_grid_of(self, other: "Calibration") -> bool:
        """Returns whether axes, units and steps agree, and the origins to 0.001 pixel."""
        return (
            (self.axes, self.units) == (other.axes, other.units)
            and np.allclose(self.scale, other.scale, rtol=1e-6, atol=0)
            and np.allclose(self.origin, other.origin, rtol=0, atol=1e-3 * np.abs(self.scale))
        )

    def relabelled(self, axes: str) -> "Calibration":
        """Returns a copy with other axis letters, dropping what described a renamed axis."""
        if len(axes) != len(self.axes):
            raise ValueError(f"Its axes are {self.axes}, so {axes} needs {len(self.axes)} letters.")
        same = "".join(new for old, new in zip(self.axes, axes, strict=True) if old == new)
        blank = Calibration(axes, nodata=self.nodata).sized({c: self.along(c) for c in same})
        fields: Any = {}
        same_plane = all(self.axes.index(c) == axes.index(c) for c in "YX")
        if self.geo is not None and not same_plane:
            raise ValueError(f"It is on a map, so Y and X must stay as they are in {self.axes}.")
        if same_plane and len(axes) == 3:  # a band keeps its scale, whatever its axis is called
            fields |= {name: getattr(self, name) for name in VALUE_FIELDS}
        acquisition = self.acquisition
        if blank.channel_axis == self.channel_axis:
            fields |= {name: getattr(self, name) for name in _PER_CHANNEL}
        else:
            acquisition = acquisition.without_channels()
        acquisition = acquisition.along(same)
        if "S" in same:
            fields |= {"rgb": self.rgb, "alpha": self.alpha}
        return replace(blank, geo=self.geo, acquisition=acquisition, **fields)

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self) | {"acquisition": self.acquisition.to_dict()}
        if self.nodata is not None and not math.isfinite(self.nodata):
            fields["nodata"] = str(self.nodata)  # JSON has no such numbers
        return fields

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Calibration":
        nodata, geo = fields.get("nodata"), fields.get("geo")
        parsed = {
            "nodata": None if nodata is None else float(nodata),
            "geo": None if geo is None else Georeference(**geo),
            "acquisition": Acquisition.from_dict(fields.get("acquisition", {})),
        }
        return cls(**{**fields, **parsed})


def gathered(name: str, planes: Sequence[Calibration]) -> tuple[Any, ...]:
    """Returns the per-channel field `name` of single-channel images, or () if none has it."""
    values = [getattr(plane, name) for plane in planes]
    return tuple(own[0] if own else _PER_CHANNEL[name] for own in values) if any(values) else ()


def guess_axes(shape: Sequence[int]) -> str:
    """Returns axis letters for a bare array. A last axis of up to 4 is taken as channels."""
    if len(shape) < 2:
        raise ValueError(f"It has shape {tuple(shape)}, but an image needs at least two axes.")
    stored_last = len(shape) > 2 and shape[-1] <= 4 < min(shape[-3:-1])
    plane = "YXS" if stored_last else "YX"
    return name_unknown_axes(plane.rjust(len(shape), "Q"))


def name_unknown_axes(axes: str) -> str:
    """Returns `axes` with unknown ones named: one as Q, two as TZ, more from TCZ, where free."""
    unknown = [at for at, c in enumerate(axes) if c == "Q" or c not in AXIS_LETTERS]
    wanted = {1: "Q", 2: "TZ"}.get(len(unknown), "TCZ")
    free = [letter for letter in dict.fromkeys(wanted + "QTZRAEHLP") if letter not in axes]
    names = iter("Q" if len(unknown) == 1 else free)
    return "".join(next(names, "?") if at in unknown else c for at, c in enumerate(axes))


def note_on_axes(axes: str, shape: Sequence[int]) -> tuple[str]:
    """Returns the note that tells the user which axes were assumed."""
    stack = " (Q is a stack of planes, or the depth of a volume)" if "Q" in axes else ""
    return (
        f"The file does not name its axes, so {describe_shape(shape)} was taken as {axes}{stack}. "
        f"{AXES_REMEDY}",
    )


@dataclass
class Header:
    """What a reader has found in a file's metadata so far. The first source of each fact wins."""

    acquisition: Acquisition = _UNKNOWN
    names: Sequence[str] = ()  # of the channels
    steps: dict[str, tuple[float, str]] = field(default_factory=dict)  # with units, by axis letter
    origins: dict[str, float] = field(default_factory=dict)  # in the units of the steps

    def add(self, acquisition: Acquisition, names: Sequence[str] = ()) -> None:
        self.acquisition = self.acquisition.completed_by(acquisition)
        self.names = self.names if any(self.names) else names

    def add_step(self, letter: str, step: object, unit: object) -> None:
        size, ours = words.number(step), words.our_unit(unit)
        if size and ours:
            self.steps.setdefault(letter, (abs(size), ours))

    def add_stage(self, place_um: Mapping[str, float | None], axes: str) -> None:
        """Takes the stage's position as the origin of those `axes` that have a step."""
        for letter, place in place_um.items():
            if place is not None and letter in axes and letter in self.steps:
                self.origins[letter] = place / micrometres_per(self.steps[letter][1])
            elif letter == "Z":
                self.add(Acquisition(focus_um=place))

    def calibration(self, axes: str, shape: Sequence[int], **fields: Any) -> Calibration:
        along = {c: (*step, self.origins.get(c, 0.0)) for c, step in self.steps.items()}
        bare = Calibration(axes, **fields).sized(along)
        return bare.described(shape, self.acquisition, self.names)


@dataclass(frozen=True, eq=False)
class Image:
    """A file's pixels and what it says about them.

    Attributes
    ----------
    data : array
        NumPy, or dask for a large file. Missing pixels are NaN in floating-point data and
        `calibration.nodata` in integer data.
    calibration : Calibration
    levels : tuple of dask arrays
        The file's coarser pyramid levels, if it has any.
    record : dict, optional
        How the file was made, if it is one of our results.
    notes : tuple of str
        What was assumed while reading, and how to override it.
    scenes : dict
        The name of each image in a file that holds several, by its number as a `series`.
    files : tuple of paths
        The files that it was read from, where it has several.
    """

    data: Pixels = field(repr=False)
    calibration: Calibration
    levels: tuple[Pixels, ...] = field(default=(), repr=False)
    record: Record | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    scenes: Mapping[int, str] = field(default_factory=dict)
    files: tuple[Path, ...] = field(default=(), repr=False)

    def noting(self, *notes: str) -> "Image":
        """Returns a copy with these notes for the user added."""
        return replace(self, notes=(*self.notes, *notes))

    def without_notes(self, remedy: str) -> "Image":
        """Returns a copy without the notes that end in a remedy, once that has been applied."""
        return replace(self, notes=tuple(note for note in self.notes if not note.endswith(remedy)))

    def calibrated(self, **changes: Any) -> "Image":
        """Returns a copy with these fields of its calibration changed."""
        return replace(self, calibration=replace(self.calibration, **changes))

    def among(self, names: Mapping[int, str | None]) -> "Image":
        """Returns a copy whose `scenes` are these names by series number, if there are several."""
        scenes = {number: name or f"Series {number}" for number, name in names.items()}
        return replace(self, scenes=scenes if len(scenes) > 1 else {})

    def mapped(
        self, change: Callable[[Pixels], Pixels], calibration: Calibration | None = None
    ) -> "Image":
        """Returns a copy with `change` applied to the data and to each pyramid level."""
        data, *levels = map(change, (self.data, *self.levels))
        calibration = calibration or self.calibration
        return replace(self, data=data, levels=tuple(levels), calibration=calibration)

    def transposed(self, axes: str) -> "Image":
        order = tuple(map(self.calibration.axes.index, axes))
        return self.mapped(lambda data: data.transpose(order), self.calibration.with_axes(axes))
