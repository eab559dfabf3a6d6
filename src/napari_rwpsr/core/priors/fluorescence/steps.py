"""The compiled loops of `engine`. Scenes are contiguous float32 volumes; a plane is one deep.

A step loop writes the next `move` of log x to rows `first` to `stop`, counted plane by plane.
"""

import numpy as np

from napari_rwpsr.core.support.compiler import compiled, compiled_part

_u = np.uint64
_f = np.float32


@compiled
def relative_residual(light: np.ndarray, photons: np.ndarray, dark: float) -> None:
    """Turns the flat `light` m into (b - m) / (m + d). A PSF's negative lobes can make m < 0."""
    for i in range(_u(len(light))):
        light[i] = (photons[i] - light[i]) / (max(light[i], _f(0)) + dark)


@compiled_part
def _limited(move: float) -> float:
    """Returns the move, bent smoothly so that it stays below the root of 2."""
    return move / np.sqrt(_f(1) + _f(0.5) * move * move)


@compiled
def convex_step(
    move: np.ndarray,
    drive: np.ndarray,
    seen: np.ndarray,
    root: np.ndarray,
    weight: np.ndarray,
    scales: np.ndarray,
    relief: float,
    momentum: float,
    first: int,
    stop: int,
) -> None:
    """Descends Good's roughness of `root`, with a `weight` per voxel and `scales` per axis.

    Along z, `relief` is added to the reciprocal of the sum of two neighbours' weights.
    """
    planes, rows, columns = move.shape
    along_z, along_y, along_x = scales
    for index in range(first, stop):
        z, y = divmod(index, rows)
        above, below = max(z - 1, 0), min(z + 1, planes - 1)
        before, after = max(y - 1, 0), min(y + 1, rows - 1)
        v, w, m, u, s = root[z, y], weight[z, y], move[z, y], drive[z, y], seen[z, y]
        v0, v1, v2, v3 = root[above, y], root[below, y], root[z, before], root[z, after]
        w0, w1, w2, w3 = weight[above, y], weight[below, y], weight[z, before], weight[z, after]
        for part in range(3):  # the two ends apart, so that the long loop has no branch
            begin, end = (1, 0, columns - 1)[part], (columns - 1, 1, columns)[part]
            back, ahead = _u(part != 1), _u(part != 2)
            for x in range(_u(begin), _u(end)):
                own, here, a, b = v[x], w[x], x - back, x + ahead
                up, down = here + w0[x], here + w1[x]
                up, down = up / (_f(1) + relief * up), down / (_f(1) + relief * down)
                stiffness = along_z * (up + down) + _f(4) * (along_y + along_x) * here
                pull = (
                    along_z * (up * (v0[x] - own) + down * (v1[x] - own))
                    + along_y * ((here + w2[x]) * (v2[x] - own) + (here + w3[x]) * (v3[x] - own))
                    + along_x * ((here + w[a]) * (v[a] - own) + (here + w[b]) * (v[b] - own))
                )
                m[x] = _limited((u[x] + pull / own) / (s[x] + stiffness) + momentum * m[x])


@compiled
def gated_step(
    move: np.ndarray,
    drive: np.ndarray,
    t: np.ndarray,
    gates: np.ndarray,
    corner: tuple[int, int, int],
    momentum: float,
    first: int,
    stop: int,
) -> None:
    """Steps as the network's `gates` say, in the box at `corner`, and with `momentum` elsewhere.

    The box must not touch the scene's sides. `training/network.py` has this step's derivative.
    """
    planes, rows, columns = move.shape
    depth, height, width = gates.shape[1:]
    one, left = _u(1), _u(corner[2])
    for index in range(first, stop):
        z, y = divmod(index, rows)
        m, u = move[z, y], drive[z, y]
        k, j = z - corner[0], y - corner[1]
        is_gated = 0 <= k < depth and 0 <= j < height
        for part in range(2):
            ends = (0, corner[2]) if part else (corner[2] + width * is_gated, columns)
            for at in range(_u(ends[0]), _u(ends[1])):
                m[at] = _limited(u[at] + momentum * m[at])
        if not is_gated:
            continue
        c, up, down = t[z, y], t[z, y - 1], t[z, y + 1]
        above, below = t[max(z - 1, 0), y], t[min(z + 1, planes - 1), y]
        u_up, u_down = drive[z, y - 1], drive[z, y + 1]
        g0, g1, g2, g3 = gates[0, k, j], gates[1, k, j], gates[2, k, j], gates[3, k, j]
        g4, g5, g6 = gates[4, k, j], gates[5, k, j], gates[6, k, j]
        for i in range(_u(width)):
            x = i + left
            twice, a, b = c[x] + c[x], x - one, x + one
            m[x] = _limited(
                g0[i] * u[x]
                + g1[i] * (_f(4) * u[x] - u[a] - u[b] - u_up[x] - u_down[x])
                + g2[i] * m[x]
                + g3[i] * (above[x] + below[x] - twice)
                + g4[i] * (up[x] + down[x] - twice)
                + g5[i] * (c[a] + c[b] - twice)
                + g6[i] * (up[a] + down[b] - up[b] - down[a])
            )
