"""Pictures of a result's PSF, beside the nominal PSF ("on the label") if the optics were fitted."""

from typing import NamedTuple

import numpy as np

from napari_rwpsr.core import MicroscopePSF, Settings, as_run
from napari_rwpsr.plugin.toolkit.plot import Plot
from napari_rwpsr.plugin.work.request import LayerRequest

_FAINTEST = 0.05  # the picture is tall enough for all values above this fraction of the peak


class PsfPictures(NamedTuple):
    sections: dict[str, np.ndarray]  # by name: xz through a volume's focus, or a plane's xy
    pixel: tuple[float, float]  # the height and width of an output pixel, in µm or input pixels
    upright: str  # the vertical axis's label, with its unit


def spots_of(request: LayerRequest, fits: np.ndarray, channel: int) -> PsfPictures:
    label = request.asked if request.asked and request.asked.estimates_blur else None
    settings, grid = as_run(request.settings, fits), request.settings.grid
    named = {"as used": settings}
    if label is not None and isinstance(label.blur(channel), MicroscopePSF):
        named = {
            "on the label": label,
            "as used" if settings is not request.settings else "as fitted": settings,
        }
    pixel = np.divide(grid.pixel_size_um or 1, grid.factor)
    return PsfPictures(
        {name: _section(one, channel) for name, one in named.items()},
        (float(pixel[0]), float(pixel[-1])),
        f"{'z' if grid.ndim > 2 else 'y'} ({'µm' if grid.pixel_size_um else 'pixels'})",
    )


def _section(settings: Settings, channel: int) -> np.ndarray:
    kernel = settings.kernel(channel)
    plane = kernel[:, kernel.shape[1] // 2] if kernel.ndim > 2 else kernel
    return np.clip(plane / (plane.max() or 1), 0, 1)


def paint_spots(plot: Plot, spots: PsfPictures) -> None:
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
