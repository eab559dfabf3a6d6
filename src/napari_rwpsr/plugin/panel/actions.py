"""What the panel's buttons do: add layers of evidence, save the result, and write its report."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import napari
import numpy as np
from napari.layers import Image
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QApplication

from napari_rwpsr._version import __version__
from napari_rwpsr.core.analysis.diagnosis import Diagnosis, diagnose, verdict_of
from napari_rwpsr.core.evidence.account import methods_paragraph
from napari_rwpsr.core.evidence.uncertainty import standing_out
from napari_rwpsr.core.flaws import FLAW_NAMES
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.metadata.calibration import Record
from napari_rwpsr.io.report.page import Entry, write_report
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.job.files import UNCERTAINTY
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.files import SAVE_FILTERS, proposed_stem, save_layers, with_copied_bands
from napari_rwpsr.plugin.jobs import Runner, Work
from napari_rwpsr.plugin.parts import DockedWidget
from napari_rwpsr.plugin.tuning import MuTuner, visible_part
from napari_rwpsr.plugin.work.display import sample_values, span, stretch_of
from napari_rwpsr.plugin.work.outcome import Outcome, compute, cubic
from napari_rwpsr.plugin.work.placement import central
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import CALIBRATION_KEY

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
        part = list(central(whole(layout.shape), layout.axes, _DIAGNOSED_PIXELS))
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


class Exports:
    """The panel's export actions, each of which covers all the channels of the result's run.

    A μ that only the preview has is first applied to the whole. A file that is being written is
    finished even if the dock closes.
    """

    def __init__(self, dock: DockedWidget, runner: Runner, status: parts.Status) -> None:
        self._dock, self._runner, self._status = dock, runner, status

    def save(self, tuner: MuTuner) -> None:
        """Saves the result in the background, with a progress bar, unlike File > Save."""
        self._check_idle()
        channels, stem = layers.channels_with(tuner.layer), proposed_stem(tuner.outcome.job.source)
        if chosen := parts.ask_save_path(
            self._dock, "Save the result", f"{stem}_rwpsr", SAVE_FILTERS
        ):
            self._once_applied(tuner, partial(self._save, channels, *chosen))

    def _save(self, channels: list[Image], path: Path, kind: str) -> None:
        saved = []
        for layer in channels:
            data, attributes, _ = layer.as_layer_data_tuple()
            metadata = dict(attributes["metadata"])  # a later drag must not change it
            saved.append((data, attributes | {"metadata": metadata}, "image"))
        saved = with_copied_bands(saved, layers.outcomes[channels[0]].share)
        what = f"{len(saved)} channels in " if len(saved) > 1 else ""
        work = partial(save_layers, str(path), saved, kind=kind)
        self._runner.submit(work, partial(self._saved, f"{what}{path.name}"))

    def report(self, tuner: MuTuner) -> None:
        self._check_idle()
        stem, kinds = proposed_stem(tuner.outcome.job.source), {"Web page (*.html)": ".html"}
        if chosen := parts.ask_save_path(self._dock, "Write a report", f"{stem}_report", kinds):
            self._once_applied(tuner, partial(self._report, tuner.layer, stem.name, chosen[0]))

    def _report(self, result: Image, name: str, path: Path) -> None:
        outcomes = [layers.outcomes[layer] for layer in layers.made_with(result)]
        work = partial(_write_report, path, name, outcomes, _described(result))
        self._runner.submit(work, partial(self._saved, path.name))

    def copy_methods(self, tuner: MuTuner) -> None:
        def copy() -> None:
            QApplication.clipboard().setText(_described(tuner.layer)["methods"])
            self._say("The methods paragraph is copied.")

        if tuner.is_pending:
            self._check_idle()
        self._once_applied(tuner, copy)

    def _once_applied(self, tuner: MuTuner, then: Callable[[], object]) -> None:
        if tuner.is_pending:
            tuner.apply(self._runner, then)
        else:
            then()

    def _check_idle(self) -> None:
        if self._runner.busy:
            raise ValueError("The last file is still being saved. Wait for it, or press Cancel.")

    def _saved(self, what: str, notices: tuple[str, ...]) -> None:
        self._say(" ".join([f"Saved {what}.", *notices]))

    def _say(self, text: str) -> None:
        (show_info if self._dock.closed else self._status.say)(text)


def _described(result: Image) -> Record:
    """Returns the words of the records of all the layers that one press of Run made."""
    made = [layer.metadata[RECORD_KEY] for layer in layers.made_with(result)]
    words: Record = {
        key: list(dict.fromkeys(text for one in made for text in one[key]))
        for key in ("warnings", "notes")
    }
    ran = [account for one in made for account in one["ran"]]
    return words | {"ran": ran, "methods": methods_paragraph(ran, __version__)}


def _write_report(
    path: Path, name: str, outcomes: list[Outcome], record: Record, progress: ProgressCallback
) -> tuple[str, ...]:
    solved = [one for one in outcomes if any(math.isfinite(fit.mu) for fit in one.fits.flat)]
    index = next(iter(solved[0].rerun().typical_images().values()))
    failures = [text for one in solved for text in one.warnings if text not in one.job.cautions]
    verdict, views = verdict_of(failures, diagnosis_of(solved[0], index, progress)), []
    for number, outcome in enumerate(solved):
        own = outcome.views(Progress(progress).item(number, len(solved)))
        is_unnamed = len(solved) > 1 and len(own) == 1 and not own[0].name
        views += [replace(own[0], name=outcome.job.source.name)] if is_unnamed else own
    write_report(path, [Entry(name, record | {"verdict": verdict}, views)])
    return ()
