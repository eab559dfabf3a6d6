"""Draws the README's picture: what untouched runs make of a simulated cell and the z-stack sample.

python tests/benchmarks/before_after.py
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from benchmarks.fluorescence import EVEN, GAIN, OFFSET, cell, recorded
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy import signal
from skimage.restoration import richardson_lucy

from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.automatic.plan import plan_for
from napari_rwpsr.plugin import samples

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "before_after.png"
PIXEL = 0.065  # µm


def show(axes, image, height_um, width_um, **scale):
    axes.imshow(image, "inferno", extent=(0, width_um, 0, height_um), interpolation="none", **scale)
    axes.set_axis_off()


def scale_bar(axes):
    axes.plot([0.3, 1.3], [0.3, 0.3], color="white", linewidth=3)
    axes.text(0.3, 0.5, "1 µm", color="white", size=9)


def draw_cell(row, lens):
    truth, rng = cell()[0], np.random.default_rng(1)
    settings = Settings(1, lens, "auto", pixel_size=PIXEL)
    kernel = settings.kernel()
    seen = recorded(signal.fftconvolve(truth, kernel, "same").clip(0) + 1, rng)
    panels = {
        "Widefield image": seen,
        "Richardson-Lucy, 30 iterations": richardson_lucy(seen.clip(0), kernel, 30, clip=False),
        "After Run": (restore(OFFSET + GAIN * seen, settings).image - OFFSET) / GAIN,
        "The truth": truth + 1,
    }
    for axes, (title, image) in zip(row, panels.items(), strict=True):
        show(axes, image.clip(0), 160 * PIXEL, 160 * PIXEL, norm=PowerNorm(0.5, 0, 300))
        axes.set_title(title, size=11, color="white")
        print(f"{title}: scatter of {image[EVEN].std() / image[EVEN].mean():.2f} in the cytoplasm")
    scale_bar(row[0])


def draw_stack(row, sample):
    """The middle sections. Each stack is linear, up to its own 99.5th percentile."""
    result = restore(sample.image, plan_for(sample.image.shape, sample.calibration).settings)
    depth, height, width = np.multiply(sample.image.shape, sample.calibration.scale)
    for at, (title, volume) in enumerate((("Z-stack", sample.image), ("After Run", result.image))):
        xy, xz = volume[len(volume) // 2], volume[:, volume.shape[1] // 2]
        white = np.percentile(np.concatenate([xy, xz]), 99.5)
        for axes, name, section, rows in (
            (row[at], "xy", xy, height),
            (row[at + 2], "xz", xz, depth),
        ):
            show(axes, section, rows, width, vmin=OFFSET, vmax=white)
            axes.set_title(f"{title}, {name}", size=11, color="white")
    scale_bar(row[0])


def main():
    figure, sample = Figure((10.4, 5.7), layout="constrained", facecolor="black"), samples.stack()
    top, bottom = figure.subplots(2, 4)
    draw_cell(top, sample.settings.psf)
    draw_stack(bottom, sample)
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
