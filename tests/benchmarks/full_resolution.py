"""Guided sharpening at full resolution, where there is no truth, beside MTF-GLP-HPM.

    python tests/benchmarks/full_resolution.py DATA [PICTURE.png]

Inconsistency: the result, coarsened under its own PSF, less the band, over its contrast.
Impossible: pixels at or below zero in some band, or with an NDVI beyond ±1.
Undershoot: at the strongest tenth of edges, the rms depth below the darkest measured neighbour,
    over the edge's step. Real shadows count too.
NDVI bias: the result's mean less the bands'. For Sentinel-2, B05 stands in for red.
Airbrushed: ground with under half its usual share of the guides' texture.
"""

import sys
from pathlib import Path

import numpy as np
import PIL.Image
import tifffile
from scipy import ndimage

from napari_rwpsr import SatellitePSF, super_resolve
from napari_rwpsr.core.analysis.experiment import degrade
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.run.settings import Settings

LABEL = SatellitePSF(0.3)
TEN, TWENTY = ["B02", "B03", "B04", "B08"], ["B05", "B06", "B07", "B8A", "B11", "B12"]
# The folder, bands, guides, factor, side, the red (or red edge) and near infrared, and the colours.
SCENES = {
    "WorldView-2": (
        "worldview2",
        [f"MS{n + 1}" for n in range(8)],
        ["PAN"],
        4,
        128,
        (4, 6),
        [4, 2, 1],
    ),
    "Landsat 8": (
        "landsat8_pamplona",
        [f"MS{n + 1}" for n in range(4)],
        ["PAN"],
        2,
        256,
        (2, 3),
        [3, 2, 1],
    ),
    "Sentinel-2": ("sentinel2_T33UUB", TWENTY, TEN, 2, 256, (0, 3), [5, 3, 0]),
}


def coarsened(images, factor, blurs=None):
    pairs = zip(images, blurs or [LABEL] * len(images), strict=True)
    return np.array([degrade(one, Settings(factor, blur), 0.0)[1] for one, blur in pairs])


def enlarged(images, factor):
    return np.array([enlarge_cubic(one, (factor, factor)) for one in images])


def synthetic(bands, guides, factor):
    """For each band, the mixture of the guides that is most like it."""
    terms = np.concatenate([guides, np.ones_like(guides[:1])])
    low = coarsened(terms, factor).reshape(len(terms), -1)
    return np.tensordot(np.linalg.lstsq(low.T, bands.reshape(len(bands), -1).T)[0], terms, (0, 0))


def glp_hpm(bands, guides, factor):
    """After Vivone et al., IEEE Trans. Geosci. Remote Sens. 53, 2015."""
    sharp = synthetic(bands, guides, factor)
    soft = np.maximum(enlarged(coarsened(sharp, factor), factor), 1e-3 * bands.mean())
    return enlarged(bands, factor) * np.clip(sharp / soft, 0, 3)


def undershoot(fine, bands, factor):
    """At the strongest edges, the depth below the darkest measured neighbour, over the step."""
    low, high = (end(bands, (1, 5, 5)) for end in (ndimage.minimum_filter, ndimage.maximum_filter))
    low, step = (one.repeat(factor, 1).repeat(factor, 2) for one in (low, high - low))
    strong = step > np.quantile(step, 0.9, axis=(1, 2), keepdims=True)
    return np.sqrt(np.mean((np.maximum(low - fine, 0) / step)[strong] ** 2))


def airbrushed(fine, sharp):
    """The share of the ground whose texture is under half of what is usual for the guides'."""

    def texture(images):
        detail = images - ndimage.gaussian_filter(images, (0, 0.8, 0.8))
        return ndimage.gaussian_filter(np.log(np.abs(detail) + 1e-4 * images.std()), (0, 4, 4))

    ratio = texture(fine) - texture(sharp)
    return np.mean(ratio < np.median(ratio, (1, 2), keepdims=True) - np.log(2))


def ndvi(images, pair):
    red, infrared = images[list(pair)]
    return (infrared - red) / (infrared + red + 1e-12)


def figures(fine, blurs, bands, guides, factor, pair):
    apart = (coarsened(fine, factor, blurs) - bands).std((1, 2)) / bands.std((1, 2))
    index = ndvi(fine, pair)
    return (
        f"{100 * apart.mean():.1f} %",
        f"{100 * np.mean((fine <= 0).any(0) | (np.abs(index) > 1)):.2f} %",
        f"{100 * undershoot(fine, bands, factor):.1f} %",
        f"{np.clip(index, -1, 1).mean() - ndvi(bands, pair).mean():+.4f}",
        f"{100 * airbrushed(fine, synthetic(bands, guides, factor)):.1f} %",
    )


def in_colour(fine, bands, colours):
    low, high = np.quantile(bands[colours], [0, 0.995], axis=(1, 2))[..., None, None]
    return np.moveaxis(
        np.clip((fine[colours] - 0.8 * low) / (high - 0.8 * low), 0, 1) ** 0.6, 0, -1
    )


def main(data, picture=None, prior="auto"):
    print("| Scene | Method | Inconsistency | Impossible | Undershoot | NDVI bias | Airbrushed |")
    rows = []
    for name, (folder, coarse, fine, factor, side, pair, colours) in SCENES.items():
        bands, guides = (
            np.array(
                [tifffile.imread(data / "bands" / folder / f"{n}.tif")[:cut, :cut] for n in names],
                float,
            )
            for names, cut in ((coarse, side), (fine, side * factor))
        )
        results = {"MTF-GLP-HPM": (glp_hpm(bands, guides, factor), None)}
        for label, measured in (("MTF 0.3", False), ("measured blur", True)):
            given = {"prior": prior, "channel_axis": 0, "guides": guides, "refine_psf": measured}
            result = super_resolve(bands, factor, LABEL, **given)
            results[label] = result.image, list(result.psf) if measured else None
        for label, result in results.items():
            cells = figures(*result, bands, guides, factor, pair)
            print(f"| {name} | {label} | {' | '.join(cells)} |", flush=True)
        rows.append(np.hstack([in_colour(image, bands, colours) for image, _ in results.values()]))
    if picture:
        PIL.Image.fromarray((255 * np.vstack(rows)).astype(np.uint8)).save(picture)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
