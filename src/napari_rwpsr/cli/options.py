"""The command's flags. Those of the settings follow from `Choices`, and none has a default."""

import argparse
import itertools
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from napari_rwpsr._version import __version__
from napari_rwpsr.batch.study import ALL_SERIES
from napari_rwpsr.core.psf.gaussian import SENSORS
from napari_rwpsr.core.psf.microscope import MODELS, MODES, OPTICS, MicroscopePSF
from napari_rwpsr.core.run.settings import DEFAULT_PSF
from napari_rwpsr.io.formats.table import WRITER_NAMED
from napari_rwpsr.io.output.streaming import DTYPES
from napari_rwpsr.io.stored.snippets import flag_of, from_text
from napari_rwpsr.job.choices import Choices

NO_NODATA, AS_IMAGE = "none", "image"
SETTINGS = [name for name, field in Choices.model_fields.items() if field.title]
SETTINGS = [name for name in SETTINGS if name not in ("psf", "alignment")]  # measured from files
_OPTIC_NAMES = {"mode": MODES, "model": MODELS}
# For catching slips in numbers: a decimal comma, or a unit attached to the value.
_SIZES = ("--pixel-size", "--psf-sigma", "--psf-fwhm", "--psf-pixel-size")
_WAVELENGTHS = ("--wavelength", "--excitation")
_LISTS = (*_SIZES, *_WAVELENGTHS, "--mtf", "--mu", "--factor")
_SINGLE = {"--bead-diameter", "--psf-background", "--noise-std", "--tau", "--floor", "--nodata"}
_SINGLE |= {flag_of(optic.flag) for optic in OPTICS.values()} - {*_WAVELENGTHS}
_WITH_FIELDS = ("--psf", "--noise")
_WHOLE_NUMBERS = re.compile(r"-?\d+(,\d+)+")
_WITH_UNIT = re.compile(r"([\d.,]*\d)\s*([nuµμmck]?m|microns?|px)", re.IGNORECASE)
_UNIT_FLAG = dict.fromkeys(_SIZES, "--psf-unit") | {"--pixel-size": "--unit"}
_EXAMPLES = """\
examples:
  rwpsr run cells.nd2 -o sharp.ome.tif --auto
  rwpsr run cells.tif -o sharp.ome.tif --factor 2 --psf-sigma 0.5
  rwpsr run stacks -o results --volume --factor 1,2,2 --na 1.4 --wavelength 520 --immersion 1.515
  rwpsr run "tiles/*_B8A.jp2" -o results --sensor Sentinel-2 --band B8A --dtype uint16
  rwpsr run S2B_MSIL2A.zip -o all_10m.tif --auto
  rwpsr run B4.tif -o B4_15m.tif --guide B8.tif --mtf 0.3
  rwpsr run dates -o finer.tif --auto --fuse --factor 3
  rwpsr run study -o results --recursive --same-as control.ome.tif --skip-existing --report

Lists take commas: one value per spatial axis (z,y,x), or per channel where stated.
Exit status: 0 if every file was done or skipped, 1 if any failed, 2 for a wrong command.
"""


def viewer_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "rwpsr",
        usage="rwpsr [FILE ...]\n       rwpsr run INPUT [INPUT ...] -o OUTPUT [options]",
        description="Opens napari with the RWP super-resolution widget docked. With no display, "
        "it writes the result and its whiteness curve as files.",
        epilog="'rwpsr run' processes files without napari: see rwpsr run --help.",
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="default: a sample image")
    parser.add_argument("--version", action="version", version=f"napari-rwpsr {__version__}")
    return parser


def run_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "rwpsr run",
        usage="rwpsr run INPUT [INPUT ...] -o OUTPUT [options]",
        description="Sharpens images onto a finer grid and keeps their calibration.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = partial(_add, group := parser.add_argument_group("input"))
    files = "files, folders or patterns such as '*.tif'"
    group.add_argument("inputs", nargs="+", metavar="INPUT", help=files)
    add("-r --recursive", "also search the folders' subfolders")
    add("--axes LETTERS", "the files' axes, such as TZYX, where they are misread")
    add("--series N", "which image of a file with several, or 'all'", _series)
    add("--stack", "take each folder as one image, with a file per plane")

    add = partial(_add, group := parser.add_argument_group("area of interest"))
    either = partial(_add, group.add_mutually_exclusive_group())
    either("--bbox W,S,E,N", "process only this box of the map", _bounds)
    add("--bbox-crs CRS", "of --bbox, such as EPSG:4326 (default: the scene's)")
    either("--aoi FILE", "process only the polygons of this GeoJSON", Path)

    add = partial(_add, group := parser.add_argument_group("output"))
    either = partial(_add, group.add_mutually_exclusive_group())
    names = "a folder or, for one input, a name ending in .ome.tif, .tif, .zarr or .png"
    add("-o --output OUTPUT", names, required=True)
    formats = "GeoTIFF for maps, OME-Zarr for OME-Zarr, else OME-TIFF"
    add("--format", f"in a folder (default: {formats})", choices=list(WRITER_NAMED))
    types = f"{', '.join(DTYPES)} (default: the first)"
    add("--dtype TYPE", f"{types}; integers round and saturate", choices=DTYPES)
    either("--overwrite", "replace outputs that exist")
    either("--skip-existing", "keep outputs of these inputs and settings")
    add("--summary CSV", "default: rwpsr_summary.csv in an output folder", Path)
    add("--curves", "plot each whiteness curve as a PNG beside its output")
    add("--uncertainty", "also write the standard deviation from noise")
    add("--report HTML", "write one page of evidence for all", nargs="?", const="")
    add("--save-recipe JSON", "also save the settings as a recipe", Path)
    add("-q --quiet", "print only warnings and errors")

    add = partial(_add, parser.add_argument_group("settings, which override the recipe"))
    add("--auto", "choose for each file what no flag sets, in place of the defaults below")
    add("--recipe FILE", "a saved recipe, or an earlier output", Path)
    add("--same-as RESULT", "apply all that an earlier output decided", Path)
    beads = "multicolour beads, by which the chromatic shift is corrected; never the specimen"
    add("--align-beads FILE", beads, Path)
    for name in SETTINGS:
        field, options = Choices.model_fields[name], list(Choices.options_of(name))
        default = "" if field.default is None else f" (default: {field.default})"
        flag, text = flag_of(name), f"{field.description}{default}"
        if field.annotation in (bool, bool | None):
            add(flag, text, action=argparse.BooleanOptionalAction)
        elif options or field.annotation is str:
            add(flag, text, choices=options or None)
        else:
            add(f"{flag} X", text, _nodata if name == "nodata" else _value)

    add = partial(_add, parser.add_argument_group("finer bands"))
    finer = "a finer band of the same scene to borrow detail from; may be repeated"
    add("--guide FILE", finer, Path, action="append")
    clouds = "borrow nothing where this is not zero, or 'none' (default: a product's own)"
    add("--cloud-mask FILE", clouds, lambda text: text.lower() != "none" and Path(text))
    add("--bands NAMES", "of a product, such as B02,B03,B04,B11", _names)

    _add_psf_flags(parser.add_argument_group("PSF, of one kind"))

    add = partial(_add, parser.add_argument_group("large data"))
    add("--tile-size N", "work in tiles of N input pixels a side", _value)
    add("--memory SIZE", "such as 4GB (default: what is free, or the job's limit)")
    add("--scheduler ADDRESS", "a dask scheduler, whose workers write OME-Zarr")
    return parser


def _add_psf_flags(group: Any) -> None:
    add, repeated = partial(_add, group), partial(_add, group, kind=Path, action="append")
    add("--psf-sigma X", f"Gaussian, in input pixels (default: {DEFAULT_PSF.sigma})", _value)
    add("--psf-fwhm X", "Gaussian, by its full width at half maximum", _value)
    add("--psf-unit UNIT", "of those widths or of --psf-pixel-size, such as um")
    for name, optic in OPTICS.items():
        default = getattr(MicroscopePSF, name, None)
        text = optic.description + (f" (default: {default})" if default else "")
        if name in _OPTIC_NAMES:
            add(flag_of(optic.flag), text, choices=_OPTIC_NAMES[name])
        else:
            add(f"{flag_of(optic.flag)} X", text, _value)
    add("--mtf X", "satellite: the MTF at Nyquist, or one per band", _value)
    add("--sensor NAME", f"preset: {', '.join(SENSORS)}", choices=list(SENSORS))
    add("--band NAME", "the sensor's band, or one per band of the file", _names)
    repeated("--psf-file FILE", "a measured PSF; repeat it for each channel, or give channels")
    repeated("--psf-beads FILE", "an image of beads to average into a PSF; likewise")
    add("--bead-diameter X", "of those beads in nm, to be taken out", float)
    sizes = f"of those files, in place of their own; '{AS_IMAGE}' for that of the inputs"
    add("--psf-pixel-size X", sizes, _value)
    add("--psf-background X", "of --psf-file (default: estimated)", float)
    add("--psf-symmetrise", "mirror a measured PSF, which is much faster to solve")
    repeated("--psf-kernel FILE", "a kernel on the output grid, used as it is; likewise")
    add("--psf-estimate", "estimate a Gaussian from the first input, for all inputs")
    fields = (
        "'auto' to estimate each input's own, or a PSF by its fields, such as "
        "satellite:mtf=0.3,0.25; repeat it for each channel"
    )
    repeated("--psf KIND:NAME=X", fields, kind=_value)


def _add(group: Any, usage: str, text: str, kind: Any = None, **how: Any) -> None:
    """Adds a flag by its `usage`, such as "-o --output NAME". With nothing more it is a switch."""
    flags = usage.split()
    if not flags[-1].startswith("-"):
        how |= {"metavar": flags.pop(), "type": kind}
    group.add_argument(*flags, help=text, **how or {"action": "store_true"})


def parse_run(words: list[str]) -> Namespace:
    """Parses the words after `rwpsr run`. Only an .html name after --report is its value."""
    while "--bbox" in words[:-1]:  # argparse would take a negative longitude for a flag
        at = words.index("--bbox")
        words = [*words[:at], f"--bbox={words[at + 1]}", *words[at + 2 :]]
    words = [
        "--report=" if word == "--report" and not after.lower().endswith(".html") else word
        for word, after in itertools.pairwise([*words, ""])
    ]
    return run_parser().parse_intermixed_args(words)


def _value(text: str) -> Any:
    try:
        return from_text(text)
    except ValueError as error:  # argparse would drop a ValueError's message
        raise ArgumentTypeError(str(error)) from error


def _nodata(text: str) -> Any:
    return NO_NODATA if text.lower() == NO_NODATA else _value(text)


def _series(text: str) -> int | str:
    if text.lower() != ALL_SERIES and not text.isdecimal():
        raise ArgumentTypeError(f"give a number from 0, or {ALL_SERIES}, not {text!r}")
    return int(text) if text.isdecimal() else ALL_SERIES


def _bounds(text: str) -> list[float]:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError as error:
        wanted = "four numbers, WEST,SOUTH,EAST,NORTH, with a point for decimals"
        raise ArgumentTypeError(f"give {wanted}, not {text!r}") from error
    return [west, south, east, north]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def check(words: list[str]) -> list[str]:
    """Raises ValueError for what can only be a slip, and returns warnings for what may be one."""
    pairs = [tuple(word.split("=", 1)) for word in words if re.match("--[a-z-]+=", word)]
    warnings = []
    for flag, text in (*pairs, *itertools.pairwise(words)):
        fields = re.findall(r"=([^:]*)", text) if flag in _WITH_FIELDS else []
        for item in fields or ([text] if flag in (*_SINGLE, *_LISTS) else []):
            _check_unit(flag, item.strip())
            warnings += _check_commas(flag, item.strip())
    return warnings


def _check_unit(flag: str, text: str) -> None:
    if found := _WITH_UNIT.fullmatch(text):
        number, unit = found.groups()
        apart = flag in _UNIT_FLAG and unit.lower() != "px"
        rest = f" {_UNIT_FLAG[flag]} {unit}" if apart else ", in the flag's own unit"
        raise ValueError(f"{flag} takes a number without its unit. Write {flag} {number}{rest}.")


def _check_commas(flag: str, text: str) -> list[str]:
    """Raises ValueError for a sure decimal comma, and returns a warning for a possible one."""
    if ";" in text:
        raise ValueError(f"{flag} {text}: lists take commas, and decimals a point, not a comma.")
    parts = text.split(",")
    if not _WHOLE_NUMBERS.fullmatch(text) or len(parts) % 2:
        return []
    pairs = list(zip(parts[::2], parts[1::2], strict=True))
    meant = ",".join(f"{whole}.{fraction}" for whole, fraction in pairs)
    padded = any(len(fraction) > 1 and fraction.startswith("0") for _, fraction in pairs)
    if flag in _SINGLE or padded or parts[0] == "0":
        raise ValueError(f"{flag} {text} has a decimal comma. Write {meant}, with a point.")
    if flag == "--factor":
        doubtful = pairs == [(parts[0], "5")] and parts[0] != "5"
        remedy = "A factor is a whole number, so it has no decimal comma."
    else:
        doubtful = len(parts) == 2 and (flag not in _WAVELENGTHS or len(parts[1]) < 3)
        remedy = f"If that is a decimal comma, write {meant}."
    return [f"{flag} {text} is read as {parts[0]} and {parts[1]}. {remedy}"] if doubtful else []
