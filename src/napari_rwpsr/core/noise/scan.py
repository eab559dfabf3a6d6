"""Estimates and corrects the offset between odd and even rows that bidirectional scanning leaves.

Our own, built on cross-correlation. The offset d maximises Re sum over w of C(w) exp(i w d), where
C is the cross-spectrum of the odd rows with their even neighbours, weighted by its coherence. It is
accepted only if separate groups of rows agree on it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.noise.correlation import Image
from napari_rwpsr.core.support.windows import central, from_even_row

# Laxer limits find smaller offsets, and shift more sound rows by chance.
_MOST_OFFSET, _LEAST_OFFSET = 8.0, 0.15  # pixels
_GROUPS, _SIGNIFICANT = 8, 6  # groups of rows; the least offset, in their standard errors
_SHORTEST, _PIXELS = 32, 2**19  # the least side, and roughly the most pixels read
_QUICK_SIDE = 192  # pixels: a larger window finds smaller offsets, and slows the closed form


def row_offset(images: Sequence[Image]) -> float:
    """Returns how many pixels the odd rows lie to the right of the even, or 0 if insignificant."""
    rows, columns = images[0][0].shape[-2:]
    if min(rows, columns) < _SHORTEST:
        return 0.0
    crossed = np.sum([_cross_spectra(*image) for image in images], 0)
    offset, each = _offset(crossed.sum(0), columns), [_offset(one, columns) for one in crossed]
    # 1.86 = 1.48 × 1.25 turns a median absolute deviation into the standard error of a median.
    error = 1.86 * np.median(np.abs(np.subtract(each, offset))) / np.sqrt(_GROUPS)
    significant = max(_LEAST_OFFSET, _SIGNIFICANT * error) < abs(offset) < _MOST_OFFSET
    return offset if significant and crossed.any(1).all() else 0.0


def scanned_row_offset(values: np.ndarray, missing: np.ndarray | None) -> float:
    """Returns `row_offset` of an image's middle, which is quick enough for the instant methods."""
    if values.ndim not in (2, 3):
        return 0.0
    window = from_even_row(central(values.shape, _QUICK_SIDE))
    if values.ndim > 2:
        window = (slice(len(values) // 2, len(values) // 2 + 1), *window[1:])
    return row_offset([(values[window], None if missing is None else missing[window])])


def moved_rows(values: np.ndarray, missing: np.ndarray | None, offset: float) -> slice:
    """Returns the rows that lie `offset` to the right, which in a crop may be odd or even."""
    crossed = _cross_spectra(values, missing).sum(0)
    odd, even = _cross_correlation(crossed, np.array([offset, -offset]), values.shape[-1])
    return slice(int(odd >= even), None, 2)


def shift_rows(image: np.ndarray, rows: slice, offset: float) -> None:
    """Shifts `rows` right in place, by Fourier interpolation, which leaves white noise white."""
    lines, columns = image[..., rows, :], image.shape[-1]
    spectrum = fft.rfft(np.concatenate([lines, lines[..., ::-1]], -1))
    spectrum *= np.exp(-1j * np.pi * offset * np.arange(columns + 1) / columns)
    lines[...] = fft.irfft(spectrum)[..., :columns]


def _cross_spectra(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """Returns the odd rows' cross-spectra with both their neighbours, as (groups, frequencies).

    A slanted structure moves those two in opposite ways, so only a true offset turns the phase.
    """
    rows, columns = values.shape[-2:]
    planes = slice(None, None, 1 + values.size // _PIXELS)
    steps = np.diff(values.reshape(-1, rows, columns)[planes].astype(float))
    if missing is not None:
        gaps = missing.reshape(-1, rows, columns)[planes]
        steps[gaps[..., 1:] | gaps[..., :-1]] = 0
    steps /= np.abs(steps).max(initial=0) or 1.0
    # Under half of Nyquist: finer detail is aliased, or is the pattern of a colour camera.
    waves = fft.rfft(steps, 2 * columns)[..., : columns // 2]
    crossed = (waves[:, 1:-1:2] * (waves[:, :-2:2] + waves[:, 2::2]).conj()).sum(0)
    # Frequencies count by their coherence, so that noise does not drown a smooth scene.
    shared, whole = np.abs(crossed.sum(0)), (np.abs(waves) ** 2).sum((0, 1))
    shared, whole = (ndimage.uniform_filter1d(item, 1 + columns // 16) for item in (shared, whole))
    crossed *= (shared / (whole + 1e-30)) ** 2
    return np.array([crossed[group::_GROUPS].sum(0) for group in range(_GROUPS)])


def _cross_correlation(crossed: np.ndarray, offsets: np.ndarray, columns: int) -> np.ndarray:
    omega = np.pi * np.arange(len(crossed)) / columns
    return np.einsum("ij,j->i", np.exp(1j * np.outer(offsets, omega)), crossed).real


def _offset(crossed: np.ndarray, columns: int) -> float:
    best = 0.0
    for reach in (_MOST_OFFSET, 0.25):
        offsets = best + reach * np.linspace(-1, 1, 51)
        best = float(offsets[np.argmax(_cross_correlation(crossed, offsets, columns))])
    return best
