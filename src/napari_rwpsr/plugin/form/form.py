"""The form, which turns its fields into the `Choices` for each chosen image."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import Container, Label, PushButton
from napari.layers import Shapes
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget
from superqt import QCollapsible

from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.settings import AUTO_PSF, PER_CHANNEL, Settings
from napari_rwpsr.core.support.checks import about
from napari_rwpsr.io.automatic.plan import plan_for
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.stored.recipe import portable
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import jobs_of
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.form.options import (
    OptionFields,
    field_for,
    in_form_words,
    is_asked_by_the_form,
)
from napari_rwpsr.plugin.form.psf import KINDS, PsfFields
from napari_rwpsr.plugin.form.subject import GuideChoice, InputFields
from napari_rwpsr.plugin.parts import AUTOMATIC, Choice, Tick, column, fields_in, row, wrapped
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import Source
from napari_rwpsr.plugin.work.task import Task, are_one_product, images_among

_FOLD = "More options"
_NO_OPTICS = "The file lacks its optics. Fill them in, or Run will estimate the PSF from the image."
_Values = dict[Any, Any]  # of some fields, by field


class Form(parts.Scrolled):
    def __init__(self, viewer: napari.Viewer, changed: Callable[[], None]) -> None:
        super().__init__(QWidget())
        self.viewer, self._changed, self._arranging = viewer, changed, False
        self.subject = subject = InputFields(viewer)
        self.guides, self.psf, self.options = GuideChoice(viewer), PsfFields(viewer), OptionFields()
        self.refine = field_for("refine_psf")
        self.refine.value = self.refine.default = True
        self.line = Label(tooltip=wrapped("The PSF that Run will undo, and where it comes from."))
        parts.plain_label(label=self.line.native)
        self.edit = _button("Edit", "Corrects the optics, or gives another PSF.")
        self.edit.native.setFixedWidth(50)
        self.edit.clicked.connect(self._open_psf)
        self.add_psf = _button("Add the PSF as a layer", "One blurred point, on the result's grid.")
        self._summary = row("PSF", self.line, self.edit, stretch=self.line)
        self.align = field_for("alignment", {AUTOMATIC: "None"})
        self.beads: dict[str, list[Source]] = {}  # the layers of each of its entries
        self.alignments: dict[str, Any] = {}  # and what was measured in them
        psf = [self._summary, self.psf.kind, *self.psf.rows, subject.pixel_row, self.align]
        method = self.options.factor, self.options.method
        self.first = column([*subject.rows, self.guides, *psf, *method])
        of_psf = [*self.psf.optics.folded, self.refine]
        self.rest = column([*subject.folded, *of_psf, *self.options.folded, self.add_psf])
        self.notes = parts.plain_label()
        self.fold = QCollapsible(_FOLD, expandedIcon=" ", collapsedIcon=" ")
        self.fold.setDuration(0)
        self.fold.layout().setContentsMargins(0, 0, 0, 0)
        self.fold.addWidget(self.rest.native)
        parts.stack_in(self.widget(), self.first.native, self.notes, self.fold)
        self.widget().layout().addStretch()

        # What describes an instrument stays with the layers that it was typed for.
        of_psf = [self.psf.kind, *self.psf.rows, *self.psf.optics.folded, self.refine]
        own = [one for one in fields_in(of_psf) if one is not self.psf.image]
        self._blank: _Values = {field: field.value for field in (*own, self.psf.bands)}
        self._general = self._instrument()  # for any image: blank, or a recipe's
        self._typed: dict[object, _Values] = {}  # by the layer's id
        self._layers: list[object] = []  # the ids of the chosen ones
        self._arranged_for: object = None
        self._is_edited = False
        self.first.changed.connect(self.refresh)
        self.rest.changed.connect(self.refresh)
        self.fold.toggled.connect(self._unfolded)

    def _open_psf(self) -> None:
        self._is_edited = True
        self.refresh()

    def _unfolded(self, expanded: bool) -> None:
        self.refresh()
        if expanded:  # on a small screen the new fields would be out of sight
            QTimer.singleShot(200, self._scroll_to_fold)

    def _scroll_to_fold(self) -> None:
        self.verticalScrollBar().setValue(self.fold.y())

    def missing_height(self) -> int:
        """Returns the extra height in pixels that would avoid scrolling. It may be negative."""
        return self.fold.geometry().bottom() - self.height()

    def point_out(self, name: str | None) -> None:
        """Shows the field of the setting that an error is about, and puts the cursor in it."""
        subject, options = self.subject, self.options
        own = {"pixel_size": subject.pixel_size, "nodata": subject.nodata, "mu": options.mu}
        if (field := (own | options.plain | self.psf.optics.numbers).get(name or "")) is not None:
            if self.fold.isAncestorOf(field.native):
                self.fold.expand()
            field.native.setFocus()

    def list_layers(self, follow: bool = False) -> None:
        """Lists the layers anew. With `follow`, chooses the selected ones or their sources."""
        with self._quietly():
            self.subject.layer.list_layers(follow)
            self.subject.region.offer_layers(o for o in self.viewer.layers if isinstance(o, Shapes))
            self.psf.image.offer_layers(layers.image_layers(self.viewer))
        # napari reports one new layer in several events, and our own results change nothing here.
        (self._changed if self._listing() == self._arranged_for else self.refresh)()

    def _listing(self) -> object:
        chosen, lists = self.subject.layer.layers, (self.subject.region, self.psf.image)
        named = [(one.unique_id, one.name) for one in (*layers.users_layers(self.viewer), *chosen)]
        return named, len(chosen), [field.value for field in lists]

    # Showing what applies

    def refresh(self) -> None:
        """Shows the fields that the layers and the choices call for."""
        if not self._arranging:
            with self._quietly():
                self._arrange()
            self._arranged_for = self._listing()
            self._changed()

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Lets fields be set without a refresh after each."""
        self._arranging = True
        try:
            yield
        finally:
            self._arranging = False

    def _arrange(self) -> None:
        subject, psf = self.subject, self.psf
        sources = list(map(Source.of, subject.layer.layers))
        self.guides.arrange(sources)
        self._follow(self.guides.split(sources)[0])
        sources, guides = self.guides.split(subject.sources() if sources else [])
        source, planned, is_automatic = next(iter(sources), None), Settings(), not psf.kind.value
        if source is not None:
            shape, own = _together(images_among(sources)[0])
            planned = plan_for(shape, own, volume=subject.has_z_step(source) or None).settings
            psf.optics.hint(own, own.channel_count(shape) if is_automatic else 0)
        is_map, jobs = any(one.is_map for one in sources), list[Job]()
        may_glow = any(one.may_be_fluorescence for one in sources)
        asks = is_automatic and may_glow and not _has_optics(sources)
        is_typed = any(one.words for one in fields_in([*psf.optics.rows, subject.pixel_row]))
        is_open = asks or is_typed or self._is_edited or not is_automatic

        def show(settings: Settings) -> None:
            subject.arrange(source, len(settings.axes) > 2)
            psf.arrange(subject.is_volume, sources, is_automatic and is_open and not is_map)
            self.options.arrange(source, subject.is_volume, settings.factors[-1])

        show(planned)
        if is_automatic:
            with suppress(ValueError):  # the forecast names the field
                jobs = [job for task in self.tasks(whole=True) for job in jobs_of(task.glance)]
                show(jobs[0].settings)  # typed optics may call for another factor, or for planes
        kinds = {kind: KINDS[kind] for kind in KINDS if kind != "microscope"}  # only for a recipe
        has_optics = psf.kind.value not in kinds or any(job.settings.suits_refining for job in jobs)
        if source is not None and source.is_micrograph:
            del kinds["satellite"]
        psf.kind.narrow_to(kinds)
        self._summary.visible, psf.kind.visible = not is_open, is_open
        subject.pixel_row.visible = is_open and not (is_map and sources[0].pixel_um)
        self.options.list_methods(may_glow or not sources, planned.prior if is_automatic else None)
        are_dates = bool(sources and subject.dates())  # which take no guides
        self.options.factor.visible = are_dates or not guides
        self.guides.visible = len(self.guides.entries) > 1 and not are_dates
        self.refine.visible = has_optics and not is_map
        self._offer_beads(sources)
        self._describe(jobs, asks)

    def _offer_beads(self, sources: Sequence[Source]) -> None:
        """Lists the other images in several colours. The specimen's own layers are never beads."""
        chosen = [one.layer() for one in sources]
        found = layers.users_layers(self.viewer) if sources else []
        images = images_among(list(map(Source.of, found)))
        coloured = [own for own in images if _has_dyes(own)]
        others = [own for own in coloured if not any(one.layer() in chosen for one in own)]
        self.beads = {parts.id_of(own[0].layer()): own for own in others}
        named = {key: Path(own[0].path or own[0].name).name for key, own in self.beads.items()}
        self.align.narrow_to({AUTOMATIC: "None"} | named)
        is_near = bool(others) or self.psf.kind.value == "measured"
        self.align.visible = bool(self.align.value) or (is_near and len(others) < len(coloured))

    def _describe(self, jobs: list[Job], asks: bool) -> None:
        """Shows where the automatic PSF comes from, with the plan's warnings and notes."""
        summaries = "; ".join(dict.fromkeys(job.summary for job in jobs))
        line = in_form_words(summaries).removeprefix("PSF ")
        self.line.value = line or "From the file, or else from the image"
        doubts = (text for job in jobs for text in job.cautions if not is_asked_by_the_form(text))
        lines = [f"⚠ {text}" for text in doubts]
        if asks and jobs and jobs[0].settings.psf == AUTO_PSF and "estimated" not in "".join(lines):
            lines.insert(0, _NO_OPTICS)
        lines += [text for job in jobs for text in (*job.advice, *job.notes)]
        self.notes.setText("\n".join(dict.fromkeys(map(in_form_words, lines))))
        self.notes.setVisible(bool(lines))
        count = sum(bool(field.words) for field in _on_show(self.rest))
        arrow = "▾" if self.fold.isExpanded() else "▸"  # superqt's icons ignore the theme
        self.fold.setText(f"{arrow} {_FOLD} ({count} changed)" if count else f"{arrow} {_FOLD}")

    def words(self) -> dict[str, str]:
        """Returns by title what each field on show is set to, with "" for its default.

        Left out is what a result's name says anyway.
        """
        subject, options, found = self.subject, self.options, dict[str, str]()
        named = subject.layer, subject.scene, options.factor, options.z_factor, options.other
        for field in (*_on_show(self.first), *_on_show(self.rest)):
            if field not in named:
                found[field.title] = found.get(field.title) or field.words
        return found

    # Keeping what was typed with its layers

    def _instrument(self) -> _Values:
        return {one: one.value for one in (*self._blank, *fields_in([self.subject.pixel_row]))}

    def _follow(self, sources: Sequence[Source]) -> None:
        """Sets aside what was typed for other layers, and brings back what was for these.

        A recipe's PSF and a measured one give way only to a file's own optics.
        """
        chosen: list[object] = [layer.unique_id for one in sources if (layer := one.layer())]
        before, self._layers = self._layers, chosen
        self.subject.follow(is_new=chosen != before)
        if chosen == before:
            return
        now, self._is_edited = self._instrument(), False
        if self.psf.kind.value == "measured":
            self._general |= {field: now[field] for field in self._blank}
        for at, layer in enumerate(before if now != self._general else ()):
            self._typed[layer] = {one: _share(text, at, len(before)) for one, text in now.items()}
        if chosen and self._typed.keys() >= set(chosen):
            own = list(map(self._typed.pop, chosen))
            now = {field: _joined(field, [one[field] for one in own]) for field in now}
        else:
            now = self._general if before else now  # what is typed with no layer is for the next
            now = now | (self._blank if _has_optics(sources) else {})
            now |= self.subject.sizes_for(sources[0]) if sources else {}
        _put(now)

    def show_recipe(self, recipe: Settings) -> None:
        with self._quietly():
            _put(self._blank)
            self.subject.show(recipe)
            self.options.show(recipe)
            self.psf.show(recipe.psf)
            self.align.put(recipe.alignment)
            self.refine.value = recipe.refine_psf
            self._general, self._typed = self._instrument(), {}
        self.refresh()

    def reset(self) -> None:
        with self._quietly():
            for field in fields_in([self.first, self.rest]):
                if field not in (self.subject.layer, self.subject.scene):
                    field.put(None)
            _put(self._blank)
            self.subject.recipes_slices = AUTOMATIC
            self._general, self._typed, self._is_edited = self._instrument(), {}, False
        self.refresh()

    # From the fields to the job

    def tasks(self, whole: bool = False) -> list[Task]:
        """Returns a task for each chosen image or product. Raises ValueError for a bad field.

        With `whole` the fields Region and Slices select no part.
        """
        sources, guides = self.guides.split(self.subject.sources())
        is_product = self.guides.is_automatic and are_one_product(sources, guides)
        if dates := self.subject.dates():
            sources, guides, is_product = dates[0], [], False
        tasks = []
        for own in [sources] if is_product or dates else images_among(sources):
            given = self._given(own[0], bool(guides), self.psf.get())
            lists = {name: one for name in PER_CHANNEL if isinstance(one := given.get(name), tuple)}
            if len(sources) > 1 and own[0].calibration.channel_axis is None:
                given |= _of_layers(lists, own, sources)
                if "optics" in given:
                    given["optics"] = _of_layers(given["optics"], own, sources)
            if is_product and lists:
                given["bands"] = [one.band_name for one in own]
            given |= self.guides.given(own[0], () if is_product else guides)
            if isinstance(beads := self.align.get(), str) and beads not in self.alignments:
                raise ValueError("The beads are not measured yet. If that failed, choose others.")
            if beads is not None:
                given["alignment"] = self.alignments[beads] if isinstance(beads, str) else beads
            part = {} if whole else self.subject.part(own[0])
            tasks.append(Task(own, guides, Choices(**given, **part), is_product, dates))
        return tasks

    def _given(self, source: Source, is_guided: bool, psf: Any) -> dict[str, Any]:
        """Returns what the user has set for one image, as fields of `Choices`."""
        volume = self.subject.is_volume and bool(source.depth)
        given = self.options.given(volume) | self.subject.given(source, planned=psf is None)
        if psf is None:
            if not source.is_map and (optics := self.psf.optics.given()):
                given["optics"] = optics
            if not self.refine.value:
                given["refine_psf"] = False
        else:
            factors = self.options.factors(volume)
            given |= {"psf": psf, "factor": factors[0] if len(set(factors)) == 1 else factors}
            psfs = psf if isinstance(psf, tuple) else [psf]
            if any(isinstance(one, MicroscopePSF) for one in psfs):
                given["refine_psf"] = self.refine.value
            size = given.get("pixel_size") or source.calibration.pixel_size(
                self.subject.axes(source)
            )
            if not size and any(isinstance(one, PSF) and one.needs_pixel_size for one in psfs):
                problem = f"This PSF needs the pixel size, and {source.name} has none. Type it."
                raise about("pixel_size", ValueError(problem))
        if is_guided:
            given.pop("factor", None)
        return given | ({"auto": True} if psf is None or "prior" not in given else {})

    def requests(self) -> list[LayerRequest]:
        """Returns each layer's share of the tasks."""
        return [request for task in self.tasks() for request in task.requests]

    def recipe(self) -> Settings:
        """Returns the form as portable settings, in which several layers count as channels."""
        tasks = self.tasks(whole=True)
        if len(tasks) == 1 and isinstance(job := tasks[0].glance, Job):
            return portable(job.settings, job.overrides)
        requests = [request for task in tasks for request in task.requests]
        each: dict[str, Any] = {"refine_psf": any(one.settings.refine_psf for one in requests)}
        for name in ("psf", "prior", "mu"):
            values = [getattr(request.settings, name) for request in requests]
            differ = any(value is not values[0] and value != values[0] for value in values)
            if differ and any(isinstance(value, tuple) for value in values):
                raise ValueError("These layers have channels of their own. Select one of them.")
            each[name] = tuple(values) if differ else values[0]
        return portable(replace(requests[0].settings, **each), requests[0].overrides)


def _button(text: str, tooltip: str) -> PushButton:
    return PushButton(text=text, tooltip=wrapped(tooltip))


def _has_dyes(image: Sequence[Source]) -> bool:
    """Whether an image's layers may be several fluorescence channels."""
    shape, own = _together(image)
    return own.channel_count(shape) > 1 and not (image[0].is_map or image[0].rgb)


def _on_show(part: Container) -> list[Any]:
    return [field for field in fields_in(part) if field.native.isVisibleTo(part.native)]


def _put(values: _Values) -> None:
    for field, value in values.items():
        field.value = value


def _share(value: Any, at: int, count: int) -> Any:
    """Returns one layer's part of a field's text that has a value for each of `count`."""
    each = str(value).split(";")
    return each[at].strip() if len(each) == count > 1 else value


def _joined(field: Any, values: list[Any]) -> Any:
    is_same = isinstance(field, Choice | Tick) or len(set(values)) == 1
    return values[0] if is_same else "; ".join(values)


def _together(image: Sequence[Source]) -> tuple[tuple[int, ...], Calibration]:
    """Returns the shape and the calibration of one image's layers."""
    if len(image) == 1:
        return image[0].shape, image[0].calibration
    return (len(image), *image[0].shape), Calibration.joined([one.calibration for one in image])


def _has_optics(sources: Sequence[Source]) -> bool:
    """Whether the files alone give a PSF for some channel."""
    plans = (plan_for(one.shape, one.calibration, volume=False) for one in sources)
    return any(plan.settings.psf != AUTO_PSF for plan in plans)


def _of_layers(given: dict[str, Any], own: list[Source], chosen: list[Source]) -> dict[str, Any]:
    """Returns `given` for the layers `own`, where a tuple has a value for each of the `chosen`."""
    lists = {name: each for name, each in given.items() if isinstance(each, tuple)}
    if wrong := {len(each) for each in lists.values()} - {len(chosen)}:
        raise ValueError(
            f"{len(chosen)} layers are chosen, but a field has {wrong.pop()} values. Give one, or "
            "one for each layer from the bottom of the list up."
        )
    picked = {name: [each[chosen.index(one)] for one in own] for name, each in lists.items()}
    return given | {name: parts.one_or_each(each) for name, each in picked.items()}
