"""Settings' values as JSON values and back. Only the classes listed here are ever built."""

import base64
import difflib
import hashlib
import json
import math
import zlib
from collections.abc import Collection, Iterable
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.priors.quadratic import KernelPrior
from napari_rwpsr.core.psf import PSF_KINDS
from napari_rwpsr.core.psf.chromatic import ChannelShift
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.limits import MAX_PSF_SAMPLES

KINDS: dict[str, Any] = {
    **PSF_KINDS,
    "kernels": KernelPrior,
    "photons": PhotonNoise,
    "shift": ChannelShift,
}
_KIND_OF = {cls: kind for kind, cls in KINDS.items()}
_READABLE_SIZE = 1024  # values; larger arrays are stored as float64, in zlib and base64


def encode(value: object) -> Any:
    if isinstance(value, np.ndarray):
        if value.size <= _READABLE_SIZE:
            return {"kind": "array", "values": value.tolist()}
        packed = base64.b64encode(zlib.compress(value.astype("<f8").tobytes())).decode()
        return {"kind": "array", "shape": list(value.shape), "packed": packed}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if type(value) in _KIND_OF:
        entries = {name: encode(item) for name, item in arguments(value).items()}
        return {"kind": _KIND_OF[type(value)], **entries}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise ValueError(f"A recipe cannot store a {type(value).__name__}. Pass the PSF as an array.")


def arguments(value: Any) -> dict[str, Any]:
    """Returns the keyword arguments that rebuild a dataclass, less those left at None."""
    assert is_dataclass(value)
    pairs = ((field, getattr(value, field.name)) for field in fields(value) if field.init)
    return {f.name: item for f, item in pairs if item is not None or f.default is not None}


def decode(name: str, value: object) -> Any:
    """Returns the value that `encode` stored. `name` is the setting's, for error messages."""
    if isinstance(value, list):
        return tuple(decode(name, item) for item in value)
    if not isinstance(value, dict):
        return value
    kind = checks.choice(f"The kind of {name}", value.get("kind"), [*KINDS, "array"])
    if kind == "array":
        return _decode_array(name, value)
    return build(kind, {key: decode(key, item) for key, item in value.items() if key != "kind"})


def build(kind: str, given: dict[str, Any]) -> Any:
    """Returns an instance of the class `KINDS[kind]`. Raises ValueError for wrong arguments."""
    accepted = [field for field in fields(KINDS[kind]) if field.init]
    check_keys(f'the kind "{kind}"', given, [field.name for field in accepted])
    for field in accepted:
        if field.default is MISSING and field.name not in given:
            raise ValueError(f'The kind "{kind}" needs a value for "{field.name}".')
    try:
        return KINDS[kind](**given)
    except (TypeError, OverflowError) as error:
        raise ValueError(f'A value for the kind "{kind}" has the wrong type: {error}.') from error


def _decode_array(name: str, stored: dict[str, Any]) -> np.ndarray:
    check_keys("an array", stored, ("kind", "values", "shape", "packed"))
    if "values" in stored:
        return checks.finite_array(name, stored["values"])
    try:
        shape = [checks.integer("shape", length) for length in stored["shape"]]
        # Unpacks no more than the shape and the limit allow, whatever the text holds.
        limit = 8 * min(max(math.prod(shape), 1), MAX_PSF_SAMPLES)
        raw = zlib.decompressobj().decompress(base64.b64decode(stored["packed"]), limit)
        return np.frombuffer(raw, "<f8").reshape(shape)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"The array in {name} is damaged. Save the recipe again.") from error


def digest(values: Any) -> str:
    """Returns a short hash of JSON values, whatever the order of their keys."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def check_keys(owner: str, keys: Iterable[str], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key.strip().lower(), known, 1)
            hint = f'Did you mean "{close[0]}"?' if close else f"Its keys are {', '.join(known)}."
            raise ValueError(f'"{key}" is not a key of {owner}. {hint}')


def check_version(what: str, found: object, newest: int) -> None:
    version = checks.integer(f"The {what}'s version", found)
    if version > newest:
        raise ValueError(
            f"This {what} has format version {version}, and this napari-rwpsr reads up to "
            f"{newest}. Update napari-rwpsr."
        )
    if version < 1:
        raise ValueError(f"The {what}'s version must be at least 1, not {version}.")
