"""Runs each real image with the blur that `--auto` takes, and lists what the user is told.

python tests/benchmarks/real_files.py [DATA] [--priors gradient auto] [--pictures FOLDER]

The centre of one frame and channel is used. "Range" is the result's over the input's.
"""

import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from benchmarks import cases

from napari_rwpsr import MicroscopePSF, SatellitePSF
from napari_rwpsr.core.api import resolve_blur, restore
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.support.windows import central, window_shape
from napari_rwpsr.io import read_image
from napari_rwpsr.io.automatic.plan import plan_for

FOLDERS = ("microscopy", "stacks", "vendor", "pairs", "geo", "formats", "bands/*")
SKIPPED = ("_ref", "psf", "kernel", "actual", "QA")
# Where the file does not say, or says not to deblur.
BLURS = {
    "dapi_widefield.tif": MicroscopePSF(1.45, 461, 1.512),
    "celegans_widefield.tif": MicroscopePSF(1.4, 542, 1.518),
    "toxo.dv": MicroscopePSF(1.35, 525, 1.518),
}


def centre_of(path):
    image = read_image(path)
    volume = True if path.name in BLURS else None
    settings = plan_for(image.data.shape, image.calibration, volume=volume).settings
    layout = Layout(image.data.shape, settings)
    index = tuple(n // 2 - (n == 4) for n in layout.stack_shape)
    one = image.data.transpose(layout.order)[index]
    sides = window_shape(one.shape, 2**15 if one.ndim == 3 else 2**14)
    window = tuple(central((n,), side)[0] for n, side in zip(one.shape, sides, strict=True))
    channel = layout.channel(index)
    psf = SatellitePSF(0.3) if {"geo", "bands"} & set(path.parts) else settings.blur(channel)
    settings = replace(
        settings,
        psf=BLURS.get(path.name, psf),
        prior="gradient",
        axes=tuple(range(one.ndim)),
        channel_axis=None,
        alpha=False,
    )
    pixels = np.asanyarray(one[window])
    return pixels, resolve_blur(pixels, settings)


def draw(rows, path):
    """A row for each image, with the middle of its input and of each result."""
    from matplotlib.figure import Figure

    columns = len(rows[0])
    figure = Figure((2 * columns, 2.1 * len(rows)), layout="tight")
    for plots, row in zip(figure.subplots(len(rows), columns, squeeze=False), rows, strict=True):
        for plot, (title, image) in zip(plots, row, strict=True):
            plane = image[len(image) // 2] if image.ndim == 3 else image
            plot.imshow(plane, "gray", vmax=np.nanpercentile(plane, 99.9))
            plot.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main():
    parser = cases.data_argument(__doc__)
    parser.add_argument("--priors", nargs="+", default=list(PRIORS))
    parser.add_argument("--pictures", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every n-th satellite band")
    arguments = parser.parse_args()
    found = {f: sorted(arguments.data.glob(f"{f}/*.*")) for f in FOLDERS}
    found["bands/*"] = found["bands/*"][:: arguments.every]
    paths = [p for group in found.values() for p in group if not any(s in p.name for s in SKIPPED)]
    pictures, warned, widest = [], 0, 0.0
    for path in paths:
        try:
            pixels, settings = centre_of(path)
            restore(pixels, settings)  # a crop may hold no data
        except ValueError as error:
            print(f"{path.name[:28]:28} is left out: {error}"[:120])
            continue
        pictures.append([(path.name[-20:], pixels)])
        for prior in arguments.priors:
            result = restore(pixels, replace(settings, prior=prior))
            before, after = (
                np.ptp(np.ma.masked_invalid(x).compressed().astype(float))
                for x in (pixels, result.image)
            )
            warned, widest = warned + bool(result.warnings), max(widest, after / before)
            said = " | ".join(text[:60] for text in (result.verdict, *result.notes))
            sign = "⚠" if result.warnings else " "
            print(
                f"{path.name[:28]:28} {prior:12} range {after / before:5.1f} {sign} {said}",
                flush=True,
            )
            pictures[-1].append((f"{sign} {prior}", result.image))
    print(f"{warned} of {len(pictures) * len(arguments.priors)} warned; widest range {widest:.1f}")
    for start in range(0, len(pictures), 7) if arguments.pictures else ():
        draw(pictures[start : start + 7], arguments.pictures / f"{start // 7:02}.png")


if __name__ == "__main__":
    main()
