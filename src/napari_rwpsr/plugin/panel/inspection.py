"""Looking closer at a result: its diagnosis, and the layers that show its evidence."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any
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
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.results.tuning import MuTuner, visible_part
from napari_rwpsr.plugin.toolkit.jobs import Runner, Work
from napari_rwpsr.plugin.work.display import sample_values, span, stretch_of
from napari_rwpsr.plugin.work.outcome import Outcome, compute, cubic
from napari_rwpsr.plugin.work.request import LayerRequest

_DIAGNOSED_PIXELS = 2**18  # the most input pixels that are solved again for a diagnosis
_UNCERTAINTY_OPACITY = 0.5  # more would show it better, and hide the result under it
_OutcomeAndImage = tuple[Outcome, np.ndarray]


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


class Evidence:
    """Adds layers over a result. For a large one they cover the visible part of the slice."""

    def __init__(self, viewer: napari.Viewer, runner: Runner, say: Callable[[str], None]) -> None:
        self._viewer, self._runner, self._say = viewer, runner, say
        self._known: WeakKeyDictionary[Outcome, np.ndarray] = WeakKeyDictionary()

    def _in_hand(self, tuner: MuTuner, again: bool) -> Work[Outcome]:
        """Returns work that gives the outcome on show in memory. It is solved `again` if asked."""
        outcome = tuner.shown_outcome
        if outcome.overview:
            return partial(
                solved_again, outcome, visible_part(self._viewer, outcome.job, tuner.placement)
            )
        if again:
            return partial(solved_again, outcome, whole(outcome.job.layout.shape))
        return lambda _: outcome

    def _add(
        self,
        result: Image,
        request: LayerRequest,
        data: np.ndarray,
        what: str,
        look: dict[str, Any],
        fine: bool = True,
    ) -> Image:
        """Adds a layer that is styled like the result, but for `look`."""
        request = layers.under(result, request)
        keywords = layers.keywords_over(request, fine)
        keywords["name"] = f"{result.name} {what}"
        keywords |= {name: getattr(result, name) for name in request.source.style}
        keywords |= look | {"metadata": keywords["metadata"] | look.get("metadata", {})}
        if look and request.source.rgb:
            data = data[..., :3]  # an alpha of zero would hide the colours
        with layers.selection_kept(self._viewer):
            layer = layers.add_layer(self._viewer, request.source, data, **keywords)
        if layers.is_see_through(layer):  # or their light would be added
            layers.stand_in(layer, result)
        return layer

    def add_cubic(self, tuner: MuTuner) -> None:
        request = tuner.outcome.job
        if not tuner.is_live:
            request = request.narrowed(visible_part(self._viewer, request, tuner.placement))
        done = partial(self._add, tuner.layer, request, what="cubic", look={})
        self._runner.submit(partial(cubic, request), done)

    def add_residual(self, tuner: MuTuner) -> None:
        work = self._in_hand(tuner, tuner.shown_outcome.residual is None)
        self._runner.submit(work, partial(self._add_residual, tuner.layer))

    def _add_residual(self, result: Image, outcome: Outcome) -> None:
        typical = [fit.residual_std for fit in outcome.fits.flat if math.isfinite(fit.mu)]
        reach = (
            3 * max(typical) or span(sample_values(outcome.residual, outcome.job.settings.axes))[1]
        )
        look = _look("gray", (-reach, reach), 1.0, {RECORD_KEY: outcome.record()})
        self._add(result, outcome.job, outcome.residual, "residual", look, fine=False)

    def add_flaws(self, tuner: MuTuner) -> None:
        work = self._in_hand(tuner, tuner.shown_outcome.flaws is None)
        self._runner.submit(work, partial(self._add_flaws, tuner.layer))

    def _add_flaws(self, result: Image, outcome: Outcome) -> None:
        request, codes = layers.under(result, outcome.job), outcome.flaws
        if not request.settings.mend_flaws:
            self._say("This run did not look for flaws. The switch is under More options.")
        elif codes is None or not codes.any():
            self._say("No flawed pixel was found here.")
        else:
            with layers.selection_kept(self._viewer):
                self._viewer.add_labels(
                    codes.max(-1) if request.source.rgb else codes.copy(),  # labels can be painted
                    name=f"{request.source.name} flaws",
                    features={"index": list(map(int, FLAW_NAMES)), "flaw": [*FLAW_NAMES.values()]},
                    **request.placement(fine=False).keywords(),
                )

    def _uncertainty(self, in_hand: Work[Outcome], progress: ProgressCallback) -> _OutcomeAndImage:
        outcome, report = in_hand(progress), Progress(progress)
        if outcome not in self._known:
            self._known[outcome] = in_memory(
                outcome.uncertainty(report), report, "Measuring the uncertainty"
            )
        return outcome, self._known[outcome]

    def add_uncertainty(self, tuner: MuTuner, then: Callable[[Image], object]) -> None:
        # A preview's pixels depend on a margin that it does not hold.
        in_hand, result = self._in_hand(tuner, tuner.shown_outcome.had_margin), tuner.layer

        def work(progress: ProgressCallback) -> _OutcomeAndImage:
            outcome, std = self._uncertainty(in_hand, progress)
            return outcome, outcome.job.landed(std)

        self._runner.submit(work, lambda found: then(self._add_uncertainty(result, *found)))

    def _add_uncertainty(self, result: Image, outcome: Outcome, std: np.ndarray) -> Image:
        calibration = layers.under(result, outcome.job).calibration().of_uncertainty()
        about = {RECORD_KEY: outcome.record() | UNCERTAINTY, CALIBRATION_KEY: calibration.to_dict()}
        top = stretch_of(sample_values(std, outcome.job.settings.axes))[1]
        look = _look("magma", (0, top or 1), _UNCERTAINTY_OPACITY, about)
        layer = self._add(result, outcome.job, std, "uncertainty", look)
        layer.colorbar.visible = not layer.rgb
        layers.tie_to_mu(layer, result)
        return layer

    def add_what_stands_out(self, tuner: MuTuner) -> None:
        in_hand, result = self._in_hand(tuner, tuner.shown_outcome.had_margin), tuner.layer
        black = result.contrast_limits[0]

        def work(progress: ProgressCallback) -> _OutcomeAndImage:
            outcome, std = self._uncertainty(in_hand, progress)
            dimmed = standing_out(outcome.image, std, outcome.job.settings, black)
            return outcome, outcome.job.landed(dimmed)

        def done(found: _OutcomeAndImage) -> None:
            layer = self._add(result, found[0].job, found[1], "above the noise (a view only)", {})
            layers.tie_to_mu(layer, result)

        self._runner.submit(work, done)


def _look(
    colormap: str, limits: tuple[float, float], opacity: float, metadata: dict[str, Any]
) -> dict[str, Any]:
    look = {"colormap": colormap, "contrast_limits": limits, "gamma": 1.0, "opacity": opacity}
    return look | {"blending": "translucent", "metadata": metadata}
