"""Reads several bands at once: the windows that guides and colours are fitted on, and tiles."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from napari_rwpsr.core.flaws import count_flaws, describe_flaws
from napari_rwpsr.core.priors.base import Fit, Solution
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy, tile_shape
from napari_rwpsr.core.run.channels import by_channels
from napari_rwpsr.core.run.image import WindowSolver, make_problem
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.run.tiles import Content, Tile, lazy_result, lazy_tiles
from napari_rwpsr.core.support.pixels import enlarge_blocks, in_memory, with_nan
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import (
    Window,
    cover,
    finer,
    scattered,
    shape_of,
    whole,
    window_shape,
)

T = TypeVar("T")
BlockSolver = Callable[[np.ndarray, np.ndarray, Any, bool], Solution]
"""Takes an arranged block, its fits, any guides over it, and whether its residual is wanted."""

_INPUT_PIXELS, _OUTPUT_PIXELS = 2**18, 2**22  # the budget for one band's windows together
WINDOWS = 8
_FRAMES = 4
_WELL_FILLED = 0.25  # the share of a window's pixels that must vary for it to be good enough


def _budget(layout: Layout) -> int:
    return min(_INPUT_PIXELS, _OUTPUT_PIXELS // math.prod(layout.settings.factors))


def read(arranged: Any, layout: Layout, index: Index, window: Window = ()) -> np.ndarray:
    """Returns a window of one image with its flaws mended, and NaN for gaps and filled-in areas.

    Flaws are mended here because they cannot be recognised once bands are mixed.
    """
    image, settings = layout.read(arranged, index, window), layout.settings
    if not settings.mend_flaws:
        return with_nan(image, settings.nodata)
    return make_problem(image, settings, layout.channel(index)).with_nan()


def refill(fine: np.ndarray, band: np.ndarray, raw: np.ndarray, settings: Settings) -> None:
    """Puts back into a band's result the areas that `read` found filled in."""
    filled = np.isnan(band)
    if filled.any() and (filled := filled & np.isfinite(with_nan(raw, settings.nodata))).any():
        fine[enlarge_blocks(filled, settings.factors)] = raw[filled][0]


def solved_images(layout: Layout) -> list[Index]:
    """Returns the index of each image but the alpha's."""
    return [index for index in np.ndindex(layout.stack_shape) if not layout.is_alpha(index)]


def solvers_of(layout: Layout, fits: np.ndarray) -> dict[Index, WindowSolver]:
    """Returns a solver for each solved image. A channel's frames with one Fit share it."""

    @cache
    def solver(channel: int, fit: Fit) -> WindowSolver:
        imaging = layout.settings.imaging(channel, layout.image_shape)
        return WindowSolver(imaging, layout.settings, fit)

    return {index: solver(layout.channel(index), fits[index]) for index in solved_images(layout)}


def flaws_of(request: Request, fits: np.ndarray) -> tuple[tuple[str, ...], Callable[[], Any]]:
    """Returns a Result's notes and flaws. Those of a lazy array are not counted beforehand."""
    arranged, layout = request.arranged, request.layout
    solvers = solvers_of(layout, fits)
    if request.is_lazy:
        tile = tile_shape(layout, None)
        return (), partial(lazy_result, arranged, layout, solvers, tile, "flaws")
    marks = np.zeros(arranged.shape, np.uint8)
    counts: dict[int, Counter[int]] = defaultdict(Counter)
    for index, solver in solvers.items():
        marks[index] = solver.flaws(layout.read(arranged, index))
        counts[layout.channel(index)].update(count_flaws(marks[index]))
    said: dict[str, set[int]] = defaultdict(set)
    for channel, own in counts.items():
        for note in describe_flaws(own):
            said[note].add(channel)
    return tuple(by_channels(layout, said)), layout.restore_order(marks).view


def _spread_out(indices: list[T], count: int) -> list[T]:
    """Returns at most `count` of the indices, evenly spaced."""
    positions = np.linspace(0, len(indices) - 1, min(count, len(indices)))
    return [indices[round(position)] for position in positions]


def frames_of(group: list[T], windows: list[Window], layout: Layout) -> list[T]:
    """Returns as many of the frames in `group` as the budget allows these windows of."""
    pixels = sum(math.prod(shape_of(window)) for window in windows)
    return _spread_out(group, max(_budget(layout) // pixels, math.ceil(_FRAMES / len(windows))))


def choose_windows(
    arranged: Any, layout: Layout, guides: Sequence[Any], progress: Progress, count: int = WINDOWS
) -> tuple[list[Window], list[np.ndarray]]:
    """Returns the whole of a small image, or else windows where it and the guides both vary.

    The second list has the guides over each window, as (guides, ...) with NaN for gaps.
    """
    shape, settings = layout.image_shape, layout.settings

    def over(window: Window) -> np.ndarray:
        return np.array([with_nan(guide[finer(window, settings.factors)]) for guide in guides])

    if math.prod(shape) <= _budget(layout) or not settings.is_local:
        return [whole(shape)], [over(whole(shape))]
    indices = _spread_out(solved_images(layout), _FRAMES)
    windows = cover(shape, window_shape(shape, _budget(layout) // WINDOWS))
    best: list[tuple[float, Window, np.ndarray]] = []
    for _, window in scattered(windows, 1, 0):
        progress(0.0, "Reading")
        bands = (layout.read_with_nan(arranged, at, window) for at in indices)
        if filled := next(filter(None, map(_varying_share, bands)), 0.0):
            finest = over(window)
            # The guides decide, so that a band gets the same windows in any company.
            filled = 0.01 + _varying_share(finest.sum(0)) if guides else filled
            best.append((min(filled, _WELL_FILLED), window, finest))
            best = sorted(best, key=lambda item: -item[0])[:count]
            if len(best) == count and best[-1][0] == _WELL_FILLED:
                break
    best = best or [(0.0, windows[0], over(windows[0]))]
    return [item[1] for item in best], [item[2] for item in best]


def _varying_share(image: np.ndarray) -> float:
    return float(np.mean(np.abs(np.diff(image.ravel())) > 0))


def lazy_blocks(
    solve: BlockSolver, request: Request, guides: Any, fits: Any, margin: int, content: Content
) -> Any:
    """Returns the image, or the residual, as a dask array in the input's axis order.

    `margin` is the halo that `solve` needs beyond the priors' reach, in input pixels.
    """
    arranged, layout, factors = request.arranged, request.layout, request.settings.factors
    # dask would hold whole rows of a guide's chunks until all their neighbours are done.
    is_held = any(isinstance(one, np.ndarray) or is_lazy(one) for one in guides)
    in_files = [] if is_held or layout.settings.boundary == "periodic" else guides
    plain = Settings(1, axes=tuple(range(len(factors))))
    in_graph = [] if in_files else [as_lazy(guide, plain) for guide in guides]
    work = partial(_solve_block, solve, fits, in_files, factors, content)
    solvers = solvers_of(layout, fits).values()
    return lazy_tiles(work, arranged, layout, solvers, request.tile, content, margin, in_graph)


def _solve_block(
    solve: BlockSolver,
    fits: Any,
    in_files: Sequence[Any],
    factors: tuple[int, ...],
    content: Content,
    tile: Tile,
    block: np.ndarray,
    *guides: np.ndarray,
) -> np.ndarray:
    guides += tuple(in_memory(one[finer(tile.window, factors)]) for one in in_files)
    is_fine = content == "image"
    solution = solve(block, fits[*tile.images, ...], guides, not is_fine)
    inside: Any = (..., *(finer(tile.inside, factors) if is_fine else tile.inside))
    return (solution.image if is_fine else solution.residual())[inside]
