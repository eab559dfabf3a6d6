"""The one chooser for the blur, which shows only the fields of the chosen kind."""

from collections.abc import Sequence
from typing import NamedTuple

import napari
from magicgui.widgets import Label, PushButton, Widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_rwpsr.core import MODES
from napari_rwpsr.plugin.form import blur_kinds
from napari_rwpsr.plugin.form.blur_kinds import Blur, BlurKind
from napari_rwpsr.plugin.form.microscope import Microscope
from napari_rwpsr.plugin.form.picture import PsfPicture
from napari_rwpsr.plugin.toolkit.fields import Choice, row, show_only, wrapped

Blurs = Blur | tuple[Blur, ...]  # one for all channels, or one for each

_STORED = "stored"  # offered only while a recipe needs it
_AUTOMATIC = "automatic"


class _Entry(NamedTuple):
    label: str
    fields: BlurKind


class BlurChooser:
    def __init__(self, viewer: napari.Viewer) -> None:
        self.gaussian = blur_kinds.Gaussian()
        self.microscope = Microscope()
        self.satellite = blur_kinds.Satellite()
        self.measured = blur_kinds.Measured(viewer)
        # A PSF is shown by the first of these that can describe it.
        self._kinds = {
            "gaussian": _Entry("Gaussian", self.gaussian),
            "auto": _Entry("Estimated from the image", blur_kinds.Estimated()),
            "widefield": _Entry("Widefield microscope", self.microscope),
            "confocal": _Entry("Confocal microscope", self.microscope),
            "spinning-disk": _Entry("Spinning-disk microscope", self.microscope),
            "two-photon": _Entry("Two-photon microscope", self.microscope),
            "light-sheet": _Entry("Light-sheet microscope", self.microscope),
            "satellite": _Entry("Satellite", self.satellite),
            "measured": _Entry("Measured PSF or beads", self.measured),
            _STORED: _Entry("As chosen", blur_kinds.Stored()),
        }
        self.kind = Choice(
            "Blur",
            "How your instrument blurs one point (its PSF). Too narrow is much safer than too "
            "wide.",
            self._labels("gaussian"),
        )
        distinct = dict.fromkeys(entry.fields for entry in self._kinds.values())
        self._fields = [row for fields in distinct for row in fields.rows]
        self.rows: list[Widget] = [self.kind, *self._fields]
        self.folded = self.microscope.folded
        self._ndim = 2

    def _labels(self, chosen: str) -> dict[str, str]:
        labels = {name: entry.label for name, entry in self._kinds.items()}
        if chosen != _STORED:
            del labels[_STORED]
        return labels

    @property
    def _current(self) -> BlurKind:
        if self.kind.value in MODES:
            self.microscope.mode = self.kind.value
        return self._kinds[self.kind.value].fields

    def arrange(self, ndim: int) -> None:
        """Shows only the fields that the chosen kind needs for `ndim` spatial axes."""
        self._ndim = ndim
        show_only(self._current.rows_for(ndim), [*self._fields, *self.folded])

    @property
    def needs_pixel_size(self) -> bool:
        return self._current.needs_pixel_size()

    @property
    def may_have_optics(self) -> bool:
        return self.kind.value in (*MODES, _STORED)

    def changed_count(self) -> int:
        return self.microscope.changed_count(self._ndim) if self.kind.value in MODES else 0

    def psf(self) -> Blurs:
        psfs = self._current.psfs(self._ndim)
        return psfs[0] if len(psfs) == 1 else tuple(psfs)

    def show(self, psf: Blurs) -> None:
        """Selects the first kind that can describe `psf`, and fills in its fields."""
        psfs = psf if isinstance(psf, tuple) else (psf,)
        name = next(name for name, entry in self._kinds.items() if entry.fields.show(psfs))
        self.kind.offer(self._labels(name), self.microscope.mode if name in MODES else name)


class AutomaticBlurChooser(BlurChooser):
    """A chooser that shows the automatic PSF as one line of text until the user edits it."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self._kinds = {_AUTOMATIC: _Entry("Automatic", _Automatic())} | self._kinds
        self.line = Label(
            tooltip=wrapped("The blur that Run will undo, and where its figures come from.")
        )
        self.line.native.setTextFormat(Qt.TextFormat.PlainText)
        self.line.native.setWordWrap(True)
        policy = self.line.native.sizePolicy()
        policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
        policy.setVerticalPolicy(QSizePolicy.Policy.Preferred)
        self.line.native.setSizePolicy(policy)
        self.edit = PushButton(text="Edit", tooltip=wrapped("Shows this blur's fields."))
        self.edit.native.setFixedWidth(50)
        self.picture = PsfPicture()
        self._line_row = row("Blur", self.line, self.edit, stretch=self.line)
        self._kind_row = row("Blur", self.kind, self.picture, stretch=self.kind)
        self.rows = [self._line_row, self._kind_row, *self._fields]
        self._subject: object = None  # the files of the chosen layers, and their own optics
        self.make_automatic()

    @property
    def is_automatic(self) -> bool:
        return self.kind.value == _AUTOMATIC

    def make_automatic(self) -> None:
        self.kind.offer(self._labels(_AUTOMATIC), _AUTOMATIC)
        self._set_aside: tuple[object, str] | None = None  # a subject, and its edited PSF's kind
        self.is_typed = False  # for this subject, whereas a recipe's is meant for any

    def arrange(self, ndim: int) -> None:
        super().arrange(ndim)
        self._line_row.visible, self._kind_row.visible = self.is_automatic, not self.is_automatic

    def follow(self, subject: object, has_optics: bool, same_layers: bool) -> None:
        """Goes back to Automatic for another subject, and to the edited PSF for its own.

        A recipe's PSF and a measured one give way only to a file's own optics.
        """
        before, self._subject = self._subject, subject
        if subject == before or same_layers:
            return
        is_foreign = self.is_typed and before is not None and self.kind.value != "measured"
        if not self.is_automatic and (has_optics or is_foreign):
            self._set_aside, self.kind.value = (before, self.kind.value), _AUTOMATIC
        elif self.is_automatic and self._set_aside is not None and self._set_aside[0] == subject:
            self.kind.pick(self._set_aside[1])
            self._set_aside = None

    def note_typed(self, has_subject: bool) -> None:
        """Ties the PSF to the present subject or, if no layer is open, to the next."""
        self.is_typed, self._subject = True, self._subject if has_subject else None


class _Automatic(blur_kinds.Estimated):
    def show(self, psfs: Sequence[Blur]) -> bool:
        return False
