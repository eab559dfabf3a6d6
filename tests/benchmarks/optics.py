"""What fitting the optics gains: on simulated lenses, on real stacks, and at what cost in time.

python tests/benchmarks/optics.py [DATA] [--only simulated|real|speed]
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import tifffile
from benchmarks import cases
from scipy import fft, ndimage, signal

from napari_rwpsr import MeasuredPSF, MicroscopePSF, super_resolve
from napari_rwpsr.core.api import resolve_blur
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings

VOXEL, SHAPE, NA, OIL, WAVELENGTH = (0.25, 0.1, 0.1), (28, 72, 72), 1.3, 1.515, 0.52
LABEL = MicroscopePSF(NA, 1000 * WAVELENGTH, OIL)
LENSES = {  # the sample's index and depth, and rms paths in µm
    "Perfect": {},
    "Index 1.38, 8 µm deep": {"index": 1.38, "depth": 8},
    "Spherical 35 nm, astigmatism 30 nm": {"spherical": 0.035, "astigmatism": 0.03},
    "Water, 3 µm deep, and coma 30 nm": {"index": 1.33, "depth": 3, "coma": 0.03},
}


def blur(mode, index=OIL, depth=0, spherical=0, astigmatism=0, coma=0):
    """By a direct transform of the pupil, with the origin at the brightest point."""
    y, x = np.meshgrid(*[WAVELENGTH / NA * fft.fftfreq(160, VOXEL[-1])] * 2, indexing="ij")
    square = y * y + x * x
    oil, sample = (np.sqrt(np.maximum(n**2 - NA**2 * square, 0)) for n in (OIL, index))
    path = depth * (sample - OIL / index * oil) + spherical * 5**0.5 * 6 * square * (square - 1)
    path += astigmatism * 6**0.5 * 2 * x * y + coma * 8**0.5 * (3 * square - 2) * x

    def light(z):
        phase = np.exp(2j * np.pi / WAVELENGTH * (path - np.multiply.outer(z, oil)))
        return np.abs(fft.ifft2((square < 1) * phase)) ** 2

    near = np.arange(-1, 3, 0.04)
    focus = near[light(near)[:, 0, 0].argmax()]
    spot = fft.fftshift(light(focus + VOXEL[0] * np.arange(-27, 28)), (1, 2))[:, 35:126, 35:126]
    if mode == "confocal":
        pinhole = np.hypot(*np.mgrid[-3:4, -3:4]) < 0.61 * WAVELENGTH / NA / VOXEL[-1]
        spot *= ndimage.convolve(spot, 1.0 * pinhole[np.newaxis])
    return spot / spot.sum()


def sample(shape, rng):
    """Spots and thin sheets, on a faint ground."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), (3, 7, 7))
    dye = np.exp(-((field / field.std() - 1.5) ** 2) / 0.005) + 6 * (rng.random(shape) < 3e-4)
    return ndimage.gaussian_filter(dye, (0, 0.5, 0.5)) + 0.002


def body(shape, rng):
    """A textured ellipsoid, like a nucleus, that is wider than the crop which the fit takes."""
    radii = np.multiply(shape, (0.2, 0.4, 0.3))
    places = (np.moveaxis(np.indices(shape), 0, -1) - np.divide(shape, 2)) / radii
    texture = ndimage.gaussian_filter(rng.normal(size=shape), (1, 2, 2))
    dye = (np.square(places).sum(-1) < 1) * np.exp(texture / texture.std() / 4)
    return ndimage.gaussian_filter(dye, 0.6) + 0.002


def counts(dye, kernel, rng):
    light = signal.fftconvolve(dye, kernel, "same").clip(0)
    return 100 + rng.poisson(500 * light / light.max()) + rng.normal(0, 1.5, dye.shape)


def run(image, psf, pixel=VOXEL, **options):
    return super_resolve(image, 1, psf, prior="auto", axes=(0, 1, 2), pixel_size=pixel, **options)


def simulated():
    print("| Lens | Mode | Label | Fitted | True blur |")
    for name, lens in LENSES.items():
        for mode, draw, shape in (
            ("widefield", sample, SHAPE),
            ("widefield", body, (28, 112, 112)),
            ("confocal", sample, SHAPE),
        ):
            rng, label = np.random.default_rng(1), replace(LABEL, mode=mode)
            dye, kernel = draw(shape, rng), blur(mode, **lens)
            image = counts(dye, kernel, rng)
            results = run(image, label), run(image, label, refine_psf=True), run(image, kernel)
            before, *after = (
                -10 * np.log10(1 - np.corrcoef(dye.ravel(), one.ravel())[0, 1] ** 2)
                for one in (image, *(result.image for result in results))
            )
            gains = " | ".join(f"{value - before:+.1f}" for value in after)
            print(
                f"| {name} | {mode}, {draw.__name__} | {gains} |  {results[1].notes[0]}", flush=True
            )


def lopsidedness(image):
    """How unlike the xz views of the 30 brightest points are to their mirror images in z."""
    smooth = ndimage.gaussian_filter(image.astype(float), 1)
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 9))[8:-8, 6:-6, 6:-6])
    peaks += (8, 6, 6)
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)])[:30]]
    views = np.array([smooth[z - 8 : z + 9, y, x - 6 : x + 7] for z, y, x in peaks])
    views -= views.min((1, 2), keepdims=True)
    view = (views / views.max((1, 2), keepdims=True)).mean(0)
    return np.abs(view - view[::-1]).sum() / (2 * view.sum())


def real(data):
    print("| Stack | Residual: label, fitted | W: label, fitted | Lopsided: input, label, fitted |")
    beads = tifffile.imread(data / "stacks/beads_astigmatic.tif")
    for name, image, label, pixel in (
        (
            "DAPI",
            tifffile.imread(data / "stacks/dapi_widefield.tif"),
            (1.45, 461, 1.512),
            (0.3, 0.13, 0.13),
        ),
        ("Beads", beads[:, 50:180, 130:260], (0.85, 520, 1.0), (0.1, 0.0635, 0.0635)),
    ):
        label = MicroscopePSF(*label, model="vectorial")
        results = [run(image, label, pixel, refine_psf=fit) for fit in (False, True)]
        figures = (
            [result.residual.std() for result in results],
            [fits_of(result).item().curve.whiteness.min() for result in results],
            [lopsidedness(one) for one in (image, *(result.image for result in results))],
        )
        cells = " | ".join(", ".join(f"{value:.3g}" for value in group) for group in figures)
        print(f"| {name} | {cells} |  {results[1].notes[0]}", flush=True)
    print(MeasuredPSF.from_beads(beads, pixel).beads.beside(label))


def speed():
    rng, deep = np.random.default_rng(0), replace(LABEL, sample_index=1.34, depth_um=8)
    image = counts(sample((64, 384, 384), rng), blur("widefield", 1.34, 5), rng).astype(np.float32)
    run(image[:8, :24, :24], LABEL)  # compiles
    settings = Settings(1, LABEL, "auto", axes=(0, 1, 2), pixel_size=VOXEL, refine_psf=True)
    seconds = []
    for work in (
        lambda: run(image, deep),
        lambda: resolve_blur(image, settings),
        lambda: run(image, replace(deep, depth_slope=0.88)),
    ):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    fixed, fit, varying = seconds
    print(f"64 × 384²: {fixed:.0f} s; the fit {fit / fixed:.2f}; with depth {varying / fixed:.2f}")


if __name__ == "__main__":
    parser = cases.data_argument(__doc__)
    parser.add_argument("--only", choices=("simulated", "real", "speed"))
    arguments = parser.parse_args()
    parts = {"simulated": simulated, "real": lambda: real(arguments.data), "speed": speed}
    for part in [arguments.only] if arguments.only else parts:
        parts[part]()
