"""Makes the newest release's folder of `fixtures`. Run it with that release's code only.

git worktree add ../released 914b676
PYTHONPATH=../released/src:tests python -m release.make_fixtures
"""

import contextlib
import dataclasses
import importlib
import json
import pkgutil
import shutil
import tempfile
import uuid
from pathlib import Path

import numpy as np
import rasterio
from release import cases
from release.cases import FIXTURES, parameters, plain
from sample_files import geotiff, scene

from napari_rwpsr import GaussianPSF, KernelPrior, MicroscopePSF, super_resolve
from napari_rwpsr.cli.options import run_parser, viewer_parser
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io import (
    Calibration,
    load_recipe,
    read_image,
    save_recipe,
    super_resolve_file,
    write_image,
)

RELEASE = cases.RELEASES[-1]
FOLDER = FIXTURES / RELEASE
METHODS = [
    "napari_rwpsr:GaussianPSF.from_fwhm",
    "napari_rwpsr:SatellitePSF.from_sensor",
    "napari_rwpsr:MeasuredPSF.from_beads",
    "napari_rwpsr.io:Calibration.refined",
]
NOT_CALLED = ("__version__", "Cancelled", "Result")


def save(name, entries):
    """One entry to a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items())
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def make_surface():
    signatures = {}
    for module in map(importlib.import_module, ("napari_rwpsr", "napari_rwpsr.io")):
        for name in module.__all__:
            called = name not in NOT_CALLED
            found = parameters(getattr(module, name)) if called else None
            signatures[f"{module.__name__}:{name}"] = found
    for address in METHODS:
        signatures[address] = parameters(pkgutil.resolve_name(address))
    save("signatures.json", signatures)
    flags = {
        f"{parser.prog} {flag}": list(action.choices or ())
        for parser in (viewer_parser(), run_parser())
        for action in parser._actions
        for flag in action.option_strings
    }
    save("flags.json", flags)


def make_commands():
    outcomes = {}
    for line in cases.commands(RELEASE):
        with tempfile.TemporaryDirectory() as scratch:
            folder = shutil.copytree(FIXTURES / "inputs", Path(scratch) / "inputs")
            outcomes[line] = cases.run_command(line, folder)
        assert outcomes[line]["status"] == 0, line
    save("commands.json", outcomes)


def make_results_and_recipes(inputs):
    results = {
        name: super_resolve(inputs[image], **given).image.astype("float32")
        for name, (image, given) in cases.runs(RELEASE, inputs).items()
    }
    np.savez_compressed(FOLDER / "results.npz", **results)
    for name, (_, given) in cases.recipes(RELEASE, inputs).items():
        save_recipe(FOLDER / "recipes" / f"{name}.json", Settings(**given))


def make_fluorescence():
    runs = cases.fluorescence_runs()
    results = {name: super_resolve(**given).image.astype("float16") for name, given in runs.items()}
    np.savez_compressed(FOLDER / "fluorescence.npz", **results)


def make_references():
    """Results for `--same-as`, whose records hold the decisions of each kind of fluorescence."""
    for name, given in cases.reference_runs().items():
        with tempfile.TemporaryDirectory() as scratch:
            source = cases.written(given.pop("image"), Path(scratch))
            super_resolve_file(source, FOLDER / "references" / f"{name}.ome.tif", **given)


def make_sources():
    """Yields each input of a stored output, that output's name, and the run's arguments."""
    cells = Calibration(
        "TCZYX",
        (2.5, 1, 0.3, 0.1, 0.12),
        ("s", None, "um", "um", "um"),
        (0, 0, 1.5, 20, -7),
        ("DAPI", "α-tubulin"),
    )
    write_image("cells.ome.tif", scene(2, 2, 3, 8, 10), cells, dtype="uint16")
    optics = {"psf": MicroscopePSF(1.2, 520, "water"), "prior": "fluorescence", "factor": 1}
    yield "cells.ome.tif", "fluorescence.ome.tif", optics
    volume = {"volume": True, "factor": (1, 2, 2), "psf": GaussianPSF((0.2, 0.05, 0.05), "um")}
    yield "cells.ome.tif", "cells.ome.tif", volume
    yield "cells.ome.tif", "cells.ome.zarr", {"dtype": "uint16", "share_mu": False}

    bands = scene(2, 12, 14)
    bands[:, 3:5, 6:9] = 0
    with rasterio.open(geotiff("map.tif", bands, nodata=0), "r+") as dataset:
        dataset.descriptions, dataset.units = ("B5", "B8A"), ("reflectance",) * 2
        dataset.scales, dataset.offsets = (1e-4, 2e-4), (-0.1, 0.0)
    yield "map.tif", "map.tif", {"dtype": "uint16", "mu": 20.0}
    yield "map.tif", "map.ome.tif", {"mu": 20.0}
    yield "map.tif", "map.ome.zarr", {"mu": 20.0}

    corners = [(0, 0), (0, 14), (12, 0), (12, 14)]
    points = [
        rasterio.control.GroundControlPoint(r, c, 4e5 + 20 * c, 5e6 - 20 * r) for r, c in corners
    ]
    geotiff("points.tif", scene(12, 14), transform=None, gcps=points)
    yield "points.tif", "points.tif", {"prior": KernelPrior(guide=scene(24, 28))}

    colours = np.moveaxis(scene(4, 12, 14, dtype="uint8"), 0, -1)
    write_image("colour.png", colours, Calibration("YXS", rgb=True, alpha=True))
    for name in ("colour.png", "colour.ome.tif", "colour.ome.zarr"):
        yield "colour.png", name, {"dtype": "uint8"}

    write_image("grey.tif", scene(12, 14), Calibration("YX", (65, 65), ("nm", "nm")))
    yield "grey.tif", "grey.png", {"dtype": "uint16", "factor": 3}


def make_outputs():
    pixels, described = {}, {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for source, name, given in make_sources():
            path = FOLDER / "outputs" / name
            super_resolve_file(source, path, **given)
            image = read_image(path)
            pixels[name] = image.data
            described[name] = {
                "calibration": plain(image.calibration),
                "levels": [list(level.shape) for level in image.levels],
                "record": image.record,
                "recipe": {
                    field.name: plain(getattr(load_recipe(path), field.name))
                    for field in dataclasses.fields(Settings)
                },
            }
    np.savez_compressed(FOLDER / "outputs.npz", **pixels)
    save("outputs.json", described)


if __name__ == "__main__":
    uuid.uuid1 = uuid.uuid4  # or each OME-TIFF would hold the address of the network card
    shutil.rmtree(FOLDER, ignore_errors=True)
    (FOLDER / "references").mkdir(parents=True)
    make_results_and_recipes(cases.stored_inputs())
    make_fluorescence()
    make_references()
    make_surface()
    make_commands()
    make_outputs()
