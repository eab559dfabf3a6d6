"""The automatic settings for an image or a band, for --auto and the form. The rules are our own.

PSF     each channel's microscope PSF or the sensor's preset, else estimated from the image
volume  a z-stack is solved in 3D, unless its planes are too few, too far apart or span too little
factor  2 in y and x, or 1 where the pixels already meet the Nyquist criterion
prior   "auto"; "fluorescence" for a dye with unknown optics; "adaptive" for transmitted light
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.gaussian import SENSORS, GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.settings import AUTO_PSF, DEFAULT_PSF, Settings
from napari_rwpsr.io.automatic import microscopes
from napari_rwpsr.io.automatic.microscopes import (
    TRANSMITTED,
    Fields,
    Microscope,
    Remarks,
    step_um,
)
from napari_rwpsr.io.metadata.acquisition import Acquisition
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.sensors import designation_of
from napari_rwpsr.io.stored.recipe import SPATIAL, settings_for

# The limits of a volume, set by judgement. A depth is the PSF's axial FWHM.
_FEWEST_PLANES = 5
_FARTHEST_DEPTHS = 2.0  # planes further apart than this many depths share little light
_THINNEST_DEPTHS = 2.0  # a thinner stack does not show how the light spreads
_FARTHEST_PIXELS = 12.0  # about the same distance, for a well-sampled image with unknown optics
_TRANSMITTED_PRIOR = "adaptive"  # "auto" may take the image for fluorescence
_FROM_THE_IMAGE = "PSF from the image"
_MOST_LISTED = 4  # wavelengths or bands in a summary, which has one line
_TYPICAL_BLUR = SatellitePSF(0.3)  # the MTF at Nyquist; the sensors' presets span 0.11 to 0.39
_FINEST_COLOUR_METRES = 1.1  # the commercial sensors' colours are finer only when pansharpened
_MOST_PIXELS = 2**23  # in a band's output under "auto", which takes 1 to 4 s for each million
_MOST_FACTOR = 3  # beyond it, "auto" adds under 0.2 dB to what guides bring
GUIDED = "Each band's PSF, measured against the guides"  # a summary
_DECONVOLVED = (
    "This image is already deconvolved. Sharpening it again can add ringing and detail that is "
    "not there, so start from the raw data if you have them."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """The settings chosen for an image, and what the user is told about the choice."""

    settings: Settings  # complete for this image: axes, channel axis, pixel size and nodata
    summary: str  # such as "Widefield, NA 1.4, 520 nm, from the file"
    advice: tuple[str, ...] = ()  # how the sampling compares with Nyquist, and why it is planes
    cautions: tuple[str, ...] = ()  # doubts about the optics, which become warnings
    notes: tuple[str, ...] = ()  # what was assumed, and whether the data are deconvolved already
    open_factor: bool = False  # whether the estimated PSF may still lower the factor to 1

    @property
    def is_volume(self) -> bool:
        return len(self.settings.axes) == 3


def plan_for(
    shape: Sequence[int],
    calibration: Calibration,
    *,
    volume: bool | None = None,
    optics: Fields | None = None,
) -> Plan:
    """Returns the plan for an image of this shape, without reading any pixels.

    Parameters
    ----------
    volume : bool, optional
        The user's choice between a volume and planes, if there is one.
    optics : dict, optional
        Arguments of `MicroscopePSF` that replace the file's. A tuple has a value per channel.
        A `wavelength_nm` of "transmitted" says that a channel is no dye.
    """
    count, given = calibration.channel_count(shape) - calibration.alpha, optics or {}
    calibration = microscopes.as_given(calibration, count, given)
    if given or not (calibration.acquisition.deconvolved or calibration.acquisition.sensor):
        return _for_microscope(shape, calibration, volume, given)
    if not calibration.acquisition.deconvolved:
        return _for_satellite(calibration, count, volume)
    known = [psf for at in range(count) if (psf := Microscope(calibration, at, {}, False).psf)]
    start = f"{_optics(known)}, but already" if known else "Already"
    summary = f"{start} deconvolved, so a narrow PSF only"  # any other would ring
    return _planned(calibration, [DEFAULT_PSF] * count, summary, {}, volume)


def _planned(
    calibration: Calibration,
    blurs: Sequence[PSF | None],
    summary: str,
    remarks: Remarks,
    volume: bool | None,
    factor: int = 2,
) -> Plan:
    """Returns the plan with a PSF for each channel. Where that is None, it will be estimated."""
    own = calibration.acquisition
    recipe = Settings(
        factor=(1, factor, factor) if volume else factor,
        psf=one_or_each([blur or AUTO_PSF for blur in blurs]),
        prior=one_or_each([_prior(own, index, blur) for index, blur in enumerate(blurs)]),
        axes=SPATIAL["volume" if volume else "planes"],
    )
    remarks = {_DECONVOLVED: False} | remarks if own.deconvolved else remarks
    return Plan(
        settings_for(calibration, replace(recipe, refine_psf=recipe.suits_refining)),
        summary,
        cautions=tuple(text for text, is_doubt in remarks.items() if is_doubt),
        notes=tuple(text for text, is_doubt in remarks.items() if not is_doubt),
        open_factor=not any(blurs) and calibration.geo is None,
    )


def _for_satellite(calibration: Calibration, count: int, volume: bool | None) -> Plan:
    sensor, step = calibration.acquisition.sensor or "", step_um(calibration, "X")
    bands = [calibration.acquisition.of_channel(at).band or "" for at in range(count)]
    blurs, notes = zip(*(_preset(sensor, band, step / 1e6) for band in bands), strict=True)
    summary = f"{sensor} {_listed(filter(None, bands))}".strip() + f", {_FROM_THE_IMAGE}"
    if any(blurs):
        summary = f"{sensor} {_listed(compress(bands, blurs))}, from the file{_rest(blurs, 'band')}"
    return _planned(calibration, blurs, summary, dict.fromkeys(filter(None, notes), False), volume)


def _for_microscope(
    shape: Sequence[int], calibration: Calibration, volume: bool | None, given: Fields
) -> Plan:
    each = _per_channel(given, calibration.channel_count(shape) - calibration.alpha)
    found = [Microscope(calibration, at, own, False) for at, own in enumerate(each)]
    known = [one.psf for one in found if one.psf]
    if given and not known and any(own.get("wavelength_nm") != TRANSMITTED for own in each):
        lacking = "The optics are incomplete. Give both the NA and the wavelength."
        raise ValueError(" ".join(found[0].remarks) or lacking)
    why_planes = _why_planes(shape, calibration, known) if volume is None else None
    volume = "Z" in calibration.axes and not why_planes if volume is None else volume
    if volume:
        found = [Microscope(calibration, at, own, True) for at, own in enumerate(each)]
    remarks = microscopes.remarks_on(calibration, given)
    for one in found:
        remarks |= one.remarks
    psfs, summary = [one.psf for one in found], _FROM_THE_IMAGE
    if used := [psf for psf in psfs if psf]:
        source = "as given" if given.keys() >= {"na", "wavelength_nm"} else "partly as given"
        summary = f"{_optics(used)}, {source if given else 'from the file'}{_rest(psfs, 'channel')}"
    is_xz = calibration.acquisition.rows_are_depth
    blurs = [_xz_gaussian(psf) if psf and is_xz else psf for psf in psfs]
    factor, on_sampling = _sampling(known, calibration, volume) if known else (2, None)
    plan = _planned(calibration, blurs, summary, remarks, volume, factor)
    return replace(plan, advice=tuple(filter(None, (on_sampling, why_planes))))


def _per_channel(given: Fields, count: int) -> list[Fields]:
    lists = {name: value for name, value in given.items() if isinstance(value, tuple)}
    for name, values in lists.items():
        if len(values) != count:
            raise ValueError(f"{name} has {len(values)} values for {count} channel(s).")
    return [{**given, **{name: lists[name][at] for name in lists}} for at in range(count)]


def _sampling(psfs: list[MicroscopePSF], calibration: Calibration, volume: bool) -> tuple[int, str]:
    """Returns the factor, and a sentence on the pixels and the z step beside Nyquist's."""

    def beside(step: float, limit: float, name: str) -> str:
        verb = "meet" if step <= limit else "miss"
        return f"{1000 * step:.0f} nm {verb} {name} ({1000 * limit:.0f} nm)"

    lateral, axial = map(min, zip(*map(microscopes.nyquist_um, psfs), strict=True))
    pixel = max(step_um(calibration, letter) for letter in "YX")
    text = f"Pixels of {beside(pixel, lateral, 'Nyquist')}"
    follows = "ones would add nothing" if pixel <= lateral else "ones recover some detail"
    if volume and (step := step_um(calibration, "ZQ")):
        text += f", z steps of {beside(step, axial, 'it')}"
        follows = follows.replace("ones", "pixels") + ", and z stays coarse" * (step > axial)
    return 1 if pixel <= lateral else 2, f"{text}: finer {follows}."


def _why_planes(shape: Sequence[int], own: Calibration, psfs: list[MicroscopePSF]) -> str | None:
    """Returns the reason to solve a stack plane by plane, or None if there is none to give."""
    each_plane = "so each plane is sharpened by itself."
    if "Z" not in own.axes:
        is_unnamed = "Q" in own.axes and own.geo is None
        return f"The file does not say that its stack runs along z, {each_plane}" * is_unnamed
    planes, step = shape[own.axes.index("Z")], step_um(own, "Z")
    depths, pixel = [microscopes.depth_um(psf) for psf in psfs], step_um(own, "X") or math.inf
    if planes < _FEWEST_PLANES:
        return f"{planes} planes are too few for a volume, so each is sharpened by itself."
    if step > (_FARTHEST_DEPTHS * max(depths) if depths else _FARTHEST_PIXELS * pixel):
        return f"Planes {step:.3g} µm apart share little light, so each is sharpened by itself."
    if 0 < planes * step < _THINNEST_DEPTHS * min(depths, default=0):
        return f"The stack's {planes * step:.3g} µm hardly exceed the depth of focus, {each_plane}"
    return None


def _xz_gaussian(psf: MicroscopePSF) -> GaussianPSF:
    """Returns a Gaussian PSF for an XZ scan, whose rows run along the optical axis.

    A pinhole narrows the PSF by 1 to √2, so the widths are divided by the geometric mean of those.
    """
    widths = (microscopes.depth_um(psf), microscopes.width_um(psf))
    return GaussianPSF.from_fwhm(tuple(round(width / 2**0.25, 4) for width in widths), "um")


def label_of(calibration: Calibration, channel: int = 0) -> MicroscopePSF | None:
    """Returns the nominal PSF of the optics that a file states, or None if they are unusable."""
    return Microscope(calibration, channel, {}, False).label


def prior_under(calibration: Calibration, count: int, given: Settings) -> Any:
    """Returns the automatic prior of `count` channels, one or one each, under a given PSF.

    A microscope's PSF that is meant for one channel says that it is a dye, whatever the file says.
    """
    is_own, own = count == len(given.blurs), calibration.acquisition
    priors = [
        "auto" if is_own and isinstance(blur, MicroscopePSF) else _prior(own, index, blur)
        for index, blur in enumerate((given.blurs * count)[:count])
    ]
    return one_or_each(priors)


def _prior(acquisition: Acquisition, index: int, blur: object) -> str:
    """Returns the name of a channel's prior.

    "auto" recognises fluorescence by a MicroscopePSF, so a dye without one is named outright.
    """
    channel = acquisition.of_channel(index)
    if channel.transmitted:
        return _TRANSMITTED_PRIOR
    emits = channel.emission_nm is not None and acquisition.sensor is None
    return "fluorescence" if emits and not isinstance(blur, MicroscopePSF) else "auto"


def one_or_each(values: Sequence[Any]) -> Any:
    """Returns the channels' values as a setting takes them: one if all are equal, or a tuple."""
    return values[0] if all(value == values[0] for value in values) else tuple(values)


def blur_of(band: Calibration) -> SatellitePSF:
    """Returns the sensor's preset PSF or a typical one, as the start for measuring the MTF."""
    own, size = band.acquisition, band.pixel_size([band.axes.index("X")])
    metres = size[0][0] if size and size[1] == "m" else 0
    return _preset(own.sensor or "", own.of_channel(0).band, metres)[0] or _TYPICAL_BLUR


def prior_for(pixels: int, factors: Sequence[int], is_guided: bool) -> str:
    """Returns "auto" for a band of this many pixels, or "adaptive" if it is not worth its time."""
    is_large = pixels * math.prod(factors) > _MOST_PIXELS
    return "adaptive" if is_large or (is_guided and max(factors) > _MOST_FACTOR) else "auto"


def _preset(sensor: str, band: str | None, metres: float) -> tuple[SatellitePSF | None, str]:
    """Returns the preset PSF, which holds only on a band's native grid, or None and any note.

    `metres` is the side of a pixel, or 0 if that is unknown.
    """
    if band is None or band not in SENSORS.get(sensor, ()):
        return None, ""
    if known := designation_of(sensor, band):
        is_native = math.isclose(metres, known.metres, rel_tol=0.05)
    else:
        is_native = band == "Pan" or metres >= _FINEST_COLOUR_METRES
    if is_native or not metres:
        return SatellitePSF.from_sensor(sensor, band), ""
    resampled = f"{sensor} {band} was resampled to {metres:.3g} m"
    return None, f"{resampled}, so its PSF is estimated from the image."


def _listed(items: Iterable[str], separator: str = "/") -> str:
    distinct = list(dict.fromkeys(items))
    if len(distinct) > _MOST_LISTED:
        return f"{distinct[0]} to {distinct[-1]}"
    return separator.join(distinct)


def _rest(blurs: Sequence[PSF | None], noun: str) -> str:
    count = blurs.count(None)
    return f"; {count} {noun}{'s' if count > 1 else ''} from the image" if count else ""


def _optics(psfs: Sequence[MicroscopePSF]) -> str:
    modes = _listed((psf.mode for psf in psfs), " and ").capitalize()
    return f"{modes}, NA {psfs[0].na:.3g}, {_listed(f'{one.wavelength_nm:.0f}' for one in psfs)} nm"
