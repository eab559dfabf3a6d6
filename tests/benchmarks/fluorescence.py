"""The fluorescence method beside a Richardson-Lucy that stops on the truth: quality, then speed.

python tests/benchmarks/fluorescence.py [DATA] [--seed N] [--large]

`--large` runs only a stack of 104 × 712 × 672, which takes minutes, and gives the peak memory.
"""

import itertools
import resource
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import oracles
import tifffile
from benchmarks import cases
from benchmarks.blind import SETUPS, microscope_case
from benchmarks.speed import seconds
from scipy import fft, ndimage, signal

from napari_rwpsr import MicroscopePSF, super_resolve
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.support.threads import core_count

PRIORS = ("gradient", "fluorescence", "auto")
OFFSET, READ_VARIANCE = 100, 1.5**2


def richardson_lucy(observed, kernel, factor):
    """Accelerated, told the camera, and with unknown surroundings: the best that we know."""
    shape = np.multiply(observed.shape, factor)
    grid = [
        fft.next_fast_len(n + min(k, max(n // 2, 32)), True)
        for n, k in zip(shape, kernel.shape, strict=True)
    ]
    placed = np.zeros(grid, np.float32)
    np.add.at(
        placed,
        np.ix_(*((np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, grid, strict=True))),
        kernel,
    )
    transfer, inside = fft.rfftn(placed), tuple(map(slice, shape))
    blocks = [k for n in observed.shape for k in (n, factor)]

    def filtered(image, response):
        spectrum = fft.rfftn(image, grid, workers=core_count()) * response
        return fft.irfftn(spectrum, grid, workers=core_count())

    def spread(image):
        return filtered(
            np.kron(image, np.ones((factor,) * image.ndim, np.float32)), transfer.conj()
        )

    counts = np.maximum(observed - OFFSET + READ_VARIANCE, 0).astype(np.float32)
    coverage = spread(np.ones_like(counts)) + 1e-3
    last = now = np.full(grid, counts.mean(), np.float32)
    for step in itertools.count():
        ahead = now * np.clip(now / last, 0.5, 2) ** np.float32(step / (step + 3))
        light = (
            filtered(ahead, transfer)[inside].reshape(blocks).mean(tuple(range(1, len(blocks), 2)))
        )
        gain = (spread(counts / (light.clip(0) + READ_VARIANCE)) + 1e-3) / coverage
        last, now = now, (ahead * gain).clip(1e-6)
        yield OFFSET + now[inside]


def quality(seed):
    print("| Images | Richardson-Lucy | " + " | ".join(f"`{p}`" for p in PRIORS) + " |")
    rng = np.random.default_rng(seed)
    for name, (mode, pixel, factor) in SETUPS.items():
        rows = []
        for kind, photons in itertools.product(("puncta", "membranes", "bodies"), (60, 1500)):
            truth, observed, psf = microscope_case(kind, photons, mode, pixel, factor, rng)
            factors, axes = (factor,) * observed.ndim, tuple(range(observed.ndim))
            kernel = psf.kernel(Grid(factors, "area", pixel, observed.shape))
            steps = itertools.islice(richardson_lucy(observed, kernel, factor), 100)
            row = [max(oracles.decibels(truth, image) for image in steps)]
            for prior in PRIORS:
                result = super_resolve(
                    observed, factor, psf, prior=prior, axes=axes, pixel_size=pixel
                )
                row.append(oracles.decibels(truth, result.image))
            rows.append(np.array(row) - oracles.decibels(truth, enlarge_cubic(observed, factors)))
        cells = (f"{column.mean():+.2f} ({column.min():+.2f})" for column in np.transpose(rows))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def haze(data):
    stack = tifffile.imread(data / "stacks/dapi_widefield.tif")
    options = {"prior": "fluorescence", "axes": (0, 1, 2), "pixel_size": (0.3, 0.13, 0.13)}
    result = super_resolve(stack, 1, MicroscopePSF(1.45, 461, 1.512), **options).image
    outline = ndimage.gaussian_filter(stack.mean(0), 2)
    nucleus = outline > (outline.min() + outline.max()) / 2
    for name, image in (("input", stack), ("result", result)):
        planes = image[:, nucleus].mean(1) - np.percentile(image, 1)
        print(f"Haze in the {name}: {np.r_[planes[:5], planes[-5:]].mean() / planes.max():.2f}")


def widefield_stack(shape):
    """Filament-like sheets in the middle planes, tiled out to any size."""
    rng, pixel, psf = np.random.default_rng(0), (0.25, 0.1, 0.1), MicroscopePSF(1.2, 520, 1.33)
    side = (shape[0], 96, 96)
    field = ndimage.gaussian_filter(rng.normal(size=side), (2, 6, 6), mode="wrap")
    dye = (
        np.exp(-((field / field.std() - 1) ** 2) / 0.004)
        * signal.windows.tukey(side[0])[:, None, None]
    )
    kernel = psf.kernel(Grid((1, 1, 1), "area", pixel, side))
    light = signal.fftconvolve(dye, kernel, "same").clip(0).astype(np.float32)
    light = np.pad(
        light * 300 / light.max(),
        [(0, n - s) for n, s in zip(shape, side, strict=True)],
        "symmetric",
    )
    stack = np.stack(
        [OFFSET + rng.poisson(plane) for plane in light], dtype=np.uint16, casting="unsafe"
    )
    return (
        stack,
        kernel,
        lambda image: super_resolve(
            image, 1, psf, prior="fluorescence", axes=(0, 1, 2), pixel_size=pixel
        ),
    )


def speed():
    stack, kernel, run = widefield_stack((32, 96, 96))
    run(stack[:8, :24, :24])  # compiles
    ours, theirs = seconds(
        lambda: run(stack),
        lambda: list(itertools.islice(richardson_lucy(stack, kernel, 1), 99, 100)),
        repeats=3,
    )
    print(
        f"32 × 96², choice included: {ours:.2f} s, {ours / theirs:.2f} of 100 Richardson-Lucy steps"
    )


def large():
    stack, _, run = widefield_stack((104, 712, 672))
    start = time.perf_counter()
    run(stack)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"104 × 712 × 672: {time.perf_counter() - start:.0f} s, {peak:.2f} GB")


if __name__ == "__main__":
    parser = cases.data_argument(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--large", action="store_true")
    arguments = parser.parse_args()
    if arguments.large:
        large()
    else:
        quality(arguments.seed)
        haze(arguments.data)
        speed()
