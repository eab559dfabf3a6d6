"""Validated models whose errors are plain sentences, and say which field they concern."""

from collections.abc import Callable, Collection
from dataclasses import MISSING, dataclass, fields
from functools import cache
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, create_model
from pydantic_core import core_schema

from napari_rwpsr.core.support import checks


@dataclass(frozen=True, eq=False)
class Checked:
    """Annotates a field with `check(name, value)`, which returns the value to keep or raises.

    With `options`, the value is one of them. A mapping gives each one's words in the form.
    """

    check: Callable[[str, Any], Any] = lambda name, value: value
    options: Collection[str] = ()

    @classmethod
    def among(cls, options: Collection[str]) -> "Checked":
        return cls(lambda name, value: checks.choice(name, value, list(options)), options)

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
        if one.init and one.name in (names or [one.name])
    }
    return create_model(declared.__name__, __base__=Model, **own)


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
