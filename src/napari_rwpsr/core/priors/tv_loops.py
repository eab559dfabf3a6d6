"""The hot loops of total variation."""

import numpy as np

from napari_rwpsr.core.support.compiler import compiled

_u = np.uint64
_f = np.float32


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
