"""What an image's power spectrum says of the PSF's width, across the planes and along z.

Each lateral width gets a marginal likelihood, from the radial spectrum of the planes:

    P(f) = S(f) G_w(f) + N(f)        log S(f) = level + slope * log f + slow bends

P is the power in the ring at frequency f, S the scene's and N the noise's, which is nearly flat.
G_w is the squared MTF of the pixel and of a PSF with FWHM w, summed over aliases.

The model is our own. log S and log N are Gaussian processes, integrated out by Laplace's
approximation (Rasmussen and Williams, Gaussian Processes for Machine Learning, MIT Press, 2006). So
a PSF is credited only with a fall that no ordinary scene has, and where noise hides that fall, many
widths stay likely.

Small details are as long along z as the PSF makes them, so their axial power spectrum is fitted by
2^-(f/h)^2, with f in cycles per plane, and the axial FWHM is a constant over h. A widefield OTF has
a missing cone, so the lowest lateral frequencies hardly change with focus. A confocal stack of
objects nearly as thick as itself can pass that test too.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from napari_rwpsr.core.model.problem import fill_gaps
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA
from napari_rwpsr.core.psf.microscope import CUTOFF_TIMES_FWHM
from napari_rwpsr.core.whiteness.spectrum import Cells

WIDTHS = np.geomspace(0.4, 30, 60)  # full widths at half maximum, in pixels
Transfer = Callable[[np.ndarray], np.ndarray]  # an MTF, of frequency times FWHM

# Looser priors suit more scenes, and let the scene explain more of the blur.
_LOWEST = 0.008  # cycles per pixel; below it the spectrum shows the lighting
_RINGS = 44
_SLOPE, _SLOPE_SPREAD = -2.0, 1.2  # the prior mean and standard deviation of the slope
_SCATTER = 6.0  # the variance of a ring's log P times its count. Gaussian pixels would give 2.
_STEPS = 12  # Gauss-Newton iterations

# Bands of lateral frequency, in cycles per FWHM. Higher ones hold less haze, and more noise.
_DETAIL, _COARSE = (0.25, 0.6), ((0, 0.03), (0.03, 0.06))
_NARROWEST = 1.5  # pixels; under a narrower PSF, the bands would lie beyond Nyquist
_FEWEST_PLANES = 6
_SHORTEST_LAG = 3  # planes, over which coarse patterns are compared
_STEADY = 0.19  # 1 - correlation of coarse patterns: less in widefield stacks, more in confocal

# The axial FWHM times h. Theory gives 0.31 for a point under a Gaussian PSF.
_GAUSSIAN_DEPTH, _WIDEFIELD_DEPTH = 0.29, 0.4
_USUAL_ASPECT = 0.8  # axial FWHM in planes over lateral FWHM in pixels, if noise hides h


class _Hyperparameters(NamedTuple):
    """Holds one kind of image's log prior, and the standard deviations of log S and log N."""

    log_prior: float
    bend: float = 0.7  # of slow departures of log S from a line (a Matern 3/2 kernel)
    ripple: float = 0.1  # of quick ones (an exponential kernel)
    noise_tilt: float = 0.3  # of a term in f^2 in log N
    noise_drop: float = 0.0  # of a further change in log N near Nyquist
    noise_from: float = 1.0  # cycles per pixel: the fit starts by taking all beyond for noise


_HYPERPARAMETERS = (
    _Hyperparameters(0),
    _Hyperparameters(-2, bend=1.5, ripple=0.4),  # a scene that repeats, or of one size
    _Hyperparameters(-2, noise_tilt=1.5, noise_drop=0.7),  # noise that was resampled
)
# An enlargement leaves no noise near Nyquist. A photograph's fine texture could pass for that.
_ENLARGED = _Hyperparameters(-6, noise_tilt=4.0, noise_drop=2.0, noise_from=0.3)


def airy(scaled: np.ndarray) -> np.ndarray:
    """Returns the MTF of a circular pupil in incoherent light, at frequency times FWHM."""
    s = np.minimum(scaled / CUTOFF_TIMES_FWHM, 1)
    return 2 / np.pi * (np.arccos(s) - s * np.sqrt(1 - s * s))


def gaussian(scaled: np.ndarray) -> np.ndarray:
    return np.exp(-2 * (np.pi * scaled / FWHM_PER_SIGMA) ** 2)


class WidthLikelihood(NamedTuple):
    """Holds arrays with one entry for each of WIDTHS."""

    log_likelihood: np.ndarray
    noise_share: np.ndarray  # of the power in the finest rings

    def weights(self, log_prior: np.ndarray | float = 0.0) -> np.ndarray:
        return special.softmax(self.log_likelihood + log_prior)

    def quantile(self, share: float, log_prior: np.ndarray | float = 0.0) -> float:
        """Returns the FWHM in pixels below which this share of the posterior lies."""
        weights = self.weights(log_prior)
        return float(np.exp(np.interp(share, weights.cumsum() - weights / 2, np.log(WIDTHS))))


class RingSpectrum:
    """Holds the radially averaged power of a spectrum with one or two axes.

    `filtered` is the share of each cell's power that a known filter passed after the sampling.
    """

    def __init__(self, cells: Cells, filtered: np.ndarray | float = 1.0) -> None:
        axes = np.meshgrid(*(omega / (2 * np.pi) for omega in cells.omega), indexing="ij")
        radius = np.linalg.norm(axes, axis=0)
        used = (cells.count > 0) & (radius > _LOWEST)
        self._cells, radius, count = [axis[used] for axis in axes], radius[used], cells.count[used]
        self._filtered = np.broadcast_to(filtered, used.shape)[used]
        ring = (_RINGS * np.sqrt(radius / 0.71)).astype(int)
        _, self._ring = np.unique(ring, return_inverse=True)
        self.count = np.bincount(self._ring, count)
        self._mean = np.eye(len(self.count))[self._ring] * count[:, np.newaxis] / self.count
        self.frequency = radius @ self._mean
        power = (cells.second[used] / count) @ self._mean
        power = np.maximum(power / max(power.max(), 1e-300), 1e-16)
        self._finest = self.count[::-1].cumsum()[::-1] - self.count < 0.15 * self.count.sum()
        self.power = power / np.average(power, weights=self.count * self._finest)

    @property
    def contrast(self) -> float:
        """The image's standard deviation over that of its finest detail: at most its SNR."""
        return float(np.sqrt(np.average(self.power, weights=self.count)))

    @property
    def is_flat(self) -> bool:
        """Whether white noise alone explains the spectrum, by a likelihood-ratio test."""
        gain = 2 * np.log(self.contrast) * self.count.sum() - self.count @ np.log(self.power)
        return bool(gain < 2 * len(self.count) + 10)

    def likelihood(self, transfer: Transfer, is_fluorescence: bool = False) -> WidthLikelihood:
        """Returns the likelihood of each width of this MTF, summed over the hyperparameters."""
        log_gain = np.log(self._gain(transfer) + 1e-14)
        kinds = _HYPERPARAMETERS + (_ENLARGED,) * is_fluorescence
        each, noise_share = np.stack([self._fit(log_gain, hyper) for hyper in kinds], 1)
        total = np.logaddexp.reduce(each)
        return WidthLikelihood(total, (np.exp(each - total) * noise_share).sum(0))

    def _gain(self, transfer: Transfer) -> np.ndarray:
        """Returns G as (width, ring): the share of the scene's power that PSF and pixel pass."""
        gain = np.zeros((len(WIDTHS), len(self._ring)))
        for alias in itertools.product(*((axis, 1 - axis) for axis in self._cells)):
            radius = np.linalg.norm(alias, axis=0)
            passed = transfer(np.outer(WIDTHS, radius)) * np.sinc(alias).prod(0)
            gain += passed**2 * (radius / self.frequency[self._ring]) ** _SLOPE
        return (gain * self._filtered) @ self._mean

    def _covariances(self, hyper: _Hyperparameters) -> tuple[np.ndarray, np.ndarray]:
        """Returns the prior covariances of log S and log N. Large constants free their levels."""
        u, tilt = np.log(self.frequency / 0.15), (2 * self.frequency) ** 2
        apart, alone = np.abs(np.subtract.outer(u, u)), np.eye(len(u))
        scene = 400 + _SLOPE_SPREAD**2 * np.outer(u, u) + 0.05**2 * alone
        scene += hyper.bend**2 * (1 + 1.15 * apart) * np.exp(-1.15 * apart)
        scene += hyper.ripple**2 * np.exp(-apart / 0.3)
        noise = 100 + hyper.noise_tilt**2 * np.outer(tilt, tilt) + 0.02**2 * alone
        # Interpolation leaves the noise flat at first, and takes more of it near Nyquist.
        late = np.clip(self.frequency / 0.2 - 1.5, 0, 1.5)
        nearby = np.exp(-((np.subtract.outer(self.frequency, self.frequency) / 0.15) ** 2))
        return scene, noise + hyper.noise_drop**2 * np.outer(late, late) * nearby

    def _fit(self, log_gain: np.ndarray, hyper: _Hyperparameters) -> WidthLikelihood:
        """Returns Laplace's approximation for all widths at once, by damped Gauss-Newton steps."""
        of_scene, of_noise = self._covariances(hyper)
        seen, line = np.log(self.power), _SLOPE * np.log(self.frequency / 0.15)
        level = seen[self.frequency <= max(hyper.noise_from, self.frequency[0])].min()
        lit = seen >= min(level + 0.7, seen.max())
        excess = np.log(np.maximum(self.power - np.exp(level), 1e-9)) - line - log_gain
        scene = np.median(excess[:, lit], axis=1, keepdims=True) + np.zeros_like(log_gain)
        noise = np.minimum(seen, level) - 0.1 + np.zeros_like(log_gain)
        for _ in range(_STEPS):
            expected = np.logaddexp(scene + line + log_gain, noise)
            b = np.exp(noise - expected)  # the noise's share of the power; a is the scene's
            a = 1 - b
            covariance = np.diag(_SCATTER / self.count)
            for prior, share in ((of_scene, a), (of_noise, b)):
                covariance = covariance + share[..., np.newaxis] * prior * share[:, np.newaxis]
            misfit = seen - expected + a * scene + b * noise
            pull = np.linalg.solve(covariance, misfit[..., np.newaxis])[..., 0]
            scene += 0.8 * np.clip((a * pull) @ of_scene - scene, -2, 2)
            noise += 0.8 * np.clip((b * pull) @ of_noise - noise, -1, 1)
        cost = (misfit * pull).sum(1) + np.linalg.slogdet(covariance)[1]
        return WidthLikelihood(hyper.log_prior - cost / 2, b[:, self._finest].mean(1))


class AxialSpectrum:
    """Holds the lateral DCTs of stacks with z on `axis`. `width` is the lateral FWHM in pixels."""

    def __init__(self, sample: list[np.ndarray], axis: int, width: float) -> None:
        self._width, self._planes = width, sample[0].shape[axis]
        filled = (fill_gaps(window.astype(float), np.isfinite(window)) for window in sample)
        stacks = np.stack([np.moveaxis(window, axis, -3) for window in filled])
        stacks = stacks.reshape(-1, *stacks.shape[-3:])  # any further axes count as more stacks
        self._waves = fft.dctn(stacks, axes=(-2, -1), norm="ortho", overwrite_x=True)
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
