"""A snapshot of an image layer, which worker threads can safely hold, and its file's calibration.

Axes are named by letters: T time, Z depth, C channel, Y, X, S colour, R position and Q unknown. The
`*_KEY` constants are keys of `layer.metadata`.
"""

import re
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from pint import get_application_registry

from napari_rwpsr import io
from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.guides import CloudMask
from napari_rwpsr.io.metadata.calibration import (
    AXES_REMEDY,
    Calibration,
    guess_axes,
    name_unknown_axes,
)
from napari_rwpsr.io.other_readers import with_layer_metadata
from napari_rwpsr.plugin.work.placement import Placement

CALIBRATION_KEY = "rwpsr_calibration"
CHANNEL_AXIS_KEY = "rwpsr_channel_axis"  # where its file has the axis that it was split from
CLOUD_MASK_KEY = "rwpsr_cloud_mask"  # the path and the kind of the product's cloud mask
MORE_KEY = "rwpsr_more"  # whether more layers of its file are about to be added
NOTES_KEY = "rwpsr_notes"  # what was assumed in reading its file or its product
PATH_KEY = "rwpsr_path"
PRODUCT_KEY = "rwpsr_product"  # the same for the bands of one scene, whatever their sizes
RANGE_KEY = "rwpsr_range"  # the data's range, which a reader cannot set on the layer directly
SCENE_KEY = "rwpsr_scene"  # the layer's scene number, in a file that holds several
SCENES_KEY = "rwpsr_scenes"  # the names of all that file's scenes, by number
TYPED_KEY = "rwpsr_typed_at"  # the `stamp` of a result whose pixel size was typed
TYPED_SIZE_KEY = "rwpsr_typed_size"  # the pixel size and unit that a source got from the form
WHOLE_KEY = "rwpsr_whole"  # of a channel: the "record" of all the channels, and its "channel"

# A layer's attributes that a result takes from its source.
STYLE = (
    "colormap",
    "gamma",
    "interpolation2d",
    "rendering",
    "contrast_limits",
    "blending",
    "opacity",
)
_SPLIT_NAME = re.compile(r"(.*) layer (\d+)(?: \[\d+\])?")  # as napari's Split Stack gives it
_COPY_NUMBER = re.compile(r" \[\d+\]$")  # napari appends this to a name that is taken
_LABELS = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "R": "position", "Q": "stack"}
_LETTERS = {label: letter for letter, label in _LABELS.items()}
_LETTERS |= {"t": "T"} | dict.fromkeys(("c", "ch", "channels", "band", "bands"), "C")
_MICRO_PIXEL_UM, _MAP_PIXEL_UM = 50, 5000  # between them lies a scanner's or a default dpi
# The shape and calibration of layers from other readers, cached as finding them opens the file.
_calibrations = weakref.WeakKeyDictionary[Image, tuple[tuple[int, ...], Calibration]]()


def layer_keywords(calibration: Calibration) -> dict[str, Any]:
    """Returns `add_image` keywords for a calibration that ends in Y and X, bar any colour axis."""
    ndim = len(calibration.axes) - 1 if calibration.rgb else len(calibration.axes)
    labels = _LABELS | ({"C": "band", "S": "band"} if calibration.geo else {"S": "channel"})
    keywords: dict[str, Any] = {
        "rgb": calibration.rgb,
        "axis_labels": [labels.get(letter, letter.lower()) for letter in calibration.axes[:ndim]],
        "scale": list(calibration.scale[:ndim]),
        "translate": list(calibration.origin[:ndim]),
        "units": [unit or "pixel" for unit in calibration.units[:ndim]],
        "metadata": {CALIBRATION_KEY: calibration.to_dict()},
    }
    geo = calibration.geo
    if geo is not None and geo.matrix is not None and not geo.is_upright:
        # The scale stays the pixel's size, and the affine turns and places the scene.
        keywords["translate"][-2:] = 0.0, 0.0
        keywords["affine"] = np.eye(ndim + 1)
        keywords["affine"][-3:, -3:] = geo.matrix / (*keywords["scale"][-2:], 1)
    return keywords


def _stored(layer: Image) -> Calibration:
    return Calibration.from_dict(layer.metadata.get(CALIBRATION_KEY, {"axes": "YX"}))


def _after_split(layer: Image, stored: Calibration) -> Calibration | None:
    """Returns the calibration of a layer that napari split from a stack, or else None.

    `stored` still describes the whole stack, so its leading axes or its colours are dropped.
    """
    lost = len(stored.axes) - len(layer.data.shape)
    if stored.rgb and not layer.rgb and lost == 1:  # split into its colours
        return stored.without_axes([layer.ndim])
    if lost < 1 or {"Y", "X"} & set(stored.axes[:lost]) or stored.rgb != layer.rgb:
        return None
    split = _SPLIT_NAME.fullmatch(layer.name)
    if split is not None and lost == 1 and stored.channel_axis == 0:
        return stored.channel(int(split[2]))
    left = stored.without_axes(range(lost))
    return left if np.allclose(left.scale[: layer.ndim], layer.scale) else None


def mend_split(layer: Image, removed: Mapping[str, Placement]) -> None:
    """Restores the units, axis labels and affine that napari's Split Stack drops.

    napari removes a stack before it adds the parts. `removed` has that one's placement by its name.
    """
    if (own := _after_split(layer, _stored(layer))) is not None:
        layer.metadata = {**layer.metadata, CALIBRATION_KEY: own.to_dict()}
    if not Placement.of(layer).is_in_pixels:
        return
    split = _SPLIT_NAME.fullmatch(layer.name)
    if split and (stack := removed.get(split[1])) and np.array_equal(stack.scale[1:], layer.scale):
        layer.units, layer.axis_labels = stack.units[1:], stack.axis_labels[1:]
        if np.array_equal(stack.rotate, np.eye(len(stack.rotate))):
            layer.affine = stack.affine[1:, 1:]
    elif own is not None:
        for name, value in layer_keywords(own).items():
            if name in ("units", "axis_labels", "affine"):
                setattr(layer, name, value)


def stamp(placement: Placement) -> list[Any]:
    """Returns the scale and units as text, to detect a later change to either.

    A result keeps its source's scale, so a typed pixel size holds only while the stamp is the same.
    """
    return [[f"{size:.9g}" for size in placement.scale], [str(unit) for unit in placement.units]]


def _calibration_of(layer: Image, placement: Placement, stored: Calibration) -> Calibration:
    """Returns the layer's current scale, origin and units, with the rest of the `stored` one."""
    shape, ndim, rgb, part = layer.data.shape, layer.ndim, layer.rgb, _after_split(layer, stored)
    stored = part or stored
    if layer.metadata.get(TYPED_KEY) == stamp(placement) and len(stored.axes) == len(shape):
        return stored
    if part and placement.is_in_pixels and np.allclose(part.scale[:ndim], placement.scale):
        given = layer_keywords(part)  # napari dropped these two, and nobody has set them since
        units = tuple(map(get_application_registry().Unit, given["units"]))
        placement = replace(placement, units=units, affine=given.get("affine", placement.affine))
    if len(stored.axes) != len(shape) or stored.rgb != rgb:  # unknown, or reshaped since
        letters = _letters(placement.axis_labels, shape)
        axes = name_unknown_axes(letters + "S" if rgb else letters)
        stored = Calibration(axes, rgb=rgb, nodata=stored.nodata, geo=stored.geo)
    matrix = placement.matrix
    scale, origin = list(np.linalg.norm(matrix[:-1, :-1], axis=0)), list(matrix[:-1, -1])
    names = [None if str(unit) == "pixel" else f"{unit:~}" for unit in placement.units]
    if rgb:
        scale, origin, names = [*scale, 1.0], [*origin, 0.0], [*names, None]
    current = replace(
        stored,
        alpha=shape[-1] == 4 if rgb else stored.alpha,
        scale=tuple(scale),
        origin=tuple(origin),
        units=tuple(unit and unit.replace("µ", "u").replace("μ", "u") for unit in names),
    )
    geo, plane = stored.geo, matrix[-3:, -3:]
    if geo is None or geo.matrix is None:
        return current
    same = np.allclose(geo.matrix, plane, rtol=1e-12, atol=1e-9 * current.scale[ndim - 1])
    return current.placed(geo if same else geo.with_matrix(plane))


def letter_of(label: str) -> str:
    """Returns the axis letter for one of napari's axis labels, or Q if the label is unknown."""
    return _LETTERS.get(label.lower(), "Q")


def _letters(labels: Sequence[str], shape: Sequence[int]) -> str:
    """Returns the labels' letters. Unless they name y and x, the plane is guessed by the shape."""
    letters = ""
    for label in labels:
        letter = letter_of(label)
        letters += "Q" if letter in letters else letter
    if "Y" in letters and "X" in letters:
        return letters
    has_bands_last = len(shape) == len(labels) and guess_axes(shape).endswith("S")
    plane = "YXC" if has_bands_last and letters[-1] in "QC" and "C" not in letters[:-1] else "YX"
    return re.sub("[YX]", "Q", letters[: -len(plane)]) + plane


@dataclass(frozen=True, eq=False)
class Source:
    """An image layer's data, placement, calibration and display settings at one moment."""

    layer: weakref.ref[Image]
    name: str
    levels: tuple[Any, ...]  # the arrays of its pyramid, the finest first
    placement: Placement
    calibration: Calibration
    style: dict[str, Any]
    metadata: dict[str, Any]
    path: str | None  # of its file
    cloud_mask: CloudMask | None

    @classmethod
    def of(cls, layer: Image) -> "Source":
        levels = tuple(layer.data) if layer.multiscale else (layer.data,)
        metadata, placement, stored = dict(layer.metadata), Placement.of(layer), _stored(layer)
        calibration, mask = _calibration_of(layer, placement, stored), None
        if CALIBRATION_KEY not in metadata and (metadata or layer.source.path):
            calibration = _with_other_readers(calibration, layer)
        elif CLOUD_MASK_KEY in metadata and calibration.geo == stored.geo:  # else it was moved off
            path, kind = metadata[CLOUD_MASK_KEY]
            mask = CloudMask(Path(path), kind)
        about = {name: getattr(layer, name) for name in STYLE}, metadata, _path_of(layer), mask
        return cls(weakref.ref(layer), layer.name, levels, placement, calibration, *about)

    @property
    def product(self) -> str | None:
        return self.metadata.get(PRODUCT_KEY)

    @property
    def band_name(self) -> str:
        return "".join(self.calibration.channel_names) or self.name

    @property
    def data(self) -> Any:
        return self.levels[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the finest level, including any colour axis."""
        return tuple(int(n) for n in self.data.shape)

    @property
    def ndim(self) -> int:
        """The number of axes as napari counts them, without any colour axis."""
        return len(self.placement.scale)

    @property
    def depth(self) -> str:
        """The letter of the axis that a volume would take as its depth, or ""."""
        lengths = dict(zip(self.calibration.axes, self.shape, strict=True))
        letter = "Z" if "Z" in lengths else "Q"
        return letter if lengths.get(letter, 1) > 1 else ""

    @property
    def rgb(self) -> bool:
        return self.calibration.rgb

    @property
    def is_band(self) -> bool:
        """Whether the layer is known to come from a satellite, or is georeferenced."""
        return self.calibration.geo is not None or self.calibration.acquisition.sensor is not None

    @property
    def pixel_um(self) -> float | None:
        known = self.calibration.pixel_size(self.plane[-1:])
        return known and known[0][0] * micrometres_per(known[1])

    @property
    def is_map(self) -> bool:
        return self.is_band or (self.pixel_um or 0) > _MAP_PIXEL_UM

    @property
    def is_micrograph(self) -> bool:
        """Whether it is known to come from a microscope. A bare file is neither this nor a map."""
        own, is_small = self.calibration.acquisition, 0 < (self.pixel_um or 0) < _MICRO_PIXEL_UM
        return not self.is_map and bool(
            own.na or is_small or any(c.emission_nm for c in own.channels)
        )

    @property
    def may_be_fluorescence(self) -> bool:
        channels = self.calibration.acquisition.channels
        is_dark = not channels or not all(one.transmitted for one in channels)
        return is_dark and not self.is_map and not self.calibration.holds_colours

    @property
    def plane(self) -> tuple[int, int]:
        """The axes of the rows and the columns, whichever the viewer shows."""
        return self.calibration.axes.index("Y"), self.calibration.axes.index("X")

    @property
    def unread(self) -> io.Image:
        """The layer's own array with its calibration, for what needs no pixel."""
        return io.Image(self.data, self.calibration)

    @property
    def grid(self) -> MapGrid | None:
        return MapGrid.of(self.unread)

    def image(self, lazy: bool = False) -> io.Image:
        """Returns the layer as a job takes it: in a NumPy array, or else in an unread dask one."""
        is_plain = isinstance(self.data, np.ndarray) and not lazy
        data = self.data if is_plain else as_lazy(self.data, Settings(1, axes=self.plane))
        notes = () if self.product else self.metadata.get(NOTES_KEY, ())
        return io.Image(data, self.calibration).noting(*notes)

    def first_along(self, letter: str) -> "Source":
        """Returns the first slice along the axis with this letter, if the layer has one."""
        if not letter or (axis := self.calibration.axes.find(letter)) < 0:
            return self
        arrays = (as_lazy(one, Settings(1, axes=self.plane)) for one in self.levels)
        levels = tuple(one[(*[slice(None)] * axis, 0)] for one in arrays)
        place, own = self.placement.without_axis(axis), self.calibration.without_axes([axis])
        return replace(self, levels=levels, placement=place, calibration=own)

    def with_channels_along(self, axis: int | None) -> "Source":
        """Returns the source with this axis, or none, named as that of its channels."""
        own = self.calibration
        if self.rgb or axis == own.channel_axis:
            return self
        letters = [
            "Q" if letter in "CS" or (letter not in "YX" and letter_of(label) == "Q") else letter
            for letter, label in zip(own.axes, self.placement.axis_labels, strict=True)
        ]
        if axis is not None:
            letters[axis] = "C"
        named = name_unknown_axes("".join(letters))
        renamed = own.relabelled(named.replace("C", "Q") if axis is None else named)
        kept = replace(renamed, scale=own.scale, units=own.units, origin=own.origin)
        notes = [one for one in self.metadata.get(NOTES_KEY, ()) if not one.endswith(AXES_REMEDY)]
        return replace(self, calibration=kept, metadata=self.metadata | {NOTES_KEY: notes})


def _with_other_readers(own: Calibration, layer: Image) -> Calibration:
    """Adds the acquisition and channel names found for a layer that another reader opened."""
    shape, (known_shape, known) = tuple(layer.data.shape), _calibrations.get(layer, ((), own))
    if (known_shape, known.axes) != (shape, own.axes):
        known = with_layer_metadata(own, shape, layer.metadata, layer.name, layer.source.path)
        _calibrations[layer] = shape, known
    return replace(own, acquisition=known.acquisition, channel_names=known.channel_names)


def _path_of(layer: Image) -> str | None:
    return layer.metadata.get(PATH_KEY, layer.source.path)


def opened_with(layer: Image, layers: Sequence[Image]) -> list[Image]:
    """Returns the layer with the channels of its file that lie directly below it, bottom first."""

    def origin(one: Image) -> tuple[object, ...]:
        if PRODUCT_KEY in one.metadata:
            return (one.metadata[PRODUCT_KEY],)
        return _path_of(one), one.metadata.get(SCENE_KEY), tuple(one.level_shapes[0])

    found = {_COPY_NUMBER.sub("", layer.name): layer}
    for below in reversed(layers[: layers.index(layer)]):
        name = _COPY_NUMBER.sub("", below.name)
        if origin(layer)[0] is None or origin(below) != origin(layer) or name in found:
            break
        found[name] = below
    return list(found.values())[::-1]
