"""One pool of threads for every hot loop, so that concurrent runs share the cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar

import numpy as np

from napari_rwpsr.core.support.progress import SILENT, Progress

T = TypeVar("T")
R = TypeVar("R")

BLOCK_ELEMENTS = 2**19  # small enough for the cache, large enough that the GIL is seldom needed
_UFUNC_BUFFER = 512  # NumPy copies rows shorter than this when it broadcasts, at twice the cost
_UNTHREADED_PRODUCT, _PIECE_ROWS = 2**18, 16  # multiplications, below OpenBLAS's threshold
_alone = ContextVar("single_threaded", default=False)


@cache
def core_count() -> int:
    from dask.system import cpu_count  # honours affinity and container quotas

    return int(cpu_count())


def workers() -> int:
    return 1 if _alone.get() else core_count()


@contextmanager
def holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def single_threaded() -> AbstractContextManager[None]:
    """Turns threading off in this context, for callers such as dask tasks that fill every core."""
    return holding(_alone, True)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, core_count() - 1), "rwpsr")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def map_threaded(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Returns `work(item)` for each item, in order. `work` must release the GIL to gain speed."""
    results: dict[int, R] = {}
    waiting = iter(enumerate(items))
    lock = threading.Lock()

    def take_turns() -> None:
        with single_threaded(), np.errstate():  # the latter restores the buffer size
            np.setbufsize(_UFUNC_BUFFER)
            while True:
                with lock:
                    turn = next(waiting, None)
                if turn is None:
                    return
                results[turn[0]] = work(turn[1])

    # The caller works too, so it loses nothing if the pool is busy or slow to wake.
    helpers = [_pool().submit(take_turns) for _ in range(min(workers(), len(items)) - 1)]
    take_turns()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]


def map_solves(
    solve: Callable[[T, Progress], R], items: Sequence[T], progress: Progress
) -> list[R]:
    """Returns `solve` of each item. Small solves use the cores better side by side than in turn.

    Only the caller's own thread reports progress, and it can be cancelled within one solve.
    """
    caller, results = threading.get_ident(), []

    def work(share: Progress, item: T) -> R:
        return solve(item, share if threading.get_ident() == caller else SILENT)

    for batch in row_blocks(len(items), 1, workers()):
        each = partial(work, progress.part(batch.start / len(items), batch.stop / len(items)))
        results += map_threaded(each, items[batch]) if items[batch][1:] else [each(items[batch][0])]
    return results


def row_blocks(rows: int, row_size: int, elements: int = BLOCK_ELEMENTS) -> list[slice]:
    """Returns slices that cut `rows` rows of `row_size` values into blocks of about `elements`."""
    step = max(1, elements // max(1, row_size))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns left @ right, where `right` may be a stack, in pieces too small for BLAS to thread.

    BLAS's threads would go on spinning afterwards, which slows the transforms that follow.
    """
    (rows, inner), columns = left.shape, right.shape[-1]
    out = np.empty((*right.shape[:-2], rows, columns), np.result_type(left, right))
    area = max(_UNTHREADED_PRODUCT // inner, 1) // (4 if np.iscomplexobj(out) else 1)
    wide = min(columns, max(area // _PIECE_ROWS, 16))
    tall = max(area // wide, 1)
    right = right[..., np.newaxis, :, :]

    def work(part: slice) -> None:
        count = part.stop - part.start
        even = count - count % tall
        for start, stop, height in ((0, even, tall), (even, count, count - even)):
            if start == stop:
                continue
            rows = slice(part.start + start, part.start + stop)
            pieces = left[rows].reshape(-1, height, inner)
            target = out[..., rows, :].reshape(*out.shape[:-2], -1, height, columns)
            for across in row_blocks(columns, 1, wide):
                np.matmul(pieces, right[..., across], out=target[..., across])

    at_once = max(1, BLOCK_ELEMENTS // (tall * out[..., 0, :].size))
    map_threaded(work, row_blocks(rows, 1, at_once * tall))
    return out
