"""The whiteness curves of a result, as a picture file."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path

from PIL import Image

from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.io.support.atomic import atomic_output

_MAX_LABELS = 10
_MARK_KEY = "rwpsr_fingerprint"


def save_curves(path: Path, fits: Mapping[str, Fit], title: str, mark: str) -> None:
    """Writes a PNG of W(μ), with one line for each named Fit and a dot at its chosen μ.

    `mark` goes into the file, to tell which result it belongs to.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), dpi=120, layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="μ", ylabel="whiteness W")
    axes.axhline(1, color="grey", linestyle=":", label="white noise")
    for number, (name, fit) in enumerate(fits.items()):
        if math.isnan(fit.mu):
            continue
        (line,) = axes.plot(fit.curve.mu, fit.curve.whiteness)
        if number < _MAX_LABELS:
            figures = f"μ = {fit.mu:.3g}, noise {fit.noise_std:.3g}"
            line.set_label(f"{name}: {figures}" if name else figures)
        axes.plot(fit.mu, fit.whiteness, "o", color=line.get_color())
    axes.set_title(title.encode(errors="replace").decode(), parse_math=False)
    for text in axes.legend(fontsize="small").get_texts():
        text.set_parse_math(False)
    with atomic_output(path, overwrite=True) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(partial, format="png", metadata={_MARK_KEY: mark})


def mark_of_curves(path: Path) -> str | None:
    """Returns the mark that `save_curves` was given, "" for another picture, or None for none."""
    try:
        with Image.open(path) as picture:
            return picture.info.get(_MARK_KEY, "")
    except OSError:
        return None
