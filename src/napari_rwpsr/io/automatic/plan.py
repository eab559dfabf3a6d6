"""The automatic settings for an image or a band, for --auto and the form. The rules are our own.

PSF     each channel's microscope PSF or the sensor's preset, else estimated from the image
volume  a z-stack is solved in 3D, unless its planes are too few, too far apart or span too little
factor  2 in y and x, or 1 where the pixels already meet the Nyquist criterion
prior   "auto"; "fluorescence" for a dye with unknown optics; "adaptive" for transmitted light
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.gaussian import SENSORS, GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.settings import AUTO_PSF, DEFAULT_PSF, Settings
from napari_rwpsr.core.support.checks import about, micrometres_per
from napari_rwpsr.io.automatic import microscopes
from napari_rwpsr.io.automatic.microscopes import Fields, Microscope, OpticsRemark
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
_MOST_LISTED = 4  # wavelengths or bands in a summary, which has one line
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


@dataclass
class _Draft:
    """A plan in the making. `blurs` has a PSF per channel, or None where it is to be estimated."""

    blurs: list[PSF | None] = field(default_factory=list)
    summary: str = "PSF from the image"
    volume: bool = False
    factor: int = 2
    advice: list[str] = field(default_factory=list)
    remarks: list[OpticsRemark] = field(default_factory=list)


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
    count = calibration.channel_count(shape) - calibration.alpha
    calibration = microscopes.as_given(calibration, count, optics or {})
    acquisition = calibration.acquisition
    if acquisition.sensor is not None and not optics and not acquisition.deconvolved:
        draft = _for_satellite(calibration, count)
        draft.volume = bool(volume)
    else:
        draft = _for_microscope(shape, calibration, count, volume, optics or {})
    if acquisition.deconvolved:
        draft.remarks.insert(0, OpticsRemark(_DECONVOLVED))
    priors = [_prior(acquisition, index, blur) for index, blur in enumerate(draft.blurs)]
    recipe = Settings(
        factor=(1, draft.factor, draft.factor) if draft.volume else draft.factor,
        psf=_one_or_each([blur or AUTO_PSF for blur in draft.blurs]),
        prior=_one_or_each(priors),
        axes=SPATIAL["volume" if draft.volume else "planes"],
    )
    remarks = dict.fromkeys(draft.remarks)
    return Plan(
        settings_for(calibration, replace(recipe, refine_psf=recipe.suits_refining)),
        draft.summary,
        tuple(draft.advice),
        cautions=tuple(remark.text for remark in remarks if remark.is_doubt),
        notes=tuple(remark.text for remark in remarks if not remark.is_doubt),
        open_factor=not any(draft.blurs) and calibration.geo is None,
    )


def label_of(calibration: Calibration, channel: int = 0) -> MicroscopePSF | None:
    """Returns the nominal PSF of the optics that a file states, or None if they are unusable."""
    acquisition = calibration.acquisition
    return microscopes.microscope_of(acquisition, acquisition.of_channel(channel), {}).psf


def prior_under(calibration: Calibration, count: int, given: Settings) -> Any:
    """Returns the automatic prior of `count` channels, one or one each, under a given PSF.

    A microscope's PSF that is meant for one channel says that it is a dye, whatever the file says.
    """
    is_own = count == len(given.blurs)
    priors = [
        "auto"
        if is_own and isinstance(blur, MicroscopePSF)
        else _prior(calibration.acquisition, index, blur if isinstance(blur, PSF) else None)
        for index, blur in enumerate((given.blurs * count)[:count])
    ]
    return _one_or_each(priors)


def _prior(acquisition: Acquisition, index: int, blur: PSF | None) -> str:
    """Returns the name of a channel's prior.

    "auto" recognises fluorescence by a MicroscopePSF, so a dye without one is named outright.
    """
    channel = acquisition.of_channel(index)
    if channel.transmitted:
        return _TRANSMITTED_PRIOR
    emits = channel.emission_nm is not None and acquisition.sensor is None
    return "fluorescence" if emits and not isinstance(blur, MicroscopePSF) else "auto"


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else tuple(values)


def _step_um(calibration: Calibration, letter: str) -> float | None:
    """Returns the pixel size along the axis with this letter, or None if it is unknown."""
    known = letter in calibration.axes and calibration.pixel_size([calibration.axes.index(letter)])
    return known[0][0] * micrometres_per(known[1]) if known else None


def _for_satellite(calibration: Calibration, count: int) -> _Draft:
    sensor, step = calibration.acquisition.sensor or "", _step_um(calibration, "X")
    bands = [calibration.acquisition.of_channel(index).band for index in range(count)]
    found = [_preset(sensor, band, step and step / 1e6) for band in bands]
    return _Draft(
        [psf for psf, _ in found],
        _satellite_line(sensor, bands, [psf is not None for psf, _ in found]),
        remarks=[OpticsRemark(note) for _, note in found if note],
    )


def _for_microscope(
    shape: Sequence[int], calibration: Calibration, count: int, volume: bool | None, given: Fields
) -> _Draft:
    acquisition, each = calibration.acquisition, _per_channel(given, count)
    draft = _Draft(remarks=microscopes.remarks_on(calibration, each))
    found = [
        microscopes.microscope_of(acquisition, acquisition.of_channel(index), own)
        for index, own in enumerate(each)
    ]
    no_dyes = all(own.get("wavelength_nm") == microscopes.TRANSMITTED for own in each)
    if given and not no_dyes and not any(one.psf for one in found):
        raise ValueError(
            " ".join(remark.text for one in found[:1] for remark in one.remarks)
            or "The optics are incomplete. Give both the NA and the wavelength."
        )
    found = [_checked_against_pixels(one, calibration, bool(given)) for one in found]
    known = [one.psf for one in found if one.psf is not None]
    if acquisition.deconvolved and not given:  # the nominal or an estimated PSF would ring
        start = f"{_optics(known)}, but already" if known else "Already"
        summary = f"{start} deconvolved, so a narrow PSF only"
        return _Draft([DEFAULT_PSF] * count, summary, bool(volume))
    if volume is None:
        reason = _why_planes(shape, calibration, known)
        draft.volume = "Z" in calibration.axes and not reason
        draft.advice += [reason] if reason else []
    else:
        draft.volume = volume
    if draft.volume:
        found = [_checked_for_volume(one, calibration) for one in found]
    psfs = [one.psf for one in found]
    draft.remarks += [remark for one in found for remark in one.remarks]
    if used := [psf for psf in psfs if psf is not None]:
        source = "as given" if given.keys() >= {"na", "wavelength_nm"} else "partly as given"
        others = _others(len(psfs) - len(used), "channel")
        draft.summary = f"{_optics(used)}, {source if given else 'from the file'}{others}"
    draft.blurs = [_xz_gaussian(psf) if psf and acquisition.rows_are_depth else psf for psf in psfs]
    pixel = max(_step_um(calibration, letter) or math.inf for letter in "YX")
    if known:
        draft.factor, said = _sampling(known, pixel, calibration, draft.volume)
        draft.advice.insert(0, said)
    return draft


def _sampling(
    psfs: list[MicroscopePSF], pixel: float, calibration: Calibration, is_volume: bool
) -> tuple[int, str]:
    """Returns the factor, and a sentence on the pixels and the z step beside Nyquist's."""
    lateral, axial = map(min, zip(*map(microscopes.nyquist_um, psfs), strict=True))
    is_fine = pixel <= lateral
    text = f"Pixels of {_nm(pixel)} {'meet' if is_fine else 'miss'} Nyquist ({_nm(lateral)})"
    follows = "finer ones would add nothing" if is_fine else "finer ones recover some detail"
    if is_volume and (step := _step_um(calibration, "Z") or _step_um(calibration, "Q")):
        text += f", z steps of {_nm(step)} {'meet' if step <= axial else 'miss'} it ({_nm(axial)})"
        follows = follows.replace("ones", "pixels") + ", and z stays coarse" * (step > axial)
    return 1 if is_fine else 2, f"{text}: {follows}."


def _nm(micrometres: float) -> str:
    return f"{1000 * micrometres:.0f} nm"


def _per_channel(given: Fields, count: int) -> list[Fields]:
    lists = {name: value for name, value in given.items() if isinstance(value, tuple)}
    for name, values in lists.items():
        if len(values) != count:
            raise ValueError(f"{name} has {len(values)} values for {count} channel(s).")
    return [{**given, **{name: lists[name][at] for name in lists}} for at in range(count)]


def _checked_against_pixels(
    found: Microscope, calibration: Calibration, is_given: bool
) -> Microscope:
    """Returns `found`, less its PSF if the pixel size is missing or implausible for the optics.

    Raises ValueError instead if the user gave the optics.
    """
    if found.psf is None:
        return found
    steps = [_step_um(calibration, letter) or 0 for letter in "YX"]
    if not all(steps):
        if is_given:
            lacking = "These optics need the pixel size (--pixel-size), and the image has none."
            raise about("pixel_size", ValueError(lacking))
        return microscopes.unused("The file gives its optics but no pixel size")
    problem = microscopes.misfit(found.psf, steps[0]) or microscopes.misfit(found.psf, steps[1])
    if not (problem or is_given) and steps == [1, 1] and found.psf.na > 0.8:
        problem = "The file's pixel size of exactly 1 µm looks like a placeholder"
    if problem is None:
        return found
    if is_given:
        raise ValueError(f"{problem}. Give the pixel size, and check its unit.")
    return microscopes.unused(problem)


def _why_planes(
    shape: Sequence[int], calibration: Calibration, psfs: list[MicroscopePSF]
) -> str | None:
    """Returns the reason to solve a stack plane by plane, or None if there is none to give."""
    if "Z" not in calibration.axes:
        if "Q" not in calibration.axes or calibration.geo is not None:
            return None
        return (
            "The file does not say that its stack runs along z, so each plane is sharpened by "
            "itself."
        )
    planes = shape[calibration.axes.index("Z")]
    step, pixel = _step_um(calibration, "Z"), _step_um(calibration, "X")
    depth = max(map(microscopes.depth_um, psfs), default=None)
    farthest = _FARTHEST_DEPTHS * depth if depth else _FARTHEST_PIXELS * (pixel or math.inf)
    if planes < _FEWEST_PLANES:
        return f"{planes} planes are too few for a volume, so each is sharpened by itself."
    if step and step > farthest:
        return f"Planes {step:.3g} µm apart share little light, so each is sharpened by itself."
    if step and psfs and planes * step < _THINNEST_DEPTHS * min(map(microscopes.depth_um, psfs)):
        return (
            f"The stack's {planes * step:.3g} µm hardly exceed the depth of focus, so each plane "
            "is sharpened by itself."
        )
    return None


def _checked_for_volume(found: Microscope, calibration: Calibration) -> Microscope:
    """Returns `found` with its remarks for volumes, or no PSF if a 3D one cannot be computed."""
    if found.psf is None:
        return found
    lacking = None
    if not (_step_um(calibration, "Z") or _step_um(calibration, "Q")):
        lacking = "distance between its planes"
    elif found.psf.mode == "light-sheet" and found.psf.sheet_um is None:
        lacking = "thickness of the light sheet"
    if lacking is None:
        return Microscope(found.psf, found.remarks + found.for_volumes)
    return microscopes.unused(f"The file does not give the {lacking}")


def _xz_gaussian(psf: MicroscopePSF) -> GaussianPSF:
    """Returns a Gaussian PSF for an XZ scan, whose rows run along the optical axis.

    A pinhole narrows the PSF by 1 to √2, so the widths are divided by the geometric mean of those.
    """
    widths = (microscopes.depth_um(psf), microscopes.width_um(psf))
    return GaussianPSF.from_fwhm(tuple(round(width / 2**0.25, 4) for width in widths), "um")


def _listed(items: Iterable[str], separator: str) -> str:
    distinct = list(dict.fromkeys(items))
    if len(distinct) > _MOST_LISTED:
        return f"{distinct[0]} to {distinct[-1]}"
    return separator.join(distinct)


def _others(count: int, noun: str) -> str:
    return f"; {count} {noun}{'s' if count > 1 else ''} from the image" if count else ""


def _optics(psfs: Sequence[MicroscopePSF]) -> str:
    modes = _listed((psf.mode for psf in psfs), " and ").capitalize()
    waves = _listed((f"{psf.wavelength_nm:.0f}" for psf in psfs), "/")
    return f"{modes}, NA {psfs[0].na:.3g}, {waves} nm"


def _satellite_line(sensor: str, bands: Sequence[str | None], with_preset: Sequence[bool]) -> str:
    known = [band or "" for band, used in zip(bands, with_preset, strict=True) if used]
    if not known:
        return f"{sensor} {_listed(filter(None, bands), '/')}".strip() + ", PSF from the image"
    return (
        f"{sensor} {_listed(known, '/')}, from the file{_others(len(bands) - len(known), 'band')}"
    )


# The automatic settings for bands that have guides.

_TYPICAL_BLUR = SatellitePSF(0.3)  # the MTF at Nyquist; the sensors' presets span 0.11 to 0.39
SUMMARY = "Each band's blur, measured against the guides"
# The most output pixels of a band for "auto", which takes 1 to 4 s for each million.
_MOST_PIXELS = 2**23
_MOST_FACTOR = 3  # beyond it, "auto" adds under 0.2 dB to what guides bring


def blur_of(band: Calibration) -> SatellitePSF:
    """Returns the sensor's preset PSF or a typical one, as the start for measuring the MTF."""
    own, size = band.acquisition, band.pixel_size([band.axes.index("X")])
    metres = size[0][0] if size and size[1] == "m" else None
    return _preset(own.sensor or "", own.of_channel(0).band, metres)[0] or _TYPICAL_BLUR


def prior_for(pixels: int, factors: Sequence[int], is_guided: bool) -> str:
    """Returns "auto" for a band of this many pixels, or "adaptive" if it is not worth its time."""
    is_large = pixels * math.prod(factors) > _MOST_PIXELS
    return "adaptive" if is_large or (is_guided and max(factors) > _MOST_FACTOR) else "auto"


# A band's PSF from its sensor's preset MTF, which holds only on the band's native grid.

_FINEST_COLOUR_METRES = 1.1  # the commercial sensors' colours are finer only when pansharpened


def _preset(sensor: str, band: str | None, metres: float | None) -> tuple[SatellitePSF | None, str]:
    """Returns the PSF for pixels of `metres`, or None, and a note if the band was resampled."""
    if band is None or band not in SENSORS.get(sensor, ()):
        return None, ""
    if metres is None:
        native = True
    elif known := designation_of(sensor, band):
        native = math.isclose(metres, known.metres, rel_tol=0.05)
    else:
        native = band == "Pan" or metres >= _FINEST_COLOUR_METRES
    if native:
        return SatellitePSF.from_sensor(sensor, band), ""
    return None, (
        f"{sensor} {band} was resampled to {metres:.3g} m, so its blur is estimated from the image."
    )
