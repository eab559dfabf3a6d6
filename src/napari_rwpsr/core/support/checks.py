"""Checks of arguments, and models of checked fields, whose errors name the cause and remedy."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cache
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from pydantic_core import core_schema

T = TypeVar("T")

# The usual units are listed because building pint's registry takes a third of a second.
_MICROMETRES = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "μm": 1.0, "mm": 1e3, "m": 1e6, "km": 1e9}


def is_sequence(value: object) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)


def number(name: str, value: Any, *, above: float = -math.inf, inclusive: bool = False) -> float:
    """Returns `value` as a finite float greater than `above`, or equal to it when `inclusive`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and (result > above or (inclusive and result == above)):
            return result
    bound = f" {'of at least' if inclusive else 'above'} {above:g}" if above > -math.inf else ""
    raise ValueError(f"{name} must be a finite number{bound}, not {value!r}.")


def numbers(
    name: str, value: Any, *, above: float = -math.inf, inclusive: bool = False
) -> float | tuple[float, ...]:
    """Returns one float for all axes, or a tuple with one per axis, each checked by `number`."""
    if is_sequence(value) and len(value):
        return tuple(number(name, item, above=above, inclusive=inclusive) for item in value)
    return number(name, value, above=above, inclusive=inclusive)


def integer(name: str, value: Any) -> int:
    if isinstance(value, Real) and not isinstance(value, bool):  # noqa: SIM102
        if isinstance(value, Integral) or float(value).is_integer():
            return int(value)  # type: ignore[call-overload]
    raise ValueError(f"{name} must be a whole number, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str], otherwise: str = "") -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listed}{otherwise}, not {value!r}.")
    return value


def per_axis(name: str, value: T | tuple[T, ...], ndim: int) -> tuple[T, ...]:
    if not isinstance(value, tuple):
        return (value,) * ndim
    if len(value) != ndim:
        raise ValueError(
            f"{name} has {len(value)} values but there are {ndim} spatial axes. Give one value, "
            "or one per axis, or change axes (a volume takes axes=(-3, -2, -1))."
        )
    return value


def finite_array(name: str, value: Any) -> np.ndarray:
    """Returns a read-only float64 copy, so that later edits by the caller change no settings."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise ValueError(f"{name} must be a non-empty array of real numbers.")
    array = array.astype(np.float64)
    if not np.isfinite(array).all() or np.ma.is_masked(value):
        raise ValueError(f"{name} holds NaN, infinite or masked values. Replace them with numbers.")
    array.flags.writeable = False
    return array


@cache
def micrometres_per(unit: str) -> float:
    """Returns the length of one `unit` in micrometres. Raises ValueError if it is not a length."""
    if unit in _MICROMETRES:
        return _MICROMETRES[unit]
    import pint

    registry = pint.get_application_registry()
    try:
        # A single name only: parsing an expression would evaluate text that came from a file.
        return float(registry.Quantity(1.0, registry.get_name(unit)).to("micrometer").magnitude)
    except (pint.PintError, TypeError, ValueError, AttributeError) as error:
        problem = f"unit must be a length such as 'nm', 'um' or 'm', not {unit!r}."
        raise ValueError(problem) from error


@dataclass(frozen=True, eq=False)
class Checked:
    """Annotates a field with `check(name, value)`, which returns the value to keep or raises.

    With `options`, the value is one of them. A mapping gives each one's words in the form.
    """

    check: Callable[[str, Any], Any] = lambda name, value: value
    options: Collection[str] = ()

    @classmethod
    def among(cls, options: Collection[str]) -> "Checked":
        return cls(lambda name, value: choice(name, value, list(options)), options)

    @classmethod
    def optional(cls, check: Callable[[str, Any], Any]) -> "Checked":
        return cls(lambda name, value: None if value is None else check(name, value))

    def __get_pydantic_core_schema__(self, *_: object) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(
            lambda value, info: self.check(str(info.field_name), value)
        )


class Model(BaseModel):
    """A frozen model that raises the first failed check's own ValueError, with its `field`."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __init__(self, **given: Any) -> None:
        try:
            super().__init__(**given)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            name = str(first["loc"][0]) if first["loc"] else None
            error = first.get("ctx", {}).get("error") or ValueError(f"{name}: {first['msg']}.")
            raise about(field_of(error) or name, error) from None

    @classmethod
    def options_of(cls, name: str) -> Collection[str]:
        """Returns the values that a field may take, or () if it is not a choice among some."""
        marks = cls.model_fields[name].metadata
        return next((mark.options for mark in marks if isinstance(mark, Checked)), ())


@cache
def model_of(declared: type, *names: str) -> Any:
    """Returns the Model of a dataclass's annotated fields, or of those that are named."""
    own: Any = {
        one.name: (one.type, ... if one.default is MISSING else one.default)
        for one in fields(declared)
        if one.init
    }
    return create_model(declared.__name__, __base__=Model, **{n: own[n] for n in names or own})


def validate(instance: Any) -> None:
    """Replaces the fields of a frozen dataclass by what their checks return."""
    declared: type = type(instance)
    vars(instance).update(vars(model_of(declared)(**vars(instance))))


def about(field: str | None, error: ValueError) -> ValueError:
    """Returns the error with the attribute `field`, the name of the setting that caused it."""
    vars(error)["field"] = field
    return error


def field_of(error: Exception) -> str | None:
    return getattr(error, "field", None)
