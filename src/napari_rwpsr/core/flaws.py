"""Finds an image's defects, by tests of our own, and repairs or masks them before the solve."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.pixels import Scaling, thinned
from napari_rwpsr.core.support.threads import map_threaded, row_blocks

_SMALLEST_SIDE = 12  # pixels: a smaller image is left as it is
# The least jump at a filled area's rim, in median differences of neighbours. Less takes dark ground
# for a fill.
_RIM_STEP = 4
_PRIMES = (53, 59, 61, 67, 71)  # strides for a quick first look at a large image
# For lines. Laxer limits mend fainter defects, and erase more of a scene's straight lines.
_PLACES = 16  # places along each line, and so the fewest pixels in one
_MOST = 0.05  # if a larger share of the lines is off, they are a pattern and not defects
_OFFSET = 6  # the least offset, in robust standard deviations along the line
# For spikes. Laxer limits mend fainter defects, and erase more real spots.
_HEIGHT = 8  # the least |v - m|, in multiples of the rim's scatter
# A spike shows less than this share of a real point's shoulders. Their height, relative to the
# peak, is capped so that real points survive under a stated PSF that is far too wide.
_SHOULDER_SHARE, _HIGHEST_SHOULDER = 0.5, 0.3
# The faint shoulders of a PSF that is narrower than a pixel prove nothing: real spots lack them.
_UNSURE, _SURE = 0.03, _SHOULDER_SHARE * _HIGHEST_SHOULDER
_NARROWEST = 0.98  # the `blur_width` of a PSF that leaves a centred point hardly any shoulders
_SAMPLE = 2**13  # pairs of pixels from which the noise is estimated
_RING = np.array([(y, x) for y in range(-2, 3) for x in range(-2, 3) if 2 in (abs(y), abs(x))]).T
# For offsets. Laxer limits remove fainter stripes, and more of a scene's own lines.
_SHORTEST = 32  # pixels along each axis
_NARROWEST_BLUR = 1.7  # FWHM in pixels: under a narrower PSF, the scene's lines are as sharp
_STRIPED = 6  # the least ratio of the power that both halves share to that in which they differ

Places = tuple[np.ndarray, ...]


class Flaw(IntEnum):
    SPIKE = 1
    LINE = 2
    FILLED = 3
    SATURATED = 4
    OFFSET = 5


FLAW_NAMES: dict[int, str] = {
    Flaw.SPIKE: "hot or dead pixel, or cosmic ray",
    Flaw.LINE: "stuck row or column",
    Flaw.FILLED: "filled in by software",
    Flaw.SATURATED: "saturated",
    Flaw.OFFSET: "row or column with an offset",
}
_FOUND = {
    Flaw.SPIKE: "hot, dead or hit by cosmic rays (replaced from their neighbours)",
    Flaw.LINE: "in stuck rows or columns (replaced from their neighbours)",
    Flaw.FILLED: "filled in with one value (treated as missing, and left as they are)",
    Flaw.SATURATED: "saturated (their true brightness is unknown, so do not measure them)",
    Flaw.OFFSET: "in rows or columns with an offset of their own (levelled)",
}


def count_flaws(marks: np.ndarray | None) -> Counter[int]:
    counts = () if marks is None else np.bincount(marks[marks > 0])
    return Counter({code: int(count) for code, count in enumerate(counts) if count})


def describe_flaws(counts: Mapping[int, int], sampled: bool = False) -> list[str]:
    found = [f"{counts[kind]:,} {text}" for kind, text in _FOUND.items() if kind in counts]
    where = " in the tiles that were sampled" if sampled else ""
    return [f"Pixels that are not image{where}: {'; '.join(found)}."] if found else []


def mended(problem: Problem) -> Problem:
    """Returns the problem with spikes, lines and offsets repaired, and fill values made missing.

    All are marked in `flaws`. Saturated pixels keep their values, which are at least a lower bound.
    """
    values, missing, scaling = problem.values, problem.missing, problem.scaling
    if values.ndim < 2 or min(values.shape[-2:]) < _SMALLEST_SIDE or scaling.constant:
        return problem
    marks = np.zeros(values.shape, np.uint8)  # its pages cost nothing until they are written
    if (filled := find_filled(problem)) is not None:
        missing = filled if missing is None else missing | filled
    whole = values if missing is None else fill_gaps(values.astype(problem.dtype), ~missing)
    repaired = _repaired(np.ascontiguousarray(whole), problem, marks, missing)
    if filled is not None:
        marks[filled] = Flaw.FILLED
    if repaired is not None:
        values = repaired if missing is None else np.where(missing, values, repaired)
    if filled is not None or repaired is not None:
        scaling = Scaling.of(values, missing)
    saturated = find_saturated(values, scaling.high, True if missing is None else ~missing)
    if saturated is not None:
        marks[saturated] = Flaw.SATURATED
    elif filled is None and repaired is None:
        return problem
    return replace(problem, values=values, missing=missing, scaling=scaling, flaws=marks)


def _repaired(
    whole: np.ndarray, problem: Problem, marks: np.ndarray, missing: np.ndarray | None
) -> np.ndarray | None:
    """Returns a copy without lines, spikes and offsets, or None if it has none. Sets `marks`."""
    imaging, result = problem.model.imaging, whole
    shoulders = _shoulders(imaging)
    for axis, shoulder in zip((-2, -1), shoulders, strict=True):
        gaps = None if missing is None else missing.swapaxes(axis, -2)
        faulty = _find_lines(result.swapaxes(axis, -2), gaps, shoulder)
        if faulty.any():
            marks.swapaxes(axis, -2)[faulty] = Flaw.LINE
            result = result.astype(problem.dtype)
            _interpolate_rows(result.swapaxes(axis, -2), faulty)
    if max(imaging.blur_width[-2:]) >= _NARROWEST:
        places, levels = _find_spikes(result, shoulders)
        if len(levels):
            result = result.astype(problem.dtype)
            marks[places], result[places] = Flaw.SPIKE, levels
    mostly_there = missing is None or missing.mean() < 0.25  # a fill has no noise to compare with
    for axis in (-2, -1) if mostly_there else ():
        offsets = _find_offsets(result.swapaxes(axis, -2), imaging.blur_width[axis])
        if offsets is not None:
            offsets = np.expand_dims(offsets, -3 - axis)
            marks[(marks == 0) & (np.abs(offsets) > offsets.std())] = Flaw.OFFSET
            result = (result - offsets).astype(problem.dtype)
    if result is whole:
        return None
    if missing is not None:
        marks[missing] = 0
    return result


def _interpolate_rows(lines: np.ndarray, faulty: np.ndarray) -> None:
    """Replaces each faulty row by the mean of the nearest sound one on each side."""
    for *plane, at in np.argwhere(faulty):
        sound = np.flatnonzero(~faulty[tuple(plane)])
        nearest = sound[np.clip(np.searchsorted(sound, at) + np.array([-1, 0]), 0, len(sound) - 1)]
        lines[(*plane, at)] = lines[tuple(plane)][nearest].mean(0)


def find_filled(problem: Problem) -> np.ndarray | None:
    """Returns a mask of what software filled with 0 or a minimum such as -9999, or None."""
    values, missing, scaling = problem.values, problem.missing, problem.scaling
    if values.ndim < 2 or not scaling.low <= 0 <= scaling.high:
        return None
    valid = True if missing is None else ~missing
    found = (_filled_with(values, value, valid) for value in {0.0, scaling.low})
    return next((mask for mask in found if mask is not None), None)


def _filled_with(values: np.ndarray, value: float, valid: np.ndarray | bool) -> np.ndarray | None:
    """Returns a mask of solid areas and whole lines of `value` that end in a jump, or None.

    A background that was clipped at zero is not one: it has small values along its rim, and holes.
    """
    least = min(values.shape[-2:]) // 2
    step = next(n for n in _PRIMES if values.shape[-1] % n)  # so that it meets every column
    if least >= 16 * step and not (values.reshape(-1)[::step] == value).any():
        return None
    if _count(values, value) < least:
        return None
    same = (values == value) & valid
    square = (1,) * (values.ndim - 2) + (3, 3)
    solid = ndimage.maximum_filter(ndimage.minimum_filter(same, square), square)
    solid |= same.all(-1, keepdims=True) | same.all(-2, keepdims=True)
    if not solid.any():
        return None
    solid = ndimage.binary_propagation(solid, mask=same)  # into the tips of wedges
    rest = valid & ~solid
    rim = ndimage.binary_dilation(solid) & rest
    pairs = rest[..., 1:] & rest[..., :-1]
    if not (rim.any() and pairs.any()):
        return None
    steps = np.abs(values[..., 1:][pairs].astype(float) - values[..., :-1][pairs])
    noise = float(np.median(steps))
    if not noise or len(np.unique(thinned(values, 64))) <= 8:  # a drawing, or sparse counts
        return None
    jumps = np.abs(values[rim].astype(float) - value)
    return solid if np.median(jumps) > _RIM_STEP * noise else None


def find_saturated(values: np.ndarray, top: float, valid: np.ndarray | bool) -> np.ndarray | None:
    """Returns a mask of the pixels at the maximum `top` if they pile up there, or None."""
    count = _count(values, top)
    if count < 4:
        return None
    same = (values == top) & valid
    if count > np.count_nonzero(valid & ~same):
        return None
    lower = values[valid & ~same]
    brightest = np.partition(lower, -count)[-count:]
    # Without saturation, the next `count` brightest pixels would share only a few values too.
    return same if len(np.unique(brightest)) > 3 else None


def _count(values: np.ndarray, value: float) -> int:
    """Counts the pixels equal to `value`, in cache-sized blocks because every image pays for it."""
    blocks = row_blocks(len(values), values[0].size, 2**19)
    return int(sum(map_threaded(lambda rows: np.count_nonzero(values[rows] == value), blocks)))


def _find_lines(lines: np.ndarray, missing: np.ndarray | None, shoulder: float) -> np.ndarray:
    """Returns a mask, shaped (..., rows), of the rows that are stuck at one value or far off.

    A row is far off if it lies above both neighbours, or below both, at every sampled place, by
    well over its scatter, and they do not rise with it by the PSF's `shoulder`.
    """
    count, length = lines.shape[-2:]
    faulty = np.zeros(lines.shape[:-1], bool)
    if length < _PLACES:
        return faulty
    places = np.linspace(0, length - 1, _PLACES).astype(int)
    sample = lines[..., places].astype(float)
    valid = np.ones(sample.shape, bool) if missing is None else ~missing[..., places]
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


def _shoulders(imaging: Imaging) -> list[float]:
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


def _find_spikes(values: np.ndarray, shoulders: list[float]) -> tuple[Places, np.ndarray]:
    """Returns the places of hot and dead pixels and cosmic rays, and the level around each.

    With m the median of the rim of the 5 × 5 window around a pixel v, that pixel is a spike if
    |v - m| is many times the rim's scatter, and its neighbours rise above m by less than the PSF
    gives a real point (its "shoulders"). Under a narrow PSF only the highest spikes can be told
    apart, and under one that is far narrower than a pixel, none. `values` must be finite.
    """
    places, noise = _candidates(values)
    if not len(places[0]):
        return places, np.empty(0)
    own = values[places].astype(float)
    along_y = _around(values, places, [-1, 1], [0, 0])
    along_x = _around(values, places, [0, 0], [-1, 1])
    ring = np.sort(_around(values, places, *_RING), 1)
    level = (ring[:, 7] + ring[:, 8]) / 2
    # The fourth largest, because a track crosses the ring twice, and a corner fills more of it.
    scatter = np.maximum(np.sort(np.abs(ring - level[:, np.newaxis]), 1)[:, -4] / 1.2, noise)
    height = own - level
    sharp = np.zeros(len(own), bool)
    for pair, allowed in zip((along_y, along_x), shoulders, strict=True):
        allowed = float(np.interp(allowed, (_UNSURE, _SURE), (0, _SURE)))
        rises = (pair - level[:, np.newaxis]) * np.sign(height)[:, np.newaxis]
        limit = allowed * np.abs(height) - 2 * scatter
        sharp |= np.abs(rises.mean(1)) < limit
        if allowed >= _SURE:  # then even a clump has none on one side
            sharp |= np.abs(rises).min(1) < 0.3 * limit - 2 * scatter
    found = sharp & (np.abs(height) > _HEIGHT * scatter)
    return tuple(index[found] for index in places), level[found]


def _around(values: np.ndarray, places: Places, down: ArrayLike, right: ArrayLike) -> np.ndarray:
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
    at = np.unique(np.r_[starts, starts + knight])
    own, is_extreme = flat[at].astype(float), np.zeros(len(at), bool)
    for stride in (2, 2 * values.shape[-1]):  # along x and y. This drops edges and slopes.
        before, after = (own - flat.take(at + shift, mode="wrap") for shift in (-stride, stride))
        is_high = np.minimum(abs(before), abs(after)) > threshold / 2
        is_extreme |= is_high & (np.sign(before) == np.sign(after))
    return np.unravel_index(at[is_extreme], values.shape), float(min(small / 0.45, typical))


def _find_offsets(lines: np.ndarray, blur_width: float) -> np.ndarray | None:
    """Returns a random offset of each row, as a camera's amplifiers give, or None if it has none.

    This is a Wiener filter. The rows' means hold the blurred scene plus white offsets. With M their
    DCT, and N the offsets' power as read from the top third of the frequencies, the offsets are
    about M min(1, 2 N / P), where P is the local mean of M^2. The difference between the two halves
    of each row shows how much of N is only pixel noise.
    """
    count, length = lines.shape[-2:]
    if min(count, length) < _SHORTEST or blur_width < _NARROWEST_BLUR:
        return None
    halves = (lines[..., : length // 2], lines[..., length - length // 2 :])
    means = map_threaded(lambda half: half.mean(-1).astype(float), halves)
    # One sharp edge right across the image has fine frequencies too, but only in a few lines.
    common, own = (
        np.median(np.abs(np.diff(item, 4))) for item in (means[0] + means[1], means[0] - means[1])
    )
    if not common > math.sqrt(_STRIPED) * own:
        return None
    one, other = (fft.dct(item, norm="ortho") for item in means)
    unit = float(np.abs(one).max()) or 1.0
    shared, differing = (one + other) / (2 * unit), (one - other) / (2 * unit)
    level, chance = (
        np.median(item[..., 2 * count // 3 :] ** 2) / 0.455 for item in (shared, differing)
    )
    if not level > _STRIPED * chance > 1e-14:
        return None
    nearby = ndimage.uniform_filter1d(shared**2, max(5, count // 16))
    # Twice the level, because `nearby` exceeds it by chance where there is no scene at all.
    share = np.minimum(2 * level / np.maximum(nearby, 1e-30), 1) * (1 - chance / level)
    share[..., 0] = 0
    return unit * fft.idct(shared * share, norm="ortho")
