"""The layers that we add to the viewer, and what we remember about them.

`outcomes` maps a result layer to its `Outcome`, and `made_from` maps any image layer of ours to its
source. Results of one run that hide each other, as a product's opaque bands do, are "rivals".
"""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Layer

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.plugin.lazy import LazyLevels
from napari_rwpsr.plugin.work.outcome import Outcome
from napari_rwpsr.plugin.work.placement import Placement
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import (
    CALIBRATION_KEY,
    TYPED_KEY,
    TYPED_SIZE_KEY,
    Source,
    stamp,
)

# Kept out of the layers' metadata, which napari copies and writers save.
outcomes: "weakref.WeakKeyDictionary[Image, Outcome]" = weakref.WeakKeyDictionary()
made_from: "weakref.WeakKeyDictionary[Image, weakref.ref[Image]]" = weakref.WeakKeyDictionary()
_made_together: "weakref.WeakKeyDictionary[Image, list[weakref.ref[Image]]]"
_made_together = weakref.WeakKeyDictionary()
_evidence: "weakref.WeakKeyDictionary[Image, weakref.WeakSet[Image]]" = weakref.WeakKeyDictionary()
_stands_in_for: "weakref.WeakKeyDictionary[Image, weakref.ref[Image]]" = weakref.WeakKeyDictionary()
_chosen_by: "weakref.WeakKeyDictionary[Image, Mapping[str, str]]" = weakref.WeakKeyDictionary()
_ADOPTED = "The layers now have the pixel size that you typed."
_NOT_ADOPTED = (
    "The pixel size that you typed goes into the saved result, but not into the scale bar: {}."
)


def image_layers(viewer: napari.Viewer) -> list[Image]:
    return [layer for layer in viewer.layers if isinstance(layer, Image)]


def add_layer(
    viewer: napari.Viewer,
    source: Source,
    data: Any,
    lazy: LazyLevels | None = None,
    **keywords: Any,
) -> Image:
    """Adds a layer that the form will not mistake for the next image to sharpen."""
    layer = Image(data, multiscale=isinstance(data, list), **keywords)
    made_from[layer] = source.layer
    if lazy is not None:
        lazy.draw_in(layer)
    return viewer.add_layer(layer)


@contextmanager
def selection_kept(viewer: napari.Viewer) -> Iterator[None]:
    """Restores the layer selection on exit, because napari selects each layer that is added."""
    selection = viewer.layers.selection
    selected = list(selection)
    with selection.events.active.blocker():
        yield
        viewer.layers.selection = selected


def bring_into_view(viewer: napari.Viewer, layer: Image) -> None:
    """Centres the view on a layer, whose stage position may put it far off the canvas."""
    middle = layer.extent.world.mean(0)
    viewer.dims.set_point(range(-len(middle), 0), middle)
    viewer.scene.camera.center = tuple(middle[-viewer.dims.ndisplay :])


def keywords_over(request: LayerRequest, fine: bool = True) -> dict[str, Any]:
    """Returns keywords for a layer styled like the source, on the output or else the input grid."""
    placement, calibration = request.placement(fine), request.calibration(fine)
    is_typed = "pixel_size" in request.overrides and calibration.geo is None
    return {
        **request.source.style,
        **placement.keywords(),
        "rgb": request.source.rgb,
        "metadata": {
            CALIBRATION_KEY: calibration.to_dict(),
            TYPED_KEY: stamp(placement) if is_typed else None,
        },
    }


def under(result: Image, request: LayerRequest) -> LayerRequest:
    """Returns `request`, for a part of `result`, moved to where that layer lies now."""
    if result not in outcomes:
        return request
    return request.under(outcomes[result].job, Placement.of(result))


def is_see_through(layer: Image) -> bool:
    return layer.blending in ("additive", "minimum", "multiplicative")


def add_results(
    viewer: napari.Viewer, run: Sequence[Outcome], words: Mapping[str, str]
) -> list[Image]:
    """Adds a layer per outcome. A whole additive result hides its source, or the two would sum.

    `words` say by title what the form's fields were set to, with "" for a default.
    """
    added: list[Image] = []
    for outcome in run:
        request, source = outcome.job, outcome.job.source.layer()
        is_whole = request.covers_source
        earlier = [
            one for one in image_layers(viewer) if made_from.get(one) == request.source.layer
        ]
        name = _name(request, words, earlier)
        layer = add_result(viewer, outcome, name, not (is_whole or added))
        if is_whole and is_see_through(layer) and source is not None:
            for other in filter(is_see_through, earlier):
                other.visible = False
            stand_in(layer, source)
        _chosen_by[layer] = words
        added.append(layer)
    for layer in added:
        _made_together[layer] = list(map(weakref.ref, added))
    if len(added) > 1:
        viewer.layers.selection = set(added)
    return added


def _name(request: LayerRequest, words: Mapping[str, str], earlier: Sequence[Image]) -> str:
    """Returns the result's name, with what differs from the first one that has the same factor."""
    name, results = request.result_name, (one for one in earlier if one in _chosen_by)
    alike = (
        one for one in results if outcomes[one].job.settings.factors == request.settings.factors
    )
    if (first := next(alike, None)) is None:
        return name
    changed = (title for title in words if words[title] != _chosen_by[first].get(title, ""))
    return ", ".join([name, *(words[title] or f"default {title}" for title in changed)])


def made_with(layer: Image) -> list[Image]:
    """Returns the remaining result layers of the layer's run, itself included."""
    alive = (other() for other in _made_together.get(layer, ()))
    return [other for other in alive if other is not None and other in outcomes] or [layer]


def channels_with(layer: Image) -> list[Image]:
    """Returns the results of the layer's run that share its grid, and so can be its channels."""
    own = Source.of(layer)
    if own.calibration.channel_axis is not None:
        return [layer]
    others = ((other, Source.of(other)) for other in made_with(layer))
    return [
        other
        for other, source in others
        if source.shape == own.shape and source.calibration.has_grid_of(own.calibration)
    ]


def seen_with(layer: Image) -> list[Image]:
    """Returns the layer's composite: an opaque result of its run and the additive ones above."""
    picture: list[Image] = []
    for other in channels_with(layer):
        if not is_see_through(other):
            if layer in picture:
                break
            picture = []
        picture.append(other)
    return picture


def rivals_of(layer: Image) -> list[Image]:
    """Returns the other results of the layer's run that hide it or are hidden by it."""
    picture = seen_with(layer)
    return [other for other in channels_with(layer) if other not in picture]


def rival_on_show(viewer: napari.Viewer, layer: Image) -> Image | None:
    """Returns the rival that is displayed instead of the layer, or None."""
    rivals = rivals_of(layer)
    run = [*rivals, *seen_with(layer)] if rivals else []
    top = next((one for one in reversed(viewer.layers) if one.visible and one in run), None)
    return top if top in rivals else None


def bring_to_front(layer: Image) -> None:
    """Hides the result's rivals, so that a drag does not change a layer that cannot be seen."""
    rivals = rivals_of(layer)
    for other in (*rivals, *seen_with(layer)) if rivals else ():
        other.visible = other not in rivals


def stand_in(layer: Image, hidden: Image) -> None:
    """Hides a layer until `layer` is removed."""
    hidden.visible, _stands_in_for[layer] = False, weakref.ref(hidden)


def forget(viewer: napari.Viewer, removed: Layer) -> None:
    """Shows what a removed layer stood in for, unless another does, and drops its outcome.

    That is not left to the weak keys, since reference cycles keep removed layers alive.
    """
    outcomes.pop(removed, None)
    _chosen_by.pop(removed, None)
    hidden = _stands_in_for.pop(removed, lambda: None)()
    others = (one for one in image_layers(viewer) if one.visible and one in _stands_in_for)
    if hidden is not None and all(_stands_in_for[one]() is not hidden for one in others):
        hidden.visible = True


def add_result(
    viewer: napari.Viewer,
    outcome: Outcome,
    name: str,
    covers: bool,
    placed: LayerRequest | None = None,
) -> Image:
    """Adds one result layer, at the position of `placed` if given.

    With `covers`, a result whose source is additive is made opaque, to hide what lies under it.
    """
    request = outcome.job
    keywords = keywords_over(placed or request)
    keywords["metadata"] |= _records(outcome)
    if covers and keywords["blending"] == "additive" and keywords["opacity"]:
        keywords |= {"blending": "translucent_no_depth", "opacity": 1.0}
    lazy = _lazy_levels(viewer, outcome)
    data = outcome.shown if lazy is None else lazy.levels
    layer = add_layer(viewer, request.source, data, lazy, name=name, **keywords)
    _set_contrast(layer, outcome)
    outcomes[layer] = outcome
    return layer


def _set_contrast(layer: Image, outcome: Outcome) -> None:
    (low, high), (lowest, highest) = outcome.contrast_limits, outcome.value_range
    opacity = outcome.job.source.style["opacity"]
    if 0 < opacity < layer.opacity:  # a layer that covers is opaque, so it is dimmed this way
        high = low + (high - low) / opacity
    layer.contrast_limits_range = min(low, lowest), max(high, highest)
    layer.contrast_limits = low, high


def update_result(viewer: napari.Viewer, layer: Image, outcome: Outcome) -> None:
    """Changes the pixels and the records together, so that the records always describe them."""
    outcomes[layer] = outcome
    if outcome.share is not None:
        outcome.share.retune(outcome)
    for other in made_with(layer):
        other.metadata.update(_records(outcomes[other]))
    if (lazy := _lazy_levels(viewer, outcome)) is None:
        layer.data = outcome.shown
    else:
        layer.data = lazy.levels
        lazy.draw_in(layer)


def _records(outcome: Outcome) -> dict[str, Any]:
    return outcome.share.metadata(outcome) if outcome.share else {RECORD_KEY: outcome.record()}


def _lazy_levels(viewer: napari.Viewer, outcome: Outcome) -> LazyLevels | None:
    arrays = [outcome.shown, *outcome.overview]
    return LazyLevels(viewer, arrays, not outcome.is_stored) if outcome.overview else None


def tie_to_mu(layer: Image, result: Image) -> None:
    """Marks a layer as one that holds only for the result's present μ."""
    _evidence.setdefault(result, weakref.WeakSet()).add(layer)


def withdraw_evidence(viewer: napari.Viewer, result: Image) -> bool:
    """Removes the layers from `tie_to_mu`, and returns whether there were any."""
    stale = [layer for layer in _evidence.pop(result, ()) if layer in viewer.layers]
    for layer in stale:
        _remove(viewer, layer)
    return bool(stale)


def _remove(viewer: napari.Viewer, layer: Image) -> None:
    forget(viewer, layer)  # the form, which also would, may be closed
    viewer.layers.remove(layer)


class PreviewLayer:
    """One layer that each new preview replaces."""

    def __init__(self, viewer: napari.Viewer, title: str, covers: bool = True) -> None:
        self._covers = covers
        self._viewer = viewer
        self._title = title
        self._layer: weakref.ref[Image] | None = None

    @property
    def layer(self) -> Image | None:
        layer = None if self._layer is None else self._layer()
        return layer if layer in outcomes and layer in self._viewer.layers else None

    def show(self, outcome: Outcome, over: Image | None = None) -> Image:
        """Shows the outcome. One that is `over` a result takes only that layer's place."""
        layer, request = self.layer, outcome.job
        placed = request if over is None else under(over, request)
        before = None if layer is None else outcomes[layer].job
        if layer is None or before is None or before.source.data is not request.source.data:
            self.remove()
            with selection_kept(self._viewer):
                name = f"{request.source.name} {self._title}"
                layer = add_result(self._viewer, outcome, name, self._covers, placed)
                if over is not None:
                    self._take_place_of(over, layer)
            self._layer = weakref.ref(layer)
            return layer
        if request is not before:
            keywords = keywords_over(placed)
            layer.metadata.update(keywords["metadata"])
            for name in ("affine", "rotate", "shear", "scale", "translate", "units"):
                setattr(layer, name, keywords[name])
            _set_contrast(layer, outcome)
        withdraw_evidence(self._viewer, layer)
        update_result(self._viewer, layer, outcome)
        layer.visible = True
        return layer

    def _take_place_of(self, result: Image, layer: Image) -> None:
        order = self._viewer.layers
        order.move(order.index(layer), order.index(result) + 1)
        for name in outcomes[layer].job.source.style:
            setattr(layer, name, getattr(result, name))
        if is_see_through(layer):
            stand_in(layer, result)

    def remove(self) -> None:
        layer, self._layer = self.layer, None
        if layer is not None:
            _remove(self._viewer, layer)


def adopt_typed_size(viewer: napari.Viewer, requests: Sequence[LayerRequest]) -> str:
    """Gives a typed pixel size to the layers where that is safe, and returns a message."""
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
    ours = [one for one in made_from if made_from[one] == source.layer]
    family = source.layer(), *(one for one in ours if CALIBRATION_KEY in one.metadata)
    return [layer for layer in image_layers(viewer) if layer in family]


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
