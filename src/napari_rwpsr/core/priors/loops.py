"""The compiled loops of `patch` and `tv`, which import them late because numba loads slowly.

In the first, each SIMD lane holds one group of patches, and a patch's pixels are listed as offsets
from its corner, in runs of four.
"""

from typing import Any

import numpy as np

from napari_rwpsr.core.support.compiler import (
    add_quads,
    compiled,
    compiled_part,
    everywhere,
    inlined,
    load,
    load_quads,
    store,
    transpose,
    where_less,
)
from napari_rwpsr.core.support.pixels import LANES

_u, _f = np.uint64, np.float32
_FAR = 1e30


@compiled
def match_patches(
    image: np.ndarray,
    corners: np.ndarray,
    patch: np.ndarray,
    search_rows: np.ndarray,
    search_width: int,
    members: int,
    work: np.ndarray,
) -> np.ndarray:
    """Returns, for each patch, the corners of the `members` most like it, itself first.

    `search_rows` is where each row of candidates starts, from the corner. The image must have
    LANES spare values at its end. `work` has two rows of `members` + LANES lines.
    """
    groups = np.empty((len(corners), members), np.int64)
    best, found, distances = work[0], work[1], members * LANES
    for first in range(0, len(corners), LANES):
        count = min(LANES, len(corners) - first)
        best[:distances], found[:distances] = _FAR, -1
        best[:LANES] = -1
        for index in range(len(search_rows)):
            row = search_rows[index]
            for lane in range(count):
                _compare(best, distances + lane * LANES, image, corners[first + lane], row, patch)
            transpose(best, distances, best, distances)
            for step in range(search_width):
                if row + step:
                    _rank(best, found, members, distances + step * LANES, index * LANES + step)
        for lane in range(count):
            for rank in range(members):
                number = int(found[rank * LANES + lane])
                offset = search_rows[number // LANES] + number % LANES if number >= 0 else 0
                groups[first + lane, rank] = corners[first + lane] + offset
    return groups


@compiled_part
def _compare(
    into: np.ndarray, to: int, image: np.ndarray, corner: int, row: int, patch: np.ndarray
) -> None:
    """Writes the squared distances of one patch from a row of candidates to `into[to:]`."""
    total = everywhere(0)
    for run in range(len(patch) // 4):
        at = corner + patch[4 * run]
        a = load(image, at + row) - everywhere(image[_u(at)])
        b = load(image, at + row + 1) - everywhere(image[_u(at + 1)])
        c = load(image, at + row + 2) - everywhere(image[_u(at + 2)])
        d = load(image, at + row + 3) - everywhere(image[_u(at + 3)])
        total = total + (a * a + b * b + c * c + d * d)
    store(into, to, total)


@compiled_part
def _rank(best: np.ndarray, found: np.ndarray, members: int, at: int, number: int) -> None:
    """Sorts in the candidate whose distances are `best[at:]`, with no branch to mispredict."""
    distance, name = load(best, at), everywhere(number)
    ahead, named_ahead = load(best, 0), load(found, 0)
    for rank in range(1, members):
        held, named = load(best, rank * LANES), load(found, rank * LANES)
        staying = (
            where_less(distance, held, distance, held),
            where_less(distance, held, name, named),
        )
        store(best, rank * LANES, where_less(distance, ahead, ahead, staying[0]))
        store(found, rank * LANES, where_less(distance, ahead, named_ahead, staying[1]))
        ahead, named_ahead = held, named


@compiled
def filter_groups(
    image: np.ndarray,
    groups: np.ndarray,
    patch: np.ndarray,
    within: np.ndarray,
    across: np.ndarray,
    shares: np.ndarray,
    work: np.ndarray,
) -> np.ndarray:
    """Denoises each group. Returns the weighted sum of each pixel's estimates, and the weights.

    A patch's weight is at its corner. `within` and `across` each hold a transform and its inverse.
    `work` has a line for each pixel of a group, and two more for each member.
    """
    size, members = len(patch), groups.shape[1]
    totals = np.zeros((2, len(image)), np.float32)
    sums, weights, weight = totals[0], totals[1], np.empty(LANES, np.float32)
    runs = [(member, offset) for member in range(members) for offset in patch[::4]]
    forward, backward, spare = within[0], within[1], members * size * LANES
    for first in range(0, len(groups), LANES):
        count = min(LANES, len(groups) - first)
        for k in range(0, len(runs), 4):
            at, four = 4 * k * LANES, (runs[k], runs[k + 1], runs[k + 2], runs[k + 3])
            for lane in range(LANES):
                starts = _starts(groups, first + min(lane, count - 1), four)
                store(work, at + lane * LANES, load_quads(image, starts))
            transpose(work, at, work, at)
        _transform_patches(work, spare, size, members, forward)
        passed = everywhere(1)
        for frequency in range(size):
            passed = passed + _filter_frequency(work, spare, frequency, size, across, shares)
        store(weight, 0, everywhere(1) / passed)
        _transform_patches(work, spare, size, members, backward)
        for k in range(0, len(runs), 4):
            at, four = 4 * k * LANES, (runs[k], runs[k + 1], runs[k + 2], runs[k + 3])
            transpose(work, at, work, at)
            for lane in range(count):
                value = load(work, at + lane * LANES) * everywhere(weight[lane])
                add_quads(sums, _starts(groups, first + lane, four), value)
        for lane in range(count):
            for member in range(members):
                weights[_u(groups[first + lane, member])] += weight[lane]
    return totals


@compiled_part
def _starts(groups: np.ndarray, group: int, runs: Any) -> tuple[int, int, int, int]:
    """Returns where four runs of pixels start. Each is given by its member and its offset."""
    a, b, c, d = runs
    return (
        groups[_u(group), _u(a[0])] + a[1],
        groups[_u(group), _u(b[0])] + b[1],
        groups[_u(group), _u(c[0])] + c[1],
        groups[_u(group), _u(d[0])] + d[1],
    )


@compiled_part
def _transform_patches(
    work: np.ndarray, spare: int, size: int, members: int, matrix: np.ndarray
) -> None:
    """Multiplies every patch by `matrix` along each of its axes, in place."""
    side, lines = len(matrix), 1
    while lines < size:
        stride = lines * LANES
        for block in range(members * size // (side * lines)):
            for line in range(lines):
                at = block * side * stride + line * LANES
                if side == 4:  # all is read before any is written, and a constant side unrolls
                    _multiply(work, at, stride, at, stride, matrix, 0, 4)
                    continue
                for j in range(side):
                    store(work, spare + j * LANES, load(work, at + j * stride))
                _multiply(work, at, stride, spare, LANES, matrix, 0, side)
        lines *= side


@inlined
def _multiply(
    work: np.ndarray, to: int, to_step: int, at: int, step: int, matrix: Any, row: int, side: int
) -> None:
    """Writes the lines from `at`, times the square block of `matrix` from `row`, to `to`."""
    for quarter in range(side // 4):
        a = b = c = d = everywhere(0)
        i, out = row + 4 * quarter, to + 4 * quarter * to_step
        for j in range(side):
            value = load(work, at + j * step)
            a = a + value * everywhere(matrix[_u(i), j])
            b = b + value * everywhere(matrix[_u(i + 1), j])
            c = c + value * everywhere(matrix[_u(i + 2), j])
            d = d + value * everywhere(matrix[_u(i + 3), j])
        store(work, out, a)
        store(work, out + to_step, b)
        store(work, out + 2 * to_step, c)
        store(work, out + 3 * to_step, d)


@compiled_part
def _filter_frequency(
    work: np.ndarray, spare: int, frequency: int, size: int, across: Any, shares: np.ndarray
) -> Any:
    """Shrinks one patch frequency across the group, and returns the sum of the squared gains.

    Even cosines need only the sums of opposite members, and odd ones only their differences.
    """
    members, half = across.shape[1:]
    first, last = frequency * LANES, ((members - 1) * size + frequency) * LANES
    odd, cosines = half * LANES, spare + members * LANES
    for j in range(half):
        a, b = load(work, first + j * size * LANES), load(work, last - j * size * LANES)
        store(work, spare + j * LANES, a + b)
        store(work, spare + odd + j * LANES, a - b)
    _multiply(work, cosines, LANES, spare, LANES, across[0], 0, half)
    _multiply(work, cosines + odd, LANES, spare + odd, LANES, across[0], half, half)
    passed = _shrink(work, cosines, members, 0 if frequency else 1, shares)  # the mean is kept
    _multiply(work, spare, LANES, cosines, LANES, across[1], 0, half)
    _multiply(work, spare + odd, LANES, cosines + odd, LANES, across[1], half, half)
    for j in range(half):
        a, b = load(work, spare + j * LANES), load(work, spare + odd + j * LANES)
        store(work, first + j * size * LANES, a + b)
        store(work, last - j * size * LANES, a - b)
    return passed


@compiled_part
def _shrink(work: np.ndarray, at: int, count: int, first: int, shares: np.ndarray) -> Any:
    """Applies the gain of `patch` from coefficient `first` on. Returns its sum of squares."""
    one, own = everywhere(1), everywhere(shares[0])
    shared = passed = everywhere(0)
    for k in range(1, count):
        value = load(work, at + k * LANES)
        shared = shared + value * value
    shared = shared * everywhere(shares[1] / (count - 1)) + everywhere(shares[2])
    for k in range(first, count):
        value = load(work, at + k * LANES)
        signal = own * value * value + shared
        gain = one - one / (one + signal * (one + signal * everywhere(0.5)))
        store(work, at + k * LANES, gain * value)
        passed = passed + gain * gain
    return passed


@compiled
def shrink_differences(
    image: np.ndarray,
    rows: np.ndarray,
    width: int,
    offsets: np.ndarray,
    taps: np.ndarray,
    first_order: int,
    dual: np.ndarray,
    kept: np.ndarray,
    margin: int,
    threshold: float,
    relaxation: float,
) -> None:
    """Does ADMM's t and u steps on the rows that start at `rows`. `kept` holds t - u."""
    sums, norm = np.empty((len(taps), width), _f), np.empty(width, _f)
    for row in rows:
        here, held = _u(row), _u(row + margin)
        for first, stop in ((0, first_order), (first_order, len(taps))):
            norm[:] = 0
            for k in range(first, stop):
                a0, a1 = _u(row + offsets[k, 0]), _u(row + offsets[k, 1])
                a2, a3 = _u(row + offsets[k, 2]), _u(row + offsets[k, 3])
                w0, w1, w2, w3 = taps[k, 0], taps[k, 1], taps[k, 2], taps[k, 3]
                for x in range(_u(width)):
                    value = w0 * image[a0 + x] + w1 * image[a1 + x]
                    value += w2 * image[a2 + x] + w3 * image[a3 + x]
                    previous = kept[k, held + x] + dual[k, here + x]
                    value = previous + relaxation * (value - previous) + dual[k, here + x]
                    sums[k, x] = value
                    norm[x] += value * value
            for x in range(_u(width)):
                norm[x] = threshold / max(np.sqrt(norm[x]), threshold)
            for k in range(first, stop):
                for x in range(_u(width)):
                    removed = sums[k, x] * norm[x]
                    dual[k, here + x] = removed
                    kept[k, held + x] = sums[k, x] - removed - removed


@compiled
def sum_adjoints(
    out: np.ndarray, fields: np.ndarray, at: int, offsets: np.ndarray, taps: np.ndarray
) -> None:
    """Writes the sum of each stencil's adjoint on its field, from index `at` of the fields."""
    out[:] = 0
    for k in range(len(taps)):
        field = fields[k]
        a0, a1 = _u(at - offsets[k, 0]), _u(at - offsets[k, 1])
        a2, a3 = _u(at - offsets[k, 2]), _u(at - offsets[k, 3])
        w0, w1, w2, w3 = taps[k, 0], taps[k, 1], taps[k, 2], taps[k, 3]
        for x in range(_u(len(out))):
            out[x] += (
                w0 * field[a0 + x] + w1 * field[a1 + x] + w2 * field[a2 + x] + w3 * field[a3 + x]
            )
