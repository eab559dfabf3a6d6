"""Turns the continuous PSF into a kernel on the output grid, by way of its OTF.

Each plane's OTF is the Hankel transform H(f) = sum over rings of light(r) J0(2 pi f r), and the
kernel is the inverse transform of H up to the grid's Nyquist frequency. Samples of the PSF would
alias where the grid is coarser than the optics. H then ends with a kink, which would draw a
checkerboard along both axes, so it is cross-faded with its mirror image about that frequency.

If the grid has a `shape`, a hazy kernel spans the whole stack. Otherwise it fades out after a few
axial periods, because solvers with reflecting borders would see haze from mirror images, and ring.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.diffraction import (
    Mode,
    Objective,
    Spot,
    bessel,
    best_focus,
    cone_radius,
    core_depth,
    fade,
    in_focus,
    jinc,
    through_focus,
)
from napari_rwpsr.core.support.limits import check_psf_shape
from napari_rwpsr.core.support.threads import workers

_FEWEST_TAPS = 6  # on each side, which an OTF that is still high at Nyquist needs
_FAINT = 1.2  # a cut-off within this multiple of Nyquist's frequency leaves no visible ripple
_FADE = 0.5  # of Nyquist's frequency: a shorter fade rings further, and a longer one blurs
_UNDERSHOOT = 1e-3  # of the peak: a deeper one is cut off, since no light is negative
_HAZE_SAMPLES = 2**25  # voxels: bounds the memory of a kernel that spans the stack


def draw(mode: Mode, grid: Grid, pixel: tuple[float, ...]) -> np.ndarray:
    """Returns the kernel, with odd sides and sum 1, for output pixels of size `pixel` in µm."""
    if grid.ndim == 2 or not mode.is_hazy:
        grid = replace(grid, shape=None)  # so that images of any shape share the cache
    corner, mirrored = _corner(mode, grid, pixel)
    widths = [(n - 1, 0) for n in corner.shape]
    if not mirrored:
        widths[0] = (0, 0)
    kernel = np.pad(corner, widths, "reflect")
    cutoffs = [mode.axial_cutoff, *[2 * mode.objective.na * mode.wavenumber] * 2][-grid.ndim :]
    is_coarse = 2 * np.multiply(cutoffs, pixel).max() > _FAINT
    if is_coarse and kernel.min() < -_UNDERSHOOT * kernel.max():
        light = np.maximum(kernel.sum((1, 2), keepdims=True), 0)
        kernel = np.maximum(kernel, 0)
        kernel *= light / np.maximum(kernel.sum((1, 2), keepdims=True), 1e-300)
    kernel /= kernel.sum()
    return kernel if grid.ndim == 3 else kernel[0]


@lru_cache(maxsize=4)
def _corner(mode: Mode, grid: Grid, pixel: tuple[float, ...]) -> tuple[np.ndarray, bool]:
    """Returns the part of the kernel that symmetry does not repeat, and whether z is mirrored."""
    if grid.ndim == 2:
        spot = in_focus(mode)
        half = _taps((spot.r[-1], spot.r[-1]), pixel)
        return _planes(spot, spot.light, half, pixel, level=False), True
    depth = core_depth(mode, pixel[0])
    radius = cone_radius(mode, depth)
    if grid.shape is not None:
        depth, radius = _haze_reach(
            mode, np.multiply(grid.shape, grid.factor), pixel, depth, radius
        )
        # The fade must begin beyond the last plane, so more planes are drawn than are kept.
        spot = through_focus(mode, 1.5 * depth, radius)
        kept, *half = _taps((depth, radius, radius), pixel)
        drawn = max(math.ceil(spot.z[-1] / pixel[0]), kept + 1)
    else:
        spot = through_focus(mode, depth, radius)
        kept, *half = _taps((spot.z[-1], spot.r[-1], spot.r[-1]), pixel)
        drawn = kept
    first = drawn if spot.mirrored else drawn - kept
    resampling = _onto_planes(spot, drawn, pixel[0], mode.axial_cutoff, grid)
    light = resampling[first : drawn + kept + 1] @ spot.light
    level = mode.keeps_all_light and grid.shape is not None
    return _planes(spot, light, half, pixel[1:], level), spot.mirrored


def _taps(reach: Sequence[float], pixel: Sequence[float]) -> list[int]:
    """Returns, per axis, the number of taps on each side of the origin that covers `reach`."""
    steps = (length / p for length, p in zip(reach, pixel, strict=True))
    half = [max(math.ceil(n - 1e-9), _FEWEST_TAPS) for n in steps]
    check_psf_shape([2 * n + 1 for n in half])
    return half


def _haze_reach(
    mode: Mode, shape: np.ndarray, pixel: tuple[float, ...], depth: float, radius: float
) -> tuple[float, float]:
    """Returns a depth and a radius in µm that span the whole stack, within `_HAZE_SAMPLES`."""
    spans = (shape - 1) * pixel
    volume = _HAZE_SAMPLES * math.prod(pixel) / 8  # the most for depth * radius**2
    depth = max(depth, min(spans[0], volume / radius**2))
    wanted = min(cone_radius(mode, depth), max(spans[1:]))
    return depth, max(radius, min(wanted, math.sqrt(volume / depth)))


def _cross_faded(frequency: np.ndarray, cutoff: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns frequencies up to Nyquist's, and any aliases, each with its share of the OTF."""
    nyquist = frequency[-1]
    if cutoff <= _FAINT * nyquist:
        return [(frequency, np.ones_like(frequency))]
    span = min(cutoff - _FAINT * nyquist, _FADE * nyquist)
    share = (1 - np.sin(np.pi / 2 * np.minimum((nyquist - frequency) / span, 1))) / 2
    return [(frequency, 1 - share), (frequency - 2 * nyquist, share)]


def _onto_planes(spot: Spot, half: int, step: float, cutoff: float, grid: Grid) -> np.ndarray:
    """Returns the matrix that resamples the spot along z to 2 half + 1 planes, without aliasing."""
    frequency = np.linspace(0, 0.5 / step, half + 1)
    drawn = 0.5 / (spot.z[1] - spot.z[0]) if len(spot.z) > 1 else math.inf  # Nyquist's frequency
    waves = sum(
        (share * (np.abs(alias) <= drawn))[:, None] * np.exp(-2j * np.pi * np.outer(alias, spot.z))
        for alias, share in _cross_faded(frequency, cutoff)
    )
    if spot.mirrored:
        waves = waves.real
    if grid.sampling == "area":
        # A stack's planes have no thickness, so the variance of the model's average is taken out.
        f = grid.factor[0]
        phase = np.pi / 2 * f * frequency / frequency[-1]
        waves *= (1 + (1 - f**-2) / 6 * np.sin(phase) ** 2)[:, np.newaxis]
    matrix = fft.irfft(waves, axis=0)[np.arange(-half, half + 1)]
    matrix[[0, -1]] /= 2  # the two ends share this tap
    return matrix


def _planes(
    spot: Spot, light: np.ndarray, half: Sequence[int], pixel: Sequence[float], level: bool
) -> np.ndarray:
    """Returns one quadrant of each plane of the kernel, from the `light` in each ring.

    With `level`, all planes get the same sum: light that falls outside is spread evenly over its
    plane.
    """
    from scipy.interpolate import CubicSpline

    top = spot.cutoff + 2 / spot.r[-1]  # fading the tails widens the band a little
    radial = np.linspace(0, top, math.ceil(16 * top * spot.r[-1]))
    along_y, along_x = (np.linspace(0, 0.5 / p, n + 1) for n, p in zip(half, pixel, strict=True))
    terms = []
    for (y, of_y), (x, of_x) in itertools.product(
        *(_cross_faded(along, spot.cutoff) for along in (along_y, along_x))
    ):
        lateral, shares = np.hypot.outer(y, x), np.outer(of_y, of_x)
        passed = (lateral < top) & (shares > 0)
        terms.append((passed, lateral[passed], shares[passed]))
    highest = max(lateral.max(initial=0) for _, lateral, _ in terms)
    needed = radial[: max(np.searchsorted(radial, highest) + 32, 4)]
    profiles = light @ bessel(spot.r, needed)
    planes = np.zeros((len(light), len(along_y), len(along_x)))
    for plane, profile in zip(planes, profiles, strict=True):
        spline = CubicSpline(needed, profile)
        for passed, lateral, shares in terms:
            plane[passed] += shares * spline(lateral)
    if level:
        planes[:, 0, 0] = planes[:, 0, 0].max()
    planes = fft.idctn(planes, type=1, axes=(1, 2), overwrite_x=True)
    planes[:, -1] /= 2  # the two ends share this tap
    planes[:, :, -1] /= 2
    return planes


# Adds astigmatism to a rotationally symmetric PSF. Lengths are in µm.
#
# The pupil gains the Zernike path sqrt(6) (a (y^2 - x^2) + 2 b x y), where x and y are in pupil
# radii and a and b are rms amplitudes. The rest of the model integrates over rings, which needs a
# symmetric pupil. So, by a shortcut of our own, the PSF's core is also computed by FFT with and
# without astigmatism, and the difference is added. Far from the focus, defocus swamps that
# difference.

_DEPTH = 3.0  # axial periods to each side of the focus that are corrected: more cost time
_MOST_SAMPLES = 2**24  # bounds the memory of the FFTs


@dataclass(frozen=True, kw_only=True)
class _OnGrid(Objective):
    """An objective whose PSF comes from an FFT of the pupil, on a periodic field of `lengths`.

    Its methods return arrays of shape (z, y * x), and ignore the radii `r`.
    """

    astigmatism: tuple[float, float]  # rms path: along the axes, and along the diagonals
    lengths: tuple[float, ...]
    shape: tuple[int, ...]

    @cached_property
    def _frequencies(self) -> tuple[np.ndarray, ...]:
        sides = zip(self.shape, self.lengths, strict=True)
        return tuple(np.meshgrid(*(fft.fftfreq(n, size / n) for n, size in sides), indexing="ij"))

    def intensity(self, wavelength: float, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        inside = np.hypot(*self._frequencies) < self.na / wavelength
        y, x = (wavelength * item[inside] for item in self._frequencies)
        in_immersion, (pupil, *_) = self.pupils(wavelength, np.hypot(y, x))
        path = math.sqrt(6) * np.dot(self.astigmatism, [y * y - x * x, 2 * x * y]) / self.na**2
        waves = np.zeros((len(z), *self.shape), np.complex64)
        phase = 2 * np.pi / wavelength * (path - np.outer(z, in_immersion))
        waves[:, inside] = pupil * np.exp(1j * phase)
        light = np.abs(fft.fft2(waves, overwrite_x=True, workers=workers())) ** 2
        return light.reshape(len(z), -1) / (np.vdot(pupil, pupil).real * math.prod(self.lengths))

    def through_disc(
        self, wavelength: float, z: np.ndarray, r: np.ndarray, radius: float
    ) -> np.ndarray:
        light = self.intensity(wavelength, z, r).reshape(len(z), *self.shape)
        disc = jinc(2 * np.pi * radius * np.hypot(*self._frequencies))
        return fft.ifft2(fft.fft2(light) * disc).real.reshape(len(z), -1)


def with_astigmatism(
    kernel: np.ndarray, mode: Mode, astigmatism: tuple[float, float], pixel: tuple[float, ...]
) -> np.ndarray:
    """Returns the odd-sided `kernel` of `mode` with astigmatism added, on pixels of this size."""
    objective, volume = mode.objective, kernel.reshape(-1, *kernel.shape[-2:]).copy()
    line_foci = 2 * math.sqrt(6) * math.hypot(*astigmatism) * objective.immersion / objective.na**2
    depth = _DEPTH * mode.period + objective.focal_spread / 2 + line_foci
    step = pixel[0] if kernel.ndim > 2 else 0.0
    planes = min(int(depth / step), len(volume) // 2) if step else 0
    z, radius = step * np.arange(-planes, planes + 1), cone_radius(mode, planes * step + line_foci)
    halves = [
        min(math.ceil(radius / size), n // 2)
        for size, n in zip(pixel[-2:], kernel.shape[-2:], strict=True)
    ]
    lengths = tuple((2 * half + 1) * size for half, size in zip(halves, pixel[-2:], strict=True))
    cutoff = 2 * objective.na * mode.wavenumber
    shape = tuple(fft.next_fast_len(math.ceil(2 * cutoff * size) + 1) for size in lengths)
    if len(z) * math.prod(shape) > _MOST_SAMPLES:  # the pixels dwarf the spot
        return kernel
    focus, cores = best_focus(mode, np.zeros(1)), []
    for amount in (astigmatism, (0.0, 0.0)):
        on_grid = _OnGrid(**asdict(objective), astigmatism=amount, lengths=lengths, shape=shape)
        cores.append(replace(mode, objective=on_grid).intensity(z, np.array([radius]), focus))
    change = (cores[0] - cores[1]) * fade(np.abs(z) / depth)[:, np.newaxis] / cores[1][planes].sum()
    core = (
        slice(n // 2 - k, n // 2 + k + 1)
        for n, k in zip(volume.shape, [planes, *halves], strict=True)
    )
    in_focus = volume[len(volume) // 2].sum()
    volume[tuple(core)] += in_focus * _on_pixels(change.reshape(-1, *shape), halves)
    return (volume / volume.sum()).reshape(kernel.shape)


def _on_pixels(planes: np.ndarray, halves: list[int]) -> np.ndarray:
    """Fourier-resamples each plane to 2 half + 1 pixels a side, centred and with the same sum."""
    spectrum = fft.fft2(planes)
    kept = np.zeros((len(planes), *(2 * half + 1 for half in halves)), spectrum.dtype)
    shared = (min(half, (n - 1) // 2) for half, n in zip(halves, planes.shape[1:], strict=True))
    rows, columns = np.ix_(*(np.arange(-n, n + 1) for n in shared))
    kept[:, rows, columns] = spectrum[:, rows, columns]
    return fft.fftshift(fft.ifft2(kept).real, (1, 2))
