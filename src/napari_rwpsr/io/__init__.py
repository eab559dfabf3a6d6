"""Files with their calibration, and recipes."""

from typing import TYPE_CHECKING, Any

from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.image import Image
from napari_rwpsr.io.reading import load_recipe, read_image
from napari_rwpsr.io.stored.recipe import save_recipe
from napari_rwpsr.io.writing import write_image

if TYPE_CHECKING:
    from napari_rwpsr.job.files import super_resolve_file

__all__ = [
    "Calibration",
    "Image",
    "load_recipe",
    "read_image",
    "save_recipe",
    "super_resolve_file",
    "write_image",
]


def __getattr__(name: str) -> Any:
    if name != "super_resolve_file":  # which is built on this package, so it cannot come first
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from napari_rwpsr.job.files import super_resolve_file

    return super_resolve_file
