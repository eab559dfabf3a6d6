"""Lazy results whose tiles need several channels, or their guides, at once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_rwpsr.core.guides.sample import finer
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.run.window_solver import WindowSolver
from napari_rwpsr.core.support.pixels import in_memory

# Takes a block in `Layout.order`, the fits of its images, the guides over it if any, and whether
# the residual is wanted in place of the image.
BlockSolver = Callable[[np.ndarray, np.ndarray, Any, bool], np.ndarray]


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
    from napari_rwpsr.core.run.tiles import lazy_tiles

    # dask would hold whole rows of a guide's chunks until all their neighbours are done.
    is_held = any(isinstance(one, np.ndarray) or is_lazy(one) for one in guides)
    reread = not is_held and layout.settings.boundary != "periodic"
    whole, factors = Settings(1, axes=tuple(range(len(tile)))), layout.settings.factors
    in_graph = [] if reread else [as_lazy(guide, whole) for guide in guides]
    work = partial(_solve_block, solve, fits, guides if reread else (), factors, residual)
    content: Any = "residual" if residual else "image"
    return lazy_tiles(
        work, arranged, layout, _solvers(layout, fits), tile, content, margin, in_graph
    )


def _solve_block(
    solve: BlockSolver,
    fits: np.ndarray,
    in_files: Sequence[Any],
    factors: tuple[int, ...],
    residual: bool,
    block: np.ndarray,
    tile: Any,
    *guides: np.ndarray,
) -> np.ndarray:
    guides += tuple(in_memory(one[finer(tile.window, factors)]) for one in in_files)
    solved = solve(block, fits[*tile.images, ...], guides, residual)
    return solved[..., *(tile.inside if residual else finer(tile.inside, factors))]


def _solvers(layout: Layout, fits: np.ndarray) -> list[WindowSolver]:
    """Returns a solver for each distinct Fit, except the alpha channel's."""
    settings, distinct = layout.settings, {id(fit): (i, fit) for i, fit in np.ndenumerate(fits)}
    return [
        WindowSolver(settings.imaging(layout.channel(i), layout.image_shape), settings, fit)
        for i, fit in distinct.values()
        if layout.alpha_index(i) != i
    ]
