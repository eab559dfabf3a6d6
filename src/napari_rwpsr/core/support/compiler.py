"""The numba decorators for the hot loops. Import this module late, because numba loads slowly.

The loops release the GIL and start no threads, so any number of callers may run them at
once. They index flat float32 arrays with unsigned integers, which lets LLVM vectorise them.

LLVM leaves short loops scalar, so for those here is a SIMD vector of sixteen floats. Neighbouring
lanes may be taken as the real and imaginary part of a number. Nothing checks an index.
"""

import hashlib
import inspect
import operator
import re
import sys
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from napari_rwpsr.core.support.pixels import LANES

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
_OPTIONS["no_cfunc_wrapper"] = True  # nothing calls it, and it takes time to compile
_VECTOR, _QUAD = (ir.VectorType(ir.FloatType(), n) for n in (LANES, 4))
_INDEX = ir.IntType(32)
_intrinsic: Any = intrinsic  # its own type takes the typing context for an argument


@cache
def _digest(module: str) -> str:
    """Returns a hash of a module's source, and of all in this package that it imports from."""
    source = inspect.getsource(sys.modules[module])
    imported = re.findall(rf"^from ({module.partition('.')[0]}\S*) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_digest, imported)]).encode()).hexdigest()[:12]


def compiled(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls, and caches the code on disk where that is possible."""
    # The cache is found by this name. By itself, it would miss a change in another file.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return numba.njit(**_OPTIONS)(function)


def compiled_part(function: Callable[..., Any], **options: Any) -> Any:
    """Compiles a helper for compiled callers only. It must not allocate or return arrays."""
    return register_jitable(_nrt=False, **_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compiles a `compiled_part` that is inlined into each caller, however long it is."""
    return compiled_part(function, forceinline=True)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffled(builder: Any, one: Any, other: Any, order: Iterable[int]) -> Any:
    lanes = list(order)
    return builder.shuffle_vector(one, other, ir.VectorType(_INDEX, len(lanes))(lanes))


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, to: Any = _VECTOR) -> Any:
    if kind.dtype != types.float32 or kind.layout != "C":  # it would be misread, not refused
        raise TypeError(f"Lanes need a contiguous float32 array, not {kind}.")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), to.as_pointer())


@_intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given), align=4)

    return _LANES(array, types.intp), build


@_intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, array, *given[:2]), align=4)

    return types.void(array, types.intp, _LANES), build


@_intrinsic
def load_quads(_: Any, array: Any, starts: Any) -> Any:
    """Loads four consecutive values from each of the four `starts` into one vector."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        places = _quad_addresses(context, builder, array, *given)
        a, b, c, d = (builder.load(place, align=4) for place in places)
        halves = (_shuffled(builder, *pair, range(LANES // 2)) for pair in ((a, b), (c, d)))
        return _shuffled(builder, next(halves), next(halves), range(LANES))

    return _LANES(array, types.UniTuple(types.intp, 4)), build


@_intrinsic
def add_quads(_: Any, array: Any, starts: Any, value: Any) -> Any:
    """Adds four lanes to the array at each of the four `starts`: the adjoint of `load_quads`."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        for k, place in enumerate(_quad_addresses(context, builder, array, *given[:2])):
            quad = _shuffled(builder, given[2], given[2], range(4 * k, 4 * k + 4))
            builder.store(builder.fadd(builder.load(place, align=4), quad), place, align=4)

    return types.void(array, types.UniTuple(types.intp, 4), _LANES), build


def _quad_addresses(context: Any, builder: Any, kind: Any, array: Any, starts: Any) -> list[Any]:
    return [
        _address(context, builder, kind, array, builder.extract_value(starts, k), _QUAD)
        for k in range(4)
    ]


@_intrinsic
def where_less(_: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *given[:2]), *given[2:])

    return _LANES(*[_LANES] * 4), build


@_intrinsic
def transpose(_: Any, into: Any, to: Any, array: Any, at: Any) -> Any:
    """Copies a square of LANES rows, which follow each other, with rows and columns swapped."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        target = _address(context, builder, into, *given[:2])
        source = _address(context, builder, array, *given[2:])
        rows = [builder.load(builder.gep(source, [_INDEX(k)]), align=4) for k in range(LANES)]
        half = LANES // 2
        for _ in range(half.bit_length()):  # each round riffles the two halves together
            rows = [
                _shuffled(builder, a, b, (first + k // 2 + k % 2 * LANES for k in range(LANES)))
                for a, b in zip(rows[:half], rows[half:], strict=True)
                for first in (0, half)
            ]
        for k, row in enumerate(rows):
            builder.store(row, builder.gep(target, [_INDEX(k)]), align=4)

    return types.void(into, types.intp, array, types.intp), build


@_intrinsic
def everywhere(_: Any, number: Any) -> Any:
    """Returns a vector with `number` in every lane."""

    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), given[0], _INDEX(0))
        return _shuffled(builder, first, first, [0] * LANES)

    return _LANES(types.float32), build


def _rearranged(source: Callable[[int], int], signs: tuple[int, int] = (1, 1)) -> Any:
    """Returns a shuffle: lane k takes lane `source(k)`, times its real or imaginary part's sign."""

    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        moved = _shuffled(builder, given[0], given[0], map(source, range(LANES)))
        return builder.fmul(moved, _VECTOR(list(signs) * (LANES // 2)), flags=["fast"])

    return _intrinsic(lambda _, value: (_LANES(_LANES), build))


times_i = _rearranged(lambda k: k ^ 1, (-1, 1))
real_parts = _rearranged(lambda k: k & ~1)  # in both lanes of each number
imaginary_parts = _rearranged(lambda k: k | 1)


def _lane_by_lane(symbol: Callable[..., Any], instruction: str) -> None:
    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return getattr(builder, instruction)(*given, flags=["fast"])

    operation = _intrinsic(lambda _, a, b: (_LANES(_LANES, _LANES), build))

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  (numba compares them)
        return (lambda a, b: operation(a, b)) if a == b == _LANES else None


_lane_by_lane(operator.add, "fadd")
_lane_by_lane(operator.sub, "fsub")
_lane_by_lane(operator.mul, "fmul")
_lane_by_lane(operator.truediv, "fdiv")
