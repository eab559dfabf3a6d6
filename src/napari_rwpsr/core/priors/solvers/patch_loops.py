"""The hot loops of the patch denoiser. Each lane holds one group of patches.

`patch` lists a patch's pixels as offsets from its corner, in runs of four.
"""

import numpy as np

from napari_rwpsr.core.support.aligned import LANES
from napari_rwpsr.core.support.compiler import compiled, compiled_part
from napari_rwpsr.core.support.lanes import (
    add_quads,
    everywhere,
    load,
    load_quads,
    store,
    transpose,
    where_less,
)

_u = np.uint64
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
    """For each patch, the corners of the `members` most like it, itself first.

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
    """The squared distances of one patch from a row of candidates."""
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

    A patch's weight is at its corner. `work` has two rows, with a line for each pixel of a group.
    """
    size, members = len(patch), len(across)
    within_back, across_back = within.T.copy(), across.T.copy()
    totals = np.zeros((2, len(image)), np.float32)
    sums, weights = totals[0], totals[1]
    runs = np.array([(member, i) for member in range(members) for i in patch[::4]])
    values, spare, weight = work[0], work[1], np.empty(LANES, np.float32)
    for first in range(0, len(groups), LANES):
        count = min(LANES, len(groups) - first)
        for square in range(len(runs) // 4):
            at = square * LANES**2
            for lane in range(LANES):
                starts = _starts(groups, first + min(lane, count - 1), runs, 4 * square)
                store(values, at + lane * LANES, load_quads(image, starts))
            transpose(values, at, values, at)
        values, spare = _transform_group(values, spare, within, across)
        _shrink_group(values, size, members, shares, weight)
        values, spare = _transform_group(values, spare, within_back, across_back)
        for square in range(len(runs) // 4):
            at = square * LANES**2
            transpose(values, at, values, at)
            for lane in range(count):
                value = load(values, at + lane * LANES) * everywhere(weight[lane])
                add_quads(sums, _starts(groups, first + lane, runs, 4 * square), value)
        for lane in range(count):
            for member in range(members):
                weights[_u(groups[first + lane, member])] += weight[lane]
    return totals


@compiled_part
def _starts(groups: np.ndarray, group: int, runs: np.ndarray, k: int) -> tuple[int, int, int, int]:
    """Of four runs, from the kth on. Each is given by its member and its offset."""
    return (
        groups[_u(group), _u(runs[k, 0])] + runs[k, 1],
        groups[_u(group), _u(runs[k + 1, 0])] + runs[k + 1, 1],
        groups[_u(group), _u(runs[k + 2, 0])] + runs[k + 2, 1],
        groups[_u(group), _u(runs[k + 3, 0])] + runs[k + 3, 1],
    )


@compiled
def _transform_group(
    values: np.ndarray, spare: np.ndarray, within: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis of the patches, then across them. Returns the result and the spare."""
    lines = 1
    while lines * LANES * len(across) < len(values):
        _transform(spare, values, within, lines)
        values, spare = spare, values
        lines *= len(within)
    _transform(spare, values, across, lines)
    return spare, values


@compiled_part
def _transform(out: np.ndarray, source: np.ndarray, matrix: np.ndarray, lines: int) -> None:
    """`matrix` along the axis whose stride is this many lines. Its side is a multiple of four."""
    side, stride = len(matrix), lines * LANES
    for block in range(len(source) // (side * stride)):
        for line in range(lines):
            at = block * side * stride + line * LANES
            for quarter in range(side // 4):
                a = b = c = d = everywhere(0)
                i = 4 * quarter
                for j in range(side):
                    value = load(source, at + j * stride)
                    a = a + value * everywhere(matrix[i, j])
                    b = b + value * everywhere(matrix[i + 1, j])
                    c = c + value * everywhere(matrix[i + 2, j])
                    d = d + value * everywhere(matrix[i + 3, j])
                store(out, at + i * stride, a)
                store(out, at + (i + 1) * stride, b)
                store(out, at + (i + 2) * stride, c)
                store(out, at + (i + 3) * stride, d)


@compiled_part
def _shrink_group(
    values: np.ndarray, size: int, members: int, shares: np.ndarray, weight: np.ndarray
) -> None:
    """Damps each coefficient by its signal-to-noise ratio; `weight` gets 1 / the noise let through.

    The signal's power is judged from the coefficient and from the same frequency across the
    group, above a base level: `shares` weighs the three.
    """
    own, across = everywhere(shares[0]), everywhere(shares[1] / (members - 1))
    one = passed = everywhere(1)
    for frequency in range(size):
        shared = everywhere(0)
        for member in range(1, members):
            value = load(values, (member * size + frequency) * LANES)
            shared = shared + value * value
        shared = across * shared + everywhere(shares[2])
        for member in range(0 if frequency else 1, members):  # the group's mean is kept
            at = (member * size + frequency) * LANES
            value = load(values, at)
            signal = own * value * value + shared
            gain = one - one / (one + signal * (one + signal * everywhere(0.5)))
            store(values, at, gain * value)
            passed = passed + gain * gain
    store(weight, 0, one / passed)
