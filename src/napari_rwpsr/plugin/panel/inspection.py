"""Looking closer at a result: its diagnosis, and the layers that show its evidence."""

import math
import weakref
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import napari
import numpy as np
from napari.layers import Image

from napari_rwpsr.core import (
    FLAW_NAMES,
    Diagnosis,
    Index,
    Progress,
    ProgressCallback,
    Window,
    diagnose,
    in_memory,
    standing_out,
)
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.job.beside import UNCERTAINTY
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin.inputs import selection
from napari_rwpsr.plugin.inputs.calibrated import CALIBRATION_KEY
from napari_rwpsr.plugin.inputs.placement import Placement
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.results.tuning import MuTuner, visible_part
from napari_rwpsr.plugin.toolkit.jobs import Runner
from napari_rwpsr.plugin.work.display import sample_values, span, stretch_of
from napari_rwpsr.plugin.work.outcome import Outcome, compute, cubic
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


_STEP = "Measuring the uncertainty"
_OutcomeAndImage = tuple[Outcome, np.ndarray]


class EvidenceLayers:
    """Adds those layers. For a lazy result they cover the visible part of the current slice."""

    def __init__(self, viewer: napari.Viewer, runner: Runner) -> None:
        self._viewer, self._runner = viewer, runner
        self._known: WeakKeyDictionary[Outcome, np.ndarray] = WeakKeyDictionary()

    def add_uncertainty(self, tuner: MuTuner) -> None:
        subject = self._subject(tuner)

        def work(progress: ProgressCallback) -> _OutcomeAndImage:
            outcome, std = self._uncertainty(*subject, progress)
            return outcome, outcome.job.landed(std)

        self._runner.submit(work, partial(self._add_uncertainty, tuner.layer))

    def add_what_stands_out(self, tuner: MuTuner) -> None:
        subject, black = self._subject(tuner), tuner.layer.contrast_limits[0]

        def work(progress: ProgressCallback) -> _OutcomeAndImage:
            outcome, std = self._uncertainty(*subject, progress)
            dimmed = standing_out(outcome.image, std, outcome.job.settings, black)
            return outcome, outcome.job.landed(dimmed)

        self._runner.submit(work, partial(self._add_dimmed, tuner.layer))

    def _subject(self, tuner: MuTuner) -> tuple[Outcome, tuple[slice, ...] | None]:
        """Returns the outcome on show, and the part of it that must be solved again, or None."""
        outcome = tuner.shown_outcome
        if outcome.overview:
            return outcome, visible_part(self._viewer, outcome.job, tuner.placement)
        if outcome.had_margin:  # its pixels depend on some that it does not hold
            return outcome, whole(outcome.job.layout.shape)
        return outcome, None

    def _uncertainty(
        self, outcome: Outcome, part: tuple[slice, ...] | None, progress: ProgressCallback
    ) -> _OutcomeAndImage:
        outcome = outcome if part is None else solved_again(outcome, part, progress)
        if outcome not in self._known:
            report = Progress(progress)
            self._known[outcome] = in_memory(outcome.uncertainty(report), report, _STEP)
        return outcome, self._known[outcome]

    def _add_uncertainty(self, result: Image, found: _OutcomeAndImage) -> None:
        outcome, std = found
        request = layers.under(result, outcome.job)
        keywords = layers.keywords_over(request)
        keywords["metadata"] |= {
            RECORD_KEY: outcome.record() | UNCERTAINTY,
            CALIBRATION_KEY: request.calibration().of_uncertainty().to_dict(),
        }
        top = stretch_of(sample_values(std, request.settings.axes))[1]
        keywords |= {"colormap": "magma", "gamma": 1.0, "contrast_limits": (0, top or 1)}
        keywords |= {"blending": "translucent", "opacity": 1.0}
        self._add(
            request, std[..., :3] if request.source.rgb else std, result, "uncertainty", keywords
        )

    def _add_dimmed(self, result: Image, found: _OutcomeAndImage) -> None:
        request = layers.under(result, found[0].job)
        keywords = layers.keywords_over(request)
        keywords |= {name: getattr(result, name) for name in request.source.style}
        self._add(request, found[1], result, "above the noise (a view only)", keywords)
        result.visible = not layers.is_see_through(result)  # or its light would be added

    def _add(
        self, request: LayerRequest, data: np.ndarray, result: Image, what: str, keywords: dict
    ) -> None:
        name = f"{result.name} {what}"
        layers.add_evidence(self._viewer, result, request.source, data, name=name, **keywords)
