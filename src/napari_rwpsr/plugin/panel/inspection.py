"""Looking closer at a result: its diagnosis, its residual, and the cubic enlargement."""

import math
import weakref
from collections.abc import Callable
from functools import partial

import napari
import numpy as np
from napari.layers import Image

from napari_rwpsr.core import FLAW_NAMES, Diagnosis, Index, ProgressCallback, Window, diagnose
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin.inputs import selection
from napari_rwpsr.plugin.inputs.placement import Placement
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.results.tuning import MuTuner, visible_part
from napari_rwpsr.plugin.toolkit.jobs import Runner
from napari_rwpsr.plugin.work.outcome import Outcome, compute, cubic
from napari_rwpsr.plugin.work.pyramid import sample_values, span
from napari_rwpsr.plugin.work.request import LayerRequest, for_each

_DIAGNOSED_PIXELS = 2**18  # the most input pixels that are solved again for a diagnosis
# For each result, its cubic layer and the window that this covers.
_cubics: "weakref.WeakKeyDictionary[Image, tuple[weakref.ref[Image], Window]]"
_cubics = weakref.WeakKeyDictionary()


def solved_again(outcome: Outcome, part: Window, progress: ProgressCallback) -> Outcome:
    """Solves a part of a result again with the same fits, so that it has a residual in memory."""
    fits = outcome.fits[outcome.job.stack_part(part)]
    return compute(outcome.job.narrowed(part), progress, fits)


def diagnosis_of(outcome: Outcome, index: Index, progress: ProgressCallback) -> Diagnosis:
    """Diagnoses the residual of one image. If none is in memory, the middle is solved again."""
    layout = outcome.job.layout
    if outcome.overview or outcome.residual is None:
        part = list(selection.central(whole(layout.shape), layout.axes, _DIAGNOSED_PIXELS))
        colours = len(layout.shape) - 1 if outcome.job.source.rgb else None
        places = list(zip(layout.stack_axes, index, strict=True))
        for axis, at in places:
            if axis != colours:
                part[axis] = slice(at, at + 1)
        index = tuple(at if axis == colours else 0 for axis, at in places)
        outcome = solved_again(outcome, tuple(part), progress)
        layout = outcome.job.layout
    request = outcome.job
    image = layout.read(request.unread_pixels().transpose(layout.order), index)
    residual = outcome.residual.transpose(layout.order)[index]
    return diagnose(image, residual, outcome.fits[index], request.settings, layout.channel(index))


class Inspector:
    """Adds residual, flaw and cubic layers, which for a large result cover the visible part."""

    def __init__(self, viewer: napari.Viewer, runner: Runner) -> None:
        self._viewer = viewer
        self._runner = runner

    def add_residual(self, tuner: MuTuner) -> None:
        outcome, done = tuner.shown_outcome, partial(self._add_residual, tuner.layer)
        request = outcome.job
        if outcome.overview:
            part = visible_part(self._viewer, request, tuner.placement)
        elif outcome.residual is None:
            part = whole(request.layout.shape)
        else:
            done(outcome)
            return
        self._runner.submit(partial(solved_again, outcome, part), done)

    def _add_residual(self, result: Image, outcome: Outcome) -> None:
        request, residual = layers.under(result, outcome.job), outcome.residual
        keywords = layers.keywords_over(request, fine=False)
        keywords["metadata"][RECORD_KEY] = outcome.record()
        typical = [fit.residual_std for fit in outcome.fits.flat if math.isfinite(fit.mu)]
        reach = 3 * max(typical) or span(sample_values(residual, request.settings.axes))[1]
        keywords |= {"colormap": "gray", "gamma": 1.0, "contrast_limits": (-reach, reach)}
        keywords |= {"blending": "translucent", "opacity": 1.0}
        if request.source.rgb:
            residual = residual[..., :3]  # a zero alpha residual would hide the colours
        name = f"{result.name} residual"
        layers.add_layer(self._viewer, request.source, residual, name=name, **keywords)

    def add_flaws(self, tuner: MuTuner, say: Callable[[str], None]) -> None:
        outcome = tuner.outcome
        done = partial(self._add_flaws, tuner.layer, say)
        if outcome.flaws is None:
            part = visible_part(self._viewer, outcome.job, tuner.placement)
            self._runner.submit(partial(solved_again, outcome, part), done)
        else:
            done(outcome)

    def _add_flaws(self, result: Image, say: Callable[[str], None], outcome: Outcome) -> None:
        request, codes = layers.under(result, outcome.job), outcome.flaws
        if not request.settings.mend_flaws:
            say("This run did not look for flaws. The switch is under More options.")
        elif codes is None or not codes.any():
            say("No flawed pixel was found here.")
        else:
            with layers.selection_kept(self._viewer):
                self._viewer.add_labels(
                    codes.max(-1) if request.source.rgb else codes.copy(),  # labels can be painted
                    name=f"{request.source.name} flaws",
                    features={"index": list(map(int, FLAW_NAMES)), "flaw": [*FLAW_NAMES.values()]},
                    **request.placement(fine=False).keywords(),
                )

    def cubic_layer(self, result: Image) -> Image | None:
        layer = _cubics[result][0]() if result in _cubics else None
        return layer if layer is not None and layer in self._viewer.layers else None

    def uncover(self, result: Image) -> None:
        """Hides the result's rivals, so that a drag does not change a layer that cannot be seen."""
        rivals = layers.rivals_of(result)
        self._switch(rivals, to_cubic=False)
        for layer in (*rivals, *layers.seen_with(result)) if rivals else ():
            layer.visible = layer not in rivals

    def compare(self, tuner: MuTuner) -> None:
        """Shows the cubic enlargement in place of each result of the run, or the results again."""
        rivals, own = layers.rivals_of(tuner.layer), self.cubic_layer(tuner.layer)
        results = [result for result in layers.made_with(tuner.layer) if result not in rivals]
        if own is not None and own.visible:
            self._switch(results, to_cubic=False)
            return
        requests = [layers.outcomes[result].job for result in results]
        if not tuner.is_live:
            requests = list(map(self._visible_request, results, requests))
        kept = [self.cubic_layer(result) for result in results]
        windows = [_cubics[result][1] for result in results if result in _cubics]
        if None not in kept and windows == [request.window for request in requests]:
            self._switch(results, to_cubic=True)
            return
        for layer in kept:
            if layer is not None:
                self._viewer.layers.remove(layer)
        done = partial(self._add_cubics, results, requests)
        self._runner.submit(partial(for_each, cubic, requests), done)

    def _visible_request(self, result: Image, request: LayerRequest) -> LayerRequest:
        placement = request.window_placement(Placement.of(result))
        return request.narrowed(visible_part(self._viewer, request, placement))

    def _switch(self, results: list[Image], to_cubic: bool) -> None:
        for result in results:
            layer = self.cubic_layer(result)
            if layer is not None:
                layer.visible = to_cubic
                result.visible = not (to_cubic and layers.is_see_through(layer))

    def _add_cubics(
        self, results: list[Image], requests: list[LayerRequest], images: list[np.ndarray]
    ) -> None:
        with layers.selection_kept(self._viewer):
            for result, request, image in zip(results, requests, images, strict=True):
                keywords = layers.keywords_over(layers.under(result, request))
                keywords |= {name: getattr(result, name) for name in request.source.style}
                made = layers.outcomes.get(result)
                if made and tuple(request.source.style["contrast_limits"]) != made.contrast_limits:
                    # The result's were widened for its peaks, and would leave this dark.
                    keywords["contrast_limits"] = request.source.style["contrast_limits"]
                name = f"{request.source.name} cubic"
                layer = layers.add_layer(self._viewer, request.source, image, name=name, **keywords)
                _cubics[result] = weakref.ref(layer), request.window
        self._switch(results, to_cubic=True)
