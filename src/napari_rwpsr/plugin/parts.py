"""The Qt pieces that every dock is built from: its base class, status line, dialogs and fields."""

import re
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, Widget
from napari.layers import Layer
from napari.utils.events import EventEmitter
from qtpy import QtWidgets
from qtpy.QtCore import QEvent, QEventLoop, Qt, QTimer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QApplication, QFileDialog, QLabel, QPushButton, QSizePolicy, QWidget

from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.plugin.jobs import Runner, Work

DOCK_WIDTH = 385  # pixels; less would cut the panel's buttons, and more would crowd the canvas
AUTOMATIC = ""  # the key of a list's entry that sets nothing
_HELD = "held"  # the key of the entry for a recipe's value that is not on offer
_DECIMAL_COMMA = re.compile(r"(?<![\d.])\d+,\d+(?![\d.])")
_PATIENCE = 400  # milliseconds before a progress dialog appears; with less it would flicker


class DockedWidget(QWidget):
    """A widget that runs the callbacks in `on_close` when it is undocked or destroyed."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        # napari's proxy wraps each layer anew on every access, which defeats `is` and weak keys.
        self.viewer: napari.Viewer = getattr(viewer, "__wrapped__", viewer)
        self.closed = False
        self.undocked = False  # as opposed to destroyed along with the window
        self.on_close = cleanup = ExitStack()
        cleanup.callback(setattr, self, "closed", True)
        self.destroyed.connect(lambda: cleanup.close())
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(DOCK_WIDTH)
        self.canvas: QWidget | None = None
        self.listen(self._make_canvas_current, self.viewer.layers.events.removing)

    def showEvent(self, event: QShowEvent) -> None:
        dock = self.parent()
        if dock is not None and isinstance(dock.parent(), QtWidgets.QMainWindow):
            # By name, because each Qt binding keeps this class in another module.
            widgets = dock.parent().centralWidget().findChildren(QWidget)
            self.canvas = next((one for one in widgets if one.inherits("QOpenGLWidget")), None)
        super().showEvent(event)

    def _make_canvas_current(self) -> None:
        """Makes the canvas's OpenGL context current before a layer is removed.

        napari 0.9 then runs its pending OpenGL commands in whichever context is current. After a
        dock has been repainted that context is Qt's own, and the next drawing can crash.
        """
        if self.canvas is not None:
            self.canvas.makeCurrent()

    def listen(self, callback: Callable[..., object], *emitters: EventEmitter) -> None:
        """Connects `callback` to the emitters until the dock closes."""
        for emitter in emitters:
            emitter.connect(callback)
            self.on_close.callback(emitter.disconnect, callback)

    def runner(self, *callbacks: Callable[..., object]) -> Runner:
        """Returns a runner with these callbacks, whose jobs end with the dock."""
        runner = Runner(*callbacks)
        self.on_close.callback(runner.close)
        return runner

    def debounced(self, callback: Callable[[], object], milliseconds: int) -> Callable[..., None]:
        """Returns a function that calls `callback` once, `milliseconds` after a burst begins."""
        timer = QTimer(self, singleShot=True, interval=milliseconds)
        timer.timeout.connect(lambda: self.closed or callback())

        def start(*_: object) -> None:
            if not self.closed and not timer.isActive():
                timer.start()

        return start

    def event(self, event: QEvent) -> bool:
        # Losing its parent is the only sign that napari gives a widget whose dock is closed.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.undocked = True
            self.on_close.close()
            self.deleteLater()
        return super().event(event)


class Scrolled(QtWidgets.QScrollArea):
    def __init__(self, page: QWidget) -> None:
        super().__init__()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFrameShape(QtWidgets.QScrollArea.Shape.NoFrame)


def wrapped(tooltip: str) -> str:
    """Returns the tooltip as rich text, because Qt does not wrap plain tooltips."""
    return f"<p>{tooltip}</p>"


def plain_label(wrap: bool = True, label: QLabel | None = None) -> QLabel:
    """Returns a label that never reads its text as markup, and never widens its dock."""
    label = QLabel() if label is None else label
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(wrap)
    policy = label.sizePolicy()
    policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
    policy.setVerticalPolicy(QSizePolicy.Policy.Preferred)
    label.setSizePolicy(policy)
    return label


def button(text: str, tooltip: str, clicked: Callable[[], object]) -> QPushButton:
    widget = QPushButton(text, toolTip=wrapped(tooltip))
    widget.clicked.connect(lambda *_: clicked())
    return widget


def menu_button(text: str, tip: str, entries: Mapping[str, Callable[[], object]]) -> QPushButton:
    widget = QPushButton(text, toolTip=wrapped(tip))
    menu = QtWidgets.QMenu(widget)
    for title, action in entries.items():
        menu.addAction(title).triggered.connect(lambda *_, action=action: action())
    widget.setMenu(menu)
    return widget


def side_by_side(*widgets: QWidget, stretch: QWidget | None = None) -> QtWidgets.QHBoxLayout:
    layout = QtWidgets.QHBoxLayout(spacing=4)
    for widget in widgets:
        layout.addWidget(widget, 1 if widget is stretch else 0)
    return layout


def stack_in(parent: QWidget, *items: Any, stretch: QWidget | None = None) -> None:
    """Lays widgets and layouts out in `parent` from the top. `stretch` takes the spare height."""
    layout = QtWidgets.QVBoxLayout(parent, spacing=4)
    layout.setContentsMargins(*[4 if stretch else 0] * 4)
    for item in items:
        if isinstance(item, QWidget):
            layout.addWidget(item, 1 if item is stretch else 0)
        else:
            layout.addLayout(item)


class Status(QWidget):
    """A line of text, and a progress bar with Cancel while there is work."""

    def __init__(self, cancel: Callable[[], object]) -> None:
        super().__init__()
        self.message = plain_label()
        self.bar = QtWidgets.QProgressBar()
        self.bar.setFixedHeight(20)
        self.cancel = button("Cancel", "Stops the work. Nothing is added or changed.", cancel)
        stack_in(self, self.message, side_by_side(self.bar, self.cancel, stretch=self.bar))
        self.say("")
        self.set_busy(False)

    def say(self, text: str, problem: bool = False) -> None:
        self._is_problem = problem
        self.message.setText(f"⚠ {text}" if problem else text)
        self.message.setVisible(bool(text))

    def complain(self, text: str) -> None:
        self.say(text, problem=True)

    def withdraw_problem(self) -> None:
        if self._is_problem:
            self.say("")

    def set_busy(self, busy: bool) -> None:
        self.bar.setVisible(busy)
        self.cancel.setVisible(busy)
        if not busy:  # once hidden, because a visible bar repaints the window at once
            self.show_progress(0, "Starting")

    def show_progress(self, fraction: float, step: str) -> None:
        self.bar.setValue(round(100 * fraction))
        self.bar.setFormat(f"{step}: %p%")


def ask_save_path(
    parent: QWidget, title: str, stem: str, kinds: Mapping[str, str]
) -> tuple[Path, str] | None:
    """Returns the path and the filter chosen in a save dialog. `kinds` maps filters to suffixes."""
    suggestion = stem + next(iter(kinds.values()))
    name, kind = QFileDialog.getSaveFileName(parent, title, suggestion, ";;".join(kinds))
    if not name:
        return None
    if name.lower().endswith(tuple(kinds.values())):
        return Path(name), kind
    path = Path(name + kinds.get(kind, next(iter(kinds.values()))))
    if path.exists():  # the dialog has asked only about the name as typed
        raise FileExistsError(f"{path.name} exists. Type its whole name to replace it.")
    return path, kind


def awaited(work: Work, title: str) -> Any:
    """Returns the result of `work`, which runs on a thread behind a progress dialog.

    Qt's events are processed meanwhile. Returns None if the user stops the work.
    """
    if QApplication.instance() is None or threading.current_thread() is not threading.main_thread():
        return work(SILENT)
    loop, answer, label = QEventLoop(), Future[Any](), plain_label(wrap=False)
    dialog = QtWidgets.QProgressDialog(QApplication.activeWindow(), minimumDuration=_PATIENCE)
    dialog.setWindowTitle("RWP super-resolution")
    label.setText(title)
    dialog.setLabel(label)
    dialog.setWindowModality(Qt.WindowModality.NonModal)
    dialog.setValue(0)
    dialog.canceled.connect(loop.quit)

    def attempt(progress: Progress) -> None:
        try:
            answer.set_result(work(progress))
        except Exception as error:  # raised again below, for whoever asked
            answer.set_exception(error)

    runner = Runner(label.setText, lambda done, _: dialog.setValue(int(99 * done)))
    runner.submit(attempt, lambda _: loop.quit())
    try:
        loop.exec()
        return None if runner.busy else answer.result()
    finally:
        runner.close()
        dialog.reset()
        dialog.deleteLater()


# The kinds of field that forms are made of. Each can `get` and `put` a setting's value, and has
# the `words` for what it is set to, which are "" at its default.


class Tick(CheckBox):
    def __init__(self, label: str, tooltip: str, default: bool = False) -> None:
        super().__init__(text=label, tooltip=wrapped(tooltip), value=default)
        self.title, self.default = label, default

    def get(self) -> bool:
        return self.value

    def put(self, value: bool | None) -> None:
        self.value = self.default if value is None else value

    @property
    def words(self) -> str:
        state = "on" if self.value else "off"
        return "" if self.value == self.default else f"{self.title}: {state}"


class Numbers(LineEdit):
    """A text field of numbers or `names`, with commas between axes and semicolons between channels.

    A spin box would round to a fixed number of decimals, and images come in any unit.
    """

    def __init__(
        self, label: str, tooltip: str, blank: str = "", names: Collection[str] = ()
    ) -> None:
        super().__init__(label=label, tooltip=wrapped(tooltip))
        self.title, self._blank, self._names = label, blank, names
        self.hint("")

    def hint(self, text: str) -> None:
        """Shows in grey what holds while nothing is typed."""
        self.native.setPlaceholderText(text or self._blank)

    def put(self, *per_channel: Any) -> None:
        self.value = as_text(per_channel)

    def per_channel(self) -> list[Any]:
        """Returns one value per channel typed. Raises ValueError for blank or malformed text."""
        text = self.value.strip()
        if not text:
            raise ValueError(f"{self.title} is empty. Type a number.")
        if _DECIMAL_COMMA.search(text):
            raise ValueError(
                f"{self.title}: write decimals with a point, and put a space after a comma "
                "between two numbers."
            )
        try:
            return [self._parsed(group.strip().lower()) for group in text.split(";")]
        except ValueError:
            others = f", or one of: {', '.join(self._names)}" if self._names else ""
            raise ValueError(f"{self.title} must be a number{others}. It is “{text}”.") from None

    def _parsed(self, text: str) -> Any:
        return text if text in self._names else one_or_each(list(map(float, text.split(","))))

    def get(self) -> Any:
        """Returns the single value for all channels, or None if the field is blank."""
        if ";" in self.value:
            raise ValueError(f"{self.title} is the same for all channels. Remove the semicolon.")
        return self.per_channel()[0] if self.words else None

    def get_each(self) -> Any:
        """Returns one value, a tuple with one for each channel, or None if the field is blank."""
        values = self.per_channel() if self.words else [None]
        if any(isinstance(value, tuple) for value in values):
            raise ValueError(f"{self.title} takes one number per channel, with semicolons between.")
        return one_or_each(values)

    @property
    def words(self) -> str:
        return self.value.strip() and f"{self.title} {self.value.strip()}"


def one_or_each(values: Sequence[Any]) -> Any:
    return values[0] if len(values) == 1 else tuple(values)


def as_text(per_channel: Iterable[Any], digits: int = 15) -> str:
    """Returns the text for one value per channel, or for a single one if they are all equal."""
    groups = (one if isinstance(one, tuple) else [one] for one in per_channel if one is not None)
    texts = [
        ", ".join(item if isinstance(item, str) else f"{item:.{digits}g}" for item in group)
        for group in groups
    ]
    return "; ".join(texts[:1] if len(set(texts)) == 1 else texts)


class Choice(ComboBox):
    """A drop-down list that a long entry does not widen. Any key can be made its value."""

    def __init__(
        self, label: str, tooltip: str, options: Mapping[Any, str], width: int = 6
    ) -> None:
        super().__init__(label=label, tooltip=wrapped(tooltip))
        self.title, self._held = label, None
        self.entries, self._texts = dict[Any, str](), dict[Any, str]()  # on offer, and ever offered
        policy = QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.native.setSizeAdjustPolicy(policy)
        self.native.setMinimumContentsLength(width)
        self.offer(options)

    def reset_choices(self, *_: object) -> None:
        """Leaves the entries to `offer`, since magicgui would merge and reorder them."""

    @property
    def value(self) -> Any:
        return super().value

    @value.setter
    def value(self, key: Any) -> None:
        self.offer(self.entries | {key: self._texts.get(key, str(key))}, key)

    def offer(self, options: Mapping[Any, str], prefer: Any = ...) -> None:
        """Replaces the entries, and selects `prefer`, or by default the current value.

        If that value is not offered, the first entry is selected. Only a real change is signalled.
        """
        before, self._texts = self.value, self._texts | dict(options)
        wanted = before if prefer is ... else prefer
        with self.changed.blocked():
            if list(options.items()) != list(self.entries.items()):
                self.entries, seen = dict(options), Counter[str]()
                self.native.clear()
                for key, text in options.items():
                    seen[text] += 1
                    self.native.addItem(f"{text} ({seen[text]})" if seen[text] > 1 else text, key)
            self.native.setCurrentIndex(list(options).index(wanted) if wanted in options else 0)
        if self.value != before:
            self.changed.emit(self.value)

    def narrow_to(self, options: Mapping[Any, str]) -> None:
        """Offers these entries, and the chosen one if it is another."""
        self.offer({**options, self.value: options.get(self.value, self._texts[self.value])})

    def get(self) -> Any:
        return {AUTOMATIC: None, _HELD: self._held}.get(self.value, self.value)

    def put(self, value: Any) -> None:
        """Selects a value, or for None the first entry. One that is no key is held in an entry."""
        if value is None:
            self.offer(self.entries, None)
        elif isinstance(value, str | int):
            self.value = value
        else:
            self._held, self._texts[_HELD] = value, "As in the recipe"
            self.value = _HELD

    @property
    def words(self) -> str:
        return self.native.currentText() if self.native.currentIndex() > 0 else ""


def id_of(layer: Layer) -> str:
    return str(layer.unique_id)


class LayerChoice(Choice):
    """A drop-down list of layers. It holds their ids, as Qt would keep a removed layer alive."""

    def __init__(
        self, label: str, tooltip: str, viewer: napari.Viewer, others: Mapping[str, str] = {}
    ) -> None:
        super().__init__(label, tooltip, others)
        self._viewer, self._others = viewer, others

    def offer_layers(self, layers: Iterable[Layer], prefer: Layer | None = None) -> None:
        options = {**self._others, **{id_of(layer): layer.name for layer in layers}}
        self.offer(options, ... if prefer is None else id_of(prefer))

    @property
    def layer(self) -> Layer | None:
        return next((one for one in self._viewer.layers if id_of(one) == self.value), None)


def fields_in(widgets: Iterable[Widget]) -> Iterator[Tick | Numbers | Choice]:
    """Yields the fields among these widgets, and those in their rows."""
    for widget in widgets:
        if isinstance(widget, Container):
            yield from fields_in(widget)
        elif isinstance(widget, Tick | Numbers | Choice):
            yield widget


def row(label: str, *widgets: Widget, stretch: Widget | None = None) -> Container:
    container = Container(widgets=widgets, layout="horizontal", labels=False, label=label)
    container.tooltip = widgets[0].tooltip
    if stretch is not None:
        container.native.layout().setStretchFactor(stretch.native, 1)
    return _compact(container)


def column(widgets: Sequence[Widget]) -> Container:
    container = _compact(Container(widgets=widgets))
    # napari's style sheet undoes the widths with which magicgui lines its labels up.
    metrics = container.native.fontMetrics()
    width = max(metrics.horizontalAdvance(w.label) for w in widgets if not hasattr(w, "text"))
    container.native.setStyleSheet(f"QLabel {{ min-width: {round(1.2 * width)}px; }}")
    return container


def _compact(container: Container) -> Container:
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(2)
    return container


def show_only(shown: Iterable[Widget], among: Iterable[Widget]) -> None:
    wanted = {id(widget) for widget in shown}
    for widget in among:
        widget.visible = id(widget) in wanted
