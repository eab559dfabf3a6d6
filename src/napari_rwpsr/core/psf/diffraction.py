"""The intensity near an objective's focus, by the Debye diffraction integral. Lengths are in µm.

    h(z, r) = sum over m of |integral A_m(s) exp(i k (W(s) - z c_i)) J_m(k s r) s ds|^2
    W(s) = depth (c_s - c_i n_i / n_s) + spherical sqrt(5) (6 p^4 - 6 p^2 + 1)

k = 2 pi / wavelength, s = n sin(angle) runs from 0 to NA, and p = s / NA. c = sqrt(n^2 - s^2), in
the immersion medium (i) and in the sample (s). The path W is that of one flat interface between the
two (Gibson and Lanni, J. Opt. Soc. Am. A 9, 1992), plus Zernike's spherical aberration. The scalar
model has only A_0 = exp(-apodisation p^2). The vectorial one multiplies that by the weights for
m = 0, 1 and 2 of Richards and Wolf (Proc. R. Soc. Lond. A 253, 1959).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import special

_MARGINAL = 0.9  # share of the aperture whose rays count in `foci`: grazing ones lie far off


@dataclass(frozen=True)
class Objective:
    na: float
    immersion: float  # refractive index, as is `sample`
    sample: float
    depth: float = 0.0  # of the point, from the interface
    vectorial: bool = False
    spherical: float = 0.0  # rms path
    apodisation: float = 0.0

    @property
    def is_aberrated(self) -> bool:
        """Whether the spot differs above and below its focus."""
        if self.spherical or self.sample == self.immersion:
            return bool(self.spherical)
        return self.depth > 0 or (self.vectorial and self.na > self.sample)

    @property
    def axial_aperture(self) -> float:
        """n (1 - cos(aperture angle)). The wavelength over this is the finest period along z."""
        return self.immersion - math.sqrt(self.immersion**2 - self.na**2)

    @property
    def slope(self) -> float:
        """The tangent of the aperture angle, which is the slope of the cone of light."""
        return self.na / math.sqrt(self.immersion**2 - self.na**2)

    @property
    def focal_spread(self) -> float:
        return self.foci[1] - self.foci[0]

    @property
    def foci(self) -> tuple[float, float]:
        """The range of z in which the rays come to a focus."""
        ray = _MARGINAL * min(self.na, self.sample)
        outer = math.sqrt((self.immersion**2 - ray**2) / (self.sample**2 - ray**2))
        mismatch = self.depth * (outer - self.immersion / self.sample)
        own = 6 * math.sqrt(5) * abs(self.spherical) * self.immersion / self.na**2
        return min(mismatch, 0) - own, max(mismatch, 0) + own

    def intensity(self, wavelength: float, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Returns h with shape (z, r), normalised so that each whole plane integrates to 1.

        z is how far the objective has moved into the sample from the paraxial focus.
        """
        bandwidth = r[-1] + 2 * np.abs(z).max() + 4 * self.focal_spread
        frequency, area = self._rings(wavelength, bandwidth)
        in_immersion, pupils = self.pupils(wavelength, wavelength * frequency)
        defocus = np.exp(-2j * np.pi / wavelength * np.outer(z, in_immersion))
        result, total = np.zeros((len(z), len(r))), 0.0
        for order, pupil in enumerate(pupils):
            waves, matrix = defocus * (pupil * area), bessel(frequency, r, order)
            for part in (waves.real, waves.imag):
                result += (np.ascontiguousarray(part) @ matrix) ** 2
            total += np.abs(pupil) ** 2 @ area
        return result / total

    def pupils(self, wavelength: float, sine: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Returns n cos(angle) in the immersion, and the pupil function of each Bessel order.

        `sine` is n sin(angle) for each ray, which is the same in both media by Snell's law.
        """
        in_immersion = np.sqrt(self.immersion**2 - sine**2)
        in_sample = np.sqrt(self.sample**2 - sine**2 + 0j)  # imaginary for evanescent waves
        square = (sine / self.na) ** 2
        path = self.depth * (in_sample - self.immersion / self.sample * in_immersion)
        path += self.spherical * math.sqrt(5) * (6 * square * (square - 1) + 1)
        field = np.exp(2j * np.pi / wavelength * path - self.apodisation * square)
        return in_immersion, [field * a for a in self._amplitudes(sine, in_immersion, in_sample)]

    def through_disc(
        self, wavelength: float, z: np.ndarray, r: np.ndarray, radius: float
    ) -> np.ndarray:
        """Returns `intensity` averaged over a disc of this radius around each point: a pinhole."""
        cutoff, reach = 2 * self.na / wavelength, 1.5 * (r[-1] + radius)
        wide, area = rings(reach, cutoff)
        frequency, band = rings(cutoff, reach)
        light = self.intensity(wavelength, z, wide) * area * fade(wide / reach)
        transfer = light @ bessel(wide, frequency) * jinc(2 * np.pi * radius * frequency)
        return transfer * band @ bessel(frequency, r)

    def _rings(self, wavelength: float, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns quadrature nodes and weights over the pupil, split at the critical angle."""
        edge, critical = self.na / wavelength, self.sample / wavelength
        if critical >= edge:
            return rings(edge, bandwidth)
        inner, inner_area = rings(critical, bandwidth)
        beyond, area = rings(edge - critical, bandwidth)
        outer = critical + beyond
        return np.r_[inner, outer], np.r_[inner_area, area * outer / beyond]

    def _amplitudes(
        self, sine: np.ndarray, in_immersion: np.ndarray, in_sample: np.ndarray
    ) -> list[np.ndarray]:
        """Returns the pupil's weight for each order of Bessel function.

        The vectorial ones are Richards and Wolf's, with Fresnel's transmission into the sample.
        They hold for a freely rotating dye, and for a circularly polarised laser.
        """
        if not self.vectorial:
            return [np.ones_like(sine)]
        ratio = self.sample / self.immersion
        aplanatic = 1 / np.sqrt(in_immersion)
        s = aplanatic * 2 * in_immersion / (in_immersion + in_sample)
        p = aplanatic * 2 * in_immersion / (ratio * in_immersion + in_sample / ratio)
        across, along = p * in_sample / self.sample, p * sine / self.sample
        return [s + across, math.sqrt(2) * along, s - across]


# Quadrature and Hankel transforms for functions that are symmetric about the optical axis.

_legendre = lru_cache(maxsize=16)(special.roots_legendre)


def rings(radius: float, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns Gauss-Legendre radii and areas on a disc, for frequencies up to twice `bandwidth`."""
    nodes, weights = _legendre(16 + math.ceil(4 * radius * bandwidth))
    radii = radius * (nodes + 1) / 2
    return radii, np.pi * radius * radii * weights


def bessel(rows: np.ndarray, columns: np.ndarray, order: int = 0) -> np.ndarray:
    """Returns the Hankel transform's matrix J_order(2 pi rows columns), for order 0, 1 or 2."""
    phase = 2 * np.pi * np.outer(rows, columns)
    if order == 0:
        return special.j0(phase)
    if order == 1:
        return special.j1(phase)
    return jinc(phase) - special.j0(phase)  # much faster than special.jv


def jinc(phase: np.ndarray) -> np.ndarray:
    """Returns 2 J1(phase) / phase, the Fourier transform of a disc with integral 1."""
    phase = np.maximum(phase, 1e-9)
    return 2 * special.j1(phase) / phase


def fade(position: np.ndarray) -> np.ndarray:
    """Returns a cosine taper that is 1 up to a `position` of two thirds, and 0 from 1 on."""
    return np.cos(np.pi / 2 * np.clip(3 * position - 2, 0, 1)) ** 2


# The PSF of each imaging mode, from its excitation and emission PSFs. Lengths are in µm.
#
#     widefield       h_em
#     confocal        h_ex (h_em * pinhole)
#     spinning disk   h_em (h_ex * disk)
#     two-photon      h_ex^2
#     light sheet     h_em 2^(-(2 z / thickness)^2)
#
# Here h is `Objective.intensity` at the emission or excitation wavelength, and * is a lateral
# convolution. For the first two, see Zhang, Zerubia and Olivo-Marin, Appl. Opt. 46, 2007.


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
