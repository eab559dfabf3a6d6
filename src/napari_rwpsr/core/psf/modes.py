"""The PSF of each imaging mode, from its excitation and emission PSFs. Lengths are in µm.

    widefield       h_em
    confocal        h_ex (h_em * pinhole)
    spinning disk   h_em (h_ex * disk)
    two-photon      h_ex^2
    light sheet     h_em 2^(-(2 z / thickness)^2)

Here h is `Objective.intensity` at the emission or excitation wavelength, and * is a lateral
convolution. For the first two, see Zhang, Zerubia and Olivo-Marin, Appl. Opt. 46, 2007.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_rwpsr.core.psf.objective import Objective, fade, rings


@dataclass(frozen=True)
class Mode(ABC):
    objective: Objective
    wavelength: float  # of the light that sets the spot's size

    is_hazy: ClassVar[bool] = False  # light arrives from planes however far away
    keeps_all_light: ClassVar[bool] = False  # every plane of the PSF has the same sum

    @abstractmethod
    def intensity(self, z: np.ndarray, r: np.ndarray, focus: float) -> np.ndarray:
        """Returns the PSF, up to a factor, with shape (z, r). z is measured from `focus`."""

    @property
    def wavenumber(self) -> float:
        """The sum of 1 / wavelength over the PSFs that are multiplied, which sets the cut-offs."""
        return 1 / self.wavelength

    @property
    def period(self) -> float:
        """The axial period: the finest period along z that the objective passes at `wavelength`."""
        return self.wavelength / self.objective.axial_aperture

    @property
    def axial_cutoff(self) -> float:
        return self.objective.axial_aperture * self.wavenumber

    @property
    def lit_depth(self) -> float:
        """How far from the focus the light is known to end. Zero leaves that to diffraction."""
        return 0.0


@dataclass(frozen=True)
class Widefield(Mode):
    is_hazy: ClassVar[bool] = True
    keeps_all_light: ClassVar[bool] = True

    def intensity(self, z: np.ndarray, r: np.ndarray, focus: float) -> np.ndarray:
        return self.objective.intensity(self.wavelength, focus + z, r)


@dataclass(frozen=True)
class Confocal(Mode):
    excitation: float
    pinhole: float  # radius

    @property
    def wavenumber(self) -> float:
        return 1 / self.wavelength + 1 / self.excitation

    def intensity(self, z: np.ndarray, r: np.ndarray, focus: float) -> np.ndarray:
        detected = self.objective.through_disc(self.wavelength, focus + z, r, self.pinhole)
        return self.objective.intensity(self.excitation, focus + z, r) * detected


@dataclass(frozen=True)
class SpinningDisk(Confocal):
    """A camera records where the light lands, so the pinhole is convolved with the excitation.

    The other pinholes are approximated as a uniform transmission outside this one's cell of the
    disk.
    """

    spacing: float  # in pinhole diameters
    is_hazy: ClassVar[bool] = True

    def intensity(self, z: np.ndarray, r: np.ndarray, focus: float) -> np.ndarray:
        def passed(radius: float) -> np.ndarray:
            mean = self.objective.through_disc(self.excitation, focus + z, r, radius)
            return np.pi * radius**2 * mean

        open_share = np.pi / 4 / self.spacing**2
        cell = self.pinhole / math.sqrt(open_share)
        mask = passed(self.pinhole)
        if cell < 2 * r[-1]:
            mask += open_share * (1 - passed(cell))
        return self.objective.intensity(self.wavelength, focus + z, r) * mask


@dataclass(frozen=True)
class TwoPhoton(Mode):
    """Two-photon excitation at the laser's `wavelength`. All emitted light is collected."""

    @property
    def wavenumber(self) -> float:
        return 2 / self.wavelength

    def intensity(self, z: np.ndarray, r: np.ndarray, focus: float) -> np.ndarray:
        return self.objective.intensity(self.wavelength, focus + z, r) ** 2


@dataclass(frozen=True)
class LightSheet(Mode):
    """A Gaussian sheet that lies in the plane of focus."""

    thickness: float  # full width at half maximum

    @property
    def axial_cutoff(self) -> float:
        return super().axial_cutoff + 1 / self.thickness

    @property
    def lit_depth(self) -> float:
        return 2 * self.thickness

    def intensity(self, z: np.ndarray, r: np.ndarray, focus: float) -> np.ndarray:
        sheet = 0.5 ** ((2 * z / self.thickness) ** 2)
        return self.objective.intensity(self.wavelength, focus + z, r) * sheet[:, np.newaxis]


# The continuous PSF (the "spot"), sampled on rings and planes and truncated. Lengths are in µm.

# Diffraction has no edge, so the tails are tapered off, which errs narrow. Longer ones are truer,
# and slower.
_RADIUS = 8.0  # in wavelengths / NA
_DEPTH = 5.0  # in periods of the axial cut-off
_STEEPEST_CONE = 1.3  # light beyond this slope is spread too thinly to matter
_KEPT = 0.998  # the share of the light that is kept when a PSF without haze is trimmed
# In the units of _RADIUS and _DEPTH. They bound the time; light this far out is featureless.
_MAX_RADIUS, _MAX_DEPTH = 128.0, 96.0


@dataclass(frozen=True)
class Spot:
    """`light[i, j]` is the light in the ring of radius `r[j]` at `z[i]` from the best focus."""

    z: np.ndarray
    r: np.ndarray
    light: np.ndarray
    cutoff: float  # of the lateral OTF, in cycles per µm
    mirrored: bool  # whether each z stands for -z too


def core_depth(mode: Mode, z_step: float) -> float:
    """Returns how far from the focus the PSF is computed along z, whatever the stack's size."""
    depth = mode.lit_depth or _DEPTH * mode.period + mode.objective.focal_spread
    return float(np.clip(3 * z_step, depth, 3 * depth))  # to reach the next planes


def cone_radius(mode: Mode, depth: float) -> float:
    """Returns the radius to which the light has spread at `depth` from the focus."""
    objective = mode.objective
    core = _RADIUS / 2 * mode.wavelength / objective.na
    return core + depth * min(objective.slope, _STEEPEST_CONE)


def in_focus(mode: Mode) -> Spot:
    objective = mode.objective
    radius = _RADIUS * mode.wavelength / objective.na
    radius += cone_radius(mode, objective.focal_spread) - cone_radius(mode, 0)
    return _spot(mode, np.zeros(1), np.ones(1), radius, mirrored=True)


def through_focus(mode: Mode, depth: float, radius: float) -> Spot:
    depth = min(depth, _MAX_DEPTH * mode.period)
    z = np.linspace(0, depth, math.ceil(4 * depth * mode.axial_cutoff))
    if mode.objective.is_aberrated:
        z = np.r_[-z[:0:-1], z]
        return _spot(mode, z, fade(np.abs(z) / depth), radius, mirrored=False)
    return _spot(mode, z, np.where(z > 0, 2, 1) * fade(z / depth), radius, mirrored=True)


def _spot(mode: Mode, z: np.ndarray, planes: np.ndarray, radius: float, mirrored: bool) -> Spot:
    na = mode.objective.na
    radius, cutoff = min(radius, _MAX_RADIUS * mode.wavelength / na), 2 * na * mode.wavenumber
    r, area = rings(radius, cutoff)
    light = mode.intensity(z, r, best_focus(mode, r)) * np.outer(planes, area * fade(r / radius))
    if mode.keeps_all_light or (mode.is_hazy and len(z) > 1):
        return Spot(z, r, light, cutoff, mirrored)
    kept = _KEPT * light.sum()
    outwards = np.argsort(np.abs(z))
    last = np.searchsorted(light.sum(1)[outwards].cumsum(), kept)
    near = np.abs(z) <= abs(z[outwards[last]])
    radii = 1 + np.searchsorted(light.sum(0).cumsum(), kept)
    return Spot(z[near], r[:radii], light[near, :radii], cutoff, mirrored)


def best_focus(mode: Mode, r: np.ndarray) -> float:
    """Returns the z at which a point looks brightest, measured from the paraxial focus.

    With the kernel's origin there, an object stays in the plane in which it was seen sharpest.
    """
    objective = mode.objective
    if not objective.is_aberrated:
        return 0.0
    detection = Widefield(objective, mode.wavelength)
    low, high = objective.foci
    z = np.arange(low - mode.period, high + mode.period, mode.period / 8)
    rough = z[detection.intensity(z, r[:1], 0).argmax()]
    if isinstance(mode, LightSheet):  # whose sheet is then aligned to this focus
        mode = detection
    z = mode.period * np.linspace(-1, 1, 513)
    return float(rough + z[mode.intensity(z, r[:1], rough).argmax()])
