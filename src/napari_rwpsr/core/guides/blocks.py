"""Lazy results whose tiles need several channels, or their guides, at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_rwpsr.core.guides.sample import finer
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.run.window_solver import WindowSolver
from napari_rwpsr.core.support.pixels import in_memory, working_dtype
from napari_rwpsr.core.support.threads import single_threaded

# Takes a block in `Layout.order`, the fits of its images, the guides over it if any, and whether
# the residual is wanted in place of the image.
BlockSolver = Callable[[np.ndarray, np.ndarray, Any, bool], np.ndarray]


@dataclass(frozen=True, eq=False)
class _Task:
    """Solves one block and trims its halo. It is pure, so a lost task can be run again anywhere."""

    solve: BlockSolver
    fits: np.ndarray
    halo: tuple[int, ...]
    scale: tuple[int, ...]
    wraps: bool
    residual: bool
    in_files: Sequence[Any]  # guides that each task reads for itself
    factors: tuple[int, ...]

    def __call__(self, block: np.ndarray, *guides: np.ndarray, block_info: dict) -> np.ndarray:
        info, depth = block_info[None], self.fits.ndim
        images: Any = (*(slice(*ends) for ends in info["array-location"][:depth]), ...)
        inside = [slice(None)] * depth
        for axis, (halo, scale) in enumerate(zip(self.halo, self.scale, strict=True), depth):
            start = halo * scale if self.wraps or info["chunk-location"][axis] else 0
            inside.append(slice(start, start + info["chunk-shape"][axis]))
        pairs = zip(info["array-location"][depth:], inside[depth:], self.scale, strict=True)
        starts = [(ends[0] - kept.start) // scale for ends, kept, scale in pairs]
        window = tuple(slice(at, at + n) for at, n in zip(starts, block.shape[depth:], strict=True))
        guides += tuple(in_memory(one[finer(window, self.factors)]) for one in self.in_files)
        with single_threaded():
            solved = self.solve(block, self.fits[images], guides, self.residual)
        return solved[tuple(inside)].copy()


def lazy_blocks(
    solve: BlockSolver,
    arranged: Any,
    guides: Any,
    layout: Layout,
    fits: np.ndarray,
    tile: tuple[int, ...],
    margin: int,
    residual: bool = False,
) -> Any:
    """Returns the result, or the residual, as a dask array in the input's axis order.

    `margin` is the halo that `solve` needs beyond the priors' reach, in input pixels.
    """
    import dask.array as da

    from napari_rwpsr.core.run.tiles import Tiling

    settings, tiling = layout.settings, Tiling(layout, _solvers(layout, fits), tile, margin)
    wraps, halo = settings.boundary == "periodic", tiling.halo
    stack_chunks = [(1,) * n for n in layout.stack_shape]
    if layout.channel_position is not None:
        stack_chunks[layout.channel_position] = (layout.channel_count,)
    same = (1,) * len(halo)
    scale, dtype = same if residual else settings.factors, working_dtype(arranged.dtype)
    # dask would hold whole rows of a guide's chunks until all their neighbours are done.
    reread = not wraps and not any(isinstance(one, np.ndarray) or is_lazy(one) for one in guides)
    whole = Settings(1, axes=tuple(range(len(tile))))
    in_graph = [] if reread else [as_lazy(guide, whole) for guide in guides]
    result = da.map_blocks(
        _Task(
            solve, fits, halo, scale, wraps, residual, guides if reread else (), settings.factors
        ),
        tiling.with_halo(arranged, stack_chunks, same),
        *(tiling.with_halo(guide, [], settings.factors) for guide in in_graph),
        chunks=(*stack_chunks, *tiling.chunks(scale)),
        dtype=dtype,
        meta=np.empty((0,) * arranged.ndim, dtype),
    )
    return tiling.finished(result, scale)


def _solvers(layout: Layout, fits: np.ndarray) -> list[WindowSolver]:
    """Returns a solver for each distinct Fit, except the alpha channel's."""
    settings, distinct = layout.settings, {id(fit): (i, fit) for i, fit in np.ndenumerate(fits)}
    return [
        WindowSolver(settings.imaging(layout.channel(i), layout.image_shape), settings, fit)
        for i, fit in distinct.values()
        if layout.alpha_index(i) != i
    ]
