"""Lazy results: overlapping tiles, solved on demand by any dask scheduler."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, cast
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.window_solver import WindowSolver, crop_solution
from napari_rwpsr.core.support.pixels import enlarge_blocks, working_dtype
from napari_rwpsr.core.support.progress import SILENT
from napari_rwpsr.core.support.threads import single_threaded
from napari_rwpsr.core.support.windows import Window

Content = Literal["image", "residual", "flaws"]


class Tile(NamedTuple):
    """Where one block lies."""

    images: tuple[slice, ...]  # along the stack's axes
    window: Window  # in the image's input pixels, with the halo
    inside: Window  # in the block's input pixels, without the halo


def lazy_tiles(
    work: Callable[..., np.ndarray],
    arranged: da.Array,
    layout: Layout,
    solvers: Iterable[WindowSolver],
    sides: tuple[int, ...],
    content: Content,
    margin: int = 0,
    guides: Sequence[da.Array] | None = None,
) -> Any:
    """Returns `work(block, tile, *beside)` for each tile, as a dask array in the input's order.

    `work` must be pure, so that a lost task can be run again anywhere, and leave out the halo. That
    is the widest reach of the `solvers`, and `margin` more. With `guides`, even none, a block has
    all channels, and those are beside it. Otherwise any neighbouring frames are.
    """
    shape, settings = layout.image_shape, layout.settings
    reach = [0] * len(shape)
    if any(size < n for size, n in zip(sides, shape, strict=True)):
        reach = np.max([solver.reach(shape) for solver in set(solvers)], 0).tolist()
    lengths = list(map(_tile_lengths, shape, sides, (r + margin for r in reach)))
    halo = [(r + margin) * (len(cut) > 1) for r, cut in zip(reach, lengths, strict=True)]
    wraps, same = settings.boundary == "periodic", (1,) * len(shape)

    def chunks(scale: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [tuple(n * f for n in cut) for cut, f in zip(lengths, scale, strict=True)]

    def with_halo(array: da.Array, leading: list[Any], scale: tuple[int, ...]) -> da.Array:
        depths = dict(enumerate(map(operator.mul, halo, scale), len(leading)))
        cut = array.rechunk((*leading, *chunks(scale)))
        return da.overlap.overlap(cut, depths, "periodic" if wraps else "none")

    leading = [(1,) * n for n in layout.stack_shape]
    if (settings.alpha or guides is not None) and layout.channel_position is not None:
        leading[layout.channel_position] = (layout.channel_count,)
    blocks = with_halo(arranged, leading, same)
    beside = [with_halo(guide, [], settings.factors) for guide in guides or ()]
    scale = settings.factors if content == "image" else same
    dtype = np.dtype(np.uint8) if content == "flaws" else working_dtype(arranged.dtype)
    result = da.map_blocks(
        partial(_on_block, work, halo, scale, wraps),
        blocks,
        *(_nearby_frames(blocks, layout) if guides is None else beside),
        chunks=(*leading, *chunks(scale)),
        dtype=dtype,
        meta=np.empty((0,) * arranged.ndim, dtype),
    )
    regular = enumerate(map(operator.mul, sides, scale), len(leading))
    return layout.restore_order(result.rechunk(dict(regular)))


def _on_block(
    work: Callable[..., np.ndarray],
    halo: Sequence[int],
    scale: Sequence[int],
    wraps: bool,
    block: np.ndarray,
    *beside: Any,
    block_info: dict,
) -> np.ndarray:
    places, depth = block_info[None]["array-location"], block.ndim - len(halo)
    window, inside = [], []
    for (start, stop), n, reach, f in zip(
        places[depth:], block.shape[depth:], halo, scale, strict=True
    ):
        before = reach if wraps or start else 0
        window.append(slice(start // f - before, start // f - before + n))
        inside.append(slice(before, before + (stop - start) // f))
    tile = Tile(tuple(slice(*ends) for ends in places[:depth]), tuple(window), tuple(inside))
    with single_threaded():
        return np.array(work(block, tile, *beside), block_info[None]["dtype"])


def lazy_result(
    arranged: da.Array,
    layout: Layout,
    solvers: dict[Index, WindowSolver],
    tile: tuple[int, ...],
    content: Content,
) -> Any:
    """Returns the image, residual or flaws of images that are solved one by one."""
    work = partial(_solve_each, layout, solvers, content)
    return lazy_tiles(work, arranged, layout, solvers.values(), tile, content)


def _solve_each(
    layout: Layout,
    solvers: dict[Index, WindowSolver],
    content: Content,
    block: np.ndarray,
    tile: Tile,
    nearby: Any = (),
) -> np.ndarray:
    factors, stack, parts = layout.settings.factors, block.shape[: len(tile.images)], []
    for local in np.ndindex(stack):
        index = tuple(at.start + step for at, step in zip(tile.images, local, strict=True))
        if index not in solvers:
            alpha = np.ma.getdata(block[local])[tile.inside]
            is_fine = content == "image"
            parts.append(enlarge_blocks(alpha, factors) if is_fine else np.zeros_like(alpha))
        elif content == "flaws":
            parts.append(solvers[index].flaws(layout.read(block, local))[tile.inside])
        else:
            neighbours = [[partial(layout.read, one, local) for one in side] for side in nearby]
            solution = solvers[index].solve(layout.read(block, local), SILENT, None, neighbours)
            solution = crop_solution(solution, tile.inside, factors)
            parts.append(solution.image if content == "image" else solution.residual())
    return (np.stack(parts) if parts[1:] else parts[0]).reshape(*stack, *parts[0].shape)


def _nearby_frames(blocks: da.Array, layout: Layout) -> list[da.Array]:
    """Returns, if frames are joined, one array whose blocks list their `Layout.neighbours`.

    dask's own overlap would merge the frames into chunks, and so solve many to show one.
    """
    if not layout.settings.joins_frames:
        return []
    name, depth = f"nearby-{uuid4().hex}", len(layout.stack_shape)
    tasks: dict[Any, Any] = {
        (name, *at): (
            list,
            [
                [(blocks.name, *other, *at[depth:]) for other in side]
                for side in layout.neighbours(at[:depth])
            ],
        )
        for at in np.ndindex(blocks.numblocks)
    }
    graph = HighLevelGraph.from_collections(name, tasks, [cast(Any, blocks)])
    return [da.Array(graph, name, blocks.chunks, blocks.dtype)]


def _tile_lengths(length: int, tile: int, halo: int) -> tuple[int, ...]:
    """Returns the tiles' lengths along an axis. dask needs each to be at least the halo."""
    step = tile * max(1, math.ceil(halo / tile))
    count, rest = divmod(length, step)
    if not count:
        return (length,)
    if rest >= max(halo, 1):
        return (*(step,) * count, rest)
    return (*(step,) * (count - 1), step + rest)
