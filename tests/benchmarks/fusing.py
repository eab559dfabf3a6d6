"""What fusing gains over the cubic enlargement of one frame, and how its cost grows.

python tests/benchmarks/fusing.py [DATA] [--cost]
"""

import argparse
import resource
import time
from pathlib import Path

import dask.array as da
import imageio.v3 as iio
import numpy as np
from scipy import ndimage
from skimage import data
from skimage.registration import phase_cross_correlation

from napari_rwpsr import GaussianPSF, SatellitePSF, super_resolve
from napari_rwpsr.core.analysis.metrics import enlarge_cubic

SIGMA, NOISE, RIM = 0.35, 0.02, 12  # in input pixels; of the scene's spread; in output pixels


def view(scene, factor, number):
    """Returns one frame. The first is not shifted."""
    rng, spread = np.random.default_rng(number), scene.std()
    shift = rng.uniform(-RIM / 2, RIM / 2, 2) * (number > 0)
    moved = ndimage.shift(ndimage.gaussian_filter(scene, SIGMA * factor), shift)[RIM:-RIM, RIM:-RIM]
    frame = moved.reshape(len(moved) // factor, factor, -1, factor).mean((1, 3))
    return (frame + rng.normal(0, NOISE * spread, frame.shape)).astype(np.float32)


def simulated():
    scenes = [getattr(data, name)()[100:364, 100:364] / 1 for name in ("brick", "gravel", "camera")]
    for factor, count in ((2, 2), (2, 8), (3, 16), (4, 100)):
        gains = []
        for scene in scenes:
            frames, truth = (
                [view(scene, factor, n) for n in range(count)],
                scene[RIM:-RIM, RIM:-RIM],
            )
            given = {"factor": factor, "psf": GaussianPSF(SIGMA), "prior": "auto"}
            results = super_resolve(frames[0], **given), super_resolve(frames, fuse_axis=0, **given)
            base = np.mean((enlarge_cubic(frames[0], (factor,) * 2, "area", None) - truth) ** 2)
            gains.append([base / np.mean((one.image - truth) ** 2) for one in results])
        alone, fused = 10 * np.log10(gains).mean(0)
        print(f"x{factor}, {count:3} frames: one alone {alone:.1f} dB, fused {fused:.1f} dB")


def real(folder):
    """Scores 17 dates at 300 m against one at 100 m, after matching their place and mean."""

    def images(values, mask):
        pairs = zip(sorted(folder.glob(values)), sorted(folder.glob(mask)), strict=True)
        return np.array([np.where(iio.imread(m), iio.imread(v), np.nan) for v, m in pairs], "f4")

    frames, (truth,) = images("LR*", "QM*"), images("HR*", "SM*")

    def decibels(image):
        pair = [np.nan_to_num(one - np.nanmean(one)) for one in (truth, image)]
        shift = phase_cross_correlation(*pair, upsample_factor=16)[0]
        error = ndimage.shift(pair[1], shift) - truth
        return -10 * np.log10(np.nanvar(error[RIM:-RIM, RIM:-RIM]))

    clear = (frame for frame in frames if np.isfinite(frame).all())
    base = np.mean([decibels(enlarge_cubic(frame, (3, 3), "area", None)) for frame in clear])
    fused = super_resolve(frames, 3, SatellitePSF(0.3), prior="auto", fuse_axis=0).image
    print(f"PROBA-V: fused {decibels(fused) - base:.1f} dB over the mean clear date")


def cost():
    stored = np.array([view(data.camera()[:472] / 1, 2, n)[:, :224] for n in range(8)], np.float64)
    for count in (96, 288):
        frames = da.tile(da.from_array(stored, (1, -1, -1)), (count // 8, 1, 1))
        started = time.process_time()
        super_resolve(frames, 2, GaussianPSF(SIGMA), fuse_axis=0).image.compute()
        pace = (time.process_time() - started) / frames.size * 1e6
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        print(f"{count} frames: {pace:.1f} s per megapixel of frames, and at most {peak} MB so far")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--cost", action="store_true")
    arguments = parser.parse_args()
    if arguments.cost:
        cost()
    else:
        simulated()
        if arguments.data:
            real(arguments.data / "dates/probav")
