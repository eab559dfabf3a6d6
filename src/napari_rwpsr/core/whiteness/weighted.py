"""The whiteness of a residual where mu acts, for a method with no closed form.

Our own variant of the W in `rules`, which is one plus the relative variance of the residual's power
over all frequencies. Here the power p is first averaged in bands, which leaves little to chance:

    W = 1 + sum of a n (p / mean p - 1)^2 / sum of a n

n counts a band's frequencies. The residual is standardised, and weighted by the local detail, since
empty background is white at almost any mu. Power that even the closest fit leaves is the model's
error and not mu's, so such a band gets a small a. In a stack, each band of axial frequency has its
own mean, because a camera's fixed pattern adds to the lowest alone.
"""

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.threads import workers

# The bands' edges in cycles per FWHM of the PSF, whose cut-off lies at about 1.
_LATERAL, _AXIAL = np.array([0.07, 0.14, 0.22, 0.32, 0.44, 0.58, 0.75, 1.0]), np.array([0.15, 0.4])
# The lateral bands that never count, without haze and with it. Shading fills the first. In the
# others, haze that is slightly wrong left real stacks up to 100 times the noise's power at any mu.
_LEFT_OUT = {False: 1, True: 4}
_DETAIL, _NOISE = slice(1, 5), slice(6, None)  # the lateral bands that mostly hold each
_LARGEST = 2.5  # FWHM: the sigma of what is taken out, so that the weights do not spread it
_NARROWEST = 1.5  # the least FWHM in pixels, so that an undersampled image has several bands
_DISTRUST = 4  # a falls as this power of what the closest fit leaves


class WeightedResidual:
    """The weights and bands for one image in photons, of which only `judged` pixels count."""

    def __init__(
        self,
        photons: np.ndarray,
        judged: np.ndarray,
        dark_variance: float,
        imaging: Imaging,
        noise_covariance: np.ndarray | None,
    ) -> None:
        """`noise_covariance` is that of Problem. If given, the noise's colour is allowed for."""
        widths = np.maximum(imaging.blur_width, _NARROWEST)
        light = np.maximum(ndimage.gaussian_filter(photons, widths / 2.35, truncate=3), 0)
        detail = (light - ndimage.gaussian_filter(light, widths, truncate=3)) ** 2
        detail /= light + np.float32(dark_variance)
        self._weights = ndimage.gaussian_filter(detail, 2 * widths, truncate=3) ** 0.25 * judged
        self._sigma = _LARGEST * widths[-2:]

        cycles = fft.fftfreq(photons.shape[-2]), fft.rfftfreq(photons.shape[-1])
        radius = np.hypot.outer(cycles[0] * widths[-2], cycles[1] * widths[-1])
        expected = np.expm1(-2 * (np.pi * _LARGEST * radius) ** 2) ** 2  # of noise alone
        if noise_covariance is not None:
            lags = np.pad(noise_covariance, [(n - 1, 0) for n in noise_covariance.shape], "reflect")
            omega = [2 * np.pi * k for k in cycles]
            expected *= np.maximum(convolution.response(lags, omega, symmetric=True), 0)
        along_z = np.abs(fft.fftfreq(len(photons))) * widths[0] if photons.ndim > 2 else [0]
        rows = np.digitize(along_z, _AXIAL) * (len(_LATERAL) + 1)
        lateral = np.digitize(radius, _LATERAL)
        lateral[0] = lateral[:, 0] = 0  # where the offsets of a camera's rows and columns lie
        self._bands = np.add.outer(rows, lateral).ravel()
        self._counts = self._sums(np.tile(expected.ravel(), len(rows)))
        self._shares = self._counts.copy()
        self._shares[:, : _LEFT_OUT[imaging.is_widefield_volume]] = 0
        # Beyond the cut-off there is only noise. It sets the level, but must not dilute the rest.
        self._shares[:, -1] = np.minimum(self._shares[:, -1], self._shares[:, :-1].sum(1))
        self._shares += 1e-9

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Returns the sum in each band, as (axial, lateral)."""
        shape = len(_AXIAL) + 1, len(_LATERAL) + 1
        return np.bincount(self._bands, values, shape[0] * shape[1]).reshape(shape)

    def power(self, standardised: np.ndarray) -> np.ndarray:
        """Returns the weighted residual's mean power in each band. Those of like images add."""
        detail = standardised - ndimage.gaussian_filter(standardised, self._sigma, axes=(-2, -1))
        spectrum = fft.rfftn(detail * self._weights, workers=workers())
        sums = self._sums(np.abs(spectrum).ravel() ** 2)
        return sums / np.maximum(self._counts, 1e-3) + 1e-30

    def whiteness(self, power: np.ndarray) -> np.ndarray:
        """Returns W for the `power` at each mu, which runs along the first axis."""

        def mean(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return (values * shares).sum(2, keepdims=True) / shares.sum(1, keepdims=True)

        left = (power / np.exp(mean(np.log(power), self._shares))).min(0)
        shares = self._shares / np.maximum(left, 1) ** _DISTRUST
        return 1 + ((power / mean(power, shares) - 1) ** 2 * shares).sum((1, 2)) / shares.sum()

    def model_error(self, power: np.ndarray) -> float:
        """Returns the power that no mu removes, over the noise's and at least 1, where mu acts."""
        least, counts = power.min(0), self._counts + 1e-9
        detail, noise = (np.average(least[:, at], 1, counts[:, at]) for at in (_DETAIL, _NOISE))
        ratios = (detail / noise)[counts[:, _NOISE].sum(1) > 1]
        return max(float(ratios.mean()), 1.0) if len(ratios) else 1.0
