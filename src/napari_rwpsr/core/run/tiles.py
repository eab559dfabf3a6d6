"""Lazy results: overlapping tiles, solved on demand by any dask scheduler."""

import itertools
import math
import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple, cast
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from napari_rwpsr.core.model.problem import FindSurroundings
from napari_rwpsr.core.priors.fluorescence.coarse import SIDE, CoarseStack
from napari_rwpsr.core.priors.fluorescence.engine import Counts
from napari_rwpsr.core.priors.fluorescence.prior import FluorescenceParameters
from napari_rwpsr.core.run.arrays import COLUMN_HALO, COLUMN_STEP
from napari_rwpsr.core.run.image import WindowSolver, crop_solution
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.support.pixels import enlarge_blocks, in_blocks, working_dtype
from napari_rwpsr.core.support.progress import SILENT, of_this_thread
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


# Lazy results of volumes under "fluorescence" and "auto", in columns: tiles with all the planes.
#
# One column fills the memory, so a process solves one at a time, on all its cores. Each reads its
# own window, because dask would hold whole planes until every column that they cross was done.
# Neighbouring columns overlap and are cross-faded. For a widefield stack, `fluorescence/coarse`
# supplies the haze from beyond each column.

_COARSE_PIXELS = 2**23  # of the binned stack, at most
_COARSE_KEPT = 5  # binned stacks in the cache: the uncertainty solves that many at once
_READ_PIXELS = 2**23  # in each block that is read for binning
_BLEND = COLUMN_HALO // 2  # input pixels on each side of a cut
_one_at_a_time = threading.RLock()  # re-entrant: a tile's input may be another lazy result
_coarse: dict[tuple[str, Index], CoarseStack] = {}


class _Source:
    """A dask array that a task can read, and that dask does not take for one of its inputs."""

    def __init__(self, array: da.Array) -> None:
        self._array = array
        self.chunk_depth = int(array.chunksize[-3])

    def __getitem__(self, window: Any) -> np.ndarray:
        return np.asanyarray(self._array[window].compute(scheduler="synchronous"))


class _Cut(NamedTuple):
    """One tile along one axis, in input pixels, and how far it is blended into its neighbours."""

    start: int
    stop: int
    before: int
    after: int


def _cuts(length: int, side: int, blend: int) -> list[_Cut]:
    ends = list(itertools.pairwise([*range(0, length, side), length]))
    halves = [(stop - start) // 2 for start, stop in ends]
    blends = [0, *(min(blend, *pair) for pair in itertools.pairwise(halves)), 0]
    return [_Cut(*pair, *own) for pair, own in zip(ends, itertools.pairwise(blends), strict=True)]


@dataclass(frozen=True, eq=False)
class _ColumnTask:
    source: _Source
    layout: Layout
    solvers: dict[Index, WindowSolver]
    content: Content
    cuts: list[list[_Cut]]  # along each spatial axis
    name: str = field(default_factory=lambda: uuid4().hex)

    def __call__(self, block_info: dict) -> np.ndarray:
        layout, at = self.layout, block_info[None]["chunk-location"]
        index, factors = tuple(at[:-3]), layout.settings.factors
        solver = self.solvers[index]
        cuts = [along[number] for along, number in zip(self.cuts, at[-3:], strict=True)]
        window = tuple(
            slice(max(cut.start - COLUMN_HALO, 0), min(cut.stop + COLUMN_HALO, n))
            for cut, n in zip(cuts, layout.image_shape, strict=True)
        )
        inside = tuple(
            slice(cut.start - cut.before - w.start, cut.stop + cut.after - w.start)
            for cut, w in zip(cuts, window, strict=True)
        )
        with _one_at_a_time:
            progress = of_this_thread()
            progress(0.0, "Reading")
            image = layout.read(self.source, index, window)
            if self.content == "flaws":
                part = solver.flaws(image)[inside]
            else:
                neighbours, far = (
                    layout.readers(self.source, index, window),
                    self._far(index, window),
                )
                solution = solver.solve(image, progress, None, neighbours, far)
                solution = crop_solution(solution, inside, factors)
                part = solution.image if self.content == "image" else solution.residual()
            return np.array(part, block_info[None]["dtype"], ndmin=len(at))

    def _far(self, index: Index, window: Window) -> FindSurroundings | None:
        solver, shape = self.solvers[index], self.layout.image_shape
        if not _has_far_light(solver) or window == tuple(slice(0, n) for n in shape):
            return None
        if (self.name, index) not in _coarse:
            if len(_coarse) == _COARSE_KEPT:
                del _coarse[next(iter(_coarse))]
            sides = (n for n in (SIDE, 2 * SIDE) if math.prod(shape) <= n * n * _COARSE_PIXELS)
            side, camera = next(sides, COLUMN_STEP), solver.fit.parameters.camera
            means = self._means(index, side)
            photons, observed = camera.photons_of(means, np.isnan(means))
            counts = Counts(photons, camera.dark_variance, observed)
            given = shape, side, solver.fit.optics(solver.imaging), of_this_thread()
            _coarse[self.name, index] = CoarseStack(counts, *given)
        return partial(_coarse[self.name, index].around, window)

    def _means(self, index: Index, side: int) -> np.ndarray:
        """Returns the mean of each bin's valid pixels, reading blocks as deep as the chunks."""
        planes, *sides = self.layout.image_shape
        means = np.empty((planes, *(-(-n // side) for n in sides)), np.float32)
        depth = self.source.chunk_depth
        step = max(math.isqrt(_READ_PIXELS // depth) // COLUMN_STEP, 1) * COLUMN_STEP
        for z, y, x in itertools.product(
            range(0, planes, depth), *(range(0, n, step) for n in sides)
        ):
            of_this_thread()(0.0, "Reading")
            window = slice(z, z + depth), slice(y, y + step), slice(x, x + step)
            block = self.layout.read_with_nan(self.source, index, window)
            padding = [(0, 0), *((0, -n % side) for n in block.shape[1:])]
            bins, within = in_blocks(
                np.pad(block, padding, constant_values=np.nan), (1, side, side)
            )
            counts = np.isfinite(bins).sum(within)
            place = window[0], *(slice(at // side, (at + step) // side) for at in (y, x))
            means[place] = np.nansum(bins, within) / np.where(counts, counts, np.nan)
        return means


def _has_far_light(solver: WindowSolver) -> bool:
    fit = solver.fit
    is_hazy = fit.optics(solver.imaging).is_widefield_volume
    return (
        isinstance(fit.parameters, FluorescenceParameters)
        and is_hazy
        and not solver.settings.joins_frames
    )


def lazy_columns(
    arranged: da.Array,
    layout: Layout,
    solvers: dict[Index, WindowSolver],
    tile: tuple[int, ...],
    content: Content,
) -> Any:
    """Returns what `lazy_result` does. Tile sides are multiples of `COLUMN_STEP`, or whole."""
    scale, blend = (layout.settings.factors, _BLEND) if content == "image" else ((1, 1, 1), 0)
    cuts = [_cuts(n, side, blend) for n, side in zip(layout.image_shape, tile, strict=True)]
    task = _ColumnTask(_Source(arranged), layout, solvers, content, cuts)
    chunks = [(1,) * n for n in layout.stack_shape]
    for along, factor in zip(cuts, scale, strict=True):
        chunks.append(tuple((c.stop - c.start + c.before + c.after) * factor for c in along))
    dtype = np.dtype(np.uint8) if content == "flaws" else working_dtype(arranged.dtype)
    meta = np.empty((0,) * arranged.ndim, dtype)
    result = da.map_blocks(task, chunks=tuple(chunks), meta=meta, name=f"column-{task.name}")
    for axis in (-1, -2) if blend else ():
        result = _blended(result, axis, [2 * cut.after * scale[axis] for cut in cuts[axis][:-1]])
    return layout.restore_order(result)


def _blended(tiles: da.Array, axis: int, overlaps: list[int]) -> da.Array:
    """Cross-fades the overlapping chunks along `axis`, whose backgrounds may differ slightly."""
    moved, pieces, start = da.moveaxis(tiles, axis, -1), [], 0
    for end, overlap in zip(np.cumsum(tiles.chunks[axis]).tolist(), overlaps, strict=False):
        pieces.append(moved[..., start : end - overlap])
        share = ((np.arange(overlap) + 0.5) / max(overlap, 1)).astype(tiles.dtype)
        last, following = moved[..., end - overlap : end], moved[..., end : end + overlap]
        pieces.append(last + share * (following - last))
        start = end + overlap
    pieces = [piece for piece in (*pieces, moved[..., start:]) if piece.shape[-1]]
    return da.moveaxis(da.concatenate(pieces, -1), -1, axis)
