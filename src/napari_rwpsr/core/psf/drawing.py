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
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.diffraction import Optics, bessel, fade, jinc, rings
from napari_rwpsr.core.support.limits import check_psf_shape
from napari_rwpsr.core.support.threads import row_blocks, workers

_FEWEST_TAPS = 6  # on each side, which an OTF that is still high at Nyquist needs
_FAINT = 1.2  # a cut-off within this multiple of Nyquist's frequency leaves no visible ripple
_FADE = 0.5  # of Nyquist's frequency: a shorter fade rings further, and a longer one blurs
_UNDERSHOOT = 1e-3  # of the peak: a deeper one is cut off, since no light is negative
_HAZE_SAMPLES = 2**25  # voxels: bounds the memory of a kernel that spans the stack

# Diffraction has no edge, so the tails are tapered off, which errs narrow. Longer ones are truer,
# and slower. The bounds limit the time; light that far out is featureless.
_RADIUS, _MAX_RADIUS = 8.0, 128.0  # in wavelengths / NA
_DEPTH, _MAX_DEPTH = 5.0, 96.0  # in axial periods
_STEEPEST_CONE = 1.3  # light beyond this slope is spread too thinly to matter
_KEPT = 0.998  # the share of the light that is kept when a PSF without haze is trimmed
_HAZY = "widefield", "spinning-disk"  # whose light arrives from planes however far away

# How far to each side of the focus asymmetry is drawn, at a cost in time. Astigmatism fades within
# a few axial periods. Coma skews the haze for many lengths of its flare.
_PERIODS, _FLARES = 3.0, 20.0
_MOST_SAMPLES = 2**21  # bounds the memory of its FFTs


class _Spot(NamedTuple):
    """`light[i, j]` is the light in the ring of radius `r[j]` at `z[i]` µm from the best focus.

    Unless the optics are aberrated, each z stands for -z too.
    """

    z: np.ndarray
    r: np.ndarray
    light: np.ndarray


def draw(
    optics: Optics, zernikes: Sequence[float], grid: Grid, pixel: tuple[float, ...]
) -> np.ndarray:
    """Returns the kernel, with odd sides and sum 1, for output pixels of size `pixel` in µm.

    `zernikes` are the pupil's asymmetric aberrations, as in `_add_asymmetry`.
    """
    if grid.ndim == 2 or optics.mode not in _HAZY:
        grid = replace(grid, shape=None)  # so that images of any shape share the cache
    corner = _corner(optics, grid, pixel)
    widths = [(n - 1, 0) for n in corner.shape]
    if optics.is_aberrated:
        widths[0] = (0, 0)
    kernel, (axial, lateral) = np.pad(corner, widths, "reflect"), optics.cutoffs
    if any(zernikes):
        _add_asymmetry(kernel, optics, zernikes, pixel)
    is_coarse = 2 * np.multiply((axial, lateral, lateral)[-grid.ndim :], pixel).max() > _FAINT
    if is_coarse and kernel.min() < -_UNDERSHOOT * kernel.max():
        light = np.maximum(kernel.sum((1, 2), keepdims=True), 0)
        kernel = np.maximum(kernel, 0)
        kernel *= light / np.maximum(kernel.sum((1, 2), keepdims=True), 1e-300)
    kernel /= kernel.sum()
    return kernel if grid.ndim == 3 else kernel[0]


@lru_cache(maxsize=4)
def _corner(optics: Optics, grid: Grid, pixel: tuple[float, ...]) -> np.ndarray:
    """Returns the part of the kernel that symmetry does not repeat."""
    axial, lateral = optics.cutoffs
    if grid.ndim == 2:
        spot = _spot(optics, 0, _cone_radius(optics, optics.focal_spread, _RADIUS))
        return _planes(spot, lateral, _taps([spot.r[-1]] * 2, pixel), pixel, level=False)
    depth = 2 * optics.sheet or _DEPTH * optics.period + optics.focal_spread
    depth = float(np.clip(3 * pixel[0], depth, 3 * depth))  # to reach the next planes
    radius = _cone_radius(optics, depth)
    if grid.shape is None:
        spot = _spot(optics, depth, radius)
        kept, *half = _taps((spot.z[-1], spot.r[-1], spot.r[-1]), pixel)
        drawn = kept
    else:
        spans = (np.multiply(grid.shape, grid.factor) - 1) * pixel
        volume = _HAZE_SAMPLES * math.prod(pixel) / 8  # the most for depth * radius**2
        depth = max(depth, min(spans[0], volume / radius**2))
        wanted = min(_cone_radius(optics, depth), max(spans[1:]))
        radius = max(radius, min(wanted, math.sqrt(volume / depth)))
        # The fade must begin beyond the last plane, so more planes are drawn than are kept.
        spot = _spot(optics, 1.5 * depth, radius)
        kept, *half = _taps((depth, radius, radius), pixel)
        drawn = max(math.ceil(spot.z[-1] / pixel[0]), kept + 1)
    waves = _waves(spot.z, drawn, pixel[0], axial)
    if grid.sampling == "area":
        # A stack's planes have no thickness, so the variance of the model's average is taken out.
        f = grid.factor[0]
        phase = np.linspace(0, np.pi / 2 * f, drawn + 1)
        waves *= (1 + (1 - f**-2) / 6 * np.sin(phase) ** 2)[:, np.newaxis]
    first = -kept if optics.is_aberrated else 0
    resampling = _resampling(waves if optics.is_aberrated else waves.real)
    spot = spot._replace(light=resampling[np.arange(first, kept + 1)] @ spot.light)
    level = optics.mode == "widefield" and grid.shape is not None
    return _planes(spot, lateral, half, pixel[1:], level)


def _cone_radius(optics: Optics, depth: float, core: float = _RADIUS / 2) -> float:
    """Returns the radius to which a `core`, in wavelengths / NA, has spread at this depth."""
    slope = optics.na / math.sqrt(optics.immersion**2 - optics.na**2)
    return core * optics.wavelength / optics.na + depth * min(slope, _STEEPEST_CONE)


def _spot(optics: Optics, depth: float, radius: float) -> _Spot:
    """Samples the continuous PSF out to this radius and depth. A depth of 0 gives one plane."""
    axial, lateral = optics.cutoffs
    depth = min(depth, _MAX_DEPTH * optics.period)
    radius = min(radius, _MAX_RADIUS * optics.wavelength / optics.na)
    z = np.linspace(0, depth, math.ceil(4 * depth * axial) or 1)
    if optics.is_aberrated:
        z = np.r_[-z[:0:-1], z]
    planes = np.where((z > 0) & (not optics.is_aberrated), 2, 1) * fade(np.abs(z) / (depth or 1))
    r, area = rings(radius, lateral)
    focus = optics.best_focus(r[0])
    light = optics.psf(focus + z, r, focus) * np.outer(planes, area * fade(r / radius))
    if optics.mode == "widefield" or (optics.mode in _HAZY and len(z) > 1):
        return _Spot(z, r, light)
    kept, outwards = _KEPT * light.sum(), np.argsort(np.abs(z))
    last = np.searchsorted(light.sum(1)[outwards].cumsum(), kept)
    near = np.abs(z) <= abs(z[outwards[last]])
    radii = 1 + np.searchsorted(light.sum(0).cumsum(), kept)
    return _Spot(z[near], r[:radii], light[near, :radii])


def _taps(reach: Sequence[float], pixel: Sequence[float]) -> list[int]:
    """Returns, per axis, the number of taps on each side of the origin that covers `reach`."""
    steps = (length / p for length, p in zip(reach, pixel, strict=True))
    half = [max(math.ceil(n - 1e-9), _FEWEST_TAPS) for n in steps]
    check_psf_shape([2 * n + 1 for n in half])
    return half


def _cross_faded(frequency: np.ndarray, cutoff: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns frequencies up to Nyquist's, and any aliases, each with its share of the OTF."""
    nyquist = frequency[-1]
    if cutoff <= _FAINT * nyquist:
        return [(frequency, np.ones_like(frequency))]
    span = min(cutoff - _FAINT * nyquist, _FADE * nyquist)
    share = (1 - np.sin(np.pi / 2 * np.minimum((nyquist - frequency) / span, 1))) / 2
    return [(frequency, 1 - share), (frequency - 2 * nyquist, share)]


def _waves(z: np.ndarray, half: int, step: float, cutoff: float) -> np.ndarray:
    """Returns the matrix from samples at `z` to the rfft of 2 `half` taps, without aliasing."""
    frequency = np.linspace(0, 0.5 / step, half + 1)
    drawn = 0.5 / (z[1] - z[0]) if len(z) > 1 else math.inf  # Nyquist's frequency
    waves = sum(
        (share * (np.abs(alias) <= drawn))[:, None] * np.exp(-2j * np.pi * np.outer(alias, z))
        for alias, share in _cross_faded(frequency, cutoff)
    )
    return np.asarray(waves)


def _resampling(waves: np.ndarray) -> np.ndarray:
    """Returns the matrix to the taps that `waves` are the rfft of, with the origin first."""
    matrix = fft.irfft(waves, axis=0)
    matrix[len(waves) - 1] /= 2  # the two ends share this tap
    return matrix


def _planes(
    spot: _Spot, cutoff: float, half: Sequence[int], pixel: Sequence[float], level: bool
) -> np.ndarray:
    """Returns one quadrant of each plane of the kernel, given the OTF's lateral `cutoff`.

    With `level`, all planes get the same sum: light that falls outside is spread over its plane.
    """
    from scipy.interpolate import CubicSpline

    top = cutoff + 2 / spot.r[-1]  # fading the tails widens the band a little
    radial = np.linspace(0, top, math.ceil(16 * top * spot.r[-1]))
    frequencies = [np.linspace(0, 0.5 / p, n + 1) for n, p in zip(half, pixel, strict=True)]
    along_y, along_x = (_cross_faded(along, cutoff) for along in frequencies)
    terms = []
    for (y, of_y), (x, of_x) in itertools.product(along_y, along_x):
        lateral, shares = np.hypot.outer(y, x), np.outer(of_y, of_x)
        passed = (lateral < top) & (shares > 0)
        terms.append((passed, lateral[passed], shares[passed]))
    highest = max(lateral.max(initial=0) for _, lateral, _ in terms)
    needed = radial[: max(np.searchsorted(radial, highest) + 32, 4)]
    profiles = spot.light @ bessel(spot.r, needed)
    planes = np.zeros((len(profiles), *map(len, frequencies)))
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


@dataclass(frozen=True, kw_only=True)
class _OnGrid(Optics):
    """Optics whose PSF comes from an FFT of the pupil, on a periodic field of `lengths`.

    Its methods return arrays of shape (z, y * x), and ignore the radii `r`.
    """

    zernikes: Sequence[float]  # rms paths of the two astigmatisms and the two comas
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
        y, x = y / self.na, x / self.na
        square = y * y + x * x
        coma = 3 * math.sqrt(8) * (square - np.average(square, weights=np.abs(pupil) * square))
        astigmatisms = math.sqrt(6) * (y * y - x * x), math.sqrt(24) * x * y
        path = np.dot(self.zernikes, [*astigmatisms, coma * y, coma * x])
        waves = np.zeros((len(z), *self.shape), np.complex64)
        phase = np.float32(2 * np.pi / wavelength * (path - np.outer(z, in_immersion)))
        waves[:, inside] = pupil.astype(np.complex64) * (np.cos(phase) + 1j * np.sin(phase))
        light = np.abs(fft.fft2(waves, overwrite_x=True, workers=workers())) ** 2
        light /= np.vdot(pupil, pupil).real * math.prod(self.lengths)
        return light.reshape(len(z), -1)

    def through_disc(
        self, wavelength: float, z: np.ndarray, r: np.ndarray, radius: float
    ) -> np.ndarray:
        light = self.intensity(wavelength, z, r).reshape(len(z), *self.shape)
        disc = jinc(2 * np.pi * radius * np.hypot(*self._frequencies))
        return fft.ifft2(fft.fft2(light) * disc).real.reshape(len(z), -1)


def _add_asymmetry(
    volume: np.ndarray, optics: Optics, zernikes: Sequence[float], pixel: tuple[float, ...]
) -> None:
    """Adds astigmatism and coma to the odd-sided kernel of `optics`. A plane's is one deep.

    With x and y in pupil radii, and the rms amplitudes (a, b, c, d) of `zernikes`, the path gains

        sqrt(6) (a (y^2 - x^2) + 2 b x y) + sqrt(8) (3 (x^2 + y^2) - t) (c y + d x)

    The tilt t keeps the spot's peak in place. It is Zernike's 2 unless the aperture dims.
    Integrals over rings need a symmetric pupil. So, by a shortcut of our own, the PSF is also
    computed by FFT with and without that path, and the difference is added. Far from the focus,
    defocus swamps that difference.
    """
    line_foci = 2 * math.sqrt(6) * math.hypot(*zernikes[:2]) * optics.immersion / optics.na**2
    flare = 7 * math.sqrt(8) * math.hypot(*zernikes[2:]) / optics.na  # of the outermost ray
    step, middle = pixel[0] if len(pixel) > 2 else 0.0, np.array(volume.shape) // 2
    depth = _PERIODS * optics.period + optics.focal_spread / 2 + line_foci + _FLARES * flare
    planes = min(int(depth / step), middle[0]) if step else 0
    radius = np.array([_cone_radius(optics, planes * step + line_foci) + flare])
    halves = np.minimum(np.ceil(radius / pixel[-2:]).astype(int), middle[1:])
    lengths = tuple(2 * halves * pixel[-2:])
    shape = tuple(fft.next_fast_len(math.ceil(2 * optics.cutoffs[1] * n) + 1) for n in lengths)
    if math.prod(shape) > _MOST_SAMPLES:  # the pixels dwarf the spot
        return
    skewed, symmetric = (
        _OnGrid(**asdict(optics), zernikes=amounts, lengths=lengths, shape=shape)
        for amounts in (zernikes, (0.0,) * 4)
    )

    def to_pixels(n: int, half: int, side: float) -> np.ndarray:
        waves = _waves(np.arange(n) * 2 * half * side / n, half, side, optics.cutoffs[1])
        return _resampling(waves)[np.arange(-half, half + 1)].astype(np.float32)

    rows, columns = map(to_pixels, shape, halves, pixel[-2:])
    z, focus = step * np.arange(-planes, planes + 1), optics.best_focus(0.0)
    shares = fade(np.abs(z) / depth) * volume[middle[0]].sum()
    shares /= symmetric.psf(np.array([focus]), radius, focus).sum()
    reach = np.r_[planes, halves]
    core = volume[tuple(map(slice, middle - reach, middle + reach + 1))]
    for slab in row_blocks(len(z), math.prod(shape), _MOST_SAMPLES):
        change = skewed.psf(focus + z[slab], radius, focus)
        change -= symmetric.psf(focus + z[slab], radius, focus)
        core[slab] += shares[slab, None, None] * (rows @ change.reshape(-1, *shape) @ columns.T)
