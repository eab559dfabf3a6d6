"""The form, which turns its fields into the `Choices` for each chosen image."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import napari
from magicgui.widgets import PushButton
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_rwpsr.core import AUTO_PSF, PER_CHANNEL, PSF, MicroscopePSF, Settings, about
from napari_rwpsr.io.automatic.plan import Plan, plan_for
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.stored.recipe import portable
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.job import Job
from napari_rwpsr.plugin.form.blur import AutomaticBlurChooser
from napari_rwpsr.plugin.form.guides import GuideChoice
from napari_rwpsr.plugin.form.input_fields import InputFields, depth_of
from napari_rwpsr.plugin.form.options import OptionFields
from napari_rwpsr.plugin.form.wording import in_form_words
from napari_rwpsr.plugin.inputs.guides import as_guide
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit.fields import column, wrapped
from napari_rwpsr.plugin.toolkit.parts import plain_label
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.task import Task, are_one_product, band_name, images_among

_FOLD = "More options"


class Form(QScrollArea):
    def __init__(self, viewer: napari.Viewer, changed: Callable[[], None]) -> None:
        super().__init__()
        self._viewer = viewer
        self._changed = changed
        self._arranging = False
        self._followed: tuple[object, ...] = ()
        self._files: set[object] = set()  # of the last layers that were chosen
        self._planned_stack: tuple[object, ...] = ()
        self.subject = subject = InputFields(viewer)
        self.blur = AutomaticBlurChooser(viewer)
        self.guides = GuideChoice(viewer)
        self.options = options = OptionFields()
        self.estimate = PushButton(
            text="Estimate the width",
            tooltip=wrapped("Fills in a Gaussian width from the image itself. It errs narrow."),
        )
        self.add_psf = PushButton(
            text="Add the PSF as a layer",
            tooltip=wrapped("Adds the image of one blurred point, on the result's grid."),
        )
        self.first = column(
            [
                *subject.rows,
                self.guides,
                options.factor_row,
                options.method,
                *self.blur.rows,
                subject.pixel_row,
                self.estimate,
            ]
        )
        self.rest = column(
            [*self.blur.folded, subject.region, subject.nodata, *options.folded, self.add_psf]
        )
        self.notes = plain_label()
        self.fold = QCollapsible(_FOLD, expandedIcon=" ", collapsedIcon=" ")
        self.fold.setDuration(0)
        self.fold.layout().setContentsMargins(0, 0, 0, 0)
        self.fold.addWidget(self.rest.native)
        self._lay_out()
        blur_fields: list[Any] = [*self.blur.rows, *self.blur.folded]
        for field in blur_fields:
            field.changed.connect(self._blur_edited)
        self.first.changed.connect(self.refresh)
        self.rest.changed.connect(self.refresh)
        self.fold.toggled.connect(self._unfolded)

    def _blur_edited(self) -> None:
        if not self._arranging:
            self.blur.note_typed(bool(self.subject.layer.layers))

    def point_out(self, name: str | None) -> None:
        """Shows the field of the setting that an error is about, and puts the cursor in it."""
        subject, options = self.subject, self.options
        own = {"pixel_size": subject.pixel_size, "nodata": subject.nodata, "mu": options.mu}
        if (field := (own | options.plain).get(name or "")) is not None:
            if field in self.rest:
                self.fold.expand()
            field.native.setFocus()

    def _unfolded(self, expanded: bool) -> None:
        self.refresh()
        if expanded:  # on a small screen the new fields would be out of sight
            QTimer.singleShot(200, self._scroll_to_fold)

    def _scroll_to_fold(self) -> None:
        self.verticalScrollBar().setValue(self.fold.y())

    def _lay_out(self) -> None:
        page = QWidget()
        layout = QVBoxLayout(page)
        layout.setContentsMargins(0, 0, 2, 0)
        layout.setSpacing(3)
        for widget in (self.first.native, self.notes, self.fold):
            layout.addWidget(widget)
        layout.addStretch()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)

    def missing_height(self) -> int:
        """Returns the extra height in pixels that would avoid scrolling. It may be negative."""
        page = self.widget()
        return (
            max(page.heightForWidth(page.width()), page.minimumSizeHint().height()) - self.height()
        )

    def list_layers(self, follow: bool = False) -> None:
        self.subject.list_layers(follow)
        self.blur.measured.image.offer_layers(layers.image_layers(self._viewer))
        self.refresh()

    def refresh(self) -> None:
        """Shows the fields that the layers and the choices call for."""
        if self._arranging:
            return
        self._arranging = True
        try:
            self._arrange()
        finally:
            self._arranging = False
        self._changed()

    def _arrange(self) -> None:
        subject, images = self.subject, self.subject.layer.layers
        followed, self._followed = self._followed, tuple(image.unique_id for image in images)
        sources = [Source.of(image) for image in images]
        self.guides.arrange(sources)
        guides: list[Source] = []
        if images:
            self._follow(self.guides.split(sources)[0], followed == self._followed)
            sources, guides = self.guides.split(subject.sources())
            suggested = _file_plan(images_among(sources)[0])
            self._suggest_slices(sources[0], suggested)
            self.options.suggest_factor(suggested.settings.factors[-1])
            self.blur.satellite.channels = sum(map(_channel_count, sources))
        subject.arrange(sources[0] if sources else None)
        self.blur.arrange(3 if subject.is_volume else 2)
        subject.pixel_row.visible = self._reads_pixel_size(sources)
        self.options.arrange(subject.is_volume, self.blur.may_have_optics)
        self.options.factor_row.visible = not guides
        self.estimate.visible = self.blur.kind.value == "gaussian"
        self._describe()
        self._title_fold()

    def _follow(self, sources: Sequence[Source], same_layers: bool) -> None:
        """Takes back what was typed for other layers, unless it is meant for these too."""
        files: set[object] = {one.product or one.path or one.layer for one in sources}
        optics = [_own_psf(source) for source in sources]
        self.blur.follow((files, optics), any(psf != AUTO_PSF for psf in optics), same_layers)
        if not same_layers:
            self.subject.follow(sources[0], bool(self._files) and not files & self._files)
            self.blur.satellite.guess_bands(sources)
        self._files = files
        self.subject.offer_channels()

    def _suggest_slices(self, source: Source, plan: Plan) -> None:
        """Suggests planes or a volume, only for a new kind of stack, so the user's choice lasts."""
        stack = source.shape, source.calibration.axes, plan.is_volume
        if stack != self._planned_stack and self.blur.is_automatic:
            self.subject.want_volume(plan.is_volume)
        elif stack != self._planned_stack and "Z" not in source.calibration.axes:
            self.subject.want_volume(False)  # an unnamed axis may as well be time, or bands
        self._planned_stack = stack

    def _reads_pixel_size(self, sources: Sequence[Source]) -> bool:
        if self.blur.is_automatic:
            return any(one.typed_size or _lacks_pixel_size(one) for one in sources)
        return self.blur.needs_pixel_size

    def _describe(self) -> None:
        """Shows where the automatic PSF comes from, with the plan's warnings and notes."""
        jobs: list[Job] = []
        if self.blur.is_automatic:
            with suppress(ValueError):  # the forecast names the field
                jobs = [job for task in self.tasks(whole=True) for job in task.jobs]
        summaries = dict.fromkeys(job.summary for job in jobs)
        self.blur.line.value = "; ".join(summaries) or "From the file, or else from the image"
        lines = [f"⚠ {text}" for job in jobs for text in job.cautions]
        lines += [text for job in jobs for text in (*job.notes, *job.advice)]
        self.notes.setText("\n".join(dict.fromkeys(map(in_form_words, lines))))
        self.notes.setVisible(bool(lines))

    def say_what_runs(self, requests: Sequence[LayerRequest]) -> None:
        self.options.say_what_runs([one.settings for one in requests], self.blur.is_automatic)

    def _title_fold(self) -> None:
        count = self.options.changed_count() + self.subject.changed_count()
        count += self.blur.changed_count()
        arrow = "▾" if self.fold.isExpanded() else "▸"  # superqt's icons ignore the theme
        self.fold.setText(f"{arrow} {_FOLD} ({count} changed)" if count else f"{arrow} {_FOLD}")

    def tasks(self, whole: bool = False, psf: PSF | None = None) -> list[Task]:
        """Returns a task for each chosen image or product. Raises ValueError for a bad field.

        With `whole` the fields Region and Slices select no part. A `psf` replaces the form's.
        """
        sources, guides = self.guides.split(self.subject.sources())
        is_product = self.guides.is_automatic and are_one_product(sources, guides)
        tasks = []
        for own in [sources] if is_product else images_among(sources):
            given = self._given(own, bool(guides), psf)
            lists = {name: one for name in PER_CHANNEL if isinstance(one := given.get(name), tuple)}
            if len(sources) > 1 and own[0].calibration.channel_axis is None:
                given |= {name: _of_layers(each, own, sources) for name, each in lists.items()}
            if is_product and lists:
                given["bands"] = list(map(band_name, own))
            if guides and not is_product:
                given["guides"] = [as_guide(own[0], guide) for guide in guides]
                given["cloud_mask"] = next(
                    (one.cloud_mask for one in guides if one.cloud_mask), True
                )
            if self.guides.ignores_clouds:
                given["cloud_mask"] = False
            part = {} if whole else self.subject.part(own[0])
            tasks.append(Task(own, guides, Choices(**given, **part), is_product))
        return tasks

    def _given(self, image: Sequence[Source], is_guided: bool, psf: PSF | None) -> dict[str, Any]:
        """Returns what the user has set for the layers of one image, as fields of `Choices`."""
        source, planned = image[0], psf is None and self.blur.is_automatic
        volume, reads_size = self.subject.takes_as_volume(source), self._reads_pixel_size(image)
        given = self.options.given(volume) | self.subject.given(source, psf is None and reads_size)
        refines = given.pop("refine_psf", False)
        if not planned:
            given["psf"] = psf or self.blur.psf()
            blurs = given["psf"] if isinstance(given["psf"], tuple) else [given["psf"]]
            if any(isinstance(blur, MicroscopePSF) for blur in blurs):
                given["refine_psf"] = refines
        is_sized = "pixel_size" in given or source.placement.pixel_size(self.subject.axes(source))
        if psf is None and self.blur.needs_pixel_size and not is_sized:
            problem = f"This blur needs the pixel size, and {source.name} has none. Type it."
            raise about("pixel_size", ValueError(problem))
        # What the form shows must hold, wherever the plan could come to another choice.
        is_sure = planned and "pixel_size" not in given
        if depth_of(source) and not (is_sure and volume == _file_plan(image).is_volume):
            given["volume"] = volume
        if (self.options.factor_is_chosen or not planned) and not is_guided:
            factors = self.options.factors(volume)
            is_one = len(set(factors)) == 1 and given.get("volume", False) == volume
            given["factor"] = factors[0] if is_one else factors
        return given | ({"auto": True} if planned or "prior" not in given else {})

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

    def edit_blur(self) -> None:
        """Puts the automatic blur into the fields."""
        if self.subject.layer.layers:
            recipe = self.recipe()
            self.blur.show(recipe.psf)
            self.options.plain["refine_psf"].value = recipe.refine_psf
        else:
            self.blur.show(Settings.psf)
        self.refresh()

    def reset(self) -> None:
        self.subject.slices.value, self.subject.region.value = "planes", "whole"
        self.guides.native.setCurrentIndex(0)
        self.show_recipe(Settings())
        self.blur.make_automatic()
        self.options.make_automatic()
        self._planned_stack = ()
        self.refresh()

    def show_recipe(self, recipe: Settings) -> None:
        self._arranging = True
        try:
            self.subject.show(recipe)
            self.options.show(recipe)
            self.blur.show(recipe.psf)
            self.blur.is_typed = False
        finally:
            self._arranging = False
        self.refresh()


def _file_plan(image: Sequence[Source]) -> Plan:
    """Returns what the metadata of one image's layers suggest, before anything is set."""
    if len(image) == 1:
        return plan_for(image[0].shape, image[0].calibration)
    together = Calibration.joined([source.calibration for source in image])
    return plan_for((len(image), *image[0].shape), together)


def _own_psf(source: Source) -> object:
    return plan_for(source.shape, source.calibration, volume=False).settings.psf


def _lacks_pixel_size(source: Source) -> bool:
    """Whether the file states an NA and a wavelength but gives no PSF, as without a pixel size."""
    own = source.calibration.acquisition
    is_lit = any(one.emission_nm and not one.transmitted for one in own.channels)
    return bool(own.na and is_lit and not own.deconvolved) and _own_psf(source) == AUTO_PSF


def _channel_count(source: Source) -> int:
    return source.calibration.channel_count(source.shape) - source.calibration.alpha


def _of_layers(values: tuple[Any, ...], own: list[Source], chosen: list[Source]) -> Any:
    """Returns the values of the layers `own`, from one for each of the `chosen`."""
    if len(values) != len(chosen):
        raise ValueError(
            f"{len(chosen)} layers are chosen, but a field has {len(values)} values. Give one, or "
            "one for each layer from the bottom of the list up."
        )
    found = tuple(values[chosen.index(source)] for source in own)
    return found if len(found) > 1 else found[0]
