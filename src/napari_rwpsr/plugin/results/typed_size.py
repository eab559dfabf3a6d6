"""Applies a pixel size typed into the form to the layers' scale, and so to napari's scale bar."""

from collections.abc import Sequence

import napari
import numpy as np
from napari.layers import Image

from napari_rwpsr.core import micrometres_per
from napari_rwpsr.plugin.inputs.calibrated import CALIBRATION_KEY, TYPED_SIZE_KEY
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.work.request import LayerRequest

_ADOPTED = "The layers now have the pixel size that you typed."
_NOT_ADOPTED = (
    "The pixel size that you typed goes into the saved result, but not into the scale bar: {}."
)


def adopt(viewer: napari.Viewer, requests: Sequence[LayerRequest]) -> str:
    """Rescales the sources and their derived layers where that is safe, and returns a message."""
    typed = [request for request in requests if _changes_size(request)]
    if not typed:
        return ""
    if not all(_may_be_rescaled(request.source) for request in typed):
        return _NOT_ADOPTED.format("the image keeps its own scale")
    families = [_family(viewer, request.source) for request in typed]
    if sum(map(len, families)) < len(viewer.layers):
        return _NOT_ADOPTED.format("the other layers would no longer line up")
    step = viewer.dims.current_step
    for request, family in zip(typed, families, strict=True):
        _rescale(request, family)
    viewer.dims.current_step = step
    viewer.reset_view()
    return _ADOPTED


def _changes_size(request: LayerRequest) -> bool:
    source, settings = request.source, request.settings
    if "pixel_size" not in request.overrides or source.calibration.geo is not None:
        return False
    own, unit = source.placement.pixel_size(settings.axes) or (np.nan, "um")
    return not np.allclose(
        np.multiply(own, micrometres_per(unit)), settings.grid.pixel_size_um or 0
    )


def _may_be_rescaled(source: Source) -> bool:
    """Whether the layer has no pixel size from its file, and no rotation, shear or affine."""
    own = source.placement
    is_plain = np.array_equal(own.matrix[:-1], np.c_[np.diag(own.scale), own.translate])
    return is_plain and (source.pixel_um is None or source.typed_size is not None)


def _family(viewer: napari.Viewer, source: Source) -> list[Image]:
    """Returns the source's layer, and the layers that we derived from it on its grid."""
    ours = [one for one in layers.made_from if layers.made_from[one] == source.layer]
    family = source.layer(), *(one for one in ours if CALIBRATION_KEY in one.metadata)
    return [layer for layer in layers.image_layers(viewer) if layer in family]


def _rescale(request: LayerRequest, family: Sequence[Image]) -> None:
    settings, source = request.settings, request.source.layer()
    assert source is not None
    # Counted from the end, since a fused result lacks the axis of the frames.
    axes, ratio = [axis - request.source.ndim for axis in settings.axes], np.ones(source.ndim)
    ratio[axes] = np.divide(settings.pixel_size or 1, np.abs(source.scale[axes]))
    source.metadata[TYPED_SIZE_KEY] = settings.pixel_size, settings.unit
    for layer in family:
        own, units = ratio[-layer.ndim :], enumerate(layer.units, -layer.ndim)
        layer.scale, layer.translate = layer.scale * own, layer.translate * own
        layer.units = [settings.unit if axis in axes else unit for axis, unit in units]
