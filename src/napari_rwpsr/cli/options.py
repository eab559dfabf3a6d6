"""The command's flags. Those of the settings follow from `Choices`, and none has a default."""

import itertools
import re
from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from pathlib import Path
from typing import Any

from napari_rwpsr._version import __version__
from napari_rwpsr.batch.study import ALL_SERIES
from napari_rwpsr.cli import blur
from napari_rwpsr.cli.blur import AddFlag, flag_of, value
from napari_rwpsr.io.formats.table import WRITER_NAMED
from napari_rwpsr.io.output.streaming import DTYPES
from napari_rwpsr.job.choices import Choices

NO_NODATA = "none"
_MEASURED = ("psf", "alignment")  # these have flags of their own
SETTINGS = [
    name for name, one in Choices.model_fields.items() if one.title and name not in _MEASURED
]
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
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _add_input_flags(parser.add_argument_group("input").add_argument)
    area = parser.add_argument_group("area of interest")
    _add_area_flags(area.add_argument, area.add_mutually_exclusive_group().add_argument)
    output = parser.add_argument_group("output")
    _add_output_flags(output.add_argument, output.add_mutually_exclusive_group().add_argument)
    _add_setting_flags(
        parser.add_argument_group("settings, which override the recipe").add_argument
    )
    _add_guide_flags(parser.add_argument_group("finer bands").add_argument)
    blur.add_flags(parser.add_argument_group("blur, of one kind").add_argument)
    add = parser.add_argument_group("large data").add_argument
    add("--tile-size", type=value, metavar="N", help="work in tiles of N input pixels a side")
    add("--memory", metavar="SIZE", help="such as 4GB (default: what is free, or the job's limit)")
    add("--scheduler", metavar="ADDRESS", help="a dask scheduler, whose workers write OME-Zarr")
    return parser


def parse_run(words: list[str]) -> Namespace:
    """Parses the words after `rwpsr run`. Only an .html name after --report is its value."""
    while "--bbox" in words[:-1]:  # argparse would take a negative longitude for a flag
        at = words.index("--bbox")
        words = [*words[:at], f"--bbox={words[at + 1]}", *words[at + 2 :]]
    following = [*words[1:], ""]
    return run_parser().parse_intermixed_args(
        [
            "--report=" if word == "--report" and not after.lower().endswith(".html") else word
            for word, after in zip(words, following, strict=False)
        ]
    )


def _add_input_flags(add: AddFlag) -> None:
    add("inputs", nargs="+", metavar="INPUT", help="files, folders or patterns such as '*.tif'")
    add("-r", "--recursive", action="store_true", help="also search the folders' subfolders")
    add("--axes", metavar="LETTERS", help="the files' axes, such as TZYX, where they are misread")
    add("--series", type=_series, metavar="N", help="which image of a file with several, or 'all'")
    add("--stack", action="store_true", help="take each folder as one image, with a file per plane")


def _add_output_flags(add: AddFlag, existing: AddFlag) -> None:
    add(
        "-o",
        "--output",
        required=True,
        help="a folder or, for one input, a name ending in .ome.tif, .tif, .zarr or .png",
    )
    add(
        "--format",
        choices=list(WRITER_NAMED),
        help="in a folder (default: GeoTIFF for maps, OME-Zarr for OME-Zarr, else OME-TIFF)",
    )
    add(
        "--dtype",
        choices=DTYPES,
        metavar="TYPE",
        help=f"{', '.join(DTYPES)} (default: the first); integers round and saturate",
    )
    existing("--overwrite", action="store_true", help="replace outputs that exist")
    existing(
        "--skip-existing", action="store_true", help="keep outputs of these inputs and settings"
    )
    add(
        "--summary", type=Path, metavar="CSV", help="default: rwpsr_summary.csv in an output folder"
    )
    add(
        "--curves", action="store_true", help="plot each whiteness curve as a PNG beside its output"
    )
    add("--uncertainty", action="store_true", help="also write the standard deviation from noise")
    add("--report", nargs="?", const="", metavar="HTML", help="write one page of evidence for all")
    add("--save-recipe", type=Path, metavar="JSON", help="also save the settings as a recipe")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_area_flags(add: AddFlag, one_of: AddFlag) -> None:
    one_of("--bbox", type=_bounds, metavar="W,S,E,N", help="process only this box of the map")
    add("--bbox-crs", metavar="CRS", help="of --bbox, such as EPSG:4326 (default: the scene's)")
    one_of("--aoi", type=Path, metavar="FILE", help="process only the polygons of this GeoJSON")


def _add_guide_flags(add: AddFlag) -> None:
    add(
        "--guide",
        type=Path,
        action="append",
        metavar="FILE",
        help="a finer band of the same scene to borrow detail from; may be repeated",
    )
    add(
        "--cloud-mask",
        type=_mask,
        metavar="FILE",
        help="borrow nothing where this is not zero, or 'none' (default: a product's own)",
    )
    add("--bands", type=_names, metavar="NAMES", help="of a product, such as B02,B03,B04,B11")


def _add_setting_flags(add: AddFlag) -> None:
    add(
        "--auto",
        action="store_true",
        help="choose for each file what no flag sets, in place of the defaults below",
    )
    add("--recipe", type=Path, metavar="FILE", help="a saved recipe, or an earlier output")
    add("--same-as", type=Path, metavar="RESULT", help="apply all that an earlier output decided")
    add(
        "--align-beads",
        type=Path,
        metavar="FILE",
        help="multicolour beads, by which the chromatic shift is corrected; never the specimen",
    )
    for name in SETTINGS:
        field, options = Choices.model_fields[name], list(Choices.options_of(name))
        kind: dict[str, Any] = {"type": _nodata if name == "nodata" else value, "metavar": "X"}
        if field.annotation in (bool, bool | None):
            kind = {"action": BooleanOptionalAction}
        elif options or field.annotation is str:
            kind = {"choices": options or None}
        default = "" if field.default is None else f" (default: {field.default})"
        add(flag_of(name), help=f"{field.description}{default}", **kind)


def _nodata(text: str) -> Any:
    return NO_NODATA if text.lower() == NO_NODATA else value(text)


def _series(text: str) -> int | str:
    if text.lower() != ALL_SERIES and not text.isdecimal():
        raise ArgumentTypeError(f"give a number from 0, or {ALL_SERIES}, not {text!r}")
    return int(text) if text.isdecimal() else ALL_SERIES


def _bounds(text: str) -> list[float]:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError as error:
        raise ArgumentTypeError(
            f"give four numbers, WEST,SOUTH,EAST,NORTH, with a point for decimals, not {text!r}"
        ) from error
    return [west, south, east, north]


def _mask(text: str) -> Path | bool:
    return text.lower() != "none" and Path(text)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


# Catching slips in the flags' numbers: a decimal comma, or a unit attached to the value.

_SINGLE = (
    "--na",
    "--pinhole",
    "--pinhole-spacing",
    "--immersion",
    "--sample-index",
    "--depth",
    "--depth-slope",
    "--bead-diameter",
    "--sheet",
    "--noise-std",
    "--tau",
    "--floor",
    "--nodata",
    "--psf-background",
)
_SIZES = ("--pixel-size", "--psf-sigma", "--psf-fwhm", "--psf-pixel-size")
_WAVELENGTHS = ("--wavelength", "--excitation")
_LISTS = (*_SIZES, *_WAVELENGTHS, "--mtf", "--mu", "--factor")
_WITH_FIELDS = ("--psf", "--noise")
_WHOLE_NUMBERS = re.compile(r"-?\d+(,\d+)+")
_WITH_UNIT = re.compile(r"([\d.,]*\d)\s*([nuµμmck]?m|microns?|px)", re.IGNORECASE)
_UNIT_FLAG = dict.fromkeys(_SIZES, "--psf-unit") | {"--pixel-size": "--unit"}


def check(words: list[str]) -> list[str]:
    """Raises ValueError for what can only be a slip, and returns warnings for what may be one."""
    pairs = [tuple(word.split("=", 1)) for word in words if re.match("--[a-z-]+=", word)]
    warnings = []
    for flag, text in (*pairs, *itertools.pairwise(words)):
        fields = re.findall(r"=([^:]*)", text) if flag in _WITH_FIELDS else []
        for item in fields or ([text] if flag in _SINGLE + _LISTS else []):
            _check_unit(flag, item.strip())
            warnings += _check_commas(flag, item.strip())
    return warnings


def _check_unit(flag: str, text: str) -> None:
    if found := _WITH_UNIT.fullmatch(text):
        number, unit = found.groups()
        apart = flag in _UNIT_FLAG and unit.lower() != "px"
        remedy = (
            f"{number} {_UNIT_FLAG[flag]} {unit}" if apart else f"{number}, in the flag's own unit"
        )
        raise ValueError(f"{flag} takes a number without its unit. Write {flag} {remedy}.")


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
