"""Estimates the PSF's width along z, and whether a stack is widefield.

Our own. Small details are as long along z as the PSF makes them, so their axial power spectrum is
fitted by 2^-(f/h)^2, with f in cycles per plane, and the axial FWHM is a constant over h.

A widefield OTF has a missing cone, so the lowest lateral frequencies hardly change with focus. A
confocal stack of objects nearly as thick as itself can pass that test too.
"""

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.gaps import fill_gaps

# Bands of lateral frequency, in cycles per lateral FWHM. Higher ones hold less haze, and more
# noise.
_DETAIL, _COARSE = (0.25, 0.6), ((0, 0.03), (0.03, 0.06))
_NARROWEST = 1.5  # pixels; under a narrower blur, the bands would lie beyond Nyquist
_FEWEST_PLANES = 6
_SHORTEST_LAG = 3  # planes, over which coarse patterns are compared
_STEADY = 0.19  # 1 - correlation of coarse patterns: less in widefield stacks, more in confocal

# The axial FWHM times h. Theory gives 0.31 for a point under a Gaussian PSF.
_GAUSSIAN_DEPTH, _WIDEFIELD_DEPTH = 0.29, 0.4
_USUAL_ASPECT = 0.8  # axial FWHM in planes over lateral FWHM in pixels, if noise hides h


class AxialSpectrum:
    """Holds the lateral DCTs of stacks with z on `axis`. `width` is the lateral FWHM in pixels."""

    def __init__(self, sample: list[np.ndarray], axis: int, width: float) -> None:
        self._width = width
        self._planes = sample[0].shape[axis]
        self._waves = np.concatenate([_lateral_waves(window, axis) for window in sample])
        self._across = np.hypot.outer(*(np.arange(n) / (2 * n) for n in self._waves.shape[-2:]))
        finest = self._waves[..., self._across >= np.quantile(self._across, 0.8)]
        self._noise = float(np.mean(np.diff(finest, axis=1) ** 2) / 2) if self._planes > 1 else 0.0
        self._half_power = self._find_half_power()

    @property
    def gaussian_width(self) -> float:
        """The axial FWHM in planes, or 0 where the stack is too thin or too noisy to tell."""
        return _GAUSSIAN_DEPTH / self._half_power if self._half_power else 0.0

    @property
    def widefield_width(self) -> float:
        if not self._half_power:
            return _USUAL_ASPECT * self._width
        # Coarse pixels show only the cone's slope, which holds for the finer spot too.
        return _WIDEFIELD_DEPTH / self._half_power * min(self._width / _NARROWEST, 1)

    @property
    def is_widefield(self) -> bool:
        """Whether coarse patterns stay over a distance that changes small details entirely."""
        # Noise can make the details seem short, and over a short lag thick objects stay too.
        length = round(0.5 / self._half_power) if self._half_power else 2
        lag = max(length, min(self._planes // 4, _SHORTEST_LAG), 1)
        if self._planes < max(2 * lag, _FEWEST_PLANES):
            return False
        changes = []
        for band in filter(np.any, map(self._band, _COARSE)):
            waves = self._waves[..., band]
            change = np.mean((waves[:, lag:] - waves[:, :-lag]) ** 2) / 2 - self._noise
            changes.append(change / max(np.mean(waves**2) - self._noise, 1e-30))
        return bool(changes and np.mean(changes) < _STEADY)

    def _band(self, limits: tuple[float, float]) -> np.ndarray:
        scaled = self._across * max(self._width, _NARROWEST)
        return (scaled > limits[0]) & (scaled <= limits[1])

    def _find_half_power(self) -> float | None:
        """Returns h in cycles per plane, or None if the stack is too thin or too noisy."""
        band = self._band(_DETAIL)
        if self._planes < _FEWEST_PLANES or not band.any():
            return None
        taper = np.hanning(self._planes + 2)[1:-1, np.newaxis]
        power = np.abs(fft.rfft(self._waves[..., band] * taper, axis=1)) ** 2 / (taper**2).sum()
        detail = np.average(power.mean(0), axis=1, weights=self._across[band] ** 2) - self._noise
        if detail[:2].mean() <= 8 * self._noise / np.sqrt(band.sum() * len(power)):
            return None
        candidates = np.geomspace(1 / self._planes, 1, 80)
        bells = 0.5 ** (np.outer(1 / candidates, fft.rfftfreq(self._planes)) ** 2)
        return float(candidates[np.argmax(bells @ detail / np.linalg.norm(bells, axis=1))])


def _lateral_waves(window: np.ndarray, axis: int) -> np.ndarray:
    """Returns each plane's DCT as (stack, z, y, x). Any further axes count as more stacks."""
    values = np.moveaxis(fill_gaps(window.astype(float), np.isfinite(window)), axis, -3)
    return fft.dctn(values, axes=(-2, -1), norm="ortho").reshape(-1, *values.shape[-3:])
