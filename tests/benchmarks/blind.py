"""Scores psf="auto" beside the true blur, in dB over cubic.

python tests/benchmarks/blind.py [DATA] [--seed N]
"""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

sys.path.insert(0, str(Path(__file__).parents[1]))

import oracles
from benchmarks import cases

from napari_rwpsr import GaussianPSF, MicroscopePSF, super_resolve
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.psf.base import Grid

MARGIN = 24  # output pixels of the sample that lie around the image
SETUPS = {  # the mode, the input's pixel in µm, and the factor
    "Widefield planes, 60 nm pixels": ("widefield", (0.06, 0.06), 2),
    "Widefield planes, 110 nm": ("widefield", (0.11, 0.11), 2),
    "Widefield planes, 250 nm": ("widefield", (0.25, 0.25), 2),
    "Confocal planes, 80 nm": ("confocal", (0.08, 0.08), 2),
    "Widefield stacks": ("widefield", (0.25, 0.1, 0.1), 1),
    "Confocal stacks": ("confocal", (0.25, 0.1, 0.1), 1),
}


def dye(kind, shape, pixel, rng):
    """Puncta, membranes or textured bodies, in one plane or the middle planes of a stack."""

    def field(length):
        values = ndimage.gaussian_filter(rng.normal(size=shape), length / pixel, mode="wrap")
        return values / values.std()

    if kind == "puncta":
        scene = rng.gamma(3, size=shape) * (rng.random(shape) < 150 / np.prod(shape))
    elif kind == "membranes":
        scene = np.exp(-(((field(0.6) - 1) / 0.06) ** 2))
    else:
        scene = (field(1.0) > 0.7) * np.exp(0.4 * field(0.12))
    if len(shape) == 3:
        scene *= signal.windows.tukey(shape[0], 0.8)[:, None, None]
    return ndimage.gaussian_filter(scene, 0.03 / pixel)


def microscope_case(kind, photons, mode, pixel, factor, rng):
    shape = (112, 112) if len(pixel) == 2 else (24, 56, 56)
    factors, fine = (factor,) * len(shape), np.divide(pixel, factor)
    margins = (0, MARGIN, MARGIN)[-len(shape) :]
    scene = dye(kind, tuple(factor * np.array(shape) + 2 * np.array(margins)), fine, rng)
    psf = MicroscopePSF(1.2, 520, "water", mode, model="vectorial")
    light = signal.fftconvolve(scene, psf.kernel(Grid(factors, "area", pixel, shape)), "same")
    inside = tuple(slice(m, m + n * factor) for m, n in zip(margins, shape, strict=True))
    blocks = light[inside].clip(0).reshape([k for n in shape for k in (n, factor)])
    light = blocks.mean(tuple(range(1, blocks.ndim, 2)))
    scale = photons / light.max()
    observed = rng.poisson(scale * light) + rng.normal(100, 1.5, shape)
    return 100 + scale * scene[inside], observed, psf


def gains(truth, observed, factor, psf, **options):
    cubic = oracles.decibels(truth, enlarge_cubic(observed, (factor,) * observed.ndim))
    options |= {"axes": tuple(range(observed.ndim))}
    results = (
        super_resolve(observed.astype("f4"), factor, blur, **options) for blur in ("auto", psf)
    )
    return [oracles.decibels(truth, result.image) - cubic for result in results]


def show(name, rows):
    cells = (f"{column.mean():+.2f} ({column.min():+.2f})" for column in np.transpose(rows))
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    parser = cases.data_argument(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    print('| Images | `psf="auto"`: mean (worst) | The true blur |\n|---|---|---|')
    rng = np.random.default_rng(args.seed)
    for name, (mode, pixel, factor) in SETUPS.items():
        rows = []
        for kind, photons in itertools.product(("puncta", "membranes", "bodies"), (60, 1500)):
            truth, observed, psf = microscope_case(kind, photons, mode, pixel, factor, rng)
            rows.append(gains(truth, observed, factor, psf, pixel_size=pixel, prior="fluorescence"))
        show(name, rows)
    scenes = cases.held_out_scenes(args.data).values()
    for name, how in cases.DEGRADATIONS.items():
        pairs = (cases.observe(scene, how, seed) for seed, scene in enumerate(scenes))
        psf = GaussianPSF(how.blur / how.factor)
        show(
            f"The six scenes, {name}",
            [gains(*pair, how.factor, psf, prior="auto") for pair in pairs],
        )


if __name__ == "__main__":
    main()
