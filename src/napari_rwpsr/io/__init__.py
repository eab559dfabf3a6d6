"""Files with their calibration, and recipes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.io.reading import load_recipe, read_image
from napari_rwpsr.io.stored.recipe import save_recipe
from napari_rwpsr.io.writing import write_image

if TYPE_CHECKING:
    from napari_rwpsr.job.datasets import super_resolve_dataset
    from napari_rwpsr.job.files import super_resolve_file

__all__ = [
    "Calibration",
    "Image",
    "load_recipe",
    "read_image",
    "save_recipe",
    "super_resolve_dataset",
    "super_resolve_file",
    "write_image",
]
# These are built on this package, so they cannot be imported with it.
_JOBS = {"super_resolve_dataset": "datasets", "super_resolve_file": "files"}


def __getattr__(name: str) -> Any:
    if name not in _JOBS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"napari_rwpsr.job.{_JOBS[name]}"), name)
