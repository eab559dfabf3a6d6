"""Speed and memory as ratios measured in one run. Run it on an otherwise idle machine.

python tests/benchmarks/speed.py [closed_form] [priors] [flawed] [growth]
"""

import sys
import time
import tracemalloc
from functools import partial

import numpy as np
from scipy import fft, ndimage, signal
from scipy.sparse.linalg import LinearOperator, cg
from skimage import data, restoration, transform

from napari_rwpsr import GaussianPSF, MeasuredPSF, MicroscopePSF, super_resolve
from napari_rwpsr.core.priors.base import Options
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.psf.gaussian import gaussian_kernel, gaussian_taps
from napari_rwpsr.core.support.threads import core_count

BLURRY = GaussianPSF(0.75)


def observed(*shape):
    """A blurred, noisy photograph, mirrored out to any size."""
    plane = np.pad(data.camera() / 255, [(0, n) for n in shape[-2:]], "symmetric")
    plane = ndimage.gaussian_filter(plane[: shape[-2], : shape[-1]], 0.8)
    return (plane + np.random.default_rng(0).normal(0, 0.01, shape)).astype(np.float32)


def seconds(*jobs, repeats=9):
    """Each job's median time. They take turns, so that a busy spell hits them alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[index]()
        times[repeat, index] = time.perf_counter() - start
    return np.median(times, 0)


def limit(*shape):
    spectrum = observed(*shape)
    return lambda: fft.idctn(spectrum, norm="ortho", workers=core_count())


def ours(image, *arguments, **options):
    super_resolve(image[..., :40, :40], *arguments, **options)  # imports and compilation
    return lambda: super_resolve(image, *arguments, **options)


def report(case, one, other, repeats=9):
    first, second = seconds(one, other, repeats=repeats)
    print(f"| {case} | {first:.3g} s | {second:.3g} s | {first / second:.3g} |", flush=True)


def zoom(image, factor):
    return ndimage.zoom(image, factor, order=3, grid_mode=True, mode="reflect")


def conjugate_gradients(image, mu):
    """SciPy's solver on the same model at ×2, stopped once it is within 1e-4 of the closed form."""
    exact = super_resolve(image, 2, mu=mu).image
    taps = gaussian_taps(0.6)

    def blur(x):
        return ndimage.convolve1d(ndimage.convolve1d(x, taps, 0), taps, 1)

    def adjoint(coarse):
        return blur(coarse.repeat(2, 0).repeat(2, 1) / 4)

    def normal(flat):
        x = flat.reshape(exact.shape)
        rows = blur(x)
        rows = rows[::2] + rows[1::2]
        return (mu * adjoint((rows[:, ::2] + rows[:, 1::2]) / 4) - ndimage.laplace(x)).ravel()

    def check(x):
        if np.abs(x - exact.ravel()).max() < 1e-4:
            raise StopIteration

    def solve():
        operator = LinearOperator((exact.size,) * 2, normal, dtype=np.float32)
        start = image.repeat(2, 0).repeat(2, 1).ravel()
        try:
            cg(operator, mu * adjoint(image).ravel(), start, rtol=0, maxiter=500, callback=check)
        except StopIteration:
            return
        raise RuntimeError("Conjugate gradients did not reach the closed form.")

    return solve


def peak_over_output(image, factor):
    tracemalloc.start()
    output = super_resolve(image, factor).image.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / output


def closed_form():
    large, medium, least = observed(2048, 2048), observed(1024, 1024), limit(4096, 4096)
    default = ours(large, 2)
    report("2048² ×2 / the limit", default, least)
    report("1024² ×4 / the limit", ours(medium, 4), least)
    report("Cubic zoom / 2048² ×2", lambda: zoom(large, 2), default, 3)
    report("Cubic zoom / 1024² ×4", lambda: zoom(medium, 4), ours(medium, 4), 3)

    def wiener():
        kernel = gaussian_kernel((0.4, 0.4))
        return zoom(restoration.unsupervised_wiener(large, kernel, clip=False, rng=0)[0], 2)

    report("Unsupervised Wiener and zoom / 2048² ×2", wiener, default, 3)
    mu = default().mu
    iterative = conjugate_gradients(large, mu)
    report("Conjugate gradients / 2048² ×2, one μ", iterative, ours(large, 2, mu=mu), 3)
    airy = ours(large, 2, MicroscopePSF(1.4, 520), pixel_size=0.1)
    report("Airy PSF, 2048² ×2 / the limit", airy, least)
    volume = ours(observed(64, 512, 512), 2, axes=(0, 1, 2))
    report("64 × 512² volume ×2 / its limit", volume, limit(128, 1024, 1024), 3)
    report("2039² / 2048²", ours(observed(2039, 2039), 2), default)
    for name, image, factor in (("2048² ×2", large, 2), ("1024² ×4", medium, 4)):
        print(f"| Peak memory / output, {name} | | | {peak_over_output(image, factor):.3g} |")


def lopsided(ndim):
    """A spot with a ghost beside it, and a symmetric blur to compare it with."""
    spot = np.pad(gaussian_kernel((1.2,) * ndim), 3)
    return spot + 0.4 * np.roll(spot, 2, range(ndim)), np.pad(gaussian_kernel((1.5,) * ndim), 2)


def flawed():
    rng = np.random.default_rng(0)
    for shape, factor in (
        ((512, 512), 2),
        ((2048, 2048), 2),
        ((24, 64, 64), 1),
        ((24, 64, 64), 2),
        ((48, 192, 192), 1),
    ):
        ghost, even = lopsided(len(shape))
        noisy = even + rng.normal(0, 0.01 * even.max(), even.shape)
        options = {"axes": tuple(range(len(shape))), "pixel_size": 1}
        image = blurred(shape, factor, even)
        plain = ours(image, factor, even, **options)
        wedge = np.indices(shape)[-2:].sum(0) < 0.82 * shape[-1]
        cases = {
            "a third missing, in a wedge": (np.where(wedge, np.nan, image), even),
            "a third missing, scattered": (
                np.where(rng.random(shape) < 1 / 3, np.nan, image),
                even,
            ),
            "a lopsided PSF": (blurred(shape, factor, ghost), ghost),
            "a noisy array as the PSF": (image, noisy),
            "that array as a MeasuredPSF": (image, MeasuredPSF(noisy, 1 / factor)),
        }
        for name, (pixels, psf) in cases.items():
            job = partial(super_resolve, pixels, factor, psf, **options)
            report(f"{' × '.join(map(str, shape))} ×{factor}, {name} / plain", job, plain, 5)


def blurred(shape, factor, kernel):
    """A photograph that drifts from plane to plane, as this blur shows it in noise of 1 %."""
    fine = [n * factor + k - 1 for n, k in zip(shape, kernel.shape, strict=True)]
    plane = np.pad(data.camera() / 255, (0, 5000), "symmetric").astype(np.float32)[100:, 100:]
    views = [plane[z : z + fine[-2], : fine[-1]] for z in range(fine[0] if len(fine) > 2 else 1)]
    light = signal.fftconvolve(np.reshape(views, fine), kernel / kernel.sum(), "valid")
    light = transform.downscale_local_mean(light, factor)
    return (light + np.random.default_rng(0).normal(0, 0.01, shape)).astype(np.float32)


def growth():
    for prior in PRIORS:
        sides = (1024, 3240) if PRIORS[prior].is_linear(Options()) else (320, 1012)
        small, large = (ours(observed(n, n), 2, BLURRY, prior=prior) for n in sides)
        report(f"`{prior}`: {sides[1]}² / {sides[0]}²", large, small, 3)


def priors():
    image = observed(512, 512)
    enlarged, kernel = zoom(image, 2).clip(1e-6), gaussian_kernel((1.5, 1.5)).astype(np.float32)

    def lucy():
        return restoration.richardson_lucy(enlarged, kernel, 100, clip=False)

    adaptive = ours(image, 2, BLURRY, prior="adaptive")
    report("512² ×2: `adaptive` / `gradient`", adaptive, ours(image, 2, BLURRY))
    for prior in ("tv", "patch", "auto"):
        job = ours(image, 2, BLURRY, prior=prior)
        report(f"512² ×2: `{prior}` / 100 Richardson-Lucy steps", job, lucy, 3)


if __name__ == "__main__":
    print("| Pair | First | Second | First / second |\n|---|---|---|---|")
    for part in (closed_form, priors, flawed, growth):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
