"""What joining the frames gains over restoring each by itself, and what it costs.

python tests/benchmarks/movies.py [DATA] [--kymographs FILE.png]
"""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import oracles
import tifffile
from benchmarks import cases
from benchmarks.blind import dye
from scipy import ndimage, signal

from napari_rwpsr import MicroscopePSF, super_resolve
from napari_rwpsr.core.psf.base import Grid

FRAMES, SHAPE, PIXEL, PSF = 12, (160, 160), 0.1, MicroscopePSF(1.2, 520)


def both(movie, factor, psf, pixel):
    """The results alone and joined, and the ratio of their times."""
    results, seconds = [], []
    for axis in (None, 0):
        start = time.perf_counter()
        results.append(
            super_resolve(movie, factor, psf, prior="auto", pixel_size=pixel, time_axis=axis)
        )
        seconds.append(time.perf_counter() - start)
    return *results, seconds[1] / seconds[0]


def scenes(rng):
    places, times = np.indices(SHAPE), np.arange(FRAMES)

    def moved(kind, flow):
        still = dye(kind, SHAPE, np.full(2, PIXEL / 2), rng)
        return np.array(
            [ndimage.map_coordinates(still, places + flow(t), mode="mirror") for t in times]
        )

    yield "Membranes that sway", moved("membranes", lambda t: 0.6 * t * np.sin(places[::-1] / 30))
    yield (
        "Membranes under stage drift",
        moved("membranes", lambda t: np.reshape([0.9 * t, -1.7 * t], (2, 1, 1))),
    )
    yield "Bodies that bleach", moved("bodies", lambda t: 0) * 0.92 ** times[:, None, None]
    paths = rng.uniform(0, 160, (70, 2)) + rng.normal(0, 2, (FRAMES, 70, 2)).cumsum(0)
    spots = [np.histogram2d(*at.T, 160, [(0, 160)] * 2)[0] for at in paths]
    yield "Spots that diffuse", ndimage.gaussian_filter(spots, (0, 0.8, 0.8))


def simulated():
    print("| Movie | Gain in dB | Time |")
    rng, kernel = np.random.default_rng(1), PSF.kernel(Grid((2, 2), "area", (PIXEL, PIXEL)))
    super_resolve(rng.random((24, 24)), prior="fluorescence")  # compiles
    for name, truth in scenes(rng):
        light = signal.fftconvolve(truth, kernel[np.newaxis], "same").clip(0)
        light = light.reshape(FRAMES, 80, 2, 80, 2).mean((2, 4))
        truth, light = (30 * item / light.max() + 1 for item in (truth, light))
        *results, cost = both(rng.poisson(light) + rng.normal(0, 1.5, light.shape), 2, PSF, PIXEL)
        alone, joined = (oracles.decibels(truth, result.image) for result in results)
        print(f"| {name} | {joined - alone:+.1f} | {cost:.1f} |", flush=True)


def live(data, picture):
    """Comets that a join had smeared or held back would leave more of the change unexplained."""
    movie = tifffile.imread(data / "movies/eb3_live.tif")[:, 64:192, 64:192].astype(np.float32)
    *results, cost = both(movie, 1, MicroscopePSF(1.35, 540), 0.091)

    def changes(frames):
        return ndimage.gaussian_filter(frames[-6:].mean(0) - frames[:6].mean(0), 2)

    seen = changes(movie)
    strong = np.abs(seen) > 2.5 * seen.std()
    kept = [
        np.sum((changes(movie + r.residual) * seen)[strong]) / np.sum(seen[strong] ** 2)
        for r in results
    ]
    print(
        f"EB3: of the strongest slow changes, {kept[0]:.2f} are kept alone and {kept[1]:.2f} joined"
    )
    print(f"EB3: {cost:.1f} times as long; {results[1].method}")
    if picture:
        from matplotlib.pyplot import imsave

        rows = np.argsort(-strong.sum(1).reshape(-1, 8).sum(1))[:3] * 8
        views = [
            np.vstack([frames[:, row : row + 8].max(1) for row in rows] + [frames[10]])
            for frames in (movie, *(result.image for result in results))
        ]
        shown = np.hstack(
            [(view - view.min()) / np.ptp(np.percentile(view, [0, 99.7])) for view in views]
        )
        imsave(picture, np.kron(shown, np.ones((4, 4))), cmap="gray", vmin=0, vmax=1)


if __name__ == "__main__":
    parser = cases.data_argument(__doc__)
    parser.add_argument("--kymographs", type=Path)
    arguments = parser.parse_args()
    simulated()
    live(arguments.data, arguments.kymographs)
