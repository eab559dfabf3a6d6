"""Trying another μ on a result, and the previews that show a part of one as it would be."""

import math
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import napari
import numpy as np
from napari.layers import Image

from napari_rwpsr.core.guides.fits import stands_alone
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.support.windows import Window, whole
from napari_rwpsr.plugin import layers
from napari_rwpsr.plugin.jobs import Runner, Steps
from napari_rwpsr.plugin.work.outcome import Outcome, compute
from napari_rwpsr.plugin.work.placement import (
    Placement,
    at_slice,
    central,
    current_index,
    displayed_axes,
    in_view,
)
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import STYLE

# The most output pixels of one colour that each step of a drag solves. More would make it lag.
LIVE_PIXELS = 2**22  # for a closed-form method
LIVE_PIXELS_ITERATIVE = 2**20
_LEAST_PLANE = 16**2  # input pixels; fewer would make a deep stack's preview quick, and useless
_IS_A_FILE = "This result is a file. Type the μ under More options, and run again."


def _live_pixels(request: LayerRequest) -> int:
    return LIVE_PIXELS if request.settings.is_closed_form else LIVE_PIXELS_ITERATIVE


def visible_part(viewer: napari.Viewer, request: LayerRequest, placement: Placement) -> Window:
    """Returns what the viewer shows of a request at `placement`, relative to the request's window.

    That is the current image, or all those that a side view or the 3D view crosses. If that is too
    much to solve quickly, it is cut to the middle of the view, but never along z.
    """
    shape, axes = request.layout.shape, request.settings.axes
    index = current_index(viewer, placement, shape)
    shown = displayed_axes(viewer, len(placement.scale))
    part = at_slice(whole(shape), index, (*axes, *shown))
    plane, depth = axes[-2:], math.prod(shape[axis] for axis in {*axes, *shown} - {*axes[-2:]})
    budget = max(
        _live_pixels(request) // math.prod(request.settings.factors) // depth, _LEAST_PLANE
    )
    if math.prod(shape[axis] for axis in plane) <= budget:
        return part
    part = in_view(viewer, placement, part, plane)
    return central(part, plane, budget, {at: index[at] for at in plane if at not in shown})


class PreviewLayer:
    """One layer that each new preview replaces. With `covers` it hides what lies under it."""

    def __init__(self, viewer: napari.Viewer, title: str, covers: bool) -> None:
        self._viewer, self._title, self._covers = viewer, title, covers
        self._layer: Callable[[], Image | None] = lambda: None

    @property
    def layer(self) -> Image | None:
        layer = self._layer()
        return layer if layer in layers.outcomes and layer in self._viewer.layers else None

    def show(self, outcome: Outcome, over: Image | None = None) -> Image:
        """Shows the outcome. One that is `over` a result takes only that layer's place."""
        layer, request = self.layer, outcome.job
        if layer is None or layers.outcomes[layer].job.source.data is not request.source.data:
            return self._add(outcome, over)
        keywords = layers.keywords_over(request if over is None else layers.under(over, request))
        layer.metadata.update(keywords["metadata"])
        for name, value in Placement.of(layer).keywords().items():
            if not np.array_equal(value, keywords[name]):  # each change makes napari draw
                setattr(layer, name, keywords[name])
        if over is None:
            layers.set_contrast(layer, outcome)
        layers.withdraw_evidence(self._viewer, layer)
        layers.update_result(self._viewer, layer, outcome)
        layer.visible = True
        return layer

    def _add(self, outcome: Outcome, over: Image | None) -> Image:
        self.remove()
        order, title = self._viewer.layers, f"{outcome.job.source.name} {self._title}"
        with layers.selection_kept(self._viewer):
            layer = layers.add_result(self._viewer, outcome, title, self._covers, over)
            if over is not None:
                order.move(order.index(layer), order.index(over) + 1)
                for name in STYLE:
                    setattr(layer, name, getattr(over, name))
                if layers.is_see_through(layer):
                    layers.stand_in(layer, over)
        self._layer = weakref.ref(layer)
        return layer

    def remove(self) -> None:
        if (layer := self.layer) is not None:
            layers.remove(self._viewer, layer)


class MuTuner:
    """Changes a result's μ: in place if the result is small, or else in a preview until `apply`."""

    def __init__(
        self, viewer: napari.Viewer, layer: Image, runner: Runner, changed: Callable[[], None]
    ) -> None:
        self.viewer, self.layer, self._runner, self._changed = viewer, layer, runner, changed
        self.preview = PreviewLayer(viewer, "μ preview", covers=False)
        self.outcome = layers.outcomes[layer]
        self.fits = self.outcome.fits  # those wanted, which the pixels may not hold yet
        self._previewed: Window | None = None
        self._applying = False

    @property
    def placement(self) -> Placement:
        """The placement of the input window, following any move of the result layer."""
        return layers.under(self.layer, self.outcome.job).placement(fine=False)

    @property
    def is_live(self) -> bool:
        """Whether the result is small enough to be solved in place at each step of a drag."""
        request = self.outcome.job
        pixels = math.prod(request.layout.output_shape[: request.source.ndim])
        return pixels <= _live_pixels(request) and not self.outcome.overview

    @property
    def is_pending(self) -> bool:
        """Whether a wanted μ has yet to reach the result layer's pixels."""
        return any(a is not b for a, b in zip(self.fits.flat, self.outcome.fits.flat, strict=True))

    @property
    def is_slow(self) -> bool:
        """Whether the work in hand deserves a progress bar."""
        return self._applying or not self.outcome.job.settings.is_closed_form

    @property
    def shown_outcome(self) -> Outcome:
        preview = self.preview.layer
        return self.outcome if preview is None else layers.outcomes[preview]

    def visible_part(self) -> Window:
        return visible_part(self.viewer, self.outcome.job, self.placement)

    def set_mu(self, index: Index, mu: float | None) -> None:
        """Gives `mu` to all images that share one with the image at `index`, and starts solving.

        None returns to the choice of the run's rule, or of whiteness if the run had a fixed μ.
        """
        first = self.outcome.first_fits
        fit = first[index] if mu is None else self.fits[index].with_mu(mu)
        if mu is None and fit.rule == "fixed":
            fit = replace(fit, mu=fit.choices["whiteness"], rule="whiteness")
        sharing = np.reshape([other is first[index] for other in first.flat], first.shape)
        self.fits = self.fits.copy()
        self.fits[sharing] = fit
        if self.is_live:
            self._runner.submit(partial(self.outcome.again, self.fits), self._show, self.is_slow)
        else:
            self._preview(again=True)

    def follow_view(self) -> None:
        if self.is_pending and not (self.is_live or self._applying):
            self._preview(again=False)

    def _preview(self, again: bool) -> None:
        if self._applying or not self.is_pending:
            self._stop()
        if not self.is_pending:
            self.preview.remove()
            return
        job = self.outcome.job
        try:
            part = self.visible_part()
        except ValueError:
            return  # out of view, so there is nothing to preview
        (request, inner), images = job.around(part), job.stack_part(part)
        moved, self._previewed = self._previewed != part, part
        if again or moved:
            fits, first = self.fits[images], self.outcome.first_fits[images]
            work = partial(compute, request, fits=fits, first_fits=first)
            self._runner.submit(work, partial(self._show_preview, inner), moved or self.is_slow)

    def apply(self) -> Steps:
        """Solves the whole result at the wanted μ, unless it has that already."""
        if self.is_pending:
            if self.outcome.file:
                raise ValueError(_IS_A_FILE)
            self._stop()
            self._applying = True
            self._show((yield partial(self.outcome.again, self.fits)))

    def _show(self, outcome: Outcome) -> None:
        if self.is_slow and not all(map(stands_alone, self.fits.flat)):
            self.fits = outcome.fits  # colours that were solved together are chosen anew
        self.outcome, self._applying = outcome, False
        layers.update_result(self.viewer, self.layer, outcome)
        self.preview.remove()
        self._changed()

    def _show_preview(self, inner: Window, outcome: Outcome) -> None:
        preview = self.preview.show(outcome.cut_to(inner), self.layer)
        preview.contrast_limits = self.layer.contrast_limits
        self._changed()

    def _stop(self) -> None:
        self._runner.cancel()
        self._applying, self._previewed = False, None

    def discard(self) -> None:
        """Drops any μ that has not reached the layer yet, and its preview."""
        self._stop()
        if self.is_pending:
            layers.withdraw_evidence(self.viewer, self.layer)  # it was of the preview
        self.fits = self.outcome.fits
        self.preview.remove()
