"""A matplotlib canvas in the viewer's theme. It leaves pyplot and rcParams alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib import font_manager
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation
from napari.utils.theme import get_theme
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QSizePolicy

from napari_rwpsr.io.report.pictures import set_ticks
from napari_rwpsr.io.support.atomic import atomic_output

FONT_SIZE = 8
_MARGINS = (0.52, 0.1, 0.37, 0.22)  # inches: left, right, bottom, top
_LONGEST_TITLE = 44


@dataclass(frozen=True)
class Colours:
    background: str
    text: str
    faint: str
    line: str
    chosen: str

    @classmethod
    def of(cls, theme_name: str) -> "Colours":
        theme = get_theme(theme_name)
        accents = ("#56b4e9", "#f0a830") if theme.type == "dark" else ("#0072b2", "#c85200")
        return cls(
            theme.background.as_hex(), theme.text.as_hex(), theme.secondary.as_hex(), *accents
        )


class Plot(FigureCanvasQTAgg):
    """The base class of our plots. Subclasses draw in `paint`, which every `redraw` calls."""

    def __init__(self, theme: str, rows: int = 1) -> None:
        super().__init__(Figure(figsize=(3.4, 1.6), dpi=100))
        self.colours = Colours.of(theme)
        self.title = ""
        self.panes = list(self.figure.subplots(rows, squeeze=False, sharex=True)[:, 0])
        self.axes = self.panes[-1]
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setMinimumHeight(70 + 60 * rows)
        self.mpl_connect("resize_event", self._keep_margins)
        self._keep_margins()
        # Rendering is the slowest thing we do on the GUI thread, so it is put off briefly.
        self._render_soon = QTimer(self)
        self._render_soon.setSingleShot(True)
        self._render_soon.setInterval(15)
        self._render_soon.timeout.connect(self.draw_idle)

    def _keep_margins(self, *_: object) -> None:
        """Sets fixed margins, because a layout engine doubles the time of each drawing."""
        width, height = (max(1.0, size) for size in self.figure.get_size_inches())
        left, right, bottom, top = _MARGINS
        self.figure.subplots_adjust(
            left / width, bottom / height, 1 - right / width, 1 - top / height, hspace=0.12
        )

    def set_theme(self, theme: str) -> None:
        self.colours = Colours.of(theme)
        self.redraw()

    def redraw(self) -> None:
        colours = self.colours
        self.figure.set_facecolor(colours.background)
        for pane in self.panes:
            # Quicker than clear(), which builds every tick anew.
            for artist in (
                *pane.lines,
                *pane.collections,
                *pane.texts,
                *pane.patches,
                *pane.images,
            ):
                artist.remove()
            if pane.get_legend() is not None:
                pane.get_legend().remove()
            pane.set_facecolor(colours.background)
            pane.tick_params(
                which="both", colors=colours.text, labelsize=FONT_SIZE, length=2, pad=2
            )
            pane.spines[:].set_color(colours.faint)
            pane.spines[["top", "right"]].set_visible(False)
        self.panes[0].set_title(_printable(self.title), y=1, pad=5, **self.text_style)
        self.paint()
        self._render_soon.start()

    def paint(self) -> None:
        raise NotImplementedError

    @property
    def text_style(self) -> dict[str, Any]:
        style = {"color": self.colours.text, "fontsize": FONT_SIZE}
        return {**style, "parse_math": False, "usetex": False}

    def set_axis(
        self, axis: Any, label: str, limits: tuple[float, float], log: bool = False
    ) -> None:
        name, scale = axis.axis_name, "log" if log else "linear"
        if axis.get_scale() != scale:
            axis.axes.set(**{f"{name}lim": (1, 2), f"{name}scale": scale})
        axis.axes.set(**{f"{name}lim": limits})
        axis.set_label_text(label, **self.text_style)
        # A fixed place spares measuring every tick at each drawing.
        place, right, up = ((0.5, 0), 0, -0.21) if name == "x" else ((0, 0.5), -0.37, 0)
        moved = axis.axes.transAxes + ScaledTranslation(right, up, self.figure.dpi_scale_trans)
        axis.set_label_coords(*place, transform=moved)
        set_ticks(axis)

    def add_legend(self, pane: Any, place: str, columns: int = 1) -> None:
        style = {"fontsize": FONT_SIZE - 1, "labelcolor": self.colours.text, "labelspacing": 0.2}
        box = {"facecolor": self.colours.background, "edgecolor": "none", "framealpha": 0.7}
        gaps = {"handlelength": 1.2, "handletextpad": 0.3, "columnspacing": 0.6, "borderaxespad": 0}
        pane.legend(loc=place, ncols=columns, **gaps, **style, **box)

    def save(self, path: Path) -> None:
        with atomic_output(path, overwrite=True) as partial:
            self.figure.savefig(partial, format=path.suffix[1:].lower(), dpi=300)
        self.draw_idle()


def _printable(text: str) -> str:
    """Shortens a title, and puts "?" for letters that the font lacks, or matplotlib would warn."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if len(text) > _LONGEST_TITLE:
        text = f"{text[: _LONGEST_TITLE // 2]}…{text[-_LONGEST_TITLE // 2 :]}"
    return "".join(letter if font.get_char_index(ord(letter)) else "?" for letter in text)
