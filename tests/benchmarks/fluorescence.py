"""`auto` beside accelerated Richardson-Lucy (RL), on simulated and real fluorescence.

python tests/benchmarks/fluorescence.py [DATA] [--only PART ...]

Images are in photons. Both methods get the same PSF, and only RL is told the camera.
"""

import itertools
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import oracles
from benchmarks import cases
from benchmarks.blind import SETUPS, microscope_case
from scipy import fft, ndimage, signal
from skimage import io, registration, transform

from napari_rwpsr import MicroscopePSF, psnr, super_resolve
from napari_rwpsr.core.analysis.experiment import score
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.io import read_image

OFFSET, GAIN, READ_NOISE = 100, 2, 1.5  # counts, counts per photon, photons
WIDEFIELD = MicroscopePSF(1.2, 520, "water", model="vectorial")
CONFOCAL = replace(WIDEFIELD, mode="confocal")
ABERRATED = replace(WIDEFIELD, spherical_nm=30, astigmatism_nm=(25, 0))
VOXEL, CELL_VOXEL = (0.25, 0.1, 0.1), (0.25, 0.055, 0.055)  # µm
MARGIN = 16  # pixels of specimen around the field, whose light enters it
CYTOPLASM, EVEN = 40, np.s_[78:104, 26:62]  # its photons a voxel, and a part with nothing in it
PAIRS = np.add([[(55, 37)], [(52, 55)], [(50, 74)], [(48, 95)], [(49, 123)]], [(0, 0), (0, 4)])
SPECIMENS = {
    "microscopy/nucleus_confocal_vs_widefield_3d.tif": np.s_[:, 0],
    "scenes/envelopes.tif": ...,
    "scenes/nuclei.tif": ...,
    "stacks/golgi_confocal.tif": ...,
    "vendor/toxo.dv": 0,
}


def richardson_lucy(photons, kernel, factor=1):
    """Yields 100 iterations. Accelerated, and with unknown surroundings: the best that we know."""
    shape = np.multiply(photons.shape, factor)
    grid = [
        fft.next_fast_len(n + min(k, max(n // 2, 32)), True)
        for n, k in zip(shape, kernel.shape, strict=True)
    ]
    placed = np.zeros(grid, np.float32)
    wrapped = ((np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, grid, strict=True))
    np.add.at(placed, np.ix_(*wrapped), kernel)
    transfer, inside = fft.rfftn(placed), tuple(map(slice, shape))

    def filtered(image, response):
        return fft.irfftn(fft.rfftn(image, grid) * response, grid)

    def spread(image):
        block = np.ones((factor,) * image.ndim, np.float32)
        return filtered(np.kron(image, block), transfer.conj())

    counts = np.maximum(photons + READ_NOISE**2, 0).astype(np.float32)
    coverage = spread(np.ones_like(counts)) + 1e-3
    last = now = np.full(grid, counts.mean(), np.float32)
    for step in range(100):
        ahead = now * np.clip(now / last, 0.5, 2) ** np.float32(step / (step + 3))
        light = transform.downscale_local_mean(filtered(ahead, transfer)[inside], factor)
        gain = (spread(counts / (light.clip(0) + READ_NOISE**2)) + 1e-3) / coverage
        last, now = now, (ahead * gain).clip(1e-6)
        yield now[inside]


def ours(photons, lens, pixel, factor=1):
    options = {"prior": "auto", "axes": tuple(range(photons.ndim)), "pixel_size": pixel}
    result = super_resolve(np.round(OFFSET + GAIN * photons), factor, lens, **options)
    return (result.image - OFFSET) / GAIN


def kernel_of(lens, pixel, shape, factor=1):
    return lens.kernel(Grid((factor,) * len(shape), "area", pixel, shape))


def blurred(dye, lens, pixel):
    return signal.fftconvolve(dye, kernel_of(lens, pixel, dye.shape), "same").clip(0)


def recorded(light, rng):
    return rng.poisson(light) + rng.normal(0, READ_NOISE, light.shape)


def field(stack):
    return stack[:, MARGIN:-MARGIN, MARGIN:-MARGIN]


def row(name, figures):
    print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)


def cell(planes=1):
    """An even cytoplasm and nucleus, with PAIRS of spots and fibres in the middle plane."""
    rng, (z, y, x) = np.random.default_rng(0), np.indices((planes, 160, 160))
    z, fine = z - planes // 2, np.zeros((160, 160))
    dye = 1.0 * (np.hypot(np.hypot(y - 80, x - 80) / 73, z / 6.5) < 1)
    dye += np.hypot(np.hypot((y - 100) / 22, (x - 106) / 28), z / 3.5) < 1
    fine[tuple(np.concatenate(PAIRS).T)] = 40
    for top in (18, 25, 32):
        wave = top + 3 * np.sin(x[0] / rng.uniform(7, 12) + rng.uniform(0, 6))
        fine += 5 * np.exp(-((y[0] - wave) ** 2)) * (np.abs(x[0] - 80) < 1.5 * top)
    dye[planes // 2] += fine * (10 if planes > 1 else 1)  # to stand out from the other planes
    return CYTOPLASM * ndimage.gaussian_filter(dye, (0, 0.6, 0.6))


def cell_figures(bright, dim):
    """In the middle plane: scatter, darkest ring, brightest rim, dip, and ratio of the two."""
    bright, dim = bright[len(bright) // 2], dim[len(dim) // 2]
    level, (y, x), spots = bright[EVEN].mean(), np.indices(bright.shape), np.concatenate(PAIRS)
    from_spot = np.min([np.hypot(y - down, x - across) for down, across in spots], 0).round()
    from_centre = np.hypot(y - 80, x - 80).round() * (y > 80)  # the half without fibres
    between = PAIRS.sum(1) // 2
    return (
        bright[EVEN].std() / level,
        min(bright[from_spot == radius].mean() for radius in range(2, 10)) / level,
        max(bright[from_centre == radius].mean() for radius in range(65, 74)) / level,
        1 - bright[tuple(between.T)].mean() / bright[tuple(spots.T)].mean(),
        level / dim[EVEN].mean(),
    )


def faint_spots(lens):
    """A slab of cytoplasm with 7 × 7 spots, the ranks of their light, and each rank's light.

    Under a matched filter, their signal-to-noise ratios run from 6 to 30.
    """
    dye = np.zeros((17, 91 + 2 * MARGIN, 91 + 2 * MARGIN))
    dye[2:-2] = CYTOPLASM
    noise = np.sqrt(field(blurred(dye, lens, VOXEL))[8].mean() + READ_NOISE**2)
    light = np.geomspace(6, 30, 7) * noise / np.linalg.norm(kernel_of(lens, VOXEL, dye.shape))
    ranks = np.add.outer(3 * np.arange(7), np.arange(7)) % 7
    field(dye)[8, 6::13, 6::13] += light[ranks]
    return dye, ranks, light


def slope(stack, ranks, light):
    """Of log measured on log true light: over five planes and 0.3 µm, less the ring around."""
    squares = stack[6:11].sum(0).reshape(7, 13, 7, 13).transpose(0, 2, 1, 3)
    radius = np.hypot(*np.mgrid[-6:7, -6:7])
    found = squares[..., radius <= 3].mean(-1) - squares[..., abs(radius - 5.5) < 1].mean(-1)
    return np.polyfit(np.log(light), np.log(ndimage.mean(found, ranks, range(7))), 1)[0]


def cells(data):
    """What a biologist would measure, with RL stopped after a fixed number of iterations."""

    def lucy(steps):
        def restored(photons, lens, pixel):
            iterations = richardson_lucy(photons, kernel_of(lens, pixel, photons.shape))
            return next(itertools.islice(iterations, steps - 1, None))

        return restored

    methods = {"input": lambda image, *_: image, "RL 10": lucy(10), "RL 25": lucy(25), "ours": ours}
    rng, truth = np.random.default_rng(1), cell(17)
    print("| | Scatter | Ring | Rim | Dip | Ratio | Slope | Processor seconds |")
    row("The truth", (*cell_figures(truth, truth / 5), 1, 0))
    for lens in (CONFOCAL, WIDEFIELD):
        stacks = [recorded(blurred(dye, lens, CELL_VOXEL), rng) for dye in (truth, truth / 5)]
        slab, *known = faint_spots(lens)
        spots = recorded(field(blurred(slab, lens, VOXEL)), rng)
        for name, method in methods.items():
            growth, start = slope(method(spots, lens, VOXEL), *known), time.process_time()
            figures = cell_figures(*(method(stack, lens, CELL_VOXEL) for stack in stacks))
            row(f"{lens.mode}: {name}", (*figures, growth, time.process_time() - start))


def contest(title, entries):
    """Each entry is a name, a score in dB, the input, RL's iterations and our result."""
    print(f"| {title} | RL at its best | Ours | Ours less RL | RL's best iteration |")
    gains = []
    for name, decibels, before, iterations, result in entries:
        *theirs, own = [decibels(x) for x in itertools.chain(iterations, [result])]
        gains.append(np.array([max(theirs), own]) - decibels(before))
        row(name, (*gains[-1], own - max(theirs), np.argmax(theirs) + 1))
    row("Mean", (*np.mean(gains, 0), np.diff(gains).mean()))


def root_decibels(truth):
    """The PSNR of the square root, which weighs dim and bright parts alike, at the best gain."""

    def decibels(image):
        root, true = np.sqrt(image.clip(0)), np.sqrt(truth)
        return oracles.decibels(true, root * np.sum(root * true) / np.sum(root**2))

    return decibels


def specimens(data):
    """The middles of real, sharp stacks are the dye, as if they had our voxel."""

    def entries(real, stated):
        rng = np.random.default_rng(2)
        for (name, channel), photons in itertools.product(SPECIMENS.items(), (100, 3000)):
            stack = np.asarray(read_image(data / name).data, float)[channel]
            z, y, x = np.maximum(np.subtract(stack.shape, (24, 96, 96)) // 2, 0)
            stack = stack[z : z + 24, y : y + 96, x : x + 96]
            dye = ndimage.gaussian_filter(stack, 0.5)  # or its own noise would count as detail
            dye -= dye.min()
            light = field(blurred(dye, real, VOXEL))
            seen = recorded(photons * light / light.max(), rng)
            iterations = richardson_lucy(seen, kernel_of(stated, VOXEL, seen.shape))
            decibels, result = root_decibels(field(dye)), ours(seen, stated, VOXEL)
            yield f"{Path(name).stem}, {photons}", decibels, seen, iterations, result

    contest("Specimens, confocal", entries(CONFOCAL, CONFOCAL))
    contest("Specimens, widefield", entries(WIDEFIELD, WIDEFIELD))
    contest("Specimens, unknown aberrations", entries(ABERRATED, WIDEFIELD))


def simulations(data):
    """Sharp and sparse scenes under the plain PSNR, which the brightest points decide."""

    def entries(mode, pixel, factor):
        rng = np.random.default_rng(1)
        for kind, photons in itertools.product(("puncta", "membranes", "bodies"), (60, 1500)):
            truth, seen, lens = microscope_case(kind, photons, mode, pixel, factor, rng)
            truth, seen = truth - OFFSET, seen - OFFSET
            yield (
                f"{kind}, {photons}",
                partial(oracles.decibels, truth),
                enlarge_cubic(seen, (factor,) * seen.ndim),
                richardson_lucy(seen, kernel_of(lens, pixel, seen.shape, factor), factor),
                ours(seen, lens, pixel, factor),
            )

    for name in ("Widefield stacks", "Widefield planes, 110 nm"):
        contest(name, entries(*SETUPS[name]))


def with_references(folder):
    for path in sorted(folder.glob("*_raw.*")):
        reference = path.with_name(path.name.replace("_raw", "_ref"))
        yield path.stem.removesuffix("_raw"), io.imread(path), io.imread(reference).astype(float)


def planes(data):
    """Real planes against SIM or STED. No optics are given, so both get our estimated PSF."""

    def entry(name, raw, fine):
        factor, inside = min(len(fine) // len(raw), 2), np.s_[12:-12, 12:-12]
        fine = transform.downscale_local_mean(fine, len(fine) // len(raw) // factor)
        cubic = enlarge_cubic(raw, (factor, factor))
        shift = registration.phase_cross_correlation(
            cubic - cubic.mean(), fine - fine.mean(), upsample_factor=10, normalization=None
        )[0]
        fine = ndimage.shift(fine, shift, mode="reflect")[inside]
        result = super_resolve(raw, factor, "auto", prior="auto")
        photons = 100 * (raw - ndimage.gaussian_filter(1.0 * raw, 2).min()) / np.ptp(raw)
        iterations = richardson_lucy(photons, result.settings.kernel(), factor)

        def decibels(image):
            return score(image[inside], fine, fit_gain=True).psnr

        return name, decibels, cubic, iterations, result.image

    contest("Real planes", itertools.starmap(entry, with_references(data / "pairs")))


def frames(data):
    """Real noisy frames against the mean of 50, with our result blurred again."""
    print("| Frame | Input | Best smoothing | Ours |")
    rows = []
    for name, raw, mean in with_references(data / "frames"):
        seen_again = raw + super_resolve(raw, 1, "auto", prior="auto").residual
        smooth = (ndimage.gaussian_filter(1.0 * raw, s) for s in np.geomspace(0.6, 4, 12))
        before, own, *theirs = (psnr(mean, image, 255) for image in (raw, seen_again, *smooth))
        rows.append((before, max(theirs), own))
        row(name, rows[-1])
    row("Mean", np.mean(rows, 0))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cells, specimens, simulations, planes, frames)}
    parser = cases.data_argument(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for part in arguments.only:
        parts[part](arguments.data)
