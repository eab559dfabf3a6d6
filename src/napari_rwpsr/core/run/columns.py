"""Lazy results of volumes under "fluorescence" and "auto", in columns: tiles with all the planes.

One column fills the memory, so a process solves one at a time, on all its cores. Each reads its own
window, because dask would hold whole planes until every column that they cross was done.
Neighbouring columns overlap and are cross-faded. For a widefield stack, `fluorescence/coarse`
supplies the haze from beyond each column.
"""

import itertools
import math
import threading
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np

from napari_rwpsr.core.model.problem import FindSurroundings
from napari_rwpsr.core.priors.fluorescence.coarse import SIDE, CoarseStack
from napari_rwpsr.core.priors.fluorescence.engine import Counts
from napari_rwpsr.core.priors.fluorescence.prior import FluorescenceParameters
from napari_rwpsr.core.run.arrays import COLUMN_HALO, COLUMN_STEP
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.tiles import Content
from napari_rwpsr.core.run.window_solver import WindowSolver, crop_solution
from napari_rwpsr.core.support.pixels import in_blocks, working_dtype
from napari_rwpsr.core.support.progress import of_this_thread
from napari_rwpsr.core.support.windows import Window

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
