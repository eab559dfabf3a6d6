"""Trying another μ on a result layer."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import napari
import numpy as np
from napari.layers import Image

from napari_rwpsr.core.guides.fits import stands_alone
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin import layers
from napari_rwpsr.plugin.jobs import Runner
from napari_rwpsr.plugin.work.outcome import LiveSolver, Outcome
from napari_rwpsr.plugin.work.placement import (
    Placement,
    at_slice,
    central,
    current_index,
    displayed_axes,
    in_view,
)
from napari_rwpsr.plugin.work.request import LayerRequest

# The most output pixels that are solved at each step of a drag. Set by judgement, not by a search.
LIVE_PIXELS = 2**22  # for a closed-form method
LIVE_PIXELS_ITERATIVE = 2**20
_LEAST_PLANE = 16**2  # input pixels; fewer would make a deep stack's preview quick, and useless
_COPIED_PER_LIVE_PIXEL = 4  # a result may be this many times larger if the rest is only copied


def live_pixels(request: LayerRequest) -> int:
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
    budget = max(live_pixels(request) // math.prod(request.settings.factors) // depth, _LEAST_PLANE)
    if math.prod(shape[axis] for axis in plane) <= budget:
        return part
    seen = in_view(viewer, placement, part)
    part = tuple(seen[axis] if axis in plane else one for axis, one in enumerate(part))
    return central(part, plane, budget, {at: index[at] for at in plane if at not in shown})


class MuTuner:
    """Changes a result's μ: in place if the result is small, or else in a preview until `apply`."""

    def __init__(
        self, viewer: napari.Viewer, layer: Image, runner: Runner, changed: Callable[[], None]
    ) -> None:
        self.layer = layer
        self.preview = layers.PreviewLayer(viewer, "μ preview", covers=False)
        self.outcome = layers.outcomes[layer]
        self.fits = self.outcome.fits  # those wanted, which the pixels may not hold yet
        self._viewer = viewer
        self._runner = runner
        self._changed = changed
        self._solver: LiveSolver | None = None
        self._applying = False

    @property
    def placement(self) -> Placement:
        """The placement of the input window, following any move of the result layer."""
        return self.outcome.job.window_placement(Placement.of(self.layer))

    @property
    def is_live(self) -> bool:
        """Whether the result is small enough to be solved in place at each step of a drag."""
        request = self.outcome.job
        layout, limit = request.layout, live_pixels(request)
        total = math.prod(layout.output_shape)
        together = layout.channel_count if request.settings.share_mu else layout.image_count
        small = total <= limit * min(together, _COPIED_PER_LIVE_PIXEL)
        return small and not self.outcome.overview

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
            self._solve(self.outcome.job, self.fits, first, self.outcome, self._show)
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
            part = visible_part(self._viewer, job, self.placement)
        except ValueError:
            return  # out of view, so there is nothing to preview
        (request, inner), images = job.around(part), job.stack_part(part)
        if again or self._solver is None or self._solver.request.window != request.window:
            first = self.outcome.first_fits[images]
            self._solve(request, self.fits[images], first, None, partial(self._show_preview, inner))

    def _solve(
        self,
        request: LayerRequest,
        fits: np.ndarray,
        first_fits: np.ndarray,
        last: Outcome | None,
        done: Callable[[Outcome], object],
    ) -> None:
        moved = self._solver is None or self._solver.request.window != request.window
        if self._solver is None or moved:
            self._solver = LiveSolver(request, first_fits, last)
        slow = not request.settings.is_closed_form
        self._runner.submit(partial(self._solver.solve, fits), done, interrupt=moved or slow)

    def apply(
        self, runner: Runner | None = None, then: Callable[[], object] = lambda: None
    ) -> None:
        """Solves the whole result at the wanted μ, with `runner` if given, and calls `then`."""
        if self.outcome.file:
            raise ValueError("This result is a file. Type the μ under More options, and run again.")

        def done(outcome: Outcome) -> None:
            self._show(outcome)
            then()

        self._stop()
        self._applying = True
        (runner or self._runner).submit(partial(self.outcome.again, self.fits), done)

    def _show(self, outcome: Outcome) -> None:
        if self.is_slow and not all(map(stands_alone, self.fits.flat)):
            self.fits = outcome.fits  # colours that were solved together are chosen anew
        self.outcome, self._applying = outcome, False
        layers.update_result(self._viewer, self.layer, outcome)
        self.preview.remove()
        self._changed()

    def _show_preview(self, inner: Window, outcome: Outcome) -> None:
        self.preview.show(
            outcome.cut_to(inner), self.layer
        ).contrast_limits = self.layer.contrast_limits
        self._changed()

    def _stop(self) -> None:
        self._runner.cancel()
        self._applying, self._solver = False, None

    def discard(self) -> None:
        """Drops any μ that has not reached the layer yet, the preview, and the cached spectra."""
        self._stop()
        if self.is_pending:
            layers.withdraw_evidence(self._viewer, self.layer)  # it was of the preview
        self.fits = self.outcome.fits
        self.preview.remove()
