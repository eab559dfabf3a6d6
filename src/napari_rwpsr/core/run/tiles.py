"""Cuts images into tiles, and makes lazy results of them, which any dask scheduler can solve.

There is one `Tiling`, and three ways to feed it. Planes get their halos from dask, which shares
what it reads among neighbours. Fused frames are read by their own solver. Volumes under
"fluorescence" and "auto" go in columns, which are tiles with all the planes.

One column fills the memory, so a process solves one at a time, on all its cores. Each reads its own
window, because dask would hold whole planes until every column that they cross was done. Columns
are cross-faded. For a widefield stack, `fluorescence/coarse` supplies the haze from beyond each.
"""

import itertools
import math
import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal
from uuid import uuid4

import numpy as np

from napari_rwpsr.core.priors.fluorescence.coarse import SIDE, CoarseStack
from napari_rwpsr.core.priors.fluorescence.engine import Counts
from napari_rwpsr.core.priors.fluorescence.prior import FluorescenceParameters
from napari_rwpsr.core.run.arrays import COLUMN_HALO, COLUMN_STEP, goes_by_columns
from napari_rwpsr.core.run.image import WindowSolver, crop_solution, unsharpened
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.support.pixels import in_blocks, pad_end, working_dtype
from napari_rwpsr.core.support.progress import SILENT, of_this_thread
from napari_rwpsr.core.support.threads import single_threaded
from napari_rwpsr.core.support.windows import (
    Window,
    clipped,
    finer,
    shape_of,
    whole,
    widened,
    within,
)

Content = Literal["image", "residual", "flaws"]

_COARSE_PIXELS = 2**23  # of the binned stack, at most
_COARSE_KEPT = 5  # binned stacks in the cache: the uncertainty solves that many at once
_READ_PIXELS = 2**23  # in each block that is read for binning
_BLEND = COLUMN_HALO // 2  # input pixels on each side of a cut between columns
_one_at_a_time = threading.RLock()  # re-entrant: a tile's input may be another lazy result
_coarse: dict[tuple[str, Index], CoarseStack] = {}


@dataclass(frozen=True)
class Tile:
    """Where one block lies."""

    images: tuple[slice, ...]  # along the stack's axes
    window: Window  # in the image's input pixels, with the halo
    inside: Window  # the part of that which is kept, counted from its start

    @property
    def index(self) -> Index:
        """That of the block's first image."""
        return tuple(part.start for part in self.images)


class Tiling:
    """Cuts an array in `layout.order` into blocks of one image, or of `all_channels`.

    `sides` and `halo` are in input pixels along each spatial axis.
    """

    def __init__(
        self,
        layout: Layout,
        sides: Sequence[int],
        halo: Sequence[int],
        all_channels: bool = False,
        in_columns: bool = False,
    ) -> None:
        self._layout, self._in_columns = layout, in_columns
        self._wraps = layout.settings.boundary == "periodic"
        # dask can only add a halo that is no wider than the neighbouring block.
        shortest = [0 if in_columns else reach for reach in halo]
        self._lengths = list(map(_lengths, layout.image_shape, sides, shortest))
        self._halo = [n * (len(cut) > 1) for n, cut in zip(halo, self._lengths, strict=True)]
        self._images = [(1,) * n for n in layout.stack_shape]
        if all_channels and layout.channel_position is not None:
            self._images[layout.channel_position] = (layout.channel_count,)
        self._spans = list(map(_spans, self._images + self._lengths))

    def windows(self) -> list[Window]:
        """Returns the tiles of one image, without their halos."""
        return list(itertools.product(*map(_spans, self._lengths)))

    def with_halo(self, array: Any, scale: Sequence[int]) -> Any:
        """Returns the blocks of a dask array that is `scale` times finer than the input.

        It has all the axes, or only the spatial ones.
        """
        import dask.array as da

        leading = self._images[: array.ndim - len(scale)]
        chunks = [tuple(n * f for n in cut) for cut, f in zip(self._lengths, scale, strict=True)]
        depths = dict(enumerate(map(operator.mul, self._halo, scale), len(leading)))
        boundary = "periodic" if self._wraps else "none"
        return da.overlap.overlap(array.rechunk((*leading, *chunks)), depths, boundary)

    def lazy(self, work: Callable[..., Any], content: Content, dtype: Any, *inputs: Any) -> Any:
        """Returns `work(tile, *blocks)` for each tile, as a dask array in the input's order.

        The blocks are those of the dask arrays `inputs`, and `dtype` is that of the image. `work`
        must be pure, so that a lost task can be run again anywhere, and give `tile.inside` only.
        """
        import dask.array as da

        layout, is_fine = self._layout, content == "image"
        scale = [f if is_fine else 1 for f in layout.settings.factors]
        kept = [_spans(cut, _BLEND * (is_fine and self._in_columns)) for cut in self._lengths]
        fine = [finer(tuple(spans), [f] * len(spans)) for spans, f in zip(kept, scale, strict=True)]
        dtype = np.dtype(np.uint8) if content == "flaws" else working_dtype(dtype)
        result = da.map_blocks(
            partial(self._block, work, dtype, kept),
            *inputs,
            chunks=(*self._images, *map(shape_of, fine)),
            meta=np.empty((0,) * len(layout.shape), dtype),
            name=f"{content}-{uuid4().hex}",
        )
        for axis in reversed(range(-len(fine), 0)):
            overlaps = [one.stop - other.start for one, other in itertools.pairwise(fine[axis])]
            result = _blended(result, axis, overlaps) if any(overlaps) else result
        return layout.restore_order(result)

    def _block(
        self, work: Callable[..., Any], dtype: Any, kept: Any, *blocks: Any, block_id: Index
    ) -> np.ndarray:
        depth = len(self._images)
        own = tuple(map(operator.getitem, self._spans, block_id))
        window = widened(own[depth:], self._halo)
        window = window if self._wraps else clipped(window, self._layout.image_shape)
        inside = within(tuple(map(operator.getitem, kept, block_id[depth:])), window)
        with _one_at_a_time if self._in_columns else single_threaded():
            found = work(Tile(own[:depth], window, inside), *blocks)
            return np.array(found, dtype, ndmin=len(block_id))


def _lengths(length: int, side: int, shortest: int) -> tuple[int, ...]:
    """Returns the tiles' lengths along an axis. A last one that is too short joins the previous."""
    step = side * max(1, math.ceil(shortest / side))
    starts = range(0, max(length - max(shortest, 1), 0) + 1, step)
    return tuple(np.diff([*starts, length]).tolist())


def _spans(lengths: tuple[int, ...], blend: int = 0) -> list[slice]:
    """Returns the slices of these lengths, each reaching up to `blend` into its neighbours."""
    ends = itertools.pairwise(itertools.accumulate(lengths, initial=0))
    blends = [0, *(min(blend, min(pair) // 2) for pair in itertools.pairwise(lengths)), 0]
    return [slice(start - blends[k], stop + blends[k + 1]) for k, (start, stop) in enumerate(ends)]


def _blended(tiles: Any, axis: int, overlaps: list[int]) -> Any:
    """Cross-fades the overlapping chunks along `axis`, whose backgrounds may differ slightly."""
    moved, pieces, start = np.moveaxis(tiles, axis, -1), [], 0
    for end, overlap in zip(np.cumsum(tiles.chunks[axis]).tolist(), overlaps, strict=False):
        share = ((np.arange(overlap) + 0.5) / max(overlap, 1)).astype(tiles.dtype)
        last, following = moved[..., end - overlap : end], moved[..., end : end + overlap]
        pieces += [moved[..., start : end - overlap], last + share * (following - last)]
        start = end + overlap
    pieces = [piece for piece in (*pieces, moved[..., start:]) if piece.shape[-1]]
    return np.moveaxis(np.concatenate(pieces, -1), -1, axis)


def lazy_tiles(
    work: Callable[..., np.ndarray],
    arranged: Any,
    layout: Layout,
    solvers: Iterable[WindowSolver],
    sides: tuple[int, ...],
    content: Content,
    margin: int = 0,
    guides: Sequence[Any] | None = None,
) -> Any:
    """Returns `work(tile, block, *beside)` for each tile of a dask array, as in `Tiling.lazy`.

    The halo is the widest reach of the `solvers`, and `margin` more. With `guides`, even none, a
    block has all channels, and those are beside it. Otherwise any neighbouring frames are.
    """
    shape, settings = layout.image_shape, layout.settings
    reaches = [solver.reach(shape) for solver in set(solvers) if sides != shape]
    halo = (np.max([(0,) * len(shape), *reaches], 0) + margin).tolist()
    tiling = Tiling(layout, sides, halo, all_channels=settings.alpha or guides is not None)
    blocks = tiling.with_halo(arranged, (1,) * len(shape))
    beside = [tiling.with_halo(guide, settings.factors) for guide in guides or ()]
    if guides is None and settings.joins_frames:
        beside = [_nearby_frames(blocks, layout)]
    result = tiling.lazy(work, content, arranged.dtype, blocks, *beside)
    regular = map(operator.mul, sides, settings.factors) if content == "image" else sides
    return result.rechunk(dict(zip(layout.axes, regular, strict=True)))


def _nearby_frames(blocks: Any, layout: Layout) -> Any:
    """Returns an array whose blocks list those of their `Layout.neighbours`.

    dask's own overlap would merge the frames into chunks, and so solve many to show one.
    """
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    name, depth, tasks = f"nearby-{uuid4().hex}", len(layout.stack_shape), dict[Any, Any]()
    for at in np.ndindex(blocks.numblocks):
        sides = layout.neighbours(at[:depth])
        tasks[name, *at] = (list, [[(blocks.name, *t, *at[depth:]) for t in one] for one in sides])
    graph = HighLevelGraph.from_collections(name, tasks, [blocks])
    return da.Array(graph, name, blocks.chunks, blocks.dtype)


def lazy_result(
    arranged: Any,
    layout: Layout,
    solvers: dict[Index, WindowSolver],
    sides: tuple[int, ...],
    content: Content,
) -> Any:
    """Returns the image, residual or flaws of a dask array whose images are solved one by one.

    The sides of columns must be multiples of `COLUMN_STEP`, or whole.
    """
    if goes_by_columns(layout.settings):
        tiling = Tiling(layout, sides, (COLUMN_HALO,) * 3, in_columns=True)
        return tiling.lazy(_Columns(arranged, layout, solvers, content), content, arranged.dtype)
    work = partial(_solve_each, layout, solvers, content)
    return lazy_tiles(work, arranged, layout, solvers.values(), sides, content)


def _solve_each(
    layout: Layout,
    solvers: dict[Index, WindowSolver],
    content: Content,
    tile: Tile,
    block: np.ndarray,
    nearby: Any = (),
) -> np.ndarray:
    factors, stack, parts = layout.settings.factors, shape_of(tile.images), []
    for local in np.ndindex(stack):
        image = layout.read(block, local)
        if solver := solvers.get(tuple(map(operator.add, tile.index, local))):
            neighbours = [[partial(layout.read, one, local) for one in side] for side in nearby]
            parts.append(_kept(solver, content, tile, image, SILENT, None, neighbours))
        else:
            alpha = unsharpened(image[tile.inside], factors)
            parts.append(alpha.image if content == "image" else alpha.residual())
    return (np.stack(parts) if parts[1:] else parts[0]).reshape(*stack, *parts[0].shape)


def _kept(solver: WindowSolver, content: Content, tile: Tile, *given: Any) -> np.ndarray:
    """Returns the tile's own part of what is wanted from `solver.solve(*given)`."""
    if content == "flaws":
        return solver.flaws(given[0])[tile.inside]
    solution = crop_solution(solver.solve(*given), tile.inside, solver.settings.factors)
    return solution.image if content == "image" else solution.residual()


class _Columns:
    """Reads and solves any column of a dask array, which dask does not take for its input."""

    def __init__(
        self, arranged: Any, layout: Layout, solvers: dict[Index, WindowSolver], content: Content
    ) -> None:
        self._array, self._layout, self._solvers = arranged, layout, solvers
        self._content, self._name = content, uuid4().hex

    def __getitem__(self, window: Any) -> np.ndarray:
        return np.asanyarray(self._array[window].compute(scheduler="synchronous"))

    def __call__(self, tile: Tile) -> np.ndarray:
        layout, solver, progress = self._layout, self._solvers[tile.index], of_this_thread()
        progress(0.0, "Reading")
        image, far = layout.read(self, tile.index, tile.window), None
        is_part = tile.window != whole(layout.image_shape)
        if is_part and self._content != "flaws" and _has_far_light(solver):
            far = partial(self._coarse_stack(tile.index).around, tile.window)
        neighbours = layout.readers(self, tile.index, tile.window)
        return _kept(solver, self._content, tile, image, progress, None, neighbours, far)

    def _coarse_stack(self, index: Index) -> CoarseStack:
        if (self._name, index) not in _coarse:
            if len(_coarse) == _COARSE_KEPT:
                del _coarse[next(iter(_coarse))]
            solver, shape = self._solvers[index], self._layout.image_shape
            sides = (n for n in (SIDE, 2 * SIDE) if math.prod(shape) <= n * n * _COARSE_PIXELS)
            side, camera = next(sides, COLUMN_STEP), solver.fit.parameters.camera
            means = self._means(index, side)
            photons, observed = camera.photons_of(means, np.isnan(means))
            counts = Counts(photons, camera.dark_variance, observed)
            optics = solver.fit.optics(solver.imaging)
            _coarse[self._name, index] = CoarseStack(counts, shape, side, optics, of_this_thread())
        return _coarse[self._name, index]

    def _means(self, index: Index, side: int) -> np.ndarray:
        """Returns the mean of each bin's valid pixels, reading blocks as deep as the chunks."""
        shape, bins, depth = self._layout.image_shape, (1, side, side), self._array.chunksize[-3]
        means = np.empty([-(-n // f) for n, f in zip(shape, bins, strict=True)], np.float32)
        step = max(math.isqrt(_READ_PIXELS // depth) // COLUMN_STEP, 1) * COLUMN_STEP // side
        cuts = map(_lengths, means.shape, (depth, step, step), (0, 0, 0))
        for place in itertools.product(*map(_spans, cuts)):
            of_this_thread()(0.0, "Reading")
            window = finer(place, bins)
            block = self._layout.read_with_nan(self, index, window)
            values, axes = in_blocks(pad_end(block, shape_of(window), np.nan), bins)
            counts = np.isfinite(values).sum(axes)
            means[place] = np.nansum(values, axes) / np.where(counts, counts, np.nan)
        return means


def _has_far_light(solver: WindowSolver) -> bool:
    fit = solver.fit
    is_hazy = fit.optics(solver.imaging).is_widefield_volume and not solver.settings.joins_frames
    return is_hazy and isinstance(fit.parameters, FluorescenceParameters)
