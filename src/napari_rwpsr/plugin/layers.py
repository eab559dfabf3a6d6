"""The layers that we add to the viewer, and what we remember about them.

Results of one run that hide each other, as a product's opaque bands do, are "rivals".
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary, ref

import napari
import numpy as np
from napari.layers import Image, Layer

from napari_rwpsr.core.support.checks import micrometres_per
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
outcomes = WeakKeyDictionary[Image, Outcome]()  # of each result
made_from = WeakKeyDictionary[Image, ref[Image]]()  # the source of any image layer of ours
tied_to_mu = WeakKeyDictionary[Image, ref[Image]]()  # the result at whose present μ a layer holds
_stands_in_for = WeakKeyDictionary[Image, ref[Image]]()
_run_words = WeakKeyDictionary[Image, Mapping[str, str]]()  # one object for each press of Run
_NOT_ADOPTED = (
    "The pixel size that you typed goes into the saved result, but not into the scale bar"
)


def image_layers(viewer: napari.Viewer) -> list[Image]:
    return [layer for layer in viewer.layers if isinstance(layer, Image)]


def users_layers(viewer: napari.Viewer) -> list[Image]:
    """Returns the image layers that we did not make."""
    return [layer for layer in image_layers(viewer) if layer not in made_from]


def add_layer(viewer: napari.Viewer, source: Source, data: Any, **keywords: Any) -> Image:
    """Adds an array, a pyramid or `LazyLevels`, which the form will not take for the next image."""
    pixels = data.levels if isinstance(data, LazyLevels) else data
    layer = Image(pixels, multiscale=isinstance(pixels, list), **keywords)
    made_from[layer] = source.layer
    if isinstance(data, LazyLevels):
        data.draw_in(layer)
    return viewer.add_layer(layer)


@contextmanager
def selection_kept(viewer: napari.Viewer) -> Iterator[None]:
    """Restores the layer selection on exit, because napari selects each layer that is added."""
    selected = list(viewer.layers.selection)
    with viewer.layers.selection.events.active.blocker():
        yield
        viewer.layers.selection = selected


def show_only(viewer: napari.Viewer, shown: Sequence[Image], among: Sequence[Image]) -> None:
    """Hides the others, and centres the view, since a stage position may lie far off the canvas."""
    for layer in among:
        layer.visible = layer in shown
    middle = shown[0].extent.world.mean(0)
    viewer.dims.set_point(range(-len(middle), 0), middle)
    viewer.scene.camera.center = tuple(middle[-viewer.dims.ndisplay :])


def keywords_over(request: LayerRequest, fine: bool = True) -> dict[str, Any]:
    """Returns keywords for a layer styled like the source, on the output or else the input grid."""
    source, placement, own = request.source, request.placement(fine), request.calibration(fine)
    is_typed = "pixel_size" in request.overrides and own.geo is None
    metadata = {CALIBRATION_KEY: own.to_dict(), TYPED_KEY: stamp(placement) if is_typed else None}
    return source.style | placement.keywords() | {"rgb": source.rgb, "metadata": metadata}


def under(result: Image, request: LayerRequest) -> LayerRequest:
    """Returns `request`, for a part of `result`, moved to where that layer lies now."""
    whole = outcomes.get(result)
    return request.under(whole.job, Placement.of(result)) if whole else request


def is_see_through(layer: Image) -> bool:
    return layer.blending in ("additive", "minimum", "multiplicative")


def stand_in(layer: Image, hidden: Image) -> None:
    """Hides a layer until `layer` is removed."""
    hidden.visible, _stands_in_for[layer] = False, ref(hidden)


def forget(viewer: napari.Viewer, removed: Layer) -> None:
    """Shows what a removed layer stood in for, unless another does, and drops its outcome.

    That is not left to the weak keys, since reference cycles keep removed layers alive.
    """
    for known in (outcomes, tied_to_mu, _run_words):
        known.pop(removed, None)
    hidden = _stands_in_for.pop(removed, lambda: None)()
    others = (one for one in viewer.layers if one.visible and one in _stands_in_for)
    if hidden is not None and all(_stands_in_for[one]() is not hidden for one in others):
        hidden.visible = True


def remove(viewer: napari.Viewer, layer: Image) -> None:
    forget(viewer, layer)  # the form, which also would, may be closed
    viewer.layers.remove(layer)


def withdraw_evidence(viewer: napari.Viewer, result: Image) -> bool:
    """Removes the layers that are `tied_to_mu`, and returns whether there were any."""
    stale = [layer for layer in viewer.layers if tied_to_mu.get(layer) == ref(result)]
    for layer in stale:
        remove(viewer, layer)
    return bool(stale)


# Results


def add_results(
    viewer: napari.Viewer, run: Sequence[Outcome], words: Mapping[str, str]
) -> list[Image]:
    """Adds a layer per outcome. A whole additive result hides its source, or the two would sum.

    `words` say by title what the form's fields were set to, with "" for a default. Each run has
    its own, by which its layers know each other.
    """
    added: list[Image] = []
    for outcome in run:
        request, source = outcome.job, outcome.job.source
        earlier = [one for one in image_layers(viewer) if made_from.get(one) == source.layer]
        name = _name(request, words, earlier)
        added.append(
            layer := add_result(viewer, outcome, name, not (request.covers_source or added))
        )
        if request.covers_source and is_see_through(layer) and (hidden := source.layer()):
            for other in filter(is_see_through, earlier):
                other.visible = False
            stand_in(layer, hidden)
    _run_words.update(dict.fromkeys(added, words))
    if len(added) > 1:
        viewer.layers.selection = set(added)
    return added


def _name(request: LayerRequest, words: Mapping[str, str], earlier: Sequence[Image]) -> str:
    """Returns the result's name, with what differs from the first one that has the same factor."""
    factors, results = request.settings.factors, filter(_run_words.__contains__, earlier)
    alike = (_run_words[one] for one in results if outcomes[one].job.settings.factors == factors)
    first = next(alike, words)
    changed = (words[one] or f"default {one}" for one in words if words[one] != first.get(one, ""))
    shown = factors[:1] if len(set(factors)) == 1 else factors
    return ", ".join([f"{request.source.name} RWP ×{'×'.join(map(str, shown))}", *changed])


def add_result(
    viewer: napari.Viewer, outcome: Outcome, name: str, covers: bool, over: Image | None = None
) -> Image:
    """Adds one result layer. One for a part of another lies `over` that, wherever it is now.

    With `covers`, a result whose source is additive is made opaque, to hide what lies under it.
    """
    keywords = keywords_over(outcome.job if over is None else under(over, outcome.job))
    keywords["metadata"] |= outcome.metadata()
    if covers and keywords["blending"] == "additive" and keywords["opacity"]:
        keywords |= {"blending": "translucent_no_depth", "opacity": 1.0}
    data = LazyLevels(viewer, outcome) if outcome.overview else outcome.shown
    layer = add_layer(viewer, outcome.job.source, data, name=name, **keywords)
    set_contrast(layer, outcome)
    outcomes[layer] = outcome
    return layer


def set_contrast(layer: Image, outcome: Outcome) -> None:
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
        other.metadata.update(outcomes[other].metadata())
    if outcome.overview:
        layer.data = (lazy := LazyLevels(viewer, outcome)).levels
        lazy.draw_in(layer)
    else:
        layer.data = outcome.shown


# The results of one run


def made_with(layer: Image) -> list[Image]:
    """Returns the remaining result layers of the layer's run, itself included."""
    own = _run_words.get(layer)
    return [other for other, words in _run_words.items() if words is own] or [layer]


def channels_with(layer: Image) -> list[Image]:
    """Returns the results of the layer's run that share its grid, and so can be its channels."""
    own = Source.of(layer)

    def is_alike(other: Image) -> bool:
        source = Source.of(other)
        return source.shape == own.shape and source.calibration.has_grid_of(own.calibration)

    is_single = own.calibration.channel_axis is None
    return list(filter(is_alike, made_with(layer))) if is_single else [layer]


def seen_and_rivals(layer: Image) -> tuple[list[Image], list[Image]]:
    """Splits the layer's channels into its picture and its rivals.

    A picture is an opaque result and the additive ones above it.
    """
    channels, picture = channels_with(layer), list[Image]()
    for other in channels:
        if not is_see_through(other):
            if layer in picture:
                break
            picture = []
        picture.append(other)
    return picture, [other for other in channels if other not in picture]


def rival_on_show(viewer: napari.Viewer, layer: Image) -> Image | None:
    """Returns the rival that is displayed instead of the layer, or None."""
    seen, rivals = seen_and_rivals(layer)
    top = next(
        (one for one in reversed(viewer.layers) if one.visible and one in seen + rivals), None
    )
    return top if top in rivals else None


def bring_to_front(layer: Image) -> None:
    """Hides the result's rivals, so that a drag does not change a layer that cannot be seen."""
    seen, rivals = seen_and_rivals(layer)
    for other in rivals and rivals + seen:
        other.visible = other in seen


# A pixel size that was typed


def adopt_typed_size(viewer: napari.Viewer, requests: Sequence[LayerRequest]) -> str:
    """Gives a typed pixel size to the layers where that is safe, and returns a message."""
    if not (typed := list(filter(_changes_size, requests))):
        return ""
    if not all(_may_be_rescaled(request.source) for request in typed):
        return f"{_NOT_ADOPTED}: the image keeps its own scale."
    families = [_family(viewer, request.source) for request in typed]
    if sum(map(len, families)) < len(viewer.layers):
        return f"{_NOT_ADOPTED}: the other layers would no longer line up."
    step = viewer.dims.current_step
    for request, family in zip(typed, families, strict=True):
        _rescale(request, family)
    viewer.dims.current_step = step
    viewer.reset_view()
    return "The layers now have the pixel size that you typed."


def _changes_size(request: LayerRequest) -> bool:
    source, settings = request.source, request.settings
    if "pixel_size" not in request.overrides or source.calibration.geo is not None:
        return False
    own, unit = source.calibration.pixel_size(settings.axes) or (np.nan, "um")
    own_um = np.multiply(own, micrometres_per(unit))
    return not np.allclose(own_um, settings.grid.pixel_size_um or 0)


def _may_be_rescaled(source: Source) -> bool:
    """Whether the layer has no pixel size from its file, and no rotation, shear or affine."""
    own = source.placement
    is_plain = np.array_equal(own.matrix[:-1], np.c_[np.diag(own.scale), own.translate])
    return is_plain and (source.pixel_um is None or TYPED_SIZE_KEY in source.metadata)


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
