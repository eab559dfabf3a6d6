"""The hot loops of total variation and the patch denoiser."""

import numpy as np

from napari_rwpsr.core.support.compiler import compiled

_LANES = 32  # groups of patches that are worked on side by side
SEARCH_LANES = 16
_u = np.uint64
_f = np.float32
_1, _2, _3 = _u(1), _u(2), _u(3)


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
    """ADMM's t and u steps on the rows that start at `rows`. `kept` holds t - u between calls."""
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
    """Each stencil's transpose on its field, summed. `out` begins at `at` in the fields."""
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


@compiled
def match_patches(
    image: np.ndarray,
    corners: np.ndarray,
    patch: np.ndarray,
    search_rows: np.ndarray,
    search_width: int,
    members: int,
) -> np.ndarray:
    """For each patch, the corners of the `members` most like it, itself first.

    `patch` lists its pixels, and `search_rows` where each row of candidates starts, as offsets
    from its corner. The image must have `SEARCH_LANES` spare values at its end.
    """
    groups = np.empty((len(corners), members), np.int64)
    best, distance = np.empty(members, _f), np.empty(SEARCH_LANES, _f)
    for index, corner in enumerate(corners):
        group = groups[index]
        group[:] = corner
        best[:] = 1e30
        best[0] = -1
        for row in search_rows:
            distance[:] = 0
            for i in range(0, len(patch), 4):  # four pixels in a row
                own, at = _u(corner + patch[i]), _u(corner + row + patch[i])
                v0, v1, v2, v3 = image[own], image[own + _1], image[own + _2], image[own + _3]
                for x in range(_u(len(distance))):
                    d0, d1 = image[at + x] - v0, image[at + x + _1] - v1
                    d2, d3 = image[at + x + _2] - v2, image[at + x + _3] - v3
                    distance[x] += d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3
            for step in range(search_width):
                rank = members - 1
                if distance[step] >= best[rank] or row + step == 0:
                    continue
                while best[rank - 1] > distance[step]:
                    best[rank], group[rank] = best[rank - 1], group[rank - 1]
                    rank -= 1
                best[rank], group[rank] = distance[step], corner + row + step
    return groups


@compiled
def _transform(out: np.ndarray, source: np.ndarray, matrix: np.ndarray, stride: int) -> None:
    """`matrix` along the axis with this stride. Its side is a multiple of four."""
    side = len(matrix)
    for base in range(0, len(source), side * stride):
        for i in range(side):
            to = _u(base + i * stride)
            for j in range(0, side, 4):
                w0, w1, w2, w3 = matrix[i, j], matrix[i, j + 1], matrix[i, j + 2], matrix[i, j + 3]
                at = base + j * stride
                a0, a1, a2, a3 = _u(at), _u(at + stride), _u(at + 2 * stride), _u(at + 3 * stride)
                for x in range(_u(stride)):
                    value = w0 * source[a0 + x] + w1 * source[a1 + x]
                    value += w2 * source[a2 + x] + w3 * source[a3 + x]
                    out[to + x] = out[to + x] + value if j else value


@compiled
def _transform_group(
    values: np.ndarray, spare: np.ndarray, within: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis of the patches, then across them. Returns the result and the spare."""
    stride = _LANES
    while stride * len(across) < len(values):
        _transform(spare, values, within, stride)
        values, spare = spare, values
        stride *= len(within)
    _transform(spare, values, across, stride)
    return spare, values


@compiled
def _shrink_group(values: np.ndarray, size: int, shares: np.ndarray, weight: np.ndarray) -> None:
    """Damps each coefficient by its signal-to-noise ratio; `weight` gets 1 / the noise let through.

    The signal's power is judged from the coefficient and from the same frequency across the
    group, above a base level: `shares` weighs the three.
    """
    members = len(values) // (size * _LANES)
    own, across = shares[0], shares[1] / _f(members - 1)
    by_frequency = np.full(size * _LANES, shares[2], _f)
    for member in range(1, members):
        at = _u(member * size * _LANES)
        for x in range(_u(size * _LANES)):
            by_frequency[x] += across * values[at + x] * values[at + x]
    weight[:] = 1
    for member in range(members):
        for frequency in range(0 if member else 1, size):  # the group's mean is kept
            at, shared = _u((member * size + frequency) * _LANES), _u(frequency * _LANES)
            for x in range(_u(len(weight))):
                value = values[at + x]
                signal = own * value * value + by_frequency[shared + x]
                gain = _f(1) - _f(1) / (_f(1) + signal * (_f(1) + signal / _f(2)))
                values[at + x] = gain * value
                weight[x] += gain * gain
    for x in range(len(weight)):
        weight[x] = 1 / weight[x]


@compiled
def filter_groups(
    image: np.ndarray,
    groups: np.ndarray,
    patch: np.ndarray,
    within: np.ndarray,
    across: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Denoises each group. Returns, per pixel, the weighted sum of its estimates and the weight."""
    size, members = len(patch), len(across)
    within_back, across_back = within.T.copy(), across.T.copy()
    totals = np.zeros((len(image), 2), _f)
    values, spare = np.zeros(members * size * _LANES, _f), np.zeros(members * size * _LANES, _f)
    weight = np.empty(_LANES, _f)
    for first in range(0, len(groups), _LANES):
        count = min(_LANES, len(groups) - first)
        for member in range(members):
            for lane in range(count):
                corner, to = groups[first + lane, member], member * size * _LANES + lane
                for i in range(size):
                    values[_u(to + i * _LANES)] = image[_u(corner + patch[i])]
        values, spare = _transform_group(values, spare, within, across)
        _shrink_group(values, size, shares, weight)
        values, spare = _transform_group(values, spare, within_back, across_back)
        for member in range(members):
            for lane in range(count):
                corner, at = groups[first + lane, member], member * size * _LANES + lane
                for i in range(size):
                    pixel = _u(corner + patch[i])
                    totals[pixel, 0] += weight[lane] * values[_u(at + i * _LANES)]
                    totals[pixel, 1] += weight[lane]
    return totals
