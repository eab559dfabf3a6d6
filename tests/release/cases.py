"""What is asked of each released commit and of today's code alike, in public names only."""

import contextlib
import dataclasses
import inspect
import json
import shlex
from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_rwpsr import (
    AiryPSF,
    GaussianPSF,
    KernelPrior,
    MeasuredPSF,
    MicroscopePSF,
    PhotonNoise,
    SatellitePSF,
)
from napari_rwpsr.cli import main
from napari_rwpsr.io import Calibration, read_image, write_image

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ("091a0de", "c7dab00", "914b676")  # each has a folder there, and all share `inputs`
VOLUME = (-3, -2, -1)


def stored(release, name):
    return json.loads((FIXTURES / release / name).read_text(encoding="utf-8"))


def of_each_release(entries):
    """Pairs of a release and a key of `entries(release)`."""
    return [(release, key) for release in RELEASES for key in entries(release)]


def stored_inputs():
    return {path.stem: np.load(path) for path in (FIXTURES / "inputs").glob("*.npy")}


def arrays(release, name):
    with np.load(FIXTURES / release / name) as file:
        return dict(file)


def runs(release, inputs):
    """By name: the input, and the arguments of `super_resolve`. Each has a fixed μ."""
    spot, guide = inputs["spot"], inputs["guide"]
    confocal = MicroscopePSF(1.2, 520, 1.33, "confocal", 0.8, 488)
    on_a_plane = {
        "gradient": {},
        **{name: {"prior": name} for name in ("laplacian", "identity", "adaptive", "tv", "patch")},
        "guide": {"prior": KernelPrior(guide=guide)},
        "kernels": {"prior": KernelPrior([[[1.0, -2.0, 1.0]], [[1.0], [-1.0]]])},
        "targets": {"prior": KernelPrior([[[1.0]]], v=[guide])},
        "floor": {"floor": 900.0},
        "photons": {"noise": PhotonNoise(0.5, -100)},
        "poisson": {"noise": "poisson"},
        "periodic_point": {"factor": (1, 3), "boundary": "periodic", "sampling": "point"},
        "physical": {"psf": GaussianPSF((0.05, 0.08), "um"), "pixel_size": 100.0, "unit": "nm"},
        "widefield": {"psf": MicroscopePSF(1.2, 520), "pixel_size": 0.1},
        "satellite": {"psf": SatellitePSF((0.3, 0.25))},
        "measured": {"psf": MeasuredPSF(spot, 0.05, "um", 0.0, True), "pixel_size": 0.1},
        "array": {"psf": spot},
    }
    listed = {name: ("plane", given) for name, given in on_a_plane.items()} | {
        "gaps": ("gaps", {"nodata": -1.0}),
        "volume": ("stack", {"factor": (1, 2, 2), "axes": VOLUME}),
        "confocal": ("stack", {"psf": confocal, "axes": VOLUME, "pixel_size": (0.3, 0.1, 0.1)}),
        "channels": (
            "channels",
            {"psf": (GaussianPSF(0.4), SatellitePSF(0.3)), "mu": (5.0, 50.0), "channel_axis": 0},
        ),
    }
    if release != "091a0de":
        deep = MicroscopePSF(1.3, 520, "oil", model="vectorial", sample_index="water", depth_um=2)
        listed |= {
            "airy": ("plane", {"psf": AiryPSF(1.5), "mend_flaws": False}),
            "vectorial": ("plane", {"psf": deep, "pixel_size": 0.1}),
            "priors": ("channels", {"prior": ("gradient", "laplacian"), "channel_axis": 0}),
        }
    return {name: (image, {"mu": 20.0, **given}) for name, (image, given) in listed.items()}


def recipes(release, inputs):
    """Those of `runs`, and the choices whose results may improve."""
    later = {"blind": ("plane", {"psf": "auto", "prior": "fluorescence"})}
    if release == "914b676":
        later["fixed"] = ("plane", {"prior": "fluorescence", "mu": 0.3})
    return (
        runs(release, inputs)
        | ({} if release == "091a0de" else later)
        | {
            "defaults": ("plane", {}),
            "auto": ("plane", {"prior": "auto"}),
            "gcv": ("stack", {"mu": "gcv", "share_mu": False}),
            "discrepancy": ("plane", {"mu": "discrepancy", "noise_std": 10.0, "tau": 0.9}),
        }
    )


def fluorescence_runs():
    """By name: the arguments of `super_resolve` for spots and a ring at a fixed μ."""
    listed = {}
    for name, shape, factor, sigma in (
        ("plane", (96, 96), 2, (2.2, 2.2)),
        ("stack", (14, 48, 48), 1, (1.2, 1.4, 1.4)),
    ):
        rng, places = np.random.default_rng(0), np.indices(shape)
        dye = np.exp(-((np.hypot(*(places[-2:] - shape[-1] / 2)) - shape[-1] / 4) ** 2))
        dye[tuple(rng.integers(4, np.subtract(shape, 4), (20, len(shape))).T)] += 8
        dye = ndimage.gaussian_filter(dye, 0.6) + 0.01
        light = ndimage.gaussian_filter(dye, sigma)
        if factor > 1:
            light = light.reshape(len(light) // 2, 2, -1, 2).mean((1, 3))
        for peak in (40, 600):
            counts = rng.poisson(light * peak / light.max()) + rng.normal(0, 1.5, light.shape)
            given = {
                "image": 100 + 2 * counts,
                "factor": factor,
                "psf": GaussianPSF(tuple(item / factor for item in sigma)),
                "prior": "fluorescence",
                "axes": tuple(range(len(shape))),
            }
            for mu in (0.03, 0.3, 3.0):
                listed[f"{name} {peak} {mu}"] = given | {"mu": mu}
    return listed


def reference_runs():
    """By name: an image and the arguments of `super_resolve_file`, whose result is a reference."""
    runs, listed = fluorescence_runs(), {}
    for name, run, changes in (
        ("plane", "plane 600 0.3", {}),
        ("stack", "stack 40 0.3", {"volume": True}),
        ("fixed", "plane 40 0.3", {"mu": 0.1}),
    ):
        listed[name] = {
            key: runs[run][key] for key in ("image", "factor", "psf", "prior")
        } | changes
    # Bright objects on a lit ground, which "auto" takes to be fluorescence only in part.
    rng = np.random.default_rng(0)
    light = 300 * np.exp(4 * ndimage.gaussian_filter(rng.normal(size=(48, 48)), 2.5))
    listed["blend"] = {"image": rng.normal(light, 5), "psf": GaussianPSF(0.6), "prior": "auto"}
    return listed


def written(image, folder):
    """The path of a file that holds this plane or stack."""
    path = folder / "image.ome.tif"
    write_image(path, image.astype("float32"), Calibration("ZYX"[-image.ndim :]))
    return path


# Each is run in a copy of fixtures/inputs, with `-o out` unless it names its output.
COMMANDS = [
    "plane.npy",
    "plane.npy --output one.png --dtype uint16 --factor 3 --psf-sigma 0.5 --quiet",
    "plane.npy --format ome-zarr --psf-fwhm 200 --psf-unit nm --pixel-size 100 --unit nm -q",
    "plane.npy --mu discrepancy --noise-std 10 --tau 0.9 --boundary periodic --sampling point",
    "plane.npy --mu 20 --prior laplacian --noise photons:gain=0.5:intercept=-100 --floor 900",
    "plane.npy --mu 20 --guide guide.npy --psf-kernel spot.npy --overwrite",
    "plane.npy --psf-file spot.npy --psf-pixel-size image --psf-background 0 --psf-symmetrise",
    "plane.npy --psf satellite:mtf=0.3,0.25 --tile-size 16 --summary out/table.csv --curves",
    "plane.npy --recipe recipe.json --no-volume --share-mu --save-recipe out/again.json",
    "plane.npy --psf-beads beads.npy --factor 1",
    "beads.npy --psf-estimate --factor 1",
    "gaps.npy --nodata -1 --mu 20 --skip-existing",
    "stack.npy --axes TYX --no-share-mu --mu gcv",
    "stack.npy --axes ZYX --volume --factor 1,2,2 --pixel-size 0.3,0.1,0.1 --na 1.2 "
    "--wavelength 520 --immersion 1.33 --microscope confocal --pinhole 0.8 --excitation 488",
    "series.ome.tif --series 1",
    "maps --recursive --sensor Sentinel-2 --band B5,B8A --format geotiff",
    "maps -r --mtf 0.3,0.2 --nodata none --format ome-tiff",
]
LATER_COMMANDS = [
    "plane.npy --auto --psf-sigma 0.5 --no-mend-flaws",
    "stack.npy --axes ZYX --volume --factor 1 --pixel-size 0.3,0.1,0.1 --na 1.2 --wavelength 520 "
    "--immersion oil --microscope spinning-disk --pinhole-spacing 6 --diffraction vectorial "
    "--sample-index water --depth 2 --mend-flaws --mu 20",
    "stack.npy --axes ZYX --volume --factor 1 --pixel-size 0.3,0.1,0.1 --na 0.8 --wavelength 520 "
    "--immersion water --microscope light-sheet --sheet 2 --mu 20",
]
LATEST_COMMANDS = [
    "plane.npy --prior fluorescence --remove-haze --no-refine-psf --no-time --memory 4GB --report",
    "stack.npy --axes TYX --prior auto --time --no-remove-haze --uncertainty",
    "plane.npy --prior auto --na 1.2 --wavelength 520 --pixel-size 0.1 --refine-psf",
    "plane.npy --psf-beads beads.npy --bead-diameter 50 --pixel-size 0.1 --psf-pixel-size 0.1",
    "stack.npy --axes ZYX --volume --factor 1 --pixel-size 0.3,0.1,0.1 --na 1.2 --wavelength 520 "
    "--immersion oil --sample-index water --depth 2 --depth-slope 0.88 --prior fluorescence",
]


def commands(release):
    lists = COMMANDS, LATER_COMMANDS, LATEST_COMMANDS
    return [line for lines in lists[: RELEASES.index(release) + 1] for line in lines]


def run_command(line, folder):
    """The files that it made and, for the image among them, what the flags decided."""
    words = shlex.split(line)
    before = set(folder.rglob("*"))
    with contextlib.chdir(folder):
        status = main(["run", *words, *([] if "--output" in words else ["-o", "out"])])
    new = set(folder.rglob("*")) - before
    made = sorted((p for p in new if p.suffix and ".zarr/" not in p.as_posix()), key=str)
    image = read_image(next(p for p in made if p.stem.endswith(("_rwpsr", ".ome", "one"))))
    recipe = image.record["recipe"]
    if "--psf-estimate" in words or "--psf-beads" in words:  # measurements, which may improve
        recipe["psf"] = {"kind": recipe["psf"]["kind"]}
    return {
        "status": status,
        "files": [path.relative_to(folder).as_posix() for path in made],
        "shape": list(image.data.shape),
        "dtype": image.data.dtype.name,
        "axes": image.calibration.axes,
        "scale": list(image.calibration.scale),
        "recipe": recipe,
        "applied": image.record["applied"],
    }


def plain(value):
    """As JSON values, without the product's own encoder."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return {"class": type(value).__name__, **{n: plain(getattr(value, n)) for n in names}}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if repr(value) == "<factory>":  # a dataclass field's default
        return "factory"
    return "nan" if isinstance(value, float) and np.isnan(value) else value


def parameters(function):
    return [
        {"name": one.name, "kind": one.kind.name}
        | ({} if one.default is one.empty else {"default": plain(one.default)})
        for one in inspect.signature(function).parameters.values()
    ]


def assert_holds(found, released, where="it"):
    """All that was released is there and equal. A mapping may have gained keys."""
    if isinstance(released, dict):
        for key, item in released.items():
            assert isinstance(found, dict) and key in found, f"{where} lacks {key}"
            assert_holds(found[key], item, f"{where}.{key}")
    elif isinstance(released, list):
        assert isinstance(found, list) and len(found) == len(released), f"{where} is {found}"
        for index, item in enumerate(released):
            assert_holds(found[index], item, f"{where}[{index}]")
    elif isinstance(released, float) and isinstance(found, float):
        assert np.isclose(found, released, rtol=1e-12, atol=0), f"{where}: {found} != {released}"
    else:
        assert found == released, f"{where}: {found!r} != {released!r}"
