"""Detects hot pixels, dead pixels and cosmic rays, which are sharper than the PSF allows.

Our own test. With m the median of the rim of the 5 × 5 window around a pixel v, that pixel is a
spike if |v - m| is many times the rim's scatter, and its neighbours rise above m by less than the
PSF gives a real point (its "shoulders"). Under a narrow PSF only the highest spikes can be told
apart, and under one that is far narrower than a pixel, none.
"""

import numpy as np
from numpy.typing import ArrayLike

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.threads import map_threaded, row_blocks

# Laxer limits mend fainter defects, and erase more real spots.
_HEIGHT = 8  # the least |v - m|, in multiples of the rim's scatter
# A spike shows less than this share of a real point's shoulders. Their height, relative to the
# peak, is capped so that real points survive under a stated PSF that is far too wide.
_SHOULDER_SHARE, _HIGHEST_SHOULDER = 0.5, 0.3
# The faint shoulders of a PSF that is narrower than a pixel prove nothing: real spots lack them.
_UNSURE, _SURE = 0.03, _SHOULDER_SHARE * _HIGHEST_SHOULDER
_NARROWEST = 0.98  # the `blur_width` of a PSF that leaves a centred point hardly any shoulders
_SAMPLE = 2**13  # pairs of pixels from which the noise is estimated
_RING = np.array([(y, x) for y in range(-2, 3) for x in range(-2, 3) if 2 in (abs(y), abs(x))]).T

Places = tuple[np.ndarray, ...]


def shoulders(imaging: Imaging) -> list[float]:
    """Returns, for y and x, the neighbour-to-peak ratio below which a peak is too sharp."""
    found = []
    profiles = convolution.lines_through_peak(imaging.kernel)
    for line, f in zip(profiles[-2:], imaging.factors[-2:], strict=True):
        area = f if imaging.grid.sampling == "area" else 1
        line = np.pad(np.convolve(line, np.ones(area)), f)
        if area % 2 == 0:  # so that the point lies in the middle of its pixel
            line = np.convolve(line, [1, 1])
        peak = int(line.argmax())
        ratio = (line[peak - f] + line[peak + f]) / (2 * line[peak])
        found.append(_SHOULDER_SHARE * float(np.clip(ratio, 0, _HIGHEST_SHOULDER)))
    return found


def find_spikes(values: np.ndarray, imaging: Imaging) -> tuple[Places, np.ndarray]:
    """Returns the spikes' indices and the level around each. `values` are finite, 5 × 5 or more."""
    places, noise = _candidates(values)
    if not len(places[0]) or max(imaging.blur_width[-2:]) < _NARROWEST:
        return tuple(index[:0] for index in places), np.empty(0)
    own = values[places].astype(float)
    along_y = around(values, places, [-1, 1], [0, 0])
    along_x = around(values, places, [0, 0], [-1, 1])
    ring = np.sort(around(values, places, *_RING), 1)
    level = (ring[:, 7] + ring[:, 8]) / 2
    # The fourth largest, because a track crosses the ring twice, and a corner fills more of it.
    scatter = np.maximum(np.sort(np.abs(ring - level[:, np.newaxis]), 1)[:, -4] / 1.2, noise)
    height = own - level
    sharp = np.zeros(len(own), bool)
    for pair, allowed in zip((along_y, along_x), shoulders(imaging), strict=True):
        allowed = float(np.interp(allowed, (_UNSURE, _SURE), (0, _SURE)))
        rises = (pair - level[:, np.newaxis]) * np.sign(height)[:, np.newaxis]
        limit = allowed * np.abs(height) - 2 * scatter
        sharp |= np.abs(rises.mean(1)) < limit
        if allowed >= _SURE:  # then even a clump has none on one side
            sharp |= np.abs(rises).min(1) < 0.3 * limit - 2 * scatter
    found = sharp & (np.abs(height) > _HEIGHT * scatter)
    return tuple(index[found] for index in places), level[found]


def around(values: np.ndarray, places: Places, down: ArrayLike, right: ArrayLike) -> np.ndarray:
    """Returns the values at these offsets from each place, as (places, offsets), with mirroring."""
    *planes, rows, columns = (index[:, np.newaxis] for index in places)
    moved = (rows + np.asarray(down), columns + np.asarray(right))
    last = np.array(values.shape[-2:]) - 1
    mirrored = (n - np.abs(n - np.abs(index)) for index, n in zip(moved, last, strict=True))
    return values[(*planes, *mirrored)].astype(float)


def _candidates(values: np.ndarray) -> tuple[Places, float]:
    """Returns the pixels at either end of an unusually large difference, and the noise level.

    This is the only step that reads every pixel.
    """
    flat = values.reshape(-1)
    knight = values.shape[-1] + 2  # a move along neither axis nor diagonal, so no track hides
    at = np.random.default_rng(0).integers(0, flat.size - knight, _SAMPLE)
    steps = np.abs(flat[at + knight].astype(float) - flat[at])
    steps = steps[steps > 0]  # flat areas hold no noise, and whole counts differ by at least one
    if len(steps) < _SAMPLE / 50:  # a drawing, not a measurement
        return np.unravel_index(np.empty(0, int), values.shape), 0.0
    small, typical, rare = np.quantile(steps, [0.25, 0.5, 0.97])
    threshold = max(5 * typical, 4 * rare)  # single photons can be spiky too, but are not rare
    exact = np.result_type(flat.dtype, np.float32)

    def large(part: slice) -> np.ndarray:
        step = np.subtract(flat[part.start + knight : part.stop + knight], flat[part], dtype=exact)
        return part.start + np.flatnonzero(np.abs(step, out=step) > threshold)

    starts = np.concatenate(map_threaded(large, row_blocks(flat.size - knight, 1, 2**18)))
    ends = _standing_out(
        flat, np.unique(np.r_[starts, starts + knight]), values.shape[-1], threshold
    )
    return np.unravel_index(ends, values.shape), float(min(small / 0.45, typical))


def _standing_out(flat: np.ndarray, at: np.ndarray, row: int, threshold: float) -> np.ndarray:
    """Returns those indices `at` that are extrema along y or x, which drops edges and slopes."""
    own, kept = flat[at].astype(float), np.zeros(len(at), bool)
    for stride in (2, 2 * row):
        before, after = (own - flat.take(at + shift, mode="wrap") for shift in (-stride, stride))
        kept |= (np.sign(before) == np.sign(after)) & (
            np.minimum(abs(before), abs(after)) > threshold / 2
        )
    return at[kept]
