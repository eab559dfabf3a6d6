"""The hot loops of the fluorescence method, each on the part of a flat grid from first to stop.

Rows run on into each other, which is harmless in the room around the image. `row` and `plane`
are strides, zero for an axis that is absent. `unit` weighs the second differences yy, xx, xy, zz.
"""

import numpy as np

from napari_rwpsr.core.support.aligned import LANES
from napari_rwpsr.core.support.compiler import compiled, inlined
from napari_rwpsr.core.support.lanes import everywhere, load, store

_u = np.uint64
_f = np.float32

_FLAT = _f(0.01)  # a squared curvature that counts as none
_DARK = _f(0.5)  # photons that count as none
_ISOTROPY = _f(0.03)  # the least share of the curvature that any direction is allowed
_ANCHORED = _f(0.13)  # with less firmness nothing would stop momentum, and the scene would run away
_AXIAL = _f(0.3)  # the weight along z, against that within a plane


@compiled
def extrapolate(
    root: np.ndarray, previous: np.ndarray, scene: np.ndarray, firmness: np.ndarray, momentum: float
) -> None:
    """Turns `previous` into the point that momentum reaches, and `scene` into its square."""
    for i in range(_u(len(root))):
        growth = min(max(root[i] / previous[i], _f(0.7)), _f(1.4))
        push = momentum if firmness[i] > _ANCHORED else _f(0)
        value = root[i] * (_f(1) + push * (growth - _f(1)))
        previous[i], scene[i] = value, value * value


@compiled
def smooth(
    out: np.ndarray, source: np.ndarray, stride: int, taps: np.ndarray, first: int, stop: int
) -> None:
    """`taps` is one half of a symmetric filter. Beyond its ends `source` counts as zero."""
    reach, run = (len(taps) - 1) * stride, 4 * LANES
    at = first
    while at < stop:
        if reach <= at <= min(stop, len(source) - reach) - run:
            _smooth_run(out, source, stride, taps, at)
            at += run
            continue
        total = taps[0] * source[at]
        for k in range(1, len(taps)):
            before = source[at - k * stride] if at >= k * stride else _f(0)
            after = source[at + k * stride] if at + k * stride < len(source) else _f(0)
            total += taps[k] * (before + after)
        out[at] = total
        at += 1


@inlined
def _smooth_run(
    out: np.ndarray, source: np.ndarray, stride: int, taps: np.ndarray, at: int
) -> None:
    """Four lines of lanes, so that the sums do not wait for each other."""
    a = b = c = d = everywhere(0)
    for k in range(len(taps)):
        tap, low, high = everywhere(taps[k] if k else taps[0] / 2), at - k * stride, at + k * stride
        a = a + tap * (load(source, low) + load(source, high))
        b = b + tap * (load(source, low + LANES) + load(source, high + LANES))
        c = c + tap * (load(source, low + 2 * LANES) + load(source, high + 2 * LANES))
        d = d + tap * (load(source, low + 3 * LANES) + load(source, high + 3 * LANES))
    store(out, at, a)
    store(out, at + LANES, b)
    store(out, at + 2 * LANES, c)
    store(out, at + 3 * LANES, d)


@compiled
def _curvatures(root: np.ndarray, first: int, stop: int, row: int, unit: np.ndarray) -> np.ndarray:
    """yy, xx and xy; zero where a stencil would leave the grid."""
    found = np.zeros((3, stop - first), _f)
    low, high = max(first, row + 1), min(stop, len(root) - row - 1)
    yy, xx, xy = found[0, low - first :], found[1, low - first :], found[2, low - first :]
    up, here, down = root[low - row - 1 :], root[low - 1 :], root[low + row - 1 :]
    one, two, (a, b, c) = _u(1), _u(2), (unit[0], unit[1], unit[2])
    for i in range(_u(max(high - low, 0))):
        twice = here[i + one] + here[i + one]
        yy[i] = a * (up[i + one] + down[i + one] - twice)
        xx[i] = b * (here[i] + here[i + two] - twice)
        xy[i] = c * (down[i + two] - down[i] - up[i + two] + up[i])
    return found


@compiled
def _axial(root: np.ndarray, first: int, stop: int, plane: int, unit: float) -> np.ndarray:
    found = np.zeros(stop - first, _f)
    low, high = max(first, plane), min(stop, len(root) - plane)
    if plane and low < high:
        out, below, here, above = (
            found[low - first :],
            root[low - plane :],
            root[low:],
            root[low + plane :],
        )
        for i in range(_u(high - low)):
            out[i] = unit * (below[i] + above[i] - here[i] - here[i])
    return found


@compiled
def _local_moments(
    root: np.ndarray,
    first: int,
    stop: int,
    row: int,
    plane: int,
    unit: np.ndarray,
    taps_y: np.ndarray,
    taps_x: np.ndarray,
) -> np.ndarray:
    """Local means of the six products of the curvatures, of the scene, and of zz squared."""
    halo = (len(taps_y) - 1) * row + len(taps_x)
    size = stop - first + 2 * halo
    h = _curvatures(root, first - halo, stop + halo, row, unit)
    zz = _axial(root, first - halo, stop + halo, plane, unit[3])
    moments, product, spare = np.zeros((8, size), _f), np.empty(size, _f), np.zeros(size, _f)
    pairs = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
    for k in range(8 if plane else 7):
        if k == 6:
            product[:] = 0
            low, high = max(first - halo, 0), min(stop + halo, len(root))
            one = other = root[low:high]
            into = product[low - first + halo :]
        else:
            one, other = (zz, zz) if k == 7 else (h[pairs[k][0]], h[pairs[k][1]])
            into = product[0:]
        for i in range(_u(len(one))):
            into[i] = one[i] * other[i]
        smooth(spare, product, row, taps_y, halo - len(taps_x), size - halo + len(taps_x))
        smooth(moments[k], spare, 1, taps_x, halo, size - halo)
    return moments[:, halo : size - halo].copy()


@compiled
def weigh(
    root: np.ndarray,
    first: int,
    stop: int,
    row: int,
    plane: int,
    unit: np.ndarray,
    taps_y: np.ndarray,
    taps_x: np.ndarray,
    strength: float,
    most: float,
    bound: float,
    firmness: np.ndarray,
    weights: np.ndarray,
    ease: np.ndarray,
) -> None:
    """Each pixel's weights, and the root of the step that is stable under them.

    `firmness` is the data's curvature, and `bound` the penalty's for a weight of 1. Weights stay
    below `most` times the first, so that the surroundings, which the data hardly see, can move.
    """
    m = _local_moments(root, first, stop, row, plane, unit, taps_y, taps_x)
    yy, xx, xy, yy_xx, yy_xy, xx_xy, light, zz = m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7]
    axial, eased, firm = _AXIAL if plane else _f(0), ease[first:], firmness[first:]
    for i in range(_u(stop - first)):
        trace = yy[i] + xx[i] + xy[i] + _FLAT
        over = _f(1) / trace
        extra = _ISOTROPY + _FLAT * over / _f(3)
        a, b, c = yy[i] * over + extra, xx[i] * over + extra, xy[i] * over + extra
        d, e, f = yy_xx[i] * over, yy_xy[i] * over, xx_xy[i] * over
        aa, bb, cc = b * c - f * f, a * c - e * e, a * b - d * d  # the adjugate
        dd, ee, ff = e * f - d * c, d * f - e * b, d * e - a * f
        weight = strength / np.sqrt(light[i] + _DARK)
        scale = weight / (_f(3) * np.sqrt(trace) * (a * aa + d * dd + e * ee))
        along_z = axial * weight / np.sqrt(zz[i] + _FLAT + _ISOTROPY * trace)
        norm = np.sqrt(aa * aa + bb * bb + cc * cc + _f(2) * (dd * dd + ee * ee + ff * ff))
        total = scale * norm + along_z
        limit = most * firm[i] / (most * firm[i] + total)
        scale *= limit
        yy[i], xx[i], xy[i] = scale * aa, scale * bb, scale * cc
        yy_xx[i], yy_xy[i], xx_xy[i] = scale * dd, scale * ee, scale * ff
        light[i], zz[i] = along_z * limit, total * limit
    for k in range(len(weights)):
        into, found = weights[k, first:stop], m[k].view(np.uint32)
        for i in range(_u(stop - first)):
            into[i] = (found[i] + np.uint32(0x8000)) >> np.uint32(16)
    for i in range(_u(stop - first)):
        eased[i] = _f(1) / np.sqrt(firm[i] + bound * zz[i])


@compiled
def _widened(half: np.uint16) -> np.float32:
    """Weights are kept as the upper halves of floats: they are most of a stack's memory."""
    return np.uint32(np.uint32(half) << np.uint32(16)).view(np.float32)


@compiled
def descend(
    slope: np.ndarray,
    root: np.ndarray,
    first: int,
    stop: int,
    row: int,
    plane: int,
    unit: np.ndarray,
    weights: np.ndarray,
    ease: np.ndarray,
) -> None:
    """Turns the data's slope in the scene into the whole slope in its root, times `ease`."""
    halo, count = row + 1, stop - first
    h = _curvatures(root, first - halo, stop + halo, row, unit)
    low, high = max(first - halo, 0), min(stop + halo, len(root))
    yy, xx, xy = h[0, low - first + halo :], h[1, low - first + halo :], h[2, low - first + halo :]
    w0, w1, w2 = weights[0, low:], weights[1, low:], weights[2, low:]
    w3, w4, w5 = weights[3, low:], weights[4, low:], weights[5, low:]
    p, q, r = unit[0], unit[1], unit[2]
    for i in range(_u(high - low)):
        a, b, c = yy[i], xx[i], xy[i]
        d, e, f = _widened(w3[i]), _widened(w4[i]), _widened(w5[i])
        yy[i] = p * (_widened(w0[i]) * a + d * b + e * c)
        xx[i] = q * (d * a + _widened(w1[i]) * b + f * c)
        xy[i] = r * (e * a + f * b + _widened(w2[i]) * c)
    yy, xx, xy = h[0], h[1], h[2]
    out, here, eased = slope[first:], root[first:], ease[first:]
    one, two, down, far = _u(1), _u(2), _u(row), _u(2 * row)
    for i in range(_u(count)):
        bend = yy[i + one] + yy[i + one + far] - _f(2) * yy[i + one + down]
        bend += xx[i + down] + xx[i + down + two] - _f(2) * xx[i + down + one]
        bend += xy[i + far + two] - xy[i + far] - xy[i + two] + xy[i]
        out[i] = _f(2) * here[i] * out[i] - bend
    for step in range(-1, 2 if plane else -1):
        low, high = max(first + step * plane, plane), min(stop + step * plane, len(root) - plane)
        if low >= high:
            continue
        tap = unit[3] * unit[3] * (_f(1) if step else _f(-2))
        into, weight = slope[low - step * plane :], weights[6, low:]
        below, middle, above = root[low - plane :], root[low:], root[low + plane :]
        for i in range(_u(high - low)):
            into[i] -= tap * _widened(weight[i]) * (below[i] + above[i] - middle[i] - middle[i])
    for i in range(_u(count)):
        out[i] *= eased[i]


@compiled
def advance(start: np.ndarray, step: np.ndarray, ease: np.ndarray) -> None:
    """Turns `start` into the next root. It moves only so far at once, and stays positive."""
    for i in range(_u(len(start))):
        moved = min(start[i] + ease[i] * step[i], _f(1.5) * start[i] + _f(0.01))
        start[i] = max(moved, _f(0.5) * start[i] + _f(1e-4))
