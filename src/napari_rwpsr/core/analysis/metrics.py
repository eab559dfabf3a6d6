"""Scores against a known truth, and the cubic enlargement that results are compared with.

    PSNR = 20 log10(peak / rms(x - y))        ISNR = 20 log10(rms(x - c) / rms(x - y))

x is the truth, y the estimate and c a baseline. Both follow Pragliola et al., SSVM 2021, whose
table uses 20 in ISNR although its text says 10. SSIM is that of Wang, Bovik, Sheikh and Simoncelli,
IEEE Trans. Image Process. 13, 2004, as scikit-image computes it.
"""

import math

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.problem import fill_gaps
from napari_rwpsr.core.support.pixels import enlarge_blocks, find_missing, working_dtype

SSIM_WINDOW = 11  # pixels across Wang et al.'s Gaussian window


def comparable(*images: np.ndarray) -> list[np.ndarray]:
    """Returns the images in float64, with NaN in all of them wherever one has no data."""
    arrays = [np.ma.filled(np.ma.asanyarray(image).astype(float), np.nan) for image in images]
    if len({array.shape for array in arrays}) > 1:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ValueError(f"The images have shapes {shapes}. Compare images on the same grid.")
    valid = np.logical_and.reduce([np.isfinite(array) for array in arrays])
    if not valid.any():
        raise ValueError("The images have no valid pixel in common. Check their missing data.")
    return [np.where(valid, array, np.nan) for array in arrays]


def _decibels(signal: float, error: float) -> float:
    if error == 0:
        return math.inf
    return 20 * math.log10(signal / error) if signal > 0 else -math.inf


def _rms(difference: np.ndarray) -> float:
    return math.sqrt(np.nanmean(difference**2))


def psnr(truth: np.ndarray, estimate: np.ndarray, peak: float | None = None) -> float:
    """Peak signal-to-noise ratio in dB. As in the paper, `peak` defaults to the largest value."""
    truth, estimate = comparable(truth, estimate)
    if peak is None:
        peak = max(np.nanmax(np.abs(truth)), np.nanmax(np.abs(estimate)))
    return _decibels(peak, _rms(truth - estimate))


def isnr(truth: np.ndarray, estimate: np.ndarray, baseline: np.ndarray) -> float:
    """How many dB closer to the truth `estimate` is than `baseline`."""
    truth, estimate, baseline = comparable(truth, estimate, baseline)
    return _decibels(_rms(truth - baseline), _rms(truth - estimate))


def ssim(truth: np.ndarray, estimate: np.ndarray, data_range: float | None = None) -> float:
    """Structural similarity in its original Gaussian window. The default range is the truth's."""
    from skimage.metrics import structural_similarity

    truth, estimate = comparable(truth, estimate)
    if min(truth.shape) < SSIM_WINDOW:
        raise ValueError(f"SSIM needs {SSIM_WINDOW} pixels along each axis, not {truth.shape}.")
    span = data_range or float(np.nanmax(truth) - np.nanmin(truth)) or 1.0
    _, local = structural_similarity(
        np.nan_to_num(truth / span),
        np.nan_to_num(estimate / span),
        data_range=1.0,
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    whole_window = ndimage.minimum_filter(
        np.isfinite(truth), SSIM_WINDOW, mode="constant", cval=False
    )
    return float(local[whole_window].mean()) if whole_window.any() else math.nan


def enlarge_cubic(
    image: np.ndarray, factors: tuple[int, ...], sampling: str = "area", nodata: float | None = None
) -> np.ndarray:
    """Interpolates by cubic splines onto the grid of a result. Every axis of `image` is spatial."""
    missing = find_missing(image, nodata)
    values = np.ma.getdata(image).astype(working_dtype(image.dtype))
    if missing is not None:
        values = np.zeros_like(values) if missing.all() else fill_gaps(values, ~missing)
    step = 1 / np.array(factors)
    shape = tuple(n * f for n, f in zip(values.shape, factors, strict=True))
    start = (step - 1) / 2 if sampling == "area" else 0.0
    result = ndimage.affine_transform(values, np.diag(step), start, shape, order=3, mode="reflect")
    if missing is not None:
        result[enlarge_blocks(missing, factors)] = np.nan
    return result
