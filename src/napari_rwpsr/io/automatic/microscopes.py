"""A channel's `MicroscopePSF` from a file's optics, which are first checked for plausibility.

The plan also needs the PSF's rough size. For wavelength L, aperture NA and immersion index n:

    lateral FWHM  = 0.51 L / NA
    axial FWHM    = 0.88 L / (n - sqrt(n^2 - NA^2))
    Nyquist pixel = L / (4 NA), since the widefield OTF ends at 2 NA / L
    Nyquist step  = L / (2 (n - sqrt(n^2 - NA^2))), likewise along z

The factors 0.51 and 0.88 are those of MetroloJ_QC (Montpellier Ressources Imagerie,
resolutionCalculator.java). The ranges and thresholds below were set by judgement.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from napari_rwpsr.core.psf.microscope import MEDIA, MODES, MicroscopePSF
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, suggests_transmitted
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.words import SHORTEST_TWO_PHOTON_NM

Fields = Mapping[str, Any]  # arguments of MicroscopePSF
_NA = (0.02, 1.7)
_EMISSION_NM, _EXCITATION_NM = (300, 1000), (250, 1700)
_PINHOLE_AU = (0.1, 20)
_VECTORIAL_FROM_NA = 0.7  # below it polarisation widens the PSF by a few per cent at most
_STOKES_RATIO = 1.06  # of emission to excitation, for common dyes
_WITH_PINHOLE = ("confocal", "spinning-disk")


@dataclass(frozen=True)
class OpticsRemark:
    """A message on the optics: a warning if `is_doubt`, else a note on how a gap was filled."""

    text: str
    is_doubt: bool = False


@dataclass(frozen=True)
class Microscope:
    """A channel's PSF, or None if the file's optics cannot be used, and the remarks on either."""

    psf: MicroscopePSF | None = None
    remarks: tuple[OpticsRemark, ...] = ()
    for_volumes: tuple[OpticsRemark, ...] = ()  # remarks that matter only for a 3D PSF


class _Unusable(Exception):
    pass


def unused(reason: str) -> Microscope:
    """Returns a Microscope with no PSF, and a warning that gives `reason`."""
    remark = OpticsRemark(f"{reason}, so the PSF is estimated from the image.", is_doubt=True)
    return Microscope(None, (remark,))


def microscope_of(acquisition: Acquisition, channel: Channel, given: Fields) -> Microscope:
    """Returns a channel's PSF with remarks. `given` overrides the file and is never doubted."""
    remarks: list[OpticsRemark] = []
    in_depth: list[OpticsRemark] = []
    na = given.get("na", acquisition.na)
    emission = given.get("wavelength_nm", channel.emission_nm)
    excitation = given.get("excitation_nm", channel.excitation_nm)
    if na is None or not (emission or excitation) or channel.transmitted:
        return Microscope()
    try:
        mode = given.get("mode") or _mode(channel, emission, in_depth)
        if "na" not in given:
            _check("NA", na, _NA, "")
        if emission is None:
            emission = _emission_from(excitation, mode, remarks)
        if "wavelength_nm" not in given:
            _check("emission", emission, _EMISSION_NM, " nm")
        fields: dict[str, Any] = {"na": na, "wavelength_nm": emission, "mode": mode}
        if "immersion_index" not in given:
            fields["immersion_index"] = _immersion(acquisition, na, remarks, in_depth)
        if mode in _WITH_PINHOLE and "pinhole_au" not in given:
            fields["pinhole_au"] = _pinhole(acquisition, channel, fields, remarks)
        if mode in (*_WITH_PINHOLE, "two-photon") and "excitation_nm" not in given:
            if excitation is None and mode != "two-photon" and "wavelength_nm" not in given:
                excitation = _laser_from(emission, remarks)
            fields["excitation_nm"] = _excitation(excitation, emission, mode, remarks)
    except _Unusable as problem:
        return unused(str(problem))
    fields["model"] = "vectorial" if na >= _VECTORIAL_FROM_NA else "scalar"
    return Microscope(MicroscopePSF(**{**fields, **given}), tuple(remarks), tuple(in_depth))


def _check(name: str, value: float, limits: tuple[float, float], unit: str) -> None:
    if not limits[0] <= value <= limits[1]:
        raise _Unusable(f"The file's {name} of {value:g}{unit} is not plausible")


def _mode(channel: Channel, emission: float | None, in_depth: list[OpticsRemark]) -> str:
    """Returns the kind of microscope. A confocal excited in the infrared counts as two-photon."""
    mode = "widefield" if channel.modality == "TIRF" else channel.modality
    if mode is None and (channel.pinhole_au or channel.pinhole_um):
        mode = "confocal"
    if mode is None:
        text = "The file does not name its kind of microscope, so it counts as widefield."
        in_depth.append(OpticsRemark(text, is_doubt=True))  # a confocal stack has no haze to remove
        return "widefield"
    if mode not in MODES:
        raise _Unusable(f"There is no model of {mode}")
    infrared = (channel.excitation_nm or 0) > max(emission or math.inf, SHORTEST_TWO_PHOTON_NM)
    return "two-photon" if mode == "confocal" and infrared else mode


def _emission_from(excitation: float, mode: str, remarks: list[OpticsRemark]) -> float:
    emission = round(excitation * _STOKES_RATIO / (2 if mode == "two-photon" else 1))
    if mode != "two-photon":  # a two-photon PSF does not depend on the emission
        text = (
            f"The file gives no emission for the excitation at {excitation:g} nm, so it was taken "
            f"as {emission} nm."
        )
        remarks.append(OpticsRemark(text))
    return emission


def _laser_from(emission: float, remarks: list[OpticsRemark]) -> float:
    """Returns a likely excitation in nm. The emission in its place would widen a confocal PSF."""
    laser = round(emission / _STOKES_RATIO)
    text = f"The file gives no laser for the emission at {emission:.0f} nm, so {laser} nm was used."
    remarks.append(OpticsRemark(text))
    return laser


def _immersion(
    acquisition: Acquisition, na: float, remarks: list[OpticsRemark], in_depth: list[OpticsRemark]
) -> float:
    """Returns the stated index if plausible, else the named medium's, else a guess by the NA."""
    named, stated = MEDIA.get(acquisition.immersion or ""), acquisition.immersion_index
    # The lowest index that allows this NA gives the shortest PSF, and too narrow is the safe side.
    likely = next((name for name in ("air", "water", "oil") if MEDIA[name] > 1.04 * na), "oil")
    fallback = named if named and named > na else max(MEDIA[likely], round(1.02 * na, 3))
    if stated and na < stated <= 2 and not (named and abs(stated - named) > 0.25):
        return stated
    if stated or (named and named <= na):
        text = (
            f"The file's immersion index of {stated or named:g} does not go with its objective "
            f"(NA {na:g}), so {fallback:g} was used."
        )
        remarks.append(OpticsRemark(text, is_doubt=True))
    elif not named:
        in_depth.append(
            OpticsRemark(f"The file does not name its immersion, so it was taken as {likely}.")
        )
    return fallback


def _pinhole(
    acquisition: Acquisition, channel: Channel, fields: Fields, remarks: list[OpticsRemark]
) -> float:
    """Returns the pinhole's diameter in Airy units, or 1 if it is unknown or implausible."""
    size = channel.pinhole_au
    # A disk lies in the objective's image plane. A scanner adds a magnification of its own.
    if size is None and fields["mode"] == "spinning-disk":
        size = words.airy_units(
            channel.pinhole_um, acquisition.magnification, fields["wavelength_nm"], fields["na"]
        )
    if size is not None and _PINHOLE_AU[0] <= size <= _PINHOLE_AU[1]:
        return size
    problem = "no pinhole" if size is None else f"an unlikely pinhole of {size:g} Airy units"
    if size is None and channel.pinhole_um:
        problem = f"a pinhole of {channel.pinhole_um:.0f} µm but not the magnification before it"
    text = f"The file gives {problem}, so it was taken as 1 Airy unit."
    remarks.append(OpticsRemark(text, is_doubt=size is not None))
    return 1.0


def _excitation(
    found: float | None, emission: float, mode: str, remarks: list[OpticsRemark]
) -> Any:
    """Returns the excitation in nm, or None if it is unknown or contradicts the emission."""
    if mode == "two-photon":
        if found is None:
            raise _Unusable("The file does not give the two-photon laser's wavelength")
        _check("two-photon excitation", found, (SHORTEST_TWO_PHOTON_NM, _EXCITATION_NM[1]), " nm")
    elif found is not None and not _EXCITATION_NM[0] <= found <= emission:
        text = (
            f"The file's excitation of {found:g} nm does not go with its emission of "
            f"{emission:g} nm, so it was left out."
        )
        remarks.append(OpticsRemark(text, is_doubt=True))
        return None
    return found


def _wavelength_um(psf: MicroscopePSF) -> float:
    """Returns the effective wavelength L, which is the laser's behind a pinhole.

    Two-photon excitation squares the PSF, which narrows it by about √2.
    """
    if psf.mode == "two-photon":
        return (psf.excitation_nm or 0) / 1000 / math.sqrt(2)
    lit = psf.excitation_nm if psf.mode in _WITH_PINHOLE else None
    return (lit or psf.wavelength_nm) / 1000


def width_um(psf: MicroscopePSF) -> float:
    """Returns the PSF's approximate lateral FWHM."""
    return 0.51 * _wavelength_um(psf) / psf.na


def depth_um(psf: MicroscopePSF) -> float:
    """Returns the PSF's approximate axial FWHM, which the plan calls the depth of focus."""
    index = float(psf.immersion_index or MEDIA["oil"])
    return 0.88 * _wavelength_um(psf) / (index - math.sqrt(index**2 - psf.na**2))


def nyquist_um(psf: MicroscopePSF) -> tuple[float, float]:
    """Returns the largest pixel and z step that sample the whole support of the OTF.

    A closed pinhole extends the support up to twofold, and is credited with a factor of √2. A thin
    light sheet needs two steps across it.
    """
    closed = math.sqrt(2) if psf.mode in _WITH_PINHOLE and psf.pinhole_au < 0.8 else 1
    step = min(depth_um(psf) / 0.88 / closed, psf.sheet_um or math.inf) / 2
    return _wavelength_um(psf) / (4 * psf.na) / closed, step


def misfit(psf: MicroscopePSF, pixel_um: float) -> str | None:
    """Returns a message if the pixel size is implausible for these optics, and otherwise None."""
    pixels = width_um(psf) / pixel_um
    if 0.02 <= pixels <= 40:
        return None
    return f"At NA {psf.na:g}, pixels of {pixel_um:.3g} µm make the PSF {pixels:.2g} pixels wide"


# Which channels are transmitted light. The user decides first, then the file, then a guess.

TRANSMITTED = "transmitted"  # in place of a channel's emission


def as_given(calibration: Calibration, count: int, given: Fields) -> Calibration:
    """Returns the calibration with its `count` channels marked by the user's wavelengths.

    A channel that is given an emission of its own is a dye, whatever the file says. One emission
    for all channels is meant for the dyes among them, if there are any.
    """
    acquisition = calibration.acquisition
    channels = [acquisition.of_channel(index) for index in range(count)]
    emissions = given.get("wavelength_nm", ())
    if not isinstance(emissions, tuple):
        for_all = isinstance(emissions, str) or all(one.transmitted for one in channels)
        emissions = (emissions,) * count if for_all else ()
    for index, emission in enumerate(emissions[:count]):
        if emission != TRANSMITTED and not isinstance(emission, Real):
            raise ValueError(
                f"A wavelength is a number of nm or “{TRANSMITTED}”, not {emission!r}."
            )
        channels[index] = replace(
            channels[index], transmitted=emission == TRANSMITTED, guessed=None
        )
    return replace(calibration, acquisition=replace(acquisition, channels=tuple(channels)))


def remarks_on(calibration: Calibration, given: Sequence[Fields]) -> list[OpticsRemark]:
    """Returns a note for each guess, and a warning for each dye with a name such as DIC.

    `given` holds the user's optics for each channel.
    """
    remarks, names = [], dict(enumerate(calibration.channel_names))
    for index, own in enumerate(given):
        channel, name = calibration.acquisition.of_channel(index), names.get(index, "")
        is_dye = not channel.transmitted and (channel.emission_nm or channel.transmitted is False)
        if channel.guessed:
            text = (
                f"{name or f'Channel {index}'} has no emission and seems to be transmitted light. "
                "If it is a dye, give its wavelength."
            )
            remarks.append(OpticsRemark(text))
        elif is_dye and suggests_transmitted(name) and "wavelength_nm" not in own:
            text = (
                f"The file describes {name} as fluorescence, so it is treated as such. If it is "
                "transmitted light, choose the adaptive method and a blur from the image "
                f"(--wavelength with “{TRANSMITTED}” in its place)."
            )
            remarks.append(OpticsRemark(text, is_doubt=True))
    return remarks
