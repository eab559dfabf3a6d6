"""Converts a file's calibration to a layer's properties, and back.

Axes are named by letters: T time, Z depth, C channel, Y, X, S colour, R position and Q unknown. The
`*_KEY` constants are keys of `layer.metadata`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pint import get_application_registry

from napari_rwpsr.io.metadata.calibration import Calibration, guess_axes, name_unknown_axes
from napari_rwpsr.plugin.inputs.placement import Placement

CALIBRATION_KEY = "rwpsr_calibration"
CHANNEL_AXIS_KEY = "rwpsr_channel_axis"  # where its file has the axis that it was split from
CLOUD_MASK_KEY = "rwpsr_cloud_mask"  # the path and the kind of the product's cloud mask
NOTES_KEY = "rwpsr_notes"  # what was assumed in reading its file or its product
PATH_KEY = "rwpsr_path"
PRODUCT_KEY = "rwpsr_product"  # the same for the bands of one scene, whatever their sizes
RANGE_KEY = "rwpsr_range"  # the data's range, which a reader cannot set on the layer directly
SCENE_KEY = "rwpsr_scene"  # the layer's scene number, in a file that holds several
SCENES_KEY = "rwpsr_scenes"  # the names of all that file's scenes, by number
TYPED_KEY = "rwpsr_typed_at"  # the `stamp` of a result whose pixel size was typed
TYPED_SIZE_KEY = "rwpsr_typed_size"  # the pixel size and unit that a source got from the form
WHOLE_KEY = "rwpsr_whole"  # of a channel: the "record" of all the channels, and its "channel"

SPLIT_NAME = re.compile(r"(.*) layer (\d+)(?: \[\d+\])?")  # as napari's Split Stack gives it
_LABELS = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "R": "position", "Q": "stack"}
_LETTERS = {label: letter for letter, label in _LABELS.items()} | {
    "t": "T",
    "c": "C",
    "ch": "C",
    "channels": "C",
    "band": "C",
    "bands": "C",
}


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


def after_split(
    placement: Placement, shape: Sequence[int], metadata: Mapping[str, Any], name: str
) -> Calibration | None:
    """Returns the calibration of a layer that napari split from a stack, or else None.

    The metadata still describes the whole stack, so its leading axes or its colours are dropped.
    """
    if CALIBRATION_KEY not in metadata:
        return None
    stored = Calibration.from_dict(metadata[CALIBRATION_KEY])
    ndim = len(placement.scale)
    lost = len(stored.axes) - len(shape)
    if stored.rgb and len(shape) == ndim and lost == 1:  # split into its colours
        return stored.without_axes([ndim])
    if lost < 1 or {"Y", "X"} & set(stored.axes[:lost]) or stored.rgb != (len(shape) > ndim):
        return None
    split = SPLIT_NAME.fullmatch(name)
    if split is not None and lost == 1 and stored.channel_axis == 0:
        return stored.channel(int(split[2]))
    left = stored.without_axes(range(lost))
    return left if np.allclose(left.scale[:ndim], placement.scale) else None


def stamp(placement: Placement) -> list[Any]:
    """Returns the scale and units as text, to detect a later change to either.

    A result keeps its source's scale, so a typed pixel size holds only while the stamp is the same.
    """
    return [[f"{size:.9g}" for size in placement.scale], [str(unit) for unit in placement.units]]


def calibration_of(
    placement: Placement, shape: Sequence[int], metadata: Mapping[str, Any], name: str = ""
) -> Calibration:
    """Returns the layer's current scale, origin and units, with the rest of its file's metadata."""
    ndim = len(placement.scale)
    rgb = len(shape) > ndim
    part = after_split(placement, shape, metadata, name)
    stored = part or Calibration.from_dict(metadata.get(CALIBRATION_KEY, {"axes": "YX"}))
    if metadata.get(TYPED_KEY) == stamp(placement) and len(stored.axes) == len(shape):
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
