"""The command and the Python call that repeat a run, and the text form of a flag's value."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from napari_rwpsr.core.psf.gaussian import GaussianPSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.io.stored import values

RECIPE_FILE = "recipe.json"
_EXPANDED_IN_QUOTES = re.compile(r'%.*%|\$[^\\/]|[`"“”„\r\n]')
_LOADING = f"from napari_rwpsr.io import load_recipe\n\nrecipe = load_recipe({RECIPE_FILE!r})"
_WORDS = {"true": True, "false": False, "none": None}


def needs_recipe_file(settings: Mapping[str, Any]) -> bool:
    """Returns whether no flag can hold one of these settings, which then go in `RECIPE_FILE`."""
    is_named = isinstance(settings.get("prior", ""), str)  # --prior takes nothing else
    return not is_named or any(map(_holds_array, settings.values()))


def command_line(given: Mapping[str, Any], *paths: str) -> str:
    """Returns the `rwpsr run` command that sets `given`, quoted for this platform's shell.

    Its keys name the flags. A list repeats its flag, as does a tuple of PSFs.
    """
    words = ["rwpsr", "run", *(paths or ["INPUT"]), "-o", "results"]
    for name, value in given.items():
        flag = flag_of(name)
        if isinstance(value, bool):
            words.append(flag if value else "--no" + flag[1:])
        elif isinstance(value, GaussianPSF):
            words += ["--psf-sigma", to_text(value.sigma)]
            words += ["--psf-unit", value.unit] if value.unit else []
        else:
            is_repeated = isinstance(value, list) or (name == "psf" and isinstance(value, tuple))
            for text in map(to_text, value if is_repeated else [value]):
                words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return for_windows(words) if os.name == "nt" else shlex.join(words)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def for_windows(words: Sequence[str]) -> str:
    """Returns a line that cmd and PowerShell both split into `words`, and run nothing else from."""
    line = " ".join(word if re.fullmatch(r"[\w\\/:.=-]+", word) else f'"{word}"' for word in words)
    if found := _EXPANDED_IN_QUOTES.search("".join(words)):
        raise ValueError(
            f"A Windows shell would rewrite “{found[0]}” in a file's name. Rename the file, or "
            "save the recipe and give the command its folder."
        )
    return line


def python_call(settings: Settings, guided: bool = False) -> str:
    """Returns Python source that calls `super_resolve` on a variable named `image`."""
    names, arguments, setup = {"super_resolve"}, [], ""
    for field in fields(settings):
        name, value = field.name, getattr(settings, field.name)
        if _holds_array(value):
            arguments.append(f"    {name}=recipe.{name},\n")
            setup = _LOADING
        elif name in ("factor", "psf") or value != field.default:
            arguments.append(f"    {name}={_source(value, names)},\n")
    if settings.fuse:
        arguments.append("    # The frames come first, and the axes above are one frame's.\n")
    if guided:
        arguments.append("    guides=guides,  # on the result's grid\n")
    imports = f"from napari_rwpsr import {', '.join(sorted(names))}"
    return f"{imports}\n{setup}\nresult = super_resolve(\n    image,\n{''.join(arguments)})\n"


def _source(value: object, names: set[str]) -> str:
    """Returns Python source for a value, and adds the classes that it must import to `names`."""
    if isinstance(value, tuple):
        items = [_source(item, names) for item in value]
        return f"({items[0]},)" if len(items) == 1 else f"({', '.join(items)})"
    if not is_dataclass(value):
        return repr(value)
    names.add(type(value).__name__)
    given = (f"{name}={_source(item, names)}" for name, item in values.arguments(value).items())
    return f"{type(value).__name__}({', '.join(given)})"


def _holds_array(value: object) -> bool:
    if is_dataclass(value):
        value = tuple(values.arguments(value).values())
    if isinstance(value, tuple):
        return any(map(_holds_array, value))
    return isinstance(value, np.ndarray)


def to_text(value: object) -> str:
    """Returns a value as a flag takes it, such as `1,2,2` or `gaussian:sigma=0.1,0.2:unit=um`."""
    if isinstance(value, tuple):
        return ",".join(map(to_text, value))
    if is_dataclass(value):
        given = (f"{name}={to_text(item)}" for name, item in values.arguments(value).items())
        return ":".join((values.encode(value)["kind"], *given))
    return value if isinstance(value, str) else repr(value).lower().removesuffix(".0")


def from_text(text: str) -> Any:
    """Returns the value that a flag's text stands for. It is the inverse of `to_text`."""
    if ":" in text:
        kind, *pairs = text.split(":")
        checks.choice("The kind", kind, list(values.KINDS))
        if not all("=" in pair for pair in pairs):
            raise ValueError(f"Write {text!r} as KIND:name=value:name=value.")
        entries = (pair.split("=", 1) for pair in pairs)
        return values.build(kind, {k.replace("-", "_"): from_text(v) for k, v in entries})
    if "," in text:
        return tuple(map(from_text, text.split(",")))
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return _WORDS.get(text, text.strip())
