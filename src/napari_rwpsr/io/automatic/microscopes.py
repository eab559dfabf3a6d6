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
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from napari_rwpsr.core.psf.microscope import MEDIA, MODES, MicroscopePSF
from napari_rwpsr.core.support.checks import about, micrometres_per
from napari_rwpsr.io.metadata.acquisition import suggests_transmitted
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.words import SHORTEST_TWO_PHOTON_NM, airy_units

Fields = Mapping[str, Any]  # arguments of MicroscopePSF
Remarks = dict[str, bool]  # each message, and whether it is a doubt or only says what was assumed
TRANSMITTED = "transmitted"  # in place of a channel's emission
_NA = (0.02, 1.7)
_EMISSION_NM, _LASER_NM = (300, 1000), (250, 1700)
_PINHOLE_AU = (0.1, 20)
_VECTORIAL_FROM_NA = 0.7  # below it polarisation widens the PSF by a few per cent at most
_STOKES_RATIO = 1.06  # of emission to excitation, for common dyes
_WITH_PINHOLE = ("confocal", "spinning-disk")


class _Unusable(Exception):
    """Says why the file's optics cannot be used."""


class Microscope:
    """One channel's optics. What is `given` overrides the file, and is never doubted.

    Attributes
    ----------
    label : the PSF that the optics describe, or None if they are missing or implausible.
    psf : the same, or None if it does not suit the image's pixels or planes either.
    remarks : on how gaps were filled, or on why there is no `psf`.
    """

    def __init__(self, image: Calibration, index: int, given: Fields, is_volume: bool) -> None:
        self._objective, self._channel = image.acquisition, image.acquisition.of_channel(index)
        self._given, self._is_volume = given, is_volume
        self.remarks: Remarks = {}
        self.label = self.psf = None
        try:
            self.label = self._described()
            self.psf = self.label and self._suited(self.label, image)
        except _Unusable as problem:
            self.remarks = {f"{problem}, so the PSF is estimated from the image.": True}

    def _remark(self, text: str, is_doubt: bool = False) -> None:
        self.remarks[f"The file{text}."] = is_doubt

    def _described(self) -> MicroscopePSF | None:
        channel, given = self._channel, self._given
        na = given.get("na", self._objective.na)
        emission = given.get("wavelength_nm", channel.emission_nm)
        laser = given.get("excitation_nm", channel.excitation_nm)
        if na is None or not (emission or laser) or channel.transmitted:
            return None
        mode = given.get("mode") or self._mode(emission)
        if "na" not in given:
            _check("NA", na, _NA, "")
        if emission is None:
            emission = round(laser * _STOKES_RATIO / (2 if mode == "two-photon" else 1))
            if mode != "two-photon":  # a two-photon PSF does not depend on the emission
                lacking = f"no emission for the excitation at {laser:g} nm"
                self._remark(f" gives {lacking}, so it was taken as {emission} nm")
        if "wavelength_nm" not in given:
            _check("emission", emission, _EMISSION_NM, " nm")
        fields: dict[str, Any] = {"na": na, "wavelength_nm": emission, "mode": mode}
        fields["model"] = "vectorial" if na >= _VECTORIAL_FROM_NA else "scalar"
        if "immersion_index" not in given:
            fields["immersion_index"] = self._immersion(na)
        if mode in _WITH_PINHOLE and "pinhole_au" not in given:
            fields["pinhole_au"] = self._pinhole(mode, emission, na)
        if mode in (*_WITH_PINHOLE, "two-photon") and "excitation_nm" not in given:
            fields["excitation_nm"] = self._excitation(mode, emission, laser)
        return MicroscopePSF(**{**fields, **given})

    def _mode(self, emission: float | None) -> str:
        """Returns the kind of microscope. A confocal excited in the infrared is two-photon."""
        channel = self._channel
        mode = channel.modality or ("confocal" if channel.pinhole_au or channel.pinhole_um else "")
        if not mode and self._is_volume:  # a doubt, as a confocal stack has no haze to remove
            self._remark(" does not name its kind of microscope, so it counts as widefield", True)
        if mode in ("", "TIRF"):
            return "widefield"
        if mode not in MODES:
            raise _Unusable(f"There is no model of {mode}")
        infrared = (channel.excitation_nm or 0) > max(emission or math.inf, SHORTEST_TWO_PHOTON_NM)
        return "two-photon" if mode == "confocal" and infrared else mode

    def _immersion(self, na: float) -> float:
        """Returns the stated index if plausible, or the named medium's, or a guess by the NA."""
        named, stated = MEDIA.get(self._objective.immersion or ""), self._objective.immersion_index
        if stated and na < stated <= 2 and not (named and abs(stated - named) > 0.25):
            return stated
        # The lowest index that allows this NA gives the shortest PSF, which is the safe side.
        likely = next((name for name in ("air", "water", "oil") if MEDIA[name] > 1.04 * na), "oil")
        used = named if named and named > na else max(MEDIA[likely], round(1.02 * na, 3))
        if stated or (named and named <= na):
            clash = f"of {stated or named:g} does not go with its objective (NA {na:g})"
            self._remark(f"'s immersion index {clash}, so {used:g} was used", True)
        elif not named and self._is_volume:
            self._remark(f" does not name its immersion, so it was taken as {likely}")
        return used

    def _pinhole(self, mode: str, emission: float, na: float) -> float:
        """Returns the pinhole's diameter in Airy units, or 1 if it is unknown or implausible."""
        size, micrometres = self._channel.pinhole_au, self._channel.pinhole_um
        # A disk lies in the objective's image plane. A scanner adds a magnification of its own.
        if size is None and mode == "spinning-disk":
            size = airy_units(micrometres, self._objective.magnification, emission, na)
        if size is not None and _PINHOLE_AU[0] <= size <= _PINHOLE_AU[1]:
            return size
        problem = "no pinhole" if size is None else f"an unlikely pinhole of {size:g} Airy units"
        if size is None and micrometres:
            problem = f"a pinhole of {micrometres:.0f} µm but not the magnification before it"
        self._remark(f" gives {problem}, so it was taken as 1 Airy unit", size is not None)
        return 1.0

    def _excitation(self, mode: str, emission: float, laser: float | None) -> float | None:
        """Returns the excitation in nm, or None if it is unknown or contradicts the emission."""
        if mode == "two-photon":
            if laser is None:
                raise _Unusable("The file does not give the two-photon laser's wavelength")
            _check("two-photon excitation", laser, (SHORTEST_TWO_PHOTON_NM, _LASER_NM[1]), " nm")
        elif laser is None and "wavelength_nm" not in self._given:
            laser = round(emission / _STOKES_RATIO)  # the emission itself would widen the PSF
            lacking = f"no laser for the emission at {emission:.0f} nm"
            self._remark(f" gives {lacking}, so {laser} nm was used")
        elif laser is not None and not _LASER_NM[0] <= laser <= emission:
            clash = f"of {laser:g} nm does not go with its emission of {emission:g} nm"
            self._remark(f"'s excitation {clash}, so it was left out", True)
            return None
        return laser

    def _suited(self, psf: MicroscopePSF, image: Calibration) -> MicroscopePSF:
        """Returns `psf` if the image's steps allow it. Given optics raise ValueError otherwise."""
        steps = [step_um(image, letter) for letter in "YX"]
        if not all(steps):
            if self._given:
                lacking = "These optics need the pixel size (--pixel-size), and the image has none."
                raise about("pixel_size", ValueError(lacking))
            raise _Unusable("The file gives its optics but no pixel size")
        if problem := misfit(psf, steps[0]) or misfit(psf, steps[1]):
            if self._given:
                raise ValueError(f"{problem}. Give the pixel size, and check its unit.")
            raise _Unusable(problem)
        if steps == [1, 1] and psf.na > 0.8 and not self._given:
            raise _Unusable("The file's pixel size of exactly 1 µm looks like a placeholder")
        if self._is_volume and not step_um(image, "ZQ"):
            raise _Unusable("The file does not give the distance between its planes")
        if self._is_volume and psf.mode == "light-sheet" and psf.sheet_um is None:
            raise _Unusable("The file does not give the thickness of the light sheet")
        return psf


def _check(name: str, value: float, limits: tuple[float, float], unit: str) -> None:
    if not limits[0] <= value <= limits[1]:
        raise _Unusable(f"The file's {name} of {value:g}{unit} is not plausible")


def step_um(image: Calibration, letters: str) -> float:
    """Returns the step along the first of these axes that has a known one, or else 0."""
    known = (image.pixel_size([image.axes.index(one)]) for one in letters if one in image.axes)
    return next((size * micrometres_per(unit) for (size,), unit in filter(None, known)), 0)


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


def as_given(calibration: Calibration, count: int, given: Fields) -> Calibration:
    """Returns the calibration with its `count` channels marked by the user's wavelengths.

    A channel that is given an emission of its own is a dye, whatever the file says or we guess. One
    emission for all channels is meant for the dyes among them, if there are any.
    """
    acquisition = calibration.acquisition
    channels = [acquisition.of_channel(index) for index in range(count)]
    emissions = given.get("wavelength_nm", ())
    if not isinstance(emissions, tuple):
        for_all = isinstance(emissions, str) or all(one.transmitted for one in channels)
        emissions = (emissions,) * count if for_all else ()
    for at, nm in enumerate(emissions[:count]):
        if nm != TRANSMITTED and not isinstance(nm, Real):
            raise ValueError(f"A wavelength is a number of nm or “{TRANSMITTED}”, not {nm!r}.")
        channels[at] = replace(channels[at], transmitted=nm == TRANSMITTED, guessed=None)
    return replace(calibration, acquisition=replace(acquisition, channels=tuple(channels)))


def remarks_on(calibration: Calibration, given: Fields) -> Remarks:
    """Returns a note for each guess of transmitted light, and a doubt for a dye named like it."""
    remarks, names = {}, dict(enumerate(calibration.channel_names))
    for index, channel in enumerate(calibration.acquisition.channels):
        name = names.get(index, "")
        is_dye = not channel.transmitted and (channel.emission_nm or channel.transmitted is False)
        if channel.guessed:
            guess = f"{name or f'Channel {index}'} has no emission and seems to be transmitted"
            remarks[f"{guess} light. If it is a dye, give its wavelength."] = False
        elif is_dye and suggests_transmitted(name) and "wavelength_nm" not in given:
            doubt = (
                f"The file describes {name} as fluorescence, so it is treated as such. If it is "
                "transmitted light, choose the adaptive method and a PSF from the image "
                f"(--wavelength with “{TRANSMITTED}” in its place)."
            )
            remarks[doubt] = True
    return remarks
