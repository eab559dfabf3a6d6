"""The batch widget, which runs the same `Batch` as `rwpsr run`."""

import json
from collections import Counter
from collections.abc import Iterator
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
from napari_rwpsr.job.outputs import Outputs
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.files import read_layers
from napari_rwpsr.plugin.form.options import field_for, in_form_words
from napari_rwpsr.plugin.jobs import Steps
from napari_rwpsr.plugin.parts import LayerChoice, Tick, wrapped
from napari_rwpsr.plugin.widget import become_tab
from napari_rwpsr.plugin.work.outcome import whole_record
from napari_rwpsr.plugin.work.source import PATH_KEY

_AUTOMATIC = {"automatic": "Each automatic"}
_TREATMENT = (
    "To compare conditions, give all files the method, PSF, camera and strength of one result. Run "
    "the dimmest image first, or open its saved result, and choose it here."
)
_MARKS = {"done": "✓", "skipped": "✓", "failed": "✗"}
_BRIEF = 160  # characters of a verdict; the tooltip has the rest


class FileTable(QListWidget):
    """A list with a row for each file. A list item's text is never read as markup."""

    def __init__(self) -> None:
        super().__init__(wordWrap=True, spacing=3)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.wait_for([])

    def wait_for(self, inputs: list[Path]) -> None:
        self.clear()
        self.addItems([f"… {path.name}" for path in inputs])
        self._waiting = {path: self.item(row) for row, path in enumerate(inputs)}
        self.finished: dict[int, FileStatus] = {}  # by row

    def show_finished(self, image: FileStatus) -> None:
        """Shows an image's verdict in its file's row, or in a new row for a file's later images."""
        if (item := self._waiting.pop(image.source, None)) is None:
            self.insertItem(len(self.finished), item := QListWidgetItem())
        verdict = in_form_words(image.verdict, [image.label])
        warns = image.is_warning or asks_for_action(verdict)
        mark = "⚠" if warns and image.status != "failed" else _MARKS[image.status]
        brief = verdict if warns else verdict.split(", which")[0]
        brief = brief if len(brief) <= _BRIEF else f"{brief[:_BRIEF]}…"
        item.setText(f"{mark} {image.label}\n{brief}")
        item.setToolTip(wrapped(escape(verdict)))
        self.finished[self.row(item)] = image
        self.scrollToItem(item)


class BatchWidget(parts.DockedWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.inputs: list[str] = []
        self._suggested = ""  # the folder for the results, until the user chooses one
        self.status = status = parts.Status(self.cancel)
        status.cancel.setToolTip(wrapped("Finished files are kept, and Run goes on from them."))
        self.runs = self.runner(status.complain, status.show_progress, self._busy, status.say)
        self.opening = self.runner(status.complain)
        self.table, self.chosen = FileTable(), parts.plain_label()
        self.table.itemClicked.connect(lambda item: self.opening.run(self._open_result(item)))
        folder = _path_row("Results in", "The folder for the results.", "d")
        beads = _path_row("Align by beads", Choices.model_fields["alignment"].description, "r")
        self.output, self.beads = folder.line_edit, beads.line_edit
        self.treatment = LayerChoice("Treatment", _TREATMENT, self.viewer)
        self.fuse = field_for("fuse")
        self.subfolders = Tick("Also the subfolders", "Their images join the batch.")
        self.report = Tick(
            "Write a report", "One web page for all, which marks the outliers.", True
        )
        tooltip = "A second file. It takes up to five runs."
        self.uncertainty = Tick("Write the uncertainty too", tooltip)
        ticks = self.fuse, self.subfolders, self.report, self.uncertainty
        self.fields = parts.column([folder, self.treatment, beads, *ticks])
        self.pickers = (
            parts.button("Choose files…", "The images to process.", self._choose_files),
            parts.button("Choose a folder…", "All the images in it.", self._choose_folder),
        )
        tooltip = "Results that are already there are kept."
        self.run_button = parts.button("Run", tooltip, lambda: self.runs.run(self._run()))
        top = parts.side_by_side(*self.pickers), self.chosen, self.fields.native
        parts.stack_in(self, *top, self.table, status, self.run_button, stretch=self.table)
        self.setMinimumHeight(1)  # or the window would grow before this has become a tab
        events, soon = self.viewer.layers.events, self.debounced(self._list_results, 50)
        self.listen(soon, events.inserted, events.removed, events.renamed)
        self.debounced(partial(become_tab, self), 0)()
        self._list_results()
        self.set_inputs([])

    def _list_results(self) -> None:
        """Offers each result as a reference, with one entry for all the channels of an image."""
        firsts: dict[int, Image] = {}
        for layer in layers.image_layers(self.viewer):
            record = layer.metadata.get(RECORD_KEY)  # a residual or an uncertainty has it too
            is_extra = layer in layers.made_from and layer not in layers.outcomes
            if record is not None and not is_extra and "holds" not in record:
                firsts.setdefault(id(whole_record(layer.metadata)), layer)
        offered = {parts.id_of(one): f"The same as {one.name}" for one in firsts.values()}
        self.treatment.offer(_AUTOMATIC | offered)

    def set_inputs(self, paths: list[str]) -> None:
        self.inputs = [str(Path(path).absolute()) for path in paths]
        several = f"{len(paths)} files" if paths else "No files are chosen."
        self.chosen.setText(self.inputs[0] if len(paths) == 1 else several)
        self.table.wait_for([])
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

    def _run(self) -> Steps:
        if not (self.inputs and self.output.value.strip()):
            raise ValueError("Choose the files or their folder, and a folder for the results.")
        folder = Path(self.output.value.strip()).expanduser().absolute()
        beads = [Path(text).expanduser() for text in [self.beads.value.strip()] if text]
        if (like := self.treatment.layer) is None:
            choices = Choices(auto=True, **{"fuse": True} if self.fuse.value else {})
        elif beads or self.fuse.value:
            raise ValueError("That result decides the fusing and alignment too. Clear them here.")
        else:
            choices = Choices(same_as=Reference.of(whole_record(like.metadata) or {}, like.name))
        study = Study(
            self.inputs,
            f"{folder}/",
            Outputs(skip_existing=True, uncertainty=self.uncertainty.value, spared=beads),
            products=choices.auto,
            recursive=self.subfolders.value,
            report="" if self.report.value else None,
        )
        self.status.say("")
        warnings = yield partial(_run_batch, self, study, choices, beads)
        self.run_button.setText("Run")
        counts = Counter(image.status for image in self.table.finished.values())
        tally = f"{counts['done']} done, {counts['skipped']} kept, {counts['failed']} failed"
        written = f"{SUMMARY} and {REPORT}" if self.report.value else SUMMARY
        text = f"{tally}. See {written} there, or click a file to open it."
        return " ⚠ ".join([text, *warnings])

    def cancel(self) -> None:
        self.runs.cancel()
        self.run_button.setText("Resume")
        self.status.say("Stopped. The finished files are kept.")

    def _busy(self, busy: bool) -> None:
        self.status.set_busy(busy)
        for widget in (self.run_button, self.fields.native, *self.pickers):
            widget.setEnabled(not busy)

    def _open_result(self, item: QListWidgetItem) -> Steps:
        """Shows a file's result, and hides all other images, since additive ones would sum."""
        image = self.table.finished.get(self.table.row(item))
        if image is None or (path := image.output) is None:
            return
        if not (own := [o for o in self.viewer.layers if o.metadata.get(PATH_KEY) == str(path)]):
            found = yield lambda _: read_layers(path)
            own = [self.viewer.add_image(data, **keywords) for data, keywords, _ in found]
        layers.show_only(self.viewer, own, layers.image_layers(self.viewer))


def _path_row(label: str, tooltip: Any, mode: Any) -> FileEdit:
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


def _run_batch(
    widget: BatchWidget, study: Study, choices: Choices, beads: list[Path], show: ProgressCallback
) -> list[str]:
    """Runs the batch, and returns the warnings on the whole of it.

    A reference's record is saved in the folder, so that the command can resume the same batch.
    """
    if (reference := choices.same_as) is not None:
        study.folder.mkdir(parents=True, exist_ok=True)
        path = study.folder / f"rwpsr_reference_{reference.entry['decisions']}.json"
        path.write_text(json.dumps(reference.record), "utf-8")
    for path in beads:
        choices = choices.changed(alignment=alignment_in(read_image(path, lazy=True), show))
    console = _Posting(widget, show)
    Batch(study, choices, console).run()
    return console.warnings
