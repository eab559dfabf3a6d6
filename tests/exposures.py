"""Repeated exposures and fields of points, and the scatter and widths that they really have."""

from functools import reduce

import numpy as np
from scipy import ndimage, signal, stats

from napari_rwpsr.core.api import restore
from napari_rwpsr.core.run.result import fits_of
from napari_rwpsr.core.run.settings import Settings


def through_camera(photons, rng):
    counts = rng.poisson(np.maximum(photons, 0))
    return (100 + 2 * counts + rng.normal(0, 3, counts.shape)).astype(np.float32)


def exposures(peak, side, count, seed=1):
    rng = np.random.default_rng(seed)
    return through_camera(np.broadcast_to(light_of(peak, side, rng), (count, side, side)), rng)


def stack_exposures(psf, pixel_size, peak, count):
    """Of a ball and points, in 16 × 56 × 56 voxels."""
    rng, (z, y, x) = np.random.default_rng(0), np.ogrid[:16, :56, :56]
    scene = 1.0 * (6 * (z - 8) ** 2 + (y - 20) ** 2 + (x - 22) ** 2 < 150)
    scene[tuple(rng.integers(3, n - 3, 14) for n in scene.shape)] += 60
    settings = Settings(1, psf, "fluorescence", axes=(0, 1, 2), pixel_size=pixel_size)
    light = signal.fftconvolve(scene, settings.kernel(0, scene.shape), "same")
    return through_camera(np.broadcast_to(2 + peak * light, (count, *scene.shape)), rng)


def light_of(peak, side, rng):
    """Of a disc, a line and spots, under a Gaussian blur of 1.5 pixels."""
    scene = np.full((side, side), 0.02)
    y, x = np.mgrid[:side, :side] / side
    scene[(y - 0.3) ** 2 + (x - 0.3) ** 2 < 0.05] = 0.3
    scene[round(0.7 * side) : round(0.7 * side) + 2, side // 10 : -side // 10] = 1.2
    spots = side * side // 600
    scene[rng.integers(4, side - 4, spots), rng.integers(0.6 * side, side - 4, spots)] += 5
    return peak * ndimage.gaussian_filter(scene, 1.5)


def uncertainty_ratios(result, frames):
    """Over the scatter of these frames' results, in the dark, the even and the brightest parts."""
    solved = np.array([restore(one, result.settings, fits=fits_of(result)).image for one in frames])
    mean = ndimage.gaussian_filter(solved.mean(0), 1)
    # Real frames flicker and drift a little, which is no noise.
    slopes = np.gradient(solved.mean(0))
    drift = np.stack([mean - mean.mean(), np.ones_like(mean), *slopes], -1).reshape(mean.size, -1)
    apart = (solved - solved.mean(0)).reshape(len(frames), -1).T
    weights = 1 / ndimage.uniform_filter(solved.std(0), 7).reshape(-1, 1)
    apart -= drift @ np.linalg.lstsq(drift * weights, apart * weights)[0]
    variance = (apart**2).sum(1).reshape(mean.shape) / (len(frames) - 1)
    dark, even, bright, top = np.quantile(mean, [0.4, 0.8, 0.95, 0.985])
    regions = mean < dark, (mean > even) & (mean < bright), mean > top
    scatter = np.sqrt(variance) / stats.chi.mean(len(frames) - 1) * np.sqrt(len(frames) - 1)
    return [result.uncertainty[at].mean() / scatter[at].mean() for at in regions]


def point_field(shape, psf, pixel_size, peak, seed=0):
    """Well parted points on a dim ground, drawn on a finer grid. Also gives their places."""
    rng, fine = np.random.default_rng(seed), (1,) * (len(shape) - 2) + (3, 3)
    kernel = Settings(fine, psf, axes=tuple(range(len(shape))), pixel_size=pixel_size).kernel()
    along = [np.arange(14, n - 10, 27) for n in shape[-2:]]
    sites = np.array([[*(n // 2 for n in shape[:-2]), y, x] for y in along[0] for x in along[1]])
    places = sites * fine + rng.integers(-3, 4, sites.shape)
    scene = np.zeros(np.multiply(shape, fine))
    scene[tuple(places.T)] = 1
    light = signal.fftconvolve(scene, kernel, "same")
    light = light.reshape(*shape[:-2], shape[-2], 3, shape[-1], 3).mean((-3, -1))
    image = through_camera(5 + peak * light / light.max(), rng)
    return image, (places + 0.5) / fine - 0.5


def real_widths(result, sites, image=None):
    """The median FWHM in the pixel size's unit, by counting finely interpolated samples."""
    settings = result.settings
    factors = np.array(settings.factors) if image is None else np.ones(sites.shape[1], int)
    image = result.image if image is None else image
    above, widths = image - np.median(image), []
    for site in np.round((sites + 0.5) * factors - 0.5).astype(int):
        near = (
            reduce(
                np.add.outer,
                (
                    np.abs(np.arange(n) - at) > 2 * f
                    for n, at, f in zip(image.shape, site, factors, strict=True)
                ),
            )
            == 0
        )
        peak = np.unravel_index(np.argmax(np.where(near, above, -np.inf)), image.shape)
        row = []
        for axis, at in enumerate(peak):
            line = above[(*peak[:axis], slice(None), *peak[axis + 1 :])]
            x = at + np.arange(-700, 701) / 100 * factors[axis]
            runs = ndimage.label(np.interp(x, np.arange(len(line)), line) > line[at] / 2)[0]
            row.append((runs == runs[700]).sum() / 100)
        widths.append(row)
    return np.median(widths, 0) * settings.pixel_size
