"""The plots: the whiteness curve, on which μ can be dragged, its other views, and the experiment's.

They are matplotlib canvases in the viewer's theme, and leave pyplot and rcParams alone.

The whiteness W is the energy of the residual's normalised autocorrelation, scaled so that white
noise scores 1; `core/model/paper` computes it. τ is the residual's standard deviation over the
noise's. τ falls as μ grows, and the discrepancy principle picks τ = 1 by default.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QSizePolicy

from napari_rwpsr.core.analysis.diagnosis import Diagnosis
from napari_rwpsr.core.analysis.experiment import Experiment
from napari_rwpsr.core.evidence.account import as_run
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.report import set_ticks
from napari_rwpsr.io.support.atomic import atomic_output
from napari_rwpsr.io.support.text import write_csv
from napari_rwpsr.plugin.form.options import RULE_NAMES
from napari_rwpsr.plugin.parts import DockedWidget
from napari_rwpsr.plugin.work.request import LayerRequest

_FONT = 8  # points
_MARGINS = (0.52, 0.1, 0.37, 0.22)  # inches: left, right, bottom, top
_LONGEST_TITLE = 44
_FAINTEST = 0.05  # the picture is tall enough for all values above this fraction of the peak
VIEWS = {
    "mu": "W(μ)",
    "tau": "W(τ)",
    "autocorrelation": "Autocorrelation",
    "spectrum": "Residual spectrum",
    "blur": "The PSF",
}
_MARKERS = {"whiteness": "o", "discrepancy": "s", "gcv": "^"}
_COLUMNS = "layer", "mu", "whiteness", "tau", "residual_std", "chosen_mu", "noise_std"
_REACH = 300  # the μ axis extends by this factor on each side of the marked choices
_BEYOND = 10  # μ can be dragged to this multiple of the curve's last μ
_KEY_STEPS = {Qt.Key.Key_Left: -1, Qt.Key.Key_Right: 1, Qt.Key.Key_Down: -1, Qt.Key.Key_Up: 1}
_STEP, _LARGE_STEP = 10**0.05, 10**0.5  # factors on μ for an arrow key, without and with Shift
_MOST_TAU = 2.0  # the axis's usual end: a larger τ is plainly oversmoothed


class Colours(NamedTuple):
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

    def __init__(self, dock: DockedWidget, rows: int = 1) -> None:
        super().__init__(Figure(figsize=(3.4, 1.6), dpi=100))
        self._viewer, self.title = dock.viewer, ""
        dock.listen(self.redraw, dock.viewer.events.theme)
        self.panes = list(self.figure.subplots(rows, squeeze=False, sharex=True)[:, 0])
        self.axes = self.panes[-1]
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setMinimumHeight(70 + 60 * rows)
        self.mpl_connect("resize_event", self._keep_margins)
        self._keep_margins()
        # Rendering is the slowest thing we do on the GUI thread, so it is put off briefly.
        self._render_soon = dock.debounced(self.draw_idle, 15)

    def _keep_margins(self, *_: object) -> None:
        """Sets fixed margins, because a layout engine doubles the time of each drawing."""
        width, height = (max(1.0, size) for size in self.figure.get_size_inches())
        left, right, bottom, top = _MARGINS
        self.figure.subplots_adjust(
            left / width, bottom / height, 1 - right / width, 1 - top / height, hspace=0.12
        )

    def redraw(self) -> None:
        colours = self.colours = Colours.of(self._viewer.theme)
        self.figure.set_facecolor(colours.background)
        for pane in self.panes:
            # Quicker than clear(), which builds every tick anew.
            drawn = *pane.lines, *pane.collections, *pane.texts, *pane.patches, *pane.images
            for artist in filter(None, (*drawn, pane.get_legend())):
                artist.remove()
            pane.set_facecolor(colours.background)
            pane.tick_params(which="both", colors=colours.text, labelsize=_FONT, length=2, pad=2)
            pane.spines[:].set_color(colours.faint)
            pane.spines[["top", "right"]].set_visible(False)
        self.panes[0].set_title(_printable(self.title), y=1, pad=5, **self.text_style)
        self.paint()
        self._render_soon()

    def paint(self) -> None:
        raise NotImplementedError

    @property
    def text_style(self) -> dict[str, Any]:
        return {"color": self.colours.text, "fontsize": _FONT, "parse_math": False, "usetex": False}

    def set_axis(self, axis: Any, label: str, limits: Sequence[float], log: bool = False) -> None:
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
        style = {"fontsize": _FONT - 1, "labelcolor": self.colours.text, "labelspacing": 0.2}
        box = {"facecolor": self.colours.background, "edgecolor": "none", "framealpha": 0.7}
        gaps = {"handlelength": 1.2, "handletextpad": 0.3, "columnspacing": 0.6, "borderaxespad": 0}
        pane.legend(loc=place, ncols=columns, **gaps, **style, **box)


def _printable(text: str) -> str:
    """Shortens a title, and puts "?" for letters that the font lacks, or matplotlib would warn."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if len(text) > _LONGEST_TITLE:
        text = f"{text[: _LONGEST_TITLE // 2]}…{text[-_LONGEST_TITLE // 2 :]}"
    return "".join(letter if font.get_char_index(ord(letter)) else "?" for letter in text)


class PsfPictures(NamedTuple):
    sections: dict[str, np.ndarray]  # by name: xz through a volume's focus, or a plane's xy
    pixel: tuple[float, float]  # the height and width of an output pixel, in µm or input pixels
    upright: str  # the vertical axis's label, with its unit


def spots_of(request: LayerRequest, fits: np.ndarray, channel: int) -> PsfPictures:
    channel = min(channel, request.layout.solved_channels - 1)  # alpha has no PSF
    label = request.asked if request.asked and request.asked.estimates_blur else None
    settings, grid = as_run(request.settings, fits), request.settings.grid
    named, is_fitted = {"as used": settings}, settings is request.settings
    if label is not None and isinstance(label.blur(channel), MicroscopePSF):
        named = {"on the label": label, "as fitted" if is_fitted else "as used": settings}
    pixel = np.divide(grid.pixel_size_um or 1, grid.factor)
    sections = {name: _section(one, channel) for name, one in named.items()}
    upright = f"{'z' if grid.ndim > 2 else 'y'} ({'µm' if grid.pixel_size_um else 'pixels'})"
    return PsfPictures(sections, (float(pixel[0]), float(pixel[-1])), upright)


def _section(settings: Settings, channel: int) -> np.ndarray:
    kernel = settings.kernel(channel)
    plane = kernel[:, kernel.shape[1] // 2] if kernel.ndim > 2 else kernel
    return np.clip(plane / (plane.max() or 1), 0, 1)


def _paint_spots(plot: Plot, spots: PsfPictures) -> None:
    """Draws the sections side by side and to scale, as square roots so that faint light shows."""
    axes, (down, across) = plot.axes, spots.pixel
    reaches = [
        np.abs(np.argwhere(one > _FAINTEST) - np.array(one.shape) // 2).max(0, initial=3) + 1
        for one in spots.sections.values()
    ]
    half_height = 1.25 * down * max(reach[0] for reach in reaches)
    width = 2 * half_height * axes.bbox.width / axes.bbox.height / len(reaches)
    for number, (name, section) in enumerate(spots.sections.items()):
        rows, columns = np.array(section.shape) // 2
        half, middle = min(int(0.48 * width / across), columns), (number + 0.5) * width
        shown = np.sqrt(section[:, columns - half : columns + half + 1])
        left, top = middle - (half + 0.5) * across, -(rows + 0.5) * down
        extent = left, left + shown.shape[1] * across, top + len(shown) * down, top
        axes.imshow(shown, "inferno", aspect="auto", extent=extent, vmin=0, vmax=1)
        label = axes.text(middle, -half_height, name, ha="center", va="top", **plot.text_style)
        label.set_bbox({"facecolor": plot.colours.background, "edgecolor": "none", "pad": 1})
    plot.set_axis(axes.xaxis, "x, to the same scale", (0, width * len(reaches)))
    plot.set_axis(axes.yaxis, spots.upright, (half_height, -half_height))


def _tau_of(fit: Fit) -> np.ndarray:
    """Returns τ at each μ of the fit's curve, or NaNs if the noise level is zero."""
    return fit.curve.residual_std / (fit.noise_std or np.nan)


def is_on_curve(fit: Fit, mu: float) -> bool:
    """Whether `mu` is no larger than the curve's last μ, beyond which W and τ were not measured."""
    return bool(mu <= fit.curve.mu[-1] * (1 + 1e-6))


def _marks_of(fit: Fit) -> list[tuple[str, str, float]]:
    """Returns the label, the marker and the μ of each rule's choice."""
    marks = {rule: (RULE_NAMES[rule], _MARKERS[rule], mu) for rule, mu in fit.choices.items()}
    if fit.lowest is not None:  # "whiteness" then holds a choice that is not W's minimum
        marks["whiteness"] = "whitest", _MARKERS["whiteness"], fit.lowest
        marks["automatic"] = "automatic", "D", fit.choices["whiteness"]
    return list(marks.values())


class CurvePlot(Plot):
    dragged = Signal(object)  # a μ, or None for the automatic one

    def __init__(self, dock: DockedWidget) -> None:
        super().__init__(dock)
        self.view = "mu"
        self.fit: Any = None  # a Fit, if there is one with a curve
        self.diagnosis: Diagnosis | None = None
        self.spots: PsfPictures | None = None
        self.marker: Any = None
        self.readout: Any = None
        self._backdrop: Any = None
        self._dragging = False
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.mpl_connect("draw_event", self._drawn)
        self.mpl_connect("button_press_event", self._pressed)
        self.mpl_connect("motion_notify_event", self._moved)
        self.mpl_connect("button_release_event", self._released)
        self.mpl_connect("figure_leave_event", lambda event: self._read_out(None))

    @property
    def shows_curve(self) -> bool:
        return self.view in ("mu", "tau")

    def export(self, path: Path) -> None:
        """Writes the plot as a picture, or its curve as a table."""
        fit, curve, kind = self.fit, self.fit.curve, path.suffix[1:].lower()
        if kind == "csv":
            columns = zip(curve.mu, curve.whiteness, _tau_of(fit), curve.residual_std, strict=True)
            rows = [(self.title, *map(float, values), fit.mu, fit.noise_std) for values in columns]
            write_csv(path, _COLUMNS, rows)
        else:
            with atomic_output(path, overwrite=True) as partial:
                self.figure.savefig(partial, format=kind, dpi=300)
            self.draw_idle()

    def display(self, fit: Fit | None, title: str) -> None:
        """Shows the fit's curve. If only μ has changed, only the marker is redrawn."""
        before, self.fit = self.fit, fit if fit is not None and np.isfinite(fit.mu) else None
        same = before is not None and self.fit is not None and before.curve is self.fit.curve
        if not same or title != self.title:
            self.title = title
            self.redraw()
        elif self.marker is not None and before is not fit:
            self._place_marker()
            self._blit()

    def paint(self) -> None:
        self.marker = self.readout = self._backdrop = None
        fit, found = self.fit, self.diagnosis
        cursor = Qt.CursorShape.SizeHorCursor if self.shows_curve else Qt.CursorShape.ArrowCursor
        self.setCursor(cursor)
        self.axes.set_visible(True)
        if self.view == "blur" and self.spots is not None:
            _paint_spots(self, self.spots)
        elif fit and (
            self.view == "mu" or (self.view == "tau" and np.isfinite(_tau_of(fit)).all())
        ):
            self._paint_curve()
        elif self.view in ("autocorrelation", "spectrum") and found and found.frequency.size:
            self._paint_diagnosis(found)
        else:
            self.axes.set_visible(False)

    def _paint_curve(self) -> None:
        fit, axes, colours = self.fit, self.axes, self.colours
        mu, whiteness = fit.curve.mu, fit.curve.whiteness
        marks = _marks_of(fit)
        marked = [fit.mu, *(value for _, _, value in marks)]
        ends = max(mu[0], min(marked) / _REACH), min(mu[-1] * _BEYOND, max(marked) * _REACH)
        if self.view == "mu":
            self.set_axis(axes.xaxis, "← smoother          μ          sharper →", ends, log=True)
        else:
            right = 1.3 * max(1.5, *(self._x_at(value) for value in marked))
            right = min(right, max(self._x_at(mu[0]), 1.0) * 1.02)
            self.set_axis(axes.xaxis, "τ = residual / noise level", (0.0, right))
            ends = self._mu_at(right), mu[-1]
        shown = self._whiteness_at(np.geomspace(*ends, 200))
        low, high = min(1.0, shown.min()), max(1.02, shown.max())
        pad = (high / low) ** 0.08
        self.set_axis(axes.yaxis, "whiteness W", (low / pad, high * pad**4), log=True)
        axes.plot(self._x_at(mu), whiteness, color=colours.line)
        white = "white noise" if len(marks) < 4 else None  # the legend has room for four
        axes.axhline(1, color=colours.text, linestyle=":", linewidth=1, label=white)
        if self.view == "mu" and ends[1] > mu[-1]:
            axes.axvspan(mu[-1], ends[1], color=colours.faint, alpha=0.2, linewidth=0)
        for label, marker, value in marks:
            style = {"color": colours.text, "fillstyle": "none", "markersize": 5, "clip_on": False}
            axes.plot(self._x_at(value), self._whiteness_at(value), marker, label=label, **style)
        self.add_legend(axes, "upper center", columns=4)
        self.marker = axes.axvline(1, ymax=0.84, color=colours.chosen, linewidth=2, animated=True)
        box = {"facecolor": colours.background, "edgecolor": "none", "pad": 3}
        place = {"transform": axes.transAxes, "ha": "center", "va": "bottom", "bbox": box}
        self.readout = axes.text(0.5, 1.04, "", animated=True, **place, **self.text_style)
        self._place_marker()

    def _paint_diagnosis(self, found: Diagnosis) -> None:
        axes, colours = self.axes, self.colours
        if self.view == "spectrum":
            x, seen, white = found.frequency, found.spectrum, found.expected_spectrum
            values = np.r_[seen, white, 1.0]
            values = values[np.isfinite(values) & (values > 0)]
            limits = max(values.min(), values.max() / 1e4) / 1.5, values.max() * 1.5
            self.set_axis(axes.xaxis, "frequency (cycles per pixel)", (0, x.max(initial=0.5)))
            self.set_axis(axes.yaxis, "relative power", limits, log=True)
        else:
            x, seen, white = found.lag, found.autocorrelation, found.expected_autocorrelation
            band = found.autocorrelation_band
            axes.fill_between(x, white - band, white + band, color=colours.faint, alpha=0.5, lw=0)
            reach = 1.2 * np.nanmax(np.abs(np.r_[seen[x > 0], white[x > 0], 2 * band, 0.05]))
            self.set_axis(axes.xaxis, "distance (pixels)", (0.5, x.max(initial=1)))
            self.set_axis(axes.yaxis, "correlation", (-reach, reach))
        axes.plot(x, white, ":", color=colours.text, label="if the noise were white")
        axes.plot(x, seen, color=colours.line, label="residual")
        self.add_legend(axes, "lower right")

    def _whiteness_at(self, mu: Any) -> Any:
        return np.interp(np.log(mu), np.log(self.fit.curve.mu), self.fit.curve.whiteness)

    def _tau_at(self, mu: Any) -> Any:
        return np.interp(np.log(mu), np.log(self.fit.curve.mu), _tau_of(self.fit))

    def _x_at(self, mu: Any) -> Any:
        return mu if self.view == "mu" else self._tau_at(mu)

    def _mu_at(self, x: float) -> float:
        mu = self.fit.curve.mu
        if self.view == "mu":
            return float(np.clip(x, mu[0], mu[-1] * _BEYOND))
        rising = np.maximum.accumulate(_tau_of(self.fit)[::-1])
        return float(np.exp(np.interp(x, rising, np.log(mu[::-1]))))

    def _place_marker(self) -> None:
        self.marker.set_xdata([self._x_at(self.fit.mu)] * 2)

    def _drawn(self, event: Any) -> None:
        if self.marker is not None and not self.figure.canvas.is_saving():  # an SVG has its own
            self._backdrop = self.copy_from_bbox(self.figure.bbox)
            self._draw_moving_parts()

    def _draw_moving_parts(self) -> None:
        self.axes.draw_artist(self.marker)
        self.axes.draw_artist(self.readout)

    def _blit(self) -> None:
        if self._backdrop is not None:
            self.restore_region(self._backdrop)
            self._draw_moving_parts()
            self.update()

    def _read_out(self, mu: float | None) -> None:
        if self.readout is None:
            return
        text = ""
        if mu is not None and not is_on_curve(self.fit, mu):
            text = f"μ = {mu:.3g}, beyond the measured curve"
        elif mu is not None:
            text = f"μ = {mu:.3g}    W = {self._whiteness_at(mu):.3g}    τ = {self._tau_at(mu):.2f}"
        self.readout.set_text(text and text.center(60))  # wide enough to cover the title
        self._blit()

    def _pressed(self, event: Any) -> None:
        self._dragging = self.marker is not None and event.inaxes is not None and event.button == 1
        self._moved(event)

    def _moved(self, event: Any) -> None:
        if self.marker is None:
            return
        pixel = np.clip(event.x, *self.axes.bbox.intervalx)  # a drag may have left the axes
        x = self.axes.transData.inverted().transform((pixel, 0))[0]
        mu = self._mu_at(x) if self._dragging or event.inaxes else None
        if self._dragging:
            self.dragged.emit(mu)
        self._read_out(mu)

    def _released(self, event: Any) -> None:
        self._dragging = False

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if self.fit is not None and event.key() in _KEY_STEPS:
            large = event.modifiers() & Qt.KeyboardModifier.ShiftModifier
            # The marker moves the way of the arrow, and τ falls as μ grows.
            direction = _KEY_STEPS[event.key()] * (-1 if self.view == "tau" else 1)
            mu = self.fit.mu * (_LARGE_STEP if large else _STEP) ** direction
            first, last = self.fit.curve.mu[[0, -1]]
            self.dragged.emit(float(np.clip(mu, first, last * _BEYOND)))
            left, right = self.axes.get_xlim()
            if self.marker is not None and not left <= self.marker.get_xdata()[0] <= right:
                self.redraw()
        elif self.fit is not None and event.key() == Qt.Key.Key_Home:
            self.dragged.emit(None)
        else:
            event.ignore()  # napari's own keys keep working


class SweepPlot(Plot):
    def __init__(self, dock: DockedWidget) -> None:
        super().__init__(dock, rows=3)
        self.experiment: Experiment | None = None

    def paint(self) -> None:
        found = self.experiment
        if found is None:
            return
        x, rules = found.tau, {row.name: row.tau for row in found.rows}
        shown = x <= max(_MOST_TAU, np.sort(x)[len(x) // 2 + 1])
        self.set_axis(self.axes.xaxis, "τ = residual / true noise level", _limits(x[shown], 0))
        order = np.argsort(x)
        curves = {"W": found.whiteness, "ISNR (dB)": found.isnr, "SSIM": found.ssim}
        for pane, (name, values) in zip(self.panes, curves.items(), strict=True):
            log = name == "W"
            self.set_axis(pane.yaxis, name, _limits(values[shown], 0.1, log), log)
            pane.plot(x, values, color=self.colours.line)
            for rule, marker in _MARKERS.items():
                if rule in rules:
                    y = np.interp(rules[rule], x[order], values[order], np.nan, np.nan)
                    style = {"color": self.colours.chosen, "fillstyle": "none", "markersize": 6}
                    pane.plot(rules[rule], y, marker, label=RULE_NAMES[rule], **style)
        self.add_legend(self.panes[0], "best")


def _limits(values: np.ndarray, margin: float, log: bool = False) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (1.0, 1.0)
    if log:
        pad = max((high / low) ** margin, 1.01)
        return low / pad, high * pad
    pad = margin * (high - low) if high > low else 0.01
    return low - pad, high + pad
