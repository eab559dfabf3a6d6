"""The three passes of a `Filter`: transform along y, filter along x and z, and invert along y.

A band is LANES coefficients along y, and a strip is LANES columns. The spectrum is held as
[band][plane][column][lane], with the columns padded to whole strips, and the gain as
[band][column][plane][lane].
"""

from typing import Any

import numpy as np

from napari_rwpsr.core.model.filter import Axis
from napari_rwpsr.core.support.compiler import (
    compiled,
    compiled_part,
    everywhere,
    imaginary_parts,
    load,
    real_parts,
    store,
    times_i,
    transpose,
)
from napari_rwpsr.core.support.pixels import LANES


@compiled
def transform_columns(
    spectrum: np.ndarray, image: np.ndarray, y: Axis, first: int, stop: int, work: np.ndarray
) -> None:
    """Transforms strips `first` to `stop`, counted plane by plane, along y and into `spectrum`."""
    _, rows, columns = image.shape
    strips = -(-columns // LANES)
    for strip in range(first, stop):
        plane, left = strip // strips, strip % strips * LANES
        at, to = 0, len(work) // 2
        if left + LANES <= columns:
            _place(work, at, y, image, plane * rows * columns + left, columns)
        else:
            _clear(work, at, len(y.roots))
            for row in range(rows):
                for lane in range(columns - left):
                    work[y.given[row] * LANES + lane] = image[plane, row, left + lane]
        at, to = _forward(work, at, to, y)
        _clear(work, at + len(y.picks) * LANES, -len(y.picks) % LANES)
        for band in range(len(spectrum)):
            transpose(spectrum, _index(spectrum, band, plane, left), work, at + band * LANES**2)


@compiled
def restore_columns(
    image: np.ndarray, spectrum: np.ndarray, y: Axis, first: int, stop: int, work: np.ndarray
) -> None:
    """Applies the transpose of `transform_columns`, and writes into `image`."""
    _, rows, columns = image.shape
    strips = -(-columns // LANES)
    for strip in range(first, stop):
        plane, left = strip // strips, strip % strips * LANES
        for band in range(len(spectrum)):
            start = _index(spectrum, band, plane, left)
            # Neighbouring lanes are transformed together, so the unused ones must be harmless.
            _clear(spectrum, start + (columns - left) * LANES, left + LANES - columns)
            transpose(work, band * LANES**2, spectrum, start)
        at, _ = _backward(work, 0, len(work) // 2, y)
        if left + LANES <= columns:
            _take(image, plane * rows * columns + left, columns, work, at, y)
        else:
            for row in range(rows):
                for lane in range(columns - left):
                    image[plane, row, left + lane] = work[at + y.wanted[row] * LANES + lane]


@compiled
def filter_band(
    spectrum: np.ndarray,
    band: int,
    gain: np.ndarray,
    sign: float,
    z: Axis,
    x: Axis,
    slab: np.ndarray,
    work: np.ndarray,
) -> None:
    """Transforms one band along x and z, multiplies it by the gain and inverts it, in place.

    `sign` is 1 for a complex gain, -1 for its conjugate, and 0 for a real gain.
    """
    half, columns, planes, pitch = len(work) // 2, len(x.roots), len(z.roots), slab.shape[1]
    for plane in range(len(z.given)):
        _place(work, 0, x, spectrum, _index(spectrum, band, plane, 0), LANES)
        at, to = _forward(work, 0, half, x)
        if planes == 1:
            _multiply(work, at, columns, gain, _index(gain, band, 0, 0), sign)
            at, _ = _backward(work, at, to, x)
            _take(spectrum, _index(spectrum, band, 0, 0), LANES, work, at, x)
            return
        _copy(slab, plane * pitch, work, at, columns)
    for column in range(columns):
        _place(work, 0, z, slab, column * LANES, pitch)
        at, to = _forward(work, 0, half, z)
        _multiply(work, at, planes, gain, _index(gain, band, column, 0), sign)
        _take(slab, column * LANES, pitch, work, _backward(work, at, to, z)[0], z)
    for plane in range(len(z.wanted)):
        _copy(work, 0, slab, plane * pitch, columns)
        at, _ = _backward(work, 0, half, x)
        _take(spectrum, _index(spectrum, band, plane, 0), LANES, work, at, x)


@compiled_part
def _index(array: np.ndarray, band: int, outer: int, inner: int) -> int:
    return ((band * array.shape[1] + outer) * array.shape[2] + inner) * LANES


@compiled_part
def _clear(array: np.ndarray, at: int, rows: int) -> None:
    for row in range(rows):
        store(array, at + row * LANES, everywhere(0))


@compiled_part
def _copy(into: np.ndarray, to: int, array: np.ndarray, at: int, rows: int) -> None:
    for row in range(rows):
        store(into, to + row * LANES, load(array, at + row * LANES))


@compiled_part
def _place(work: np.ndarray, to: int, axis: Axis, array: np.ndarray, at: int, pitch: int) -> None:
    if len(axis.given) < len(axis.roots):
        _clear(work, to, len(axis.roots))
    for row in range(len(axis.given)):
        store(work, to + axis.given[row] * LANES, load(array, at + row * pitch))


@compiled_part
def _take(into: np.ndarray, to: int, pitch: int, work: np.ndarray, at: int, axis: Axis) -> None:
    for row in range(len(axis.wanted)):
        store(into, to + row * pitch, load(work, at + axis.wanted[row] * LANES))


@compiled_part
def _multiply(
    work: np.ndarray, at: int, rows: int, gain: np.ndarray, first: int, sign: float
) -> None:
    for row in range(rows):
        i = row * LANES
        value, by = load(work, at + i), load(gain, first + i)
        if sign:
            value = value * real_parts(by) + times_i(value) * imaginary_parts(by) * everywhere(sign)
        else:
            value = value * by
        store(work, at + i, value)


@compiled_part
def _forward(work: np.ndarray, at: int, to: int, axis: Axis) -> tuple[int, int]:
    at, to = transform(work, at, to, axis)
    if len(axis.picks) == 0:
        return at, to
    for row in range(len(axis.picks)):
        k, turn = axis.picks[row], axis.turns[row]
        a, b = load(work, at + k * LANES), load(work, at + _opposite(k, axis) * LANES)
        value = (a + b) * everywhere(turn.real) + times_i(a - b) * everywhere(turn.imag)
        store(work, to + row * LANES, value)
    return to, at


@compiled_part
def _backward(work: np.ndarray, at: int, to: int, axis: Axis) -> tuple[int, int]:
    """Applies the transpose of `_forward`."""
    if len(axis.picks) == 0:
        return transform(work, at, to, axis)
    _clear(work, to, len(axis.roots))
    for row in range(len(axis.picks)):
        k, turn, value = axis.picks[row], axis.turns[row], load(work, at + row * LANES)
        even, odd = value * everywhere(turn.real), times_i(value) * everywhere(turn.imag)
        here, there = to + k * LANES, to + _opposite(k, axis) * LANES
        store(work, here, load(work, here) + even + odd)
        store(work, there, load(work, there) + even - odd)
    return transform(work, to, at, axis)


@compiled_part
def _opposite(k: int, axis: Axis) -> int:
    return len(axis.roots) - k if k else 0


# Stockham's self-sorting mixed-radix FFT (see Temperton, J. Comput. Phys. 52, 1983).
#
# It computes Z(k) = sum over j of z(j) exp(-2 pi i j k / n) for a strip of lines that stays in the
# cache. A strip has one row of SIMD lanes for each j. Each stage copies it from one half of the
# `work` array to the other; `at` and `to` are where those halves begin.

_COS_5, _SIN_5 = (tuple(part(0.4 * np.pi * k) for k in (1, 2)) for part in (np.cos, np.sin))


@compiled_part
def transform(work: np.ndarray, at: int, to: int, axis: Axis) -> tuple[int, int]:
    """Transforms the strip at `at`. Returns the offsets of the result and of the free half."""
    roots, done = axis.roots, 1
    for stage in range(len(axis.radices)):
        radix = axis.radices[stage]
        part, run = len(roots) // radix, done * LANES
        gap, target, k, shared = part * LANES, to, 0, done
        for row in range(part):
            source = at + row * LANES
            if radix == 4:
                _four(work, source, gap, target, run, roots, k)
            elif radix == 2:
                _two(work, source, gap, target, run, roots, k)
            elif radix == 3:
                _three(work, source, gap, target, run, roots, k)
            elif radix == 5:
                _five(work, source, gap, target, run, roots, k)
            else:
                _direct_sums(work, source, gap, target, run, roots, k, radix)
            target, shared = target + LANES, shared - 1
            if shared == 0:
                target, k, shared = target + (radix - 1) * run, k + done, done
        at, to, done = to, at, done * radix
    return at, to


@compiled_part
def _twiddled(value: Any, roots: np.ndarray, k: int) -> Any:
    root = roots[np.uint64(k)]
    return value * everywhere(root.real) + times_i(value) * everywhere(root.imag)


# Each butterfly combines rows that lie `gap` apart into rows that lie `run` apart, and multiplies
# the nth of them by the twiddle factor roots[n k].


@compiled_part
def _two(work: np.ndarray, at: int, gap: int, to: int, run: int, roots: Any, k: int) -> None:
    a, b = load(work, at), load(work, at + gap)
    store(work, to, a + b)
    store(work, to + run, _twiddled(a - b, roots, k))


@compiled_part
def _three(work: np.ndarray, at: int, gap: int, to: int, run: int, roots: Any, k: int) -> None:
    a, b, c = load(work, at), load(work, at + gap), load(work, at + 2 * gap)
    even, odd = a - (b + c) * everywhere(0.5), times_i(b - c) * everywhere(0.75**0.5)
    store(work, to, a + (b + c))
    store(work, to + run, _twiddled(even - odd, roots, k))
    store(work, to + 2 * run, _twiddled(even + odd, roots, 2 * k))


@compiled_part
def _four(work: np.ndarray, at: int, gap: int, to: int, run: int, roots: Any, k: int) -> None:
    a, b = load(work, at), load(work, at + gap)
    c, d = load(work, at + 2 * gap), load(work, at + 3 * gap)
    even, odd = a - c, times_i(b - d)
    one, two, three = even - odd, (a + c) - (b + d), even + odd
    if k:
        one, two = _twiddled(one, roots, k), _twiddled(two, roots, 2 * k)
        three = _twiddled(three, roots, 3 * k)
    store(work, to, (a + c) + (b + d))
    store(work, to + run, one)
    store(work, to + 2 * run, two)
    store(work, to + 3 * run, three)


@compiled_part
def _five(work: np.ndarray, at: int, gap: int, to: int, run: int, roots: Any, k: int) -> None:
    cos_1, cos_2 = everywhere(_COS_5[0]), everywhere(_COS_5[1])
    sin_1, sin_2 = everywhere(_SIN_5[0]), everywhere(_SIN_5[1])
    a, b, c = load(work, at), load(work, at + gap), load(work, at + 2 * gap)
    d, e = load(work, at + 3 * gap), load(work, at + 4 * gap)
    store(work, to, a + (b + e) + (c + d))
    even, odd = a + cos_1 * (b + e) + cos_2 * (c + d), times_i(sin_1 * (b - e) + sin_2 * (c - d))
    store(work, to + run, _twiddled(even - odd, roots, k))
    store(work, to + 4 * run, _twiddled(even + odd, roots, 4 * k))
    even, odd = a + cos_2 * (b + e) + cos_1 * (c + d), times_i(sin_2 * (b - e) - sin_1 * (c - d))
    store(work, to + 2 * run, _twiddled(even - odd, roots, 2 * k))
    store(work, to + 3 * run, _twiddled(even + odd, roots, 3 * k))


@compiled_part
def _direct_sums(
    work: np.ndarray, at: int, gap: int, to: int, run: int, roots: Any, k: int, radix: int
) -> None:
    """Computes the butterfly of any odd radix. Opposite rows share a cosine and a sine."""
    period, part = len(roots), gap // LANES
    for row in range(radix // 2 + 1):
        even, odd, angle = load(work, at), everywhere(0), 0
        for j in range(1, radix // 2 + 1):
            angle += row * part - (period if angle + row * part >= period else 0)
            a, b = load(work, at + j * gap), load(work, at + (radix - j) * gap)
            root = roots[np.uint64(angle)]
            even, odd = (
                even + (a + b) * everywhere(root.real),
                odd + (a - b) * everywhere(root.imag),
            )
        store(work, to + row * run, _twiddled(even + times_i(odd), roots, row * k))
        if row:
            back = radix - row
            store(work, to + back * run, _twiddled(even - times_i(odd), roots, back * k))
