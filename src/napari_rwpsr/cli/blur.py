"""The flags for each kind of blur, and the PSF that they describe."""

import math
from argparse import Action, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.analysis.blur.estimate import estimate_psf
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.gaussian import SENSORS, GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import MODELS, MODES, OPTICS, MicroscopePSF
from napari_rwpsr.core.run.settings import DEFAULT_PSF, Settings
from napari_rwpsr.io import Image, read_image
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.io.stored.recipe import SPATIAL, settings_for
from napari_rwpsr.io.stored.snippets import from_text
from napari_rwpsr.io.support.lazy import Pixels

_AS_IMAGE = "image"
_MEASURED = ("psf_pixel_size", "psf_unit", "psf_symmetrise")
_NAMES = {"mode": MODES, "model": MODELS}
_Blur = PSF | np.ndarray | str
AddFlag = Callable[..., Action]  # a parser's or a group's add_argument
FirstImage = Callable[[], Image]  # reads the first input


@dataclass(frozen=True)
class _Request:
    flags: Namespace
    recipe: Settings
    first: FirstImage


@dataclass(frozen=True)
class _Kind:
    """One way to describe the PSF by flags."""

    build: Callable[[_Request], Iterable[_Blur]]  # one blur, or one per channel
    companions: tuple[str, ...] = ()  # the flags that may go with the one that picks it


def value(text: str) -> Any:
    try:
        return from_text(text)
    except ValueError as error:  # argparse would drop a ValueError's message
        raise ArgumentTypeError(str(error)) from error


def add_flags(add: AddFlag) -> None:
    numbers, number = {"type": value, "metavar": "X"}, {"type": float, "metavar": "X"}
    files = {"type": Path, "metavar": "FILE", "action": "append"}
    switch = {"action": "store_true", "default": None}
    add("--psf-sigma", help=f"Gaussian, in input pixels (default: {DEFAULT_PSF.sigma})", **numbers)
    add("--psf-fwhm", help="Gaussian, by its full width at half maximum", **numbers)
    add("--psf-unit", metavar="UNIT", help="of those widths or of --psf-pixel-size, such as um")
    for name, optic in OPTICS.items():
        kind = {"choices": _NAMES[name]} if name in _NAMES else numbers
        default = getattr(MicroscopePSF, name, None)
        text = optic.description + (f" (default: {default})" if default else "")
        add(flag_of(optic.flag), help=text, **kind)
    add("--mtf", help="satellite: the MTF at Nyquist, or one per band", **numbers)
    add("--sensor", choices=list(SENSORS), metavar="NAME", help=f"preset: {', '.join(SENSORS)}")
    add("--band", metavar="NAME", help="the sensor's band, or one per band of the file")
    add("--psf-file", help="a measured PSF; repeat it for each channel, or give channels", **files)
    add("--psf-beads", help="an image of beads to average into a PSF; likewise", **files)
    add("--bead-diameter", help="of those beads in nm, to be taken out", **number)
    add(
        "--psf-pixel-size",
        help=f"of those files, in place of their own; '{_AS_IMAGE}' for that of the inputs",
        **numbers,
    )
    add("--psf-background", help="of --psf-file (default: estimated)", **number)
    add("--psf-symmetrise", help="mirror a measured PSF, which is much faster to solve", **switch)
    add("--psf-kernel", help="a kernel on the output grid, used as it is; likewise", **files)
    add("--psf-estimate", help="estimate a Gaussian from the first input, for all inputs", **switch)
    add(
        "--psf",
        type=value,
        action="append",
        metavar="KIND:NAME=X",
        help="'auto' to estimate each input's own, or a PSF by its fields, such as "
        "satellite:mtf=0.3,0.25; repeat it for each channel",
    )


def given_in(arguments: Namespace) -> list[str]:
    """Returns the names of the blur's flags that were given."""
    known = [*_KINDS, *(name for kind in _KINDS.values() for name in kind.companions)]
    return [name for name in known if getattr(arguments, name) is not None]


def from_flags(
    arguments: Namespace, recipe: Settings, first: FirstImage
) -> _Blur | tuple[_Blur, ...] | None:
    """Returns one PSF, a tuple with one per channel, or None if no flag describes one."""
    given = set(given_in(arguments))
    kinds = [name for name in _KINDS if name in given]
    if len(kinds) > 1:
        raise ValueError(f"{' and '.join(map(flag_of, kinds))} each describe the blur. Keep one.")
    if strays := given.difference(kinds, *(_KINDS[kind].companions for kind in kinds)):
        name = min(strays)
        owners = (flag_of(flag) for flag, kind in _KINDS.items() if name in kind.companions)
        raise ValueError(f"{flag_of(name)} goes with {' or '.join(owners)}.")
    if not kinds:
        return None
    psfs = tuple(_KINDS[kinds[0]].build(_Request(arguments, recipe, first)))
    return psfs if len(psfs) > 1 else psfs[0]


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _listed(item: Any) -> tuple[Any, ...]:
    return item if isinstance(item, tuple) else (item,)


def _gaussian(request: _Request) -> list[GaussianPSF]:
    arguments = request.flags
    if arguments.psf_fwhm is not None:
        return [GaussianPSF.from_fwhm(arguments.psf_fwhm, arguments.psf_unit)]
    return [GaussianPSF(arguments.psf_sigma, arguments.psf_unit)]


def optics_in(flags: Namespace) -> dict[str, Any]:
    """Returns the arguments of MicroscopePSF that the flags give."""
    given = {name: getattr(flags, optic.flag) for name, optic in OPTICS.items()}
    return {name: item for name, item in given.items() if item is not None}


def _microscopes(request: _Request) -> list[MicroscopePSF]:
    given = optics_in(request.flags)
    if "wavelength_nm" not in given:
        raise ValueError("--na needs --wavelength, the emission in nm.")
    for optic in (OPTICS[name] for name in given):
        if given.get("mode", MicroscopePSF.mode) not in optic.modes:
            modes = " or ".join(optic.modes)
            raise ValueError(f"{flag_of(optic.flag)} goes with --microscope {modes}.")
    return MicroscopePSF.per_channel(given)


def _bands(request: _Request) -> list[SatellitePSF]:
    sensor, bands = request.flags.sensor, request.flags.band
    if bands is None:
        raise ValueError(f"--sensor {sensor} needs --band, from {', '.join(SENSORS[sensor])}.")
    return [SatellitePSF.from_sensor(sensor, band.strip()) for band in bands.split(",")]


def _measured(request: _Request) -> Iterator[MeasuredPSF]:
    flags = request.flags
    for spot, own in _psf_images(flags.psf_file, request.recipe):
        size, unit = _pixel_size(flags, own)
        yield MeasuredPSF(spot, size, unit, flags.psf_background, bool(flags.psf_symmetrise))


def _beads(request: _Request) -> Iterator[MeasuredPSF]:
    """Yields each channel's PSF from beads. For planes, a z-stack gives its plane in focus."""
    flags, first = request.flags, if_readable(request.first)
    symmetrise, diameter = bool(flags.psf_symmetrise), flags.bead_diameter or 0
    stacks = all(map(is_stack, flags.psf_beads))
    recipe = Settings(axes=SPATIAL["volume"]) if stacks else request.recipe
    for channel, (beads, own) in enumerate(_psf_images(flags.psf_beads, recipe)):
        size, unit = _pixel_size(flags, own)
        psf = MeasuredPSF.from_beads(beads, size, unit, symmetrise=symmetrise, diameter_nm=diameter)
        if psf.beads is not None and not flags.quiet:
            print(psf.beads.beside(label_of(first.calibration, channel) if first else None))
        yield psf.in_focus() if beads.ndim > len(request.recipe.axes) else psf


def _pixel_size(flags: Namespace, own: Settings) -> tuple[Any, str]:
    """Returns a measured PSF's pixel size and unit. A size of None means that of the inputs."""
    if flags.psf_pixel_size is None:
        return own.pixel_size, own.unit
    size = None if flags.psf_pixel_size == _AS_IMAGE else flags.psf_pixel_size
    return size, flags.psf_unit or Settings.unit


def if_readable(first: FirstImage) -> Image | None:
    """Returns the first input, or None if it is unreadable, which its own run will report."""
    try:
        return first()
    except (OSError, ValueError):
        return None


def is_stack(path: Path) -> bool:
    return bool({"Z", "Q"} & set(read_image(path, lazy=True).calibration.axes))


def _kernels(request: _Request) -> list[np.ndarray]:
    return [spot for spot, _ in _psf_images(request.flags.psf_kernel, request.recipe)]


def _psf_images(paths: list[Path], recipe: Settings) -> Iterator[tuple[np.ndarray, Settings]]:
    """Yields (array, settings) for each channel of each file, with only the spatial axes."""
    for path in paths:
        image = read_image(path, lazy=False)
        mismatch = (
            f"{path} has the axes {image.calibration.axes}. A PSF must be one plane or, with "
            "--volume, one z-stack."
        )
        try:
            channels = list(_channels(image, Settings(axes=recipe.axes)))
        except ValueError as error:
            raise ValueError(mismatch) from error
        for data, own in channels:
            shape = [data.shape[axis] for axis in own.axes]
            if data.size != math.prod(shape):
                raise ValueError(mismatch)
            yield np.moveaxis(np.asarray(data), own.axes, range(len(shape))).reshape(shape), own


def _estimates(request: _Request) -> Iterator[GaussianPSF]:
    for data, own in _channels(request.first(), request.recipe):
        yield estimate_psf(data, axes=own.axes, nodata=own.nodata)


def _channels(image: Image, recipe: Settings) -> Iterator[tuple[Pixels, Settings]]:
    """Yields (pixels, settings) for each channel of an image, but for alpha."""
    calibration, axis = image.calibration, image.calibration.channel_axis
    count = 1 if axis is None else image.data.shape[axis] - calibration.alpha
    for index in range(count):
        data = image.data if axis is None else image.data[(slice(None),) * axis + (index,)]
        yield data, settings_for(calibration.channel(index), recipe)


# Each way to describe the PSF, by the flag that selects it.
_KINDS = {
    "psf_sigma": _Kind(_gaussian, ("psf_unit",)),
    "psf_fwhm": _Kind(_gaussian, ("psf_unit",)),
    "na": _Kind(_microscopes, tuple(one.flag for one in OPTICS.values())[1:]),
    "mtf": _Kind(lambda request: map(SatellitePSF, _listed(request.flags.mtf))),
    "sensor": _Kind(_bands, ("band",)),
    "psf_file": _Kind(_measured, (*_MEASURED, "psf_background")),
    "psf_beads": _Kind(_beads, (*_MEASURED, "bead_diameter")),
    "psf_kernel": _Kind(_kernels),
    "psf_estimate": _Kind(_estimates),
    "psf": _Kind(lambda request: request.flags.psf),
}
