"""Detects defective rows and columns: stuck at one value, or far off along their whole length.

Our own test. A line is far off if it lies above both neighbours, or below both, at every sampled
place, by well over its scatter, and they do not rise with it as the PSF would make them.
"""

import numpy as np

# Laxer limits mend fainter defects, and erase more of a scene's straight lines.
_SAMPLE = 16  # places along each line
_SHORTEST = 16  # pixels in a line
_MOST = 0.05  # if a larger share of the lines is off, they are a pattern and not defects
_OFFSET = 6  # the least offset, in robust standard deviations along the line


def find_lines(
    values: np.ndarray, missing: np.ndarray | None, axis: int, shoulder: float
) -> np.ndarray:
    """Returns a mask, shaped (..., lines), of faulty rows (`axis` -2) or columns (-1).

    `shoulder` is from `spikes.shoulders`.
    """
    lines = values if axis == -2 else np.swapaxes(values, -1, -2)
    count, length = lines.shape[-2:]
    faulty = np.zeros(lines.shape[:-1], bool)
    if length < _SHORTEST or count < 8:
        return faulty
    places = np.linspace(0, length - 1, _SAMPLE).astype(int)
    sample = lines[..., places].astype(float)
    valid = np.ones(sample.shape, bool)
    if missing is not None:
        valid = ~np.swapaxes(missing, axis, -2)[..., places]
    varies = np.ptp(sample, -1) > 0
    if varies.mean() < 0.5:  # a drawing, or mostly blank
        return faulty
    wide = np.pad(sample, [(0, 0)] * (sample.ndim - 2) + [(2, 2), (0, 0)], "reflect")
    far_before, before, _, after, far_after = (wide[..., k : k + count, :] for k in range(5))
    above, below = sample > np.maximum(before, after), sample < np.minimum(before, after)
    agreeing = np.maximum((above & valid).sum(-1), (below & valid).sum(-1))
    for index in zip(*np.nonzero((agreeing >= np.maximum(valid.sum(-1), 8)) & varies), strict=True):
        at = (*index, valid[index])
        ground, beside = (far_before[at] + far_after[at]) / 2, (before[at] + after[at]) / 2
        height, rise = np.median(sample[at] - ground), np.median(beside - ground)
        scatter = 1.5 * np.median(np.abs(sample[at] - ground - height))
        faulty[index] = abs(height) > _OFFSET * scatter > 0 and abs(rise) < shoulder * abs(height)
    if faulty.mean() > _MOST:  # a pattern, in the scene or over it
        faulty[...] = False
    for index in zip(*np.nonzero(~varies), strict=True):
        faulty[index] = _is_stuck(lines[index[:-1]], int(index[-1]))
    return faulty


def _is_stuck(lines: np.ndarray, at: int) -> bool:
    """Returns whether a line is constant while lines nearby seldom have its value."""
    value = lines[at, 0]
    others = [i for i in (at - 3, at + 3) if 0 <= i < len(lines)]
    return bool((lines[at] == value).all() and ((lines[others] == value).mean(1) < 0.3).all())
