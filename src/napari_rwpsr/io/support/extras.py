"""Optional libraries: a missing one is reported with the command that installs it."""

import importlib
import re
import sys
from importlib import metadata
from types import ModuleType

_EXTRA_OF = {
    "rasterio": ("geo", "GeoTIFF and other map rasters need"),
    "ngff_zarr": ("zarr", "OME-Zarr needs"),
    "zarr": ("zarr", "OME-Zarr and large compressed TIFF files need"),
    "nd2": ("microscopes", "Nikon's ND2 files need"),
    "czifile": ("microscopes", "Zeiss's CZI files need"),
    "liffile": ("microscopes", "Leica's LIF files need"),
    "oiffile": ("microscopes", "Olympus's OIB and OIF files need"),
    "mrc": ("microscopes", "DeltaVision files need"),
    "mrcfile": ("microscopes", "MRC files need"),
    "h5py": ("microscopes", "Imaris files need"),
    "distributed": ("cluster", "A cluster needs"),
}


class MissingExtraError(ImportError):
    """An optional library is not installed."""


def require(module: str) -> ModuleType:
    """Imports an optional library, or raises MissingExtraError with the command to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        extra, purpose = _EXTRA_OF[module]
        raise MissingExtraError(
            f"{purpose} {module}, from the extra '{extra}'. Install it with: "
            f"{pip_command(_requirements_of(extra) or [module])}"
        ) from error


def _requirements_of(extra: str) -> list[str]:
    """Returns an extra's requirements, which pip can install wherever this package came from."""
    marker = re.compile(rf"""extra\s*==\s*['"]{extra}['"]""")
    lines = filter(marker.search, metadata.requires("napari-rwpsr") or ())
    return [line.partition(";")[0].strip() for line in lines]


def pip_command(requirements: list[str]) -> str:
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return " ".join([python, "-m pip install", *(f'"{name}"' for name in requirements)])
