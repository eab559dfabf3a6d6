"""Arrays and curves as PNG pictures inside a page. They hold no text of the user's."""

import base64
import math
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from PIL import Image

from napari_rwpsr.core.priors.base import Fit

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_GAPS = (60, 90, 160)  # the colour of missing data


@dataclass(frozen=True)
class Picture:
    """A PNG with its caption and scale bar."""

    source: str  # a data URI
    caption: str
    aspect: float = 1.0  # width over height, in physical units
    bar_share: float = 0.0  # the scale bar's length over the picture's width
    bar_label: str = ""


def picture_of(
    plane: np.ndarray,
    caption: str,
    sizes: tuple[float, float],
    unit: str,
    limits: tuple[float, float] | None = None,
    root: bool = False,
) -> Picture:
    """Returns a plane in grey between `limits`, or its 0.1 and 99.9 percentiles.

    `sizes` are a pixel's height and width in `unit`. With `root`, the grey is the square root.
    """
    known = plane[np.isfinite(plane)]
    low, high = limits or (np.quantile(known, [0.001, 0.999]) if known.size else (0, 1))
    grey = (
        np.clip(np.nan_to_num((plane - low) / ((high - low) or 1)), 0, 1) ** (0.5 if root else 1)
        * 255
    )
    pixels = grey.round().astype(np.uint8)
    if known.size < plane.size:
        pixels = np.where(np.isfinite(plane)[..., np.newaxis], pixels[..., np.newaxis], _GAPS)
    stream = BytesIO()
    Image.fromarray(pixels.astype(np.uint8)).save(stream, "png")
    height, width = np.multiply(plane.shape, sizes)
    bar = _round_length(width / 4)
    caption = f"{caption} ({figure(low, 4)} to {figure(high, 4)}{', square root' * root})"
    return Picture(_uri(stream), caption, width / height, bar / width, f"{bar:g} {unit}")


def figure(value: float | None, digits: int = 3) -> str:
    """Returns a number rounded to significant `digits`, and written out up to a million."""
    return "" if value is None else f"{float(f'{value:.{digits}g}'):g}"


def _round_length(most: float) -> float:
    """Returns the largest length of 1, 2 or 5 times a power of ten that is at most `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return max(step * power for step in (1, 2, 5) if step * power <= most * 1.001)


def set_ticks(axis: Any) -> None:
    """Gives a matplotlib axis a few round ticks between its present limits, and no minor ones."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_minor_locator(ticker.NullLocator())
    if axis.get_scale() == "log" and high > 4 * low:
        steps = (1, 2, 5) if high < 40 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
    else:
        most = 4 if axis.axis_name == "y" or axis.get_scale() == "log" else 6
        axis.set_major_locator(ticker.MaxNLocator(most, steps=(1, 2, 5, 10)))
    axis.set_major_formatter(ticker.FuncFormatter(_tick_label))


def _tick_label(value: float, position: object = None) -> str:
    """Formats a tick as plain text, since starting matplotlib's mathtext would stall the window."""
    if abs(value) < 1e-12 or 1e-2 <= abs(value) < 1e4:
        return f"{round(value, 9) + 0:g}"
    exponent = math.floor(math.log10(abs(value)) + 1e-9)
    leading = f"{value / 10**exponent:.3g}·".removeprefix("1·")
    return f"{leading}10{str(exponent).translate(_SUPERSCRIPTS)}"


def curve_picture(fit: Fit) -> Picture:
    from matplotlib.figure import Figure

    plot = Figure(figsize=(3.2, 3.2), dpi=110, layout="constrained")
    axes = plot.add_subplot(xscale="log", yscale="log", xlabel="μ", ylabel="whiteness W")
    axes.axhline(1, color="grey", linestyle=":")
    axes.plot(fit.curve.mu, fit.curve.whiteness)
    axes.axvline(fit.mu, color="tab:orange")
    caption = f"W(μ). White noise scores 1. The line is at the μ that ran, {fit.mu:.3g}"
    if fit.lowest is not None:
        axes.plot(fit.lowest, fit.with_mu(fit.lowest).whiteness, "ko", fillstyle="none")
        caption += f", and the ring at the whitest, {fit.lowest:.3g}"
    set_ticks(axes.xaxis)
    set_ticks(axes.yaxis)
    stream = BytesIO()
    plot.savefig(stream, format="png", metadata={"Software": None})
    return Picture(_uri(stream), f"{caption}.")


def _uri(png: BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
