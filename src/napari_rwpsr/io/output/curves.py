"""The whiteness curves of a result, as a picture file."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.io.metadata.calibration import Calibration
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


def separate_images(
    record: Mapping[str, Any], calibration: Calibration
) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yields (name, index into the record's figures) for each image or channel with its own μ."""
    applied, mu = record["applied"], np.array(record["mu"], float)
    stack = [axis for axis in range(len(calibration.axes)) if axis not in applied["axes"]]
    seen = set()
    for index in np.ndindex(mu.shape):
        parts = []
        for axis, at, length in zip(stack, index, mu.shape, strict=True):
            if axis == applied["channel_axis"]:
                names = dict(enumerate(calibration.channel_names))
                parts.append(f"channel {at} {names.get(at, '')}".strip())
            elif length > 1 and not record["recipe"]["share_mu"]:
                parts.append(f"{calibration.axes[axis]} {at}")
        name = ", ".join(parts)
        if name not in seen and not np.isnan(mu[index]):
            seen.add(name)
            yield name, index
