"""Windows, as tuples of slices: their arithmetic, and choosing some in a large image."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_rwpsr.core.support.pixels import thinned

Window = tuple[slice, ...]


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def whole(shape: Sequence[int]) -> Window:
    return tuple(slice(0, int(n)) for n in shape)


def finer(window: Window, factors: Sequence[int]) -> Window:
    """Returns the window of the output grid that covers a `window` of the input grid."""
    return tuple(slice(w.start * f, w.stop * f) for w, f in zip(window, factors, strict=True))


def widened(window: Window, halo: Sequence[int]) -> Window:
    return tuple(slice(w.start - n, w.stop + n) for w, n in zip(window, halo, strict=True))


def clipped(window: Window, shape: tuple[int, ...], rim: int = 0) -> Window:
    """Returns the part of a window that lies in an image of `shape`, or at most `rim` beyond."""
    sides = zip(window, shape, strict=True)
    return tuple(slice(max(w.start, -rim), min(w.stop, n + rim)) for w, n in sides)


def within(part: Window, window: Window) -> Window:
    """Returns `part`, counted from the start of `window`."""
    pairs = zip(part, window, strict=True)
    return tuple(slice(p.start - w.start, p.stop - w.start) for p, w in pairs)


def window_shape(shape: tuple[int, ...], pixels: int) -> tuple[int, ...]:
    """Returns `shape` with its longest sides shortened until it holds at most `pixels` pixels."""
    sides = list(shape)
    while math.prod(sides) > pixels:
        longest = int(np.argmax(sides))
        sides[longest] = sides[longest] * 7 // 8
    return tuple(sides)


def central(shape: tuple[int, ...], side: int) -> Window:
    return tuple(slice(max(n - side, 0) // 2, (n + min(n, side)) // 2) for n in shape)


def cover(shape: tuple[int, ...], window: tuple[int, ...]) -> list[Window]:
    """Returns windows of shape `window`, spread evenly, with the least overlap or gap."""
    per_axis = []
    for n, size in zip(shape, window, strict=True):
        parts = max(1, round(n / size))
        starts = np.linspace(0, n - size, parts) if parts > 1 else [(n - size) // 2]
        per_axis.append([slice(int(start), int(start) + size) for start in starts])
    return list(itertools.product(*per_axis))


def from_even_row(window: Window) -> Window:
    """Returns the window moved up by a row if need be, so that its odd rows are the image's."""
    if len(window) < 2 or window[-2].start % 2 == 0:
        return window
    return (*window[:-2], slice(window[-2].start - 1, window[-2].stop - 1), window[-1])


def structure(values: np.ndarray) -> float:
    """Returns a measure of the contrast among some finite values, or -1 if there are none."""
    # A root, so that one bright speck does not outweigh a field of cells.
    return float(np.sqrt(np.abs(values - np.median(values))).sum()) if values.size else -1.0


def busiest(values: np.ndarray, missing: np.ndarray | None, shape: tuple[int, ...]) -> Window:
    """Returns the window of this shape with the most contrast, of some that cover the image."""

    def contrast(window: Window) -> float:
        part = thinned(values[window], 48).astype(float)
        return structure(part if missing is None else part[~thinned(missing[window], 48)])

    windows = cover(values.shape, shape)
    if len(windows) == 1 and missing is None:
        return windows[0]
    corners = itertools.product(
        *({0, n - side} for n, side in zip(values.shape, shape, strict=True))
    )
    windows += [tuple(slice(a, a + n) for a, n in zip(at, shape, strict=True)) for at in corners]
    return max(windows, key=contrast)


def scattered(windows: list[Window], frames: int, wanted: int) -> Iterator[tuple[int, Window]]:
    """Yields every (frame, window) in a seeded order. The first `wanted` come frame by frame.

    The order is shuffled because an even stride can land on one column of windows.
    """
    order = np.random.default_rng(0).permutation(len(windows) * frames)
    if len(windows) > 1:
        order[:wanted] = sorted(order[:wanted], key=lambda number: number // len(windows))
    for number in order:
        frame, position = divmod(int(number), len(windows))
        yield frame, windows[position]


def sampled(shape: tuple[int, ...], sides: tuple[int, ...], count: int) -> list[Window]:
    """Returns at most `count` scattered windows with these sides, from an image of `shape`."""
    return [window for _, window in itertools.islice(scattered(cover(shape, sides), 1, 0), count)]


def mirrored_starts(last: int, step: int) -> np.ndarray:
    """Returns positions from 0 to `last`, at most `step` apart, and symmetric under a flip."""
    half = np.arange(0, last // 2 + 1, step)
    middle = [last // 2, (last + 1) // 2] if last - 2 * half[-1] > step else []
    return np.unique(np.r_[half, middle, last - half]).astype(int)
