"""Adds astigmatism to a rotationally symmetric PSF. Lengths are in µm.

The pupil gains the Zernike path sqrt(6) (a (y^2 - x^2) + 2 b x y), where x and y are in pupil radii
and a and b are rms amplitudes. The rest of the model integrates over rings, which needs a symmetric
pupil. So, by a shortcut of our own, the PSF's core is also computed by FFT with and without
astigmatism, and the difference is added. Far from the focus, defocus swamps that difference.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from napari_rwpsr.core.psf.optics.modes import Mode
from napari_rwpsr.core.psf.optics.objective import Objective
from napari_rwpsr.core.psf.optics.rings import fade, jinc
from napari_rwpsr.core.psf.optics.spot import best_focus, cone_radius
from napari_rwpsr.core.support.threads import workers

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
