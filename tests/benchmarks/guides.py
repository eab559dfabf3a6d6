"""What guides and decorrelated colours gain, in dB.

    python tests/benchmarks/guides.py DATA

Guides are scored by Wald's protocol: all bands are coarsened, so the measured ones are the truth.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import tifffile
from benchmarks.full_resolution import TEN, TWENTY, glp_hpm
from skimage import data

from napari_rwpsr import GaussianPSF, SatellitePSF, isnr, super_resolve
from napari_rwpsr.core.analysis.experiment import degrade
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.run.settings import Settings

BLUR, NOISE, SIDE = SatellitePSF(0.3), 0.005, 320
SCENES = {
    "Sentinel-2, 20 m": ("sentinel2_T33UUB", TWENTY, TEN, 2),
    "Sentinel-2, 60 m": ("sentinel2_T33UUB", ["B01", "B09"], TEN, 6),
    "Landsat 8": ("landsat8_pamplona", [f"MS{n + 1}" for n in range(4)], ["PAN"], 2),
    "WorldView-2": ("worldview2", [f"MS{n + 1}" for n in range(8)], ["PAN"], 4),
}
RUNS = {
    "`auto`, no guides": {"prior": "auto", "guides": None},
    "`gradient`": {"prior": "gradient"},
    "`adaptive`": {"prior": "adaptive"},
    "`auto`": {"prior": "auto"},
    "`auto`, measured MTF": {"prior": "auto", "refine_psf": True},
}


def observed(images, factor, blur, noise):
    """`noise` gives the level for each clean image."""
    rng = np.random.default_rng(0)
    clean = (degrade(image, Settings(factor, blur), 0.0)[1] for image in images)
    return np.stack([one + rng.normal(0, noise(one), one.shape) for one in clean])


def guided_gains(folder, coarse, fine, factor):
    def read(names, side=None):
        return [tifffile.imread(folder / f"{n}.tif")[:side, :side].astype(float) for n in names]

    side = min(SIDE, *read(coarse[:1])[0].shape) // factor * factor
    truth = read(coarse, side)
    bands, guides = (
        observed(images, factor, BLUR, lambda one: NOISE * one.std())
        for images in (truth, read(fine, side * factor))
    )
    cubic = [enlarge_cubic(band, (factor, factor)) for band in bands]
    given = {"channel_axis": 0, "guides": guides}
    results = [super_resolve(bands, factor, BLUR, **given | run).image for run in RUNS.values()]
    for result in (*results, glp_hpm(bands, guides, factor)):
        yield np.mean(list(map(isnr, truth, result, cubic)))


def colour_gain(photograph):
    truth, blur = photograph[30:270, 120:360].transpose(2, 0, 1).astype(float), GaussianPSF(0.45)
    noisy = observed(truth, 3, blur, lambda one: 7.65)
    together, apart = (
        super_resolve(noisy, 3, blur, prior="auto", channel_axis=0, colours=known).image
        for known in (True, False)
    )
    return isnr(truth, together, apart)


def main():
    print(f"| Gain over cubic | {' | '.join(RUNS)} | MTF-GLP-HPM |")
    for name, (folder, *case) in SCENES.items():
        gains = guided_gains(Path(sys.argv[1], "bands", folder), *case)
        print(f"| {name} | {' | '.join(f'{gain:.2f}' for gain in gains)} |", flush=True)
    for load in (data.astronaut, data.chelsea, data.coffee):
        print(f"Colours together, {load.__name__}: {colour_gain(load()):+.2f}", flush=True)


if __name__ == "__main__":
    main()
