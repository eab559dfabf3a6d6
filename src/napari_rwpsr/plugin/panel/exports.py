"""What leaves the panel: the result as a file, its report, and its methods paragraph."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from napari.layers import Image
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QApplication

from napari_rwpsr._version import __version__
from napari_rwpsr.core import Progress, ProgressCallback, methods_paragraph, verdict_of
from napari_rwpsr.io.metadata.image import Record
from napari_rwpsr.io.report.page import Entry, write_report
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.plugin.files.writer import (
    SAVE_FILTERS,
    proposed_stem,
    save_layers,
    with_copied_bands,
)
from napari_rwpsr.plugin.panel.inspection import diagnosis_of
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.results.tuning import MuTuner
from napari_rwpsr.plugin.toolkit import parts
from napari_rwpsr.plugin.toolkit.jobs import Runner
from napari_rwpsr.plugin.toolkit.parts import DockedWidget
from napari_rwpsr.plugin.work.outcome import Outcome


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
