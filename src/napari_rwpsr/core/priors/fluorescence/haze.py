"""Out-of-focus light in one widefield plane, as a second layer of the scene.

    b = K x + H u,        x >= 0 and u >= 0

Our own model. b is the image, K the PSF and H a Gaussian five times as wide. Both layers are fitted
by Richardson-Lucy iterations (see `engine`), which begin with nearly all the light in u. So
whatever either could explain stays in the haze, and that includes any wide, even object.
"""

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA
from napari_rwpsr.core.support.threads import workers

_WIDTH = 5.0  # of H, in widths of K
HAZE_REACH = 10  # in widths of K: what a tile's halo needs for the haze
# The share of the light that starts in x, and the iterations. Set on one real pair and three
# simulated thick samples, where shares up to 0.1 did about alike.
_FIRST_SHARE, _STEPS = 0.005, 70


def find_haze(photons: np.ndarray, dark_variance: float, imaging: Imaging) -> np.ndarray:
    """Returns H u in photons, on the input grid and with mirrored borders."""
    omega = [np.pi * np.arange(n) / n for n in photons.shape]
    fine = [w / f for w, f in zip(omega, imaging.factors, strict=True)]
    sigmas = _WIDTH * np.array(imaging.blur_width) / FWHM_PER_SIGMA
    gains = np.array(
        [
            convolution.response(imaging.symmetrised().kernel, fine, symmetric=True),
            np.outer(*(np.exp(-((w * s) ** 2) / 2) for w, s in zip(omega, sigmas, strict=True))),
        ],
        np.float32,
    )

    def blurred(layers: np.ndarray) -> np.ndarray:
        spectrum = fft.dctn(layers, axes=(-2, -1), workers=workers()) * gains
        return fft.idctn(spectrum, axes=(-2, -1), overwrite_x=True, workers=workers())

    dark = np.float32(dark_variance)
    counts = np.maximum(photons + dark, 0)
    start = np.maximum(ndimage.gaussian_filter(photons, sigmas), 0.1)
    last = layers = np.stack([_FIRST_SHARE * start, (1 - _FIRST_SHARE) * start])
    for step in range(_STEPS):
        ahead = layers * np.clip(layers / last, 0.5, 2) ** np.float32(step / (step + 3))
        ratio = counts / (np.maximum(blurred(ahead).sum(0), 0) + dark)
        last, layers = layers, np.maximum(ahead * blurred(ratio), 1e-4)
    return np.maximum(blurred(layers)[1], 0)
