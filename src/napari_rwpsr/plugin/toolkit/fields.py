"""The kinds of field that forms are made of. Each can `get` and `put` a setting's value."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import napari
from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, Widget
from napari.layers import Layer
from qtpy.QtWidgets import QComboBox

AUTOMATIC = ""  # the key of a list's entry that sets nothing
_HELD = "held"  # the key of the entry for a recipe's value that is not on offer
_DECIMAL_COMMA = re.compile(r"(?<![\d.])\d+,\d+(?![\d.])")


def wrapped(tooltip: str) -> str:
    """Returns the tooltip as rich text, because Qt does not wrap plain tooltips."""
    return f"<p>{tooltip}</p>"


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
        """What it is set to, or "" at its default. The other fields have this too."""
        return (
            "" if self.value == self.default else f"{self.title}: {'on' if self.value else 'off'}"
        )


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
        self.entries, self._texts = dict(options), dict(options)  # on offer, and ever offered
        super().__init__(label=label, tooltip=wrapped(tooltip), choices=self._pairs)
        self.title, self._held = label, None
        policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.native.setSizeAdjustPolicy(policy)
        self.native.setMinimumContentsLength(width)

    def _pairs(self, _: object) -> list[tuple[str, Any]]:
        """Returns (text, key) pairs, numbering repeated texts, which magicgui would merge."""
        keys: dict[str, Any] = {}
        for key, text in self.entries.items():
            shown, number = text, 1
            while shown in keys:
                number += 1
                shown = f"{text} ({number})"
            keys[shown] = key
        return list(keys.items())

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
                for step in ({}, dict(options)):  # emptied first, or magicgui keeps the old order
                    self.entries = step
                    self.reset_choices()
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
        if value is not None and not isinstance(value, str | int):
            self._held, self._texts[_HELD], value = value, "As in the recipe", _HELD
        if value is None:
            self.offer(self.entries, None)
        else:
            self.value = value

    @property
    def words(self) -> str:
        return self.native.currentText() if self.native.currentIndex() > 0 else ""


class LayerChoice(Choice):
    """A drop-down list of layers. It holds their ids, as Qt would keep a removed layer alive."""

    def __init__(
        self,
        label: str,
        tooltip: str,
        viewer: napari.Viewer,
        others: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(label, tooltip, others or {})
        self._viewer = viewer
        self._others = dict(others or {})

    def offer_layers(self, layers: Iterable[Layer], prefer: Layer | None = None) -> None:
        options = {**self._others, **{str(layer.unique_id): layer.name for layer in layers}}
        self.offer(options, ... if prefer is None else str(prefer.unique_id))

    @property
    def layer(self) -> Layer | None:
        chosen = self.value
        return next((item for item in self._viewer.layers if str(item.unique_id) == chosen), None)


Field = Tick | Numbers | Choice


def fields_in(widgets: Iterable[Widget]) -> Iterator[Field]:
    """Yields the fields among these widgets, and those in their rows."""
    for widget in widgets:
        if isinstance(widget, Container):
            yield from fields_in(widget)
        elif isinstance(widget, Field):
            yield widget


def row(label: str, *widgets: Widget, stretch: Widget | None = None) -> Container:
    container = Container(widgets=widgets, layout="horizontal", labels=False, label=label)
    container.tooltip = widgets[0].tooltip
    if stretch is not None:
        container.native.layout().setStretchFactor(stretch.native, 1)
    return compact(container)


def column(widgets: Sequence[Widget]) -> Container:
    container = compact(Container(widgets=widgets))
    # napari's style sheet undoes the widths with which magicgui lines its labels up.
    metrics = container.native.fontMetrics()
    width = max(metrics.horizontalAdvance(w.label) for w in widgets if not hasattr(w, "text"))
    container.native.setStyleSheet(f"QLabel {{ min-width: {round(1.2 * width)}px; }}")
    return container


def compact(container: Container) -> Container:
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(2)
    return container


def show_only(shown: Iterable[Widget], among: Iterable[Widget]) -> None:
    wanted = {id(widget) for widget in shown}
    for widget in among:
        widget.visible = id(widget) in wanted
