"""The batch widget, which runs the same `Batch` as `rwpsr run`."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import FileEdit
from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QListWidget, QListWidgetItem

from napari_rwpsr.batch.run import Batch, Console, FileStatus
from napari_rwpsr.batch.study import REPORT, SUMMARY, Study
from napari_rwpsr.core.analysis.diagnosis import asks_for_action
from napari_rwpsr.core.support.progress import ProgressCallback
from napari_rwpsr.io import read_image
from napari_rwpsr.io.automatic.chromatic import alignment_in
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.io.stored.reference import Reference
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.files import Outputs
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.files import LayerData, read_layers
from napari_rwpsr.plugin.form.options import field_for, in_form_words
from napari_rwpsr.plugin.jobs import Listener
from napari_rwpsr.plugin.parts import DockedWidget, LayerChoice, Tick, column, wrapped
from napari_rwpsr.plugin.widget import become_tab
from napari_rwpsr.plugin.work.outcome import whole_record
from napari_rwpsr.plugin.work.source import PATH_KEY

_AUTOMATIC = {"automatic": "Each automatic"}
_MARKS = {"done": "✓", "skipped": "✓", "failed": "✗"}
_BRIEF = 160  # characters of a verdict; the tooltip has the rest
_FOR_THE_FORM = {
    "another output, or pass --overwrite": "another folder for the results",
    "pass --recursive": "tick “Also the subfolders”",
}


class TreatmentChoice(LayerChoice):
    def __init__(self, viewer: napari.Viewer) -> None:
        tooltip = (
            "To compare conditions, give all files the method, PSF, camera and strength of one "
            "result. Run the dimmest image first, or open its saved result, and choose it here."
        )
        super().__init__("Treatment", tooltip, viewer, _AUTOMATIC)
        self.list_results()

    def list_results(self) -> None:
        """Offers each result as a reference, with one entry for all the channels of an image."""
        firsts: dict[int, Image] = {}
        for layer in filter(_is_result, layers.image_layers(self._viewer)):
            firsts.setdefault(id(whole_record(layer.metadata)), layer)
        offered = {str(one.unique_id): f"The same as {one.name}" for one in firsts.values()}
        self.offer(_AUTOMATIC | offered)

    def choices_for_all(self) -> Choices:
        """Returns the batch's choices. Raises ValueError if the chosen result is no reference."""
        if (layer := self.layer) is None:
            return Choices(auto=True)
        return Choices(same_as=Reference.of(whole_record(layer.metadata) or {}, layer.name))


def _is_result(layer: Image) -> bool:
    """Whether the layer is a result, rather than a residual or uncertainty with the same record."""
    record = layer.metadata.get(RECORD_KEY)
    is_extra = layer in layers.made_from and layer not in layers.outcomes
    return record is not None and not is_extra and "holds" not in record


class FileTable(QListWidget):
    """A list with a row for each file. A list item's text is never read as markup."""

    def __init__(self, open_result: Callable[[Path], object]) -> None:
        super().__init__()
        self._waiting: dict[Path, QListWidgetItem] = {}
        self.finished: dict[int, FileStatus] = {}  # by row
        self.setWordWrap(True)
        self.setSpacing(3)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setTextElideMode(Qt.TextElideMode.ElideNone)
        self._open_result = open_result
        self.itemClicked.connect(self._clicked)

    def clear(self) -> None:
        self._waiting, self.finished = {}, {}
        super().clear()

    def wait_for(self, inputs: list[Path]) -> None:
        self.clear()
        for path in inputs:
            self._waiting[path] = self._insert(self.count(), f"… {path.name}")

    def _insert(self, position: int, text: str) -> QListWidgetItem:
        self.insertItem(position, text)
        return self.item(position)

    def show_finished(self, image: FileStatus) -> None:
        """Shows an image's verdict in its file's row, or in a new row for a file's later images."""
        item = self._waiting.pop(image.source, None) or self._insert(len(self.finished), "")
        verdict = image.verdict
        for flag, words in _FOR_THE_FORM.items():
            verdict = verdict.replace(flag, words)
        warns = image.is_warning or asks_for_action(verdict)
        mark = "⚠" if warns and image.status != "failed" else _MARKS[image.status]
        brief = in_form_words(verdict, [image.label]) if warns else verdict.split(", which")[0]
        brief = brief if len(brief) <= _BRIEF else f"{brief[:_BRIEF]}…"
        item.setText(f"{mark} {image.label}\n{brief}")
        item.setToolTip(wrapped(escape(verdict)))
        self.finished[self.row(item)] = image
        self.scrollToItem(item)

    def tally(self) -> str:
        counts = Counter(image.status for image in self.finished.values())
        return f"{counts['done']} done, {counts['skipped']} kept, {counts['failed']} failed"

    def _clicked(self, item: QListWidgetItem) -> None:
        image = self.finished.get(self.row(item))
        if image is not None and image.output is not None:
            self._open_result(image.output)


class BatchWidget(DockedWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.inputs: list[str] = []
        self._suggested = ""  # the folder for the results, until the user chooses one
        self.status = parts.Status(self.cancel)
        self.status.cancel.setToolTip(
            wrapped("Finished files are kept, and Run goes on from them.")
        )
        self.table = FileTable(self.open_result)
        self.chosen = parts.plain_label()
        folder = _path_row("Results in", "The folder for the results.", "d")
        beads = _path_row(
            "Align by beads", Choices.model_fields["alignment"].description or "", "r"
        )
        self.output, self.beads = folder.line_edit, beads.line_edit
        self.treatment = TreatmentChoice(self.viewer)
        self.subfolders = Tick("Also the subfolders", "Their images join the batch.")
        self.report = Tick(
            "Write a report", "One web page for all, with the outliers marked.", True
        )
        self.uncertainty = Tick(
            "Write the uncertainty too", "A second file. It takes up to five runs."
        )
        self.fuse = field_for("fuse")
        ticks = self.fuse, self.subfolders, self.report, self.uncertainty
        self.fields = column([folder, self.treatment, beads, *ticks])
        self.pickers = (
            parts.button("Choose files…", "The images to process.", self._choose_files),
            parts.button("Choose a folder…", "All the images in it.", self._choose_folder),
        )
        self.run_button = parts.button(
            "Run", "Results that are already there are kept.", self.status.guarded(self.run)
        )
        top = parts.side_by_side(*self.pickers), self.chosen, self.fields.native
        parts.stack_in(self, *top, self.table, self.status, self.run_button, stretch=self.table)
        self.setMinimumHeight(1)  # or the window would grow before this has become a tab
        self.runs = self.runner(
            Listener(self.status.complain, self.status.show_progress, self._busy)
        )
        self.opening = self.runner(Listener(self.status.complain))
        events, soon = self.viewer.layers.events, self.debounced(self.treatment.list_results, 50)
        for emitter in (events.inserted, events.removed, events.renamed):
            self.listen(emitter, soon)
        self.debounced(partial(become_tab, self), 0)()
        self.set_inputs([])

    def set_inputs(self, paths: list[str]) -> None:
        self.inputs = [str(Path(path).absolute()) for path in paths]
        several = f"{len(paths)} files" if paths else "No files are chosen."
        self.chosen.setText(self.inputs[0] if len(paths) == 1 else several)
        self.table.clear()
        self.run_button.setText("Run")
        if paths and self.output.value.strip() in ("", self._suggested):
            first = Path(self.inputs[0])
            self._suggested = str((first if first.is_dir() else first.parent) / "rwpsr_results")
            self.output.value = self._suggested

    def _choose_files(self) -> None:
        if paths := QFileDialog.getOpenFileNames(self, "Choose files")[0]:
            self.set_inputs(paths)

    def _choose_folder(self) -> None:
        if path := QFileDialog.getExistingDirectory(self, "Choose a folder"):
            self.set_inputs([path])

    def run(self) -> None:
        if not (self.inputs and self.output.value.strip()):
            raise ValueError("Choose the files or their folder, and a folder for the results.")
        folder = Path(self.output.value.strip()).expanduser().absolute()
        choices = self.treatment.choices_for_all()
        beads = [Path(text).expanduser() for text in [self.beads.value.strip()] if text]
        if choices.same_as and (beads or self.fuse.value):
            raise ValueError(
                "That result decides the fusing and the alignment too. Clear them here."
            )
        choices = choices.changed(fuse=True) if self.fuse.value else choices
        study = Study(
            self.inputs,
            f"{folder}/",
            Outputs(skip_existing=True, uncertainty=self.uncertainty.value, spared=beads),
            products=choices.auto,
            recursive=self.subfolders.value,
            report="" if self.report.value else None,
        )
        self.status.say("")
        work = partial(_run, study, choices, beads, self)
        self.runs.submit(work, partial(self._done, self.report.value))

    def cancel(self) -> None:
        self.runs.cancel()
        self.run_button.setText("Resume")
        self.status.say("Stopped. The finished files are kept.")

    def _busy(self, busy: bool) -> None:
        self.status.set_busy(busy)
        for widget in (self.run_button, self.fields.native, *self.pickers):
            widget.setEnabled(not busy)

    def _done(self, has_report: bool, warnings: list[str]) -> None:
        self.run_button.setText("Run")
        written = f"{SUMMARY} and {REPORT}" if has_report else SUMMARY
        text = f"{self.table.tally()}. See {written} there, or click a file to open it."
        self.status.say(" ⚠ ".join([text, *warnings]))

    def open_result(self, path: Path) -> None:
        images = layers.image_layers(self.viewer)
        if own := [layer for layer in images if layer.metadata.get(PATH_KEY) == str(path)]:
            self._show_only(own)
        else:
            self.opening.submit(lambda _: read_layers(path), self._add)

    def _add(self, found: list[LayerData]) -> None:
        self._show_only([self.viewer.add_image(data, **keywords) for data, keywords, _ in found])

    def _show_only(self, shown: list[napari.layers.Image]) -> None:
        """Hides all other images, as additive ones would sum, and centres the view on `shown`."""
        for layer in layers.image_layers(self.viewer):
            layer.visible = layer in shown
        layers.bring_into_view(self.viewer, shown[0])


def _path_row(label: str, tooltip: str, mode: Any) -> FileEdit:
    field = FileEdit(label=label, tooltip=wrapped(tooltip), mode=mode, nullable=True)
    field.choose_btn.text, field.line_edit.value = "…", ""
    return field


class _Posting(Console):
    """A console that posts the batch's events from the job's thread to the table."""

    def __init__(self, widget: BatchWidget, show: ProgressCallback) -> None:
        self._table, self._post, self._show = widget.table, widget.runs.post, show
        self.warnings: list[str] = []

    def say(self, text: str) -> None:
        """Drops the text, since the table and the summary file report on each image."""

    complain = say

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def listed(self, inputs: list[Path]) -> None:
        self._post(partial(self._table.wait_for, inputs))

    def finished(self, image: FileStatus) -> None:
        self._post(partial(self._table.show_finished, image))

    @contextmanager
    def progress(self) -> Iterator[ProgressCallback]:
        yield self._show


def _run(
    study: Study,
    choices: Choices,
    beads: list[Path],
    widget: BatchWidget,
    progress: ProgressCallback,
) -> list[str]:
    """Runs the batch, and returns the warnings on the whole of it.

    A reference's record is saved in the folder, so that the command can resume the same batch.
    """
    if (reference := choices.same_as) is not None:
        study.folder.mkdir(parents=True, exist_ok=True)
        path = study.folder / f"rwpsr_reference_{reference.entry['decisions']}.json"
        path.write_text(json.dumps(reference.record), "utf-8")
    for path in beads:
        choices = choices.changed(alignment=alignment_in(read_image(path, lazy=True), progress))
    console = _Posting(widget, progress)
    Batch(study, choices, console).run()
    return console.warnings
