"""Generated specimens, microscopes and exposures: all that the network ever sees.

Lengths are in lateral widths of the PSF, so one recipe serves every sampling. A specimen is a sum
of a few kinds of structure. Its microscope differs from the one that the solver is told of, often
widely, because real PSFs do.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, special

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel
from napari_rwpsr.core.priors.fluorescence.engine import Counts
from napari_rwpsr.core.psf.base import Grid

MICROSCOPES = {2: 1500, 3: 500}  # different ones, by number of axes; each costs a diffraction sum
_MODES = {  # with their shares among planes and among stacks
    "widefield": (0.5, 0.52),
    "confocal": (0.15, 0.24),
    "spinning disk": (0.03, 0.05),
    "two-photon": (0.04, 0.04),
    "light sheet": (0.03, 0.05),
    "gaussian": (0.25, 0.1),
}
_FACTORS = {2: (0.4, 0.44, 0.08, 0.08), 3: (0.76, 0.19, 0.025, 0.025)}  # shares of 1, 2, 3 and 4


class Microscope(NamedTuple):
    told: Imaging
    real: Imaging
    shape: tuple[int, ...]  # of its images, in input pixels


class Example(NamedTuple):
    counts: Counts
    imaging: Imaging
    truth: np.ndarray  # the scene in photons, with its margin


def between(rng: Generator, low: float, high: float) -> float:
    """Returns a number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


@cache
def microscope(ndim: int, seed: int, number: int) -> Microscope:
    rng = np.random.default_rng([seed, 0, number])
    mode = str(rng.choice(list(_MODES), p=[shares[ndim - 2] for shares in _MODES.values()]))
    lateral = int(rng.choice(4, p=_FACTORS[ndim])) + 1
    factors = (1 + int(rng.random() < 0.05), lateral, lateral)[-ndim:]
    # In output pixels: from far below Nyquist's rate to thrice above it, and mostly near it.
    narrowest, widest = 0.5 * lateral, math.sqrt(6.5**2 - (0.8 * lateral) ** 2)
    width = between(rng, narrowest if rng.random() < 0.3 else max(narrowest, 1.4), widest)
    depth = between(rng, 0.7 if rng.random() < 0.3 else 1.5, 6.0)
    # Few shapes, since each is compiled apart. A stack's rows wrap, which saves a margin.
    margin = 8 if lateral == 4 else 12
    if ndim == 2:
        inside, padded = (120 - margin,) * 2, (120, 120)
    else:
        planes, side = (40, 36) if mode == "widefield" and rng.random() < 0.3 else (16, 48)
        inside, padded = (planes, side - margin, side), (planes + 12, side, side)
    reach = 0 if ndim == 2 else inside[0] + 4 if mode == "widefield" else math.ceil(2.5 * depth)
    lens = _Lens(rng, mode, width, depth, reach)
    # Spherical aberration, astigmatism and coma in radians rms, and the pupil's dimming.
    known = rng.normal(0, [0.2, 0.1, 0.1, 0.05, 0.05, 0.3]) * (rng.random() < 0.35)
    told = lens.kernel(1.0, known)
    doubt = rng.choice([0.0, 0.4, 1.0, 2.0], p=[0.3, 0.3, 0.25, 0.15])
    real = told
    if doubt:
        unknown = doubt * rng.normal(0, [0.2, 0.08, 0.08, 0.05, 0.05, 0.4])
        real = lens.kernel(math.exp(doubt * rng.normal(0.04, 0.05)), known + unknown)
        scattered = ndimage.gaussian_filter(real, between(rng, 1, 4) * width, axes=(-2, -1))
        real = real + doubt * rng.uniform(0, 0.1) * (scattered - real)
    if rng.random() < 0.06:  # correlated noise was whitened, which sharpens both PSFs
        amount = rng.uniform(0.1, 1)
        sigma = 0.7 * lateral
        told, real = (
            k + amount * (k - ndimage.gaussian_filter(k, sigma, axes=(-2, -1)))
            for k in (told, real)
        )
    shape, scene = (tuple(np.floor_divide(sides, factors).tolist()) for sides in (inside, padded))
    told, real = ((k[0] if ndim == 2 else k) / k.sum() for k in (told, real))
    imaging = Imaging(told, Grid(factors), scene_shape=scene)
    return Microscope(imaging, replace(imaging, kernel=real), shape)


class _Lens:
    """Scalar diffraction in one mode, with a FWHM of about `width` pixels and `depth` planes."""

    def __init__(self, rng: Generator, mode: str, width: float, depth: float, reach: int) -> None:
        self.mode, self.width, self.depth = mode, width, depth
        self.z = np.arange(-reach, reach + 1, dtype=np.float32)[:, None, None]
        self.pinhole, self.crosstalk = rng.uniform(0.5, 3.5), rng.uniform(0.003, 0.03)
        self.stretch = between(rng, 0.7, 1.4) if rng.random() < 0.1 else 1.0
        self.fine = 3 if width < 2.1 else 1  # samples in a pixel
        self.side = 81 if mode == "widefield" and self.fine == 1 else 55 if width > 4 else 45
        self.kept = min(self.side // 2, round(width * rng.uniform(8, 40)))

    def kernel(self, widening: float, aberrations: np.ndarray) -> np.ndarray:
        n, fine = self.side * self.fine, self.fine
        sharpened = 1.3 if self.mode in ("confocal", "spinning disk", "two-photon") else 1.0
        width, z = widening * self.width * fine * sharpened, self.z / (self.depth * sharpened)
        y, x = np.float32(np.ogrid[:n, :n][0] - n // 2), np.float32(np.arange(n) - n // 2)
        y, x = y * self.stretch, x / self.stretch
        if self.mode == "gaussian":
            light = np.exp(-2.77 * ((y**2 + x**2) / width**2 + (z / widening) ** 2))
        else:
            light = self._diffracted(y * width / (0.51 * n), x * width / (0.51 * n), z, aberrations)
        if self.mode in ("confocal", "spinning disk"):
            passed = ndimage.uniform_filter(light, int(self.pinhole * width) | 1, axes=(1, 2))
            light *= passed + (self.mode != "confocal") * self.crosstalk * passed.max()
        elif self.mode == "two-photon":
            light *= light
        elif self.mode == "light sheet":
            light *= np.exp(-2.77 * (z / self.pinhole) ** 2)
        light = light.reshape(-1, self.side, fine, self.side, fine).sum((2, 4))
        kept = slice(self.side // 2 - self.kept, self.side // 2 + self.kept + 1)
        return light[:, kept, kept] / light[:, kept, kept].sum()

    def _diffracted(
        self, v: np.ndarray, u: np.ndarray, z: np.ndarray, aberrations: np.ndarray
    ) -> np.ndarray:
        """`v` and `u` are 1 at the pupil's edge, and `z` is in axial widths."""
        spherical, upright, oblique, coma_v, coma_u, dimming = aberrations.tolist()
        rho = np.minimum(v**2 + u**2, 4)
        phase = (
            spherical * math.sqrt(5) * (6 * rho * (rho - 1) + 1)
            + math.sqrt(6) * (upright * (v**2 - u**2) + oblique * 2 * v * u)
            + math.sqrt(8) * (3 * rho - 2) * (coma_v * v + coma_u * u)
        )
        edge = np.clip((1 - np.sqrt(rho)) / (u[1] - u[0]) + 0.5, 0, 1)
        pupil = (edge * np.exp(1j * phase - abs(dimming) * rho)).astype(np.complex64)
        defocus = np.float32(5.56) * z * rho.astype(np.float32)
        field = fft.ifft2(pupil * (np.cos(defocus) + 1j * np.sin(defocus)))
        return fft.fftshift(np.abs(field) ** 2, (1, 2))


class _Specimen:
    """Draws periodic volumes of this shape, with `voxels` to a lateral width along each axis."""

    def __init__(self, rng: Generator, shape: tuple[int, ...], voxels: np.ndarray) -> None:
        self.rng, self.shape, self.voxels = rng, shape, voxels
        self.is_plane = shape[0] == 1
        self.span = shape[1] / voxels[1]
        waves = np.ix_(fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))
        self.waves = [np.float32(k * n) for k, n in zip(waves, voxels, strict=True)]

    def field(self, length: float, slope: float = 0.0) -> np.ndarray:
        """Returns a Gaussian field: smooth over `length`, or with a power law of this `slope`."""
        stretch = np.exp(self.rng.normal(0, 0.2, 3)).tolist()
        squared = sum((k * s) ** 2 for k, s in zip(self.waves, stretch, strict=True))
        if slope:
            gain = (squared + (0.1 / length) ** 2) ** (-slope / 4)
        else:
            gain = np.exp(-20 * squared * length**2)
        gain[0, 0, 0] = 0
        white = self.rng.standard_normal(self.shape, np.float32)
        field = fft.irfftn(fft.rfftn(white) * gain, self.shape)
        return field / (field.std() + 1e-30)

    def texture(self, most: float = 0.6) -> np.ndarray:
        rng = self.rng
        if rng.random() < 0.5:
            return np.exp(rng.uniform(0, most) * self.field(between(rng, 0.15, 2)))
        return np.exp(rng.uniform(0, most) * self.field(between(rng, 1, 6), rng.uniform(2, 4.5)))

    def inside(self, smallest: float = 0.5) -> np.ndarray:
        """Returns about the signed distance into some irregular bodies."""
        field = self.field(between(self.rng, smallest, max(self.span / 4, 1.5 * smallest)))
        steps = (np.roll(field, 1, axis) - np.roll(field, -1, axis) for axis in range(3))
        slope = np.sqrt(sum((d * n / 2) ** 2 for d, n in zip(steps, self.voxels, strict=True)))
        return (field - self.rng.uniform(-0.6, 1.6)) / np.maximum(slope, 0.3 * slope.mean() + 1e-9)

    def blurred(self, dye: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(dye, sigma * self.voxels, mode="wrap", truncate=3)

    def points(self, places: np.ndarray, light: np.ndarray) -> np.ndarray:
        """Returns points at fractional places. A `light` of 1 fills a PSF to a level of 1."""
        dye, corner = np.zeros(self.shape, np.float32), np.floor(places).astype(int)
        for step in np.ndindex(2, 2, 2):
            shares = np.abs(1 - np.array(step) - (places - corner)).prod(1)
            np.add.at(dye, tuple(((corner + step) % self.shape).T), light * shares)
        return dye * self.spot

    @property
    def spot(self) -> float:
        return self.voxels[1] ** 2 * (1 if self.is_plane else 2.7 * self.voxels[0])

    def bodies(self) -> np.ndarray:
        rng = self.rng
        dye = special.expit(self.inside(rng.choice([0.5, 2])) / between(rng, 0.03, 0.6))
        return dye * self.texture() if rng.random() < 0.6 else dye

    def membranes(self) -> np.ndarray:
        thickness = max(between(self.rng, 0.08, 0.5), 0.5 / self.voxels[1])
        sheet = np.exp(-((self.inside() / thickness) ** 2) / 2)
        return sheet * self.texture() / min(2 * thickness, 1)

    def spots(self) -> np.ndarray:
        rng = self.rng
        count = 2 + int(math.prod(self.shape) / self.spot * between(rng, 0.002, 0.12))
        light = between(rng, 0.3, 8) * rng.lognormal(0, rng.uniform(0.2, 1.1), count)
        dye = self.points(rng.random((count, 3)) * self.shape, light)
        return self.blurred(dye, between(rng, 0.03, 0.45))

    def fibres(self) -> np.ndarray:
        rng = self.rng
        count = int(between(rng, 1, max(1.5 * self.span, 3)))
        steps = 5 + int(10 * self.span * between(rng, 0.2, 1.5))
        bends = rng.normal(0, between(rng, 0.02, 0.2), (count, steps, 3)).cumsum(1)
        heading = (rng.normal(size=(count, 1, 3)) + bends) * (rng.uniform(0.1, 1), 1, 1)
        heading[..., 0] *= not self.is_plane
        paths = (heading / np.linalg.norm(heading, axis=2, keepdims=True)).cumsum(1) / 10
        paths = paths * self.voxels + rng.random((count, 1, 3)) * self.shape
        light = between(rng, 0.03, 0.4) * rng.lognormal(0, 0.5, count).repeat(steps)
        dye = self.blurred(self.points(paths.reshape(-1, 3), light), between(rng, 0.03, 0.35))
        return dye * self.texture(0.35)

    def clouds(self) -> np.ndarray:
        return self.texture(1.1) * self.rng.uniform(0.3, 1)

    def vesicles(self) -> np.ndarray:
        rng, dye = self.rng, np.zeros(self.shape, np.float32)
        size, edge, is_hollow = between(rng, 0.4, 4), between(rng, 0.04, 0.4), rng.random() < 0.4
        for _ in range(rng.integers(2, 12)):
            squares = [
                (((np.arange(n) - rng.uniform(0, n)) % n - n / 2) / v * rng.uniform(0.85, 1.2)) ** 2
                for n, v in zip(self.shape, self.voxels, strict=True)
            ]
            z, y, x = np.ix_(*map(np.float32, squares))
            beyond = np.sqrt(z * (not self.is_plane) + y + x) - size * rng.uniform(0.6, 1.3)
            if is_hollow:
                shell = np.exp(-((beyond / max(edge, 0.6 / self.voxels[1])) ** 2))
                dye += 2 * rng.lognormal(0, 0.6) * shell
            else:
                dye += rng.lognormal(0, 0.6) * special.expit(-2 * beyond / edge)
        return 1.5 * dye * self.texture(0.35)

    def draw(self) -> np.ndarray:
        rng = self.rng
        kinds: dict[Callable[[], np.ndarray], float] = {
            self.bodies: 0.55,
            self.membranes: 0.22,
            self.spots: 0.42,
            self.fibres: 0.3,
            self.clouds: 0.15,
            self.vesicles: 0.25,
        }
        chosen = [kind for kind, share in kinds.items() if rng.random() < share]
        dye = sum(between(rng, 0.2, 1) * kind() for kind in chosen or [self.bodies, self.bodies])
        if not self.is_plane and rng.random() < 0.2:  # an even cell, wider than the field
            dye = dye + between(rng, 0.1, 1) * special.expit(self.inside(self.span / 3) * 4 + 4)
        if rng.random() < 0.07:  # dark objects in a stain that fills the field, or in brightfield
            dye = np.exp(-between(rng, 0.2, 4) * dye / (np.percentile(dye, 99) + 1e-9))
        if not self.is_plane and rng.random() < 0.65:  # a specimen that is thinner than the stack
            z = np.abs(np.arange(self.shape[0]) - rng.uniform(0.35, 0.65) * self.shape[0])
            half = rng.uniform(0.1, 0.4) * self.shape[0] + rng.uniform(0, 2) * self.field(3)
            dye = dye * special.expit((half - z[:, None, None]) / between(rng, 0.2, 2))
        if rng.random() < 0.3:  # and one that leaves some of the field empty
            dye = dye * special.expit(self.inside(self.span / 6) / between(rng, 0.05, 1))
        # Most specimens are soft at the scale of the PSF, and a voxel is no point.
        softness = between(rng, 0.05, 0.5) if rng.random() < 0.45 else 0.0
        dye = self.blurred(dye, np.hypot(softness, np.array([0.3, 0.4, 0.4]) / self.voxels))
        ground = between(rng, 0.0005, 0.05) if rng.random() < 0.7 else between(rng, 0.05, 1)
        lit = np.percentile(dye, 99.5) + 1e-3 * dye.max() + 1e-9
        return dye / lit * (rng.random() > 0.015) + ground * self.texture(0.3)


def example(ndim: int, seed: int, number: int) -> Example:
    """Returns one exposure of one specimen, which depends on the arguments alone."""
    rng = np.random.default_rng([seed, 1, number])
    told, real, shape = microscope(ndim, seed, int(rng.integers(MICROSCOPES[ndim])))
    model = OpenBoundaryModel(shape, real)
    width = np.r_[1, np.multiply(told.blur_width, told.factors)][-3:]
    voxels = np.array([width[0] / rng.uniform(2, 3.5), *[width[1:].mean()] * 2])
    specimen = _Specimen(rng, (1, *model.scene_shape)[-3:], voxels)
    truth = np.float32(specimen.draw()).reshape(model.scene_shape)
    light = np.maximum(model.apply(truth), 0)
    if ndim == 3 and rng.random() < 0.3:  # flicker, and haze from beyond the field
        beyond = ndimage.gaussian_filter(light[:, ::-1, ::-1], (3, 8, 8), truncate=2)
        light = light * rng.normal(1, rng.uniform(0, 0.01), (len(light), 1, 1))
        light += rng.uniform(0, 0.1) * told.is_widefield_volume * (beyond - beyond.mean() / 2)
    peak = between(rng, 15, 8000) if rng.random() < 0.8 else between(rng, 0.1, 1e5)
    scale = np.float32(peak / np.percentile(light, 99.9))
    truth, light = truth * scale, np.maximum(light * scale, 0)
    dark = between(rng, 0.2, 10) if rng.random() < 0.88 else max(peak * between(rng, 0.03, 2), 0.2)
    exposure = np.ones(shape, np.float32)
    if rng.random() < 0.08:  # gaps, or frames joined in some places more than in others
        patches = ndimage.gaussian_filter(rng.normal(size=shape), between(rng, 0.3, 6))
        patches /= patches.std()
        exposure = np.float32(
            patches < 1.5 if rng.random() < 0.5 else 1 + 8 * special.expit(patches)
        )
    if ndim == 3 and shape[0] == 16 and rng.random() < 0.12:  # a thin stack
        exposure[: rng.integers(2, 7)] = exposure[-rng.integers(2, 7) :] = 0
    frames = np.maximum(exposure, 1)
    photons = (rng.poisson(light * frames) + rng.normal(0, np.sqrt(dark * frames))) / frames
    return Example(Counts(np.float32(photons), dark, exposure), told, truth)
