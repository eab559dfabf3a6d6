"""The marginal likelihood of each lateral PSF width, given a plane's radial power spectrum.

    P(f) = S(f) G_w(f) + N(f)        log S(f) = level + slope * log f + slow bends

P is the power in the ring at frequency f, S the scene's and N the noise's, which is nearly flat.
G_w is the squared MTF of the pixel and of a PSF with FWHM w, summed over aliases.

The model is our own. log S and log N are Gaussian processes, integrated out by Laplace's
approximation (Rasmussen and Williams, Gaussian Processes for Machine Learning, MIT Press, 2006). So
a PSF is credited only with a fall that no ordinary scene has, and where noise hides that fall, many
widths stay likely.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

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


class _Hyperparameters(NamedTuple):
    """Holds one kind of image's log prior, and the standard deviations of log S and log N."""

    log_prior: float
    bend: float  # of slow departures of log S from a line (a Matern 3/2 kernel)
    ripple: float  # of quick ones (an exponential kernel)
    noise_tilt: float = 0.3  # of a term in f^2 in log N
    noise_drop: float = 0.0  # of a further change in log N near Nyquist
    noise_from: float = 1.0  # cycles per pixel: the fit starts by taking all beyond for noise


_HYPERPARAMETERS = (
    _Hyperparameters(0, bend=0.7, ripple=0.1),
    _Hyperparameters(-2, bend=1.5, ripple=0.4),  # a scene that repeats, or of one size
    _Hyperparameters(
        -2, bend=0.7, ripple=0.1, noise_tilt=1.5, noise_drop=0.7
    ),  # noise that was resampled
)
# An enlargement leaves no noise near Nyquist. A photograph's fine texture could pass for that.
_ENLARGED = _Hyperparameters(
    -6, bend=0.7, ripple=0.1, noise_tilt=4.0, noise_drop=2.0, noise_from=0.3
)


def airy(scaled: np.ndarray) -> np.ndarray:
    """Returns the MTF of a circular pupil in incoherent light, at frequency times FWHM."""
    s = np.minimum(scaled / CUTOFF_TIMES_FWHM, 1)
    return 2 / np.pi * (np.arccos(s) - s * np.sqrt(1 - s * s))


def gaussian(scaled: np.ndarray) -> np.ndarray:
    return np.exp(-2 * (np.pi * scaled / FWHM_PER_SIGMA) ** 2)


def _scaled(covariance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return shares[:, :, np.newaxis] * covariance * shares[:, np.newaxis]


@dataclass(frozen=True)
class WidthLikelihood:
    """Holds arrays with one entry for each of WIDTHS."""

    log_likelihood: np.ndarray
    noise_share: np.ndarray  # of the power in the finest rings

    def weights(self, log_prior: np.ndarray | float = 0.0) -> np.ndarray:
        log_weights = self.log_likelihood + log_prior
        weights = np.exp(log_weights - log_weights.max())
        return weights / weights.sum()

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
        fits = [
            self._fit(log_gain, hyper)
            for hyper in _HYPERPARAMETERS + (_ENLARGED,) * is_fluorescence
        ]
        each = np.array([fit.log_likelihood for fit in fits])
        total = np.logaddexp.reduce(each)
        return WidthLikelihood(
            total, (np.exp(each - total) * [fit.noise_share for fit in fits]).sum(0)
        )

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
            covariance = _scaled(of_scene, a) + _scaled(of_noise, b)
            covariance += np.diag(_SCATTER / self.count)
            misfit = seen - expected + a * scene + b * noise
            pull = np.linalg.solve(covariance, misfit[..., np.newaxis])[..., 0]
            scene += 0.8 * np.clip((a * pull) @ of_scene - scene, -2, 2)
            noise += 0.8 * np.clip((b * pull) @ of_noise - noise, -1, 1)
        cost = (misfit * pull).sum(1) + np.linalg.slogdet(covariance)[1]
        return WidthLikelihood(hyper.log_prior - cost / 2, b[:, self._finest].mean(1))


# Our own heuristics for the kind of scene, which decides how far a fitted PSF width is trusted.

_FINEST = np.array([1.0, -4, 6, -4, 1])  # the fourth difference, which passes little but noise
# Laxer limits take more photographs for fluorescence, whose PSF is estimated less cautiously.
_DARK = 0.4  # the median's greatest place in the range
_NOISIER = 1.4  # how many times the dark parts' variance the bright parts must have
_BRIGHT_SKEW = 0.3  # of the detail: noise, and texture as dark as it is bright, give about 0

# Fixed on simulated planes, by the score of the fluorescence prior.
_BY_SOLIDITY = (0.55, 0.75), (0.98, 0.78)  # from solidity to the factor on the width
_HAZE, _IN_HAZE = (0.15, 0.3), 1.1  # the range of haze over which that factor moves to 1.1
_PLANES_SEEN = 4


def looks_like_fluorescence(planes: list[np.ndarray]) -> bool:
    """Returns whether the planes are mostly dark, with noise that grows with brightness."""
    levels, details = [], []
    for plane in planes:
        detail = plane.astype(float)
        for axis in range(plane.ndim):
            detail = ndimage.convolve1d(detail, _FINEST, axis)
        level = ndimage.gaussian_filter(plane.astype(float), 1.0, radius=2)
        known = np.isfinite(detail) & (detail != 0)  # clipped areas have no noise
        levels.append(level[known])
        details.append(np.abs(detail[known]))
    level, detail = np.concatenate(levels), np.concatenate(details)
    if level.size < 256:
        return False
    low, dark, middle, bright, high = np.percentile(level, [1, 30, 50, 97, 99.5])
    noisier = (np.median(detail[level >= bright]) / np.median(detail[level <= dark])) ** 2
    return bool(middle - low < _DARK * (high - low) and noisier > _NOISIER)


def has_bright_detail(planes: list[np.ndarray]) -> bool:
    """Returns whether small objects are brighter than their ground, as in no absorbing specimen."""
    detail = np.concatenate(
        [
            (ndimage.gaussian_filter(plane, 1) - ndimage.gaussian_filter(plane, 3)).ravel()
            for plane in map(np.float64, planes)
        ]
    )
    detail = detail[np.isfinite(detail)]
    detail /= np.abs(detail).max(initial=0) or 1.0
    return bool(
        np.sum(detail**3) > _BRIGHT_SKEW * np.sum(detail**2) ** 1.5 / math.sqrt(len(detail) or 1)
    )


def width_trusted(planes: list[np.ndarray], width: float) -> float:
    """Returns the factor by which to correct a fitted FWHM, given in pixels, for fluorescence.

    Solid bodies have a soft texture, which the fit counts as blur, and too wide a PSF cannot
    explain their edges against black. Haze is the reverse: blur that the fit counts as scene.
    """
    spread = planes[:: math.ceil(len(planes) / _PLANES_SEEN)]
    solid, haze = np.median([_solidity_and_haze(plane, width) for plane in spread], axis=0)
    on_black = np.interp(solid, *_BY_SOLIDITY)
    return float(np.interp(haze, _HAZE, (on_black, _IN_HAZE)))


def _solidity_and_haze(plane: np.ndarray, width: float) -> tuple[float, float]:
    """Returns the solidity and the haze, both from 0 to 1.

    Solidity is the share of light in objects over four widths across. Haze is the local minimum
    over the value, at the steepest edges.
    """
    valid = np.isfinite(plane)
    if not valid.any():
        return 0.0, 0.0
    light = ndimage.gaussian_filter(fill_gaps(plane.astype(float), valid), width / 2)
    black, white = np.percentile(light, [1, 99])
    if white <= black:
        return 0.0, 0.0
    light = np.maximum((light - black) / (white - black), 1e-6)
    side = int(4 * width) | 1
    foot = ndimage.minimum_filter(light, side)
    bodies, bright = ndimage.maximum_filter(foot, side), light > 0.3
    slope = ndimage.gaussian_gradient_magnitude(light, 0.5)
    edges = slope >= np.percentile(slope, 95)
    return bodies[bright].sum() / light[bright].sum(), float(np.median((foot / light)[edges]))
