"""The intensity near a microscope's focus, by the Debye diffraction integral. Lengths are in µm.

    h(z, r) = sum over m of |integral A_m(s) exp(i k (W(s) - z c_i)) J_m(k s r) s ds|^2
    W(s) = depth (c_s - c_i n_i / n_s) + spherical sqrt(5) (6 p^4 - 6 p^2 + 1)

k = 2 pi / wavelength, s = n sin(angle) runs from 0 to NA, and p = s / NA. c = sqrt(n^2 - s^2), in
the immersion medium (i) and in the sample (s). The path W is that of one flat interface between the
two (Gibson and Lanni, J. Opt. Soc. Am. A 9, 1992), plus Zernike's spherical aberration. The scalar
model has only A_0 = exp(-apodisation p^2). The vectorial one multiplies that by the weights for
m = 0, 1 and 2 of Richards and Wolf (Proc. R. Soc. Lond. A 253, 1959).

Each imaging mode's PSF follows from h at the emission and at the excitation wavelength:

    widefield       h_em
    confocal        h_ex (h_em * pinhole)
    spinning disk   h_em (h_ex * disk)
    two-photon      h_ex^2
    light sheet     h_em 2^(-(2 z / thickness)^2)

* is a lateral convolution. For the first two, see Zhang, Zerubia and Olivo-Marin, Appl. Opt. 46,
2007.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

_MARGINAL = 0.9  # share of the aperture whose rays count in `foci`: grazing ones lie far off
PINHOLE_MODES = "confocal", "spinning-disk"
_legendre = lru_cache(maxsize=16)(special.roots_legendre)


@dataclass(frozen=True, kw_only=True)
class Optics:
    """An objective, the sample before it, and the light of one imaging mode."""

    na: float
    immersion: float  # refractive index, as is `sample`
    sample: float
    depth: float  # of the point, from the interface
    vectorial: bool
    spherical: float  # rms path
    apodisation: float
    mode: str
    wavelength: float  # that sets the spot's size, which for two photons is the laser's
    excitation: float
    pinhole: float  # radius
    spacing: float  # of a disk's pinholes, in their diameters
    sheet: float  # full width at half maximum of a Gaussian sheet in the plane of focus, or else 0

    @property
    def is_aberrated(self) -> bool:
        """Whether the spot differs above and below its focus."""
        if self.spherical or self.sample == self.immersion:
            return bool(self.spherical)
        return self.depth > 0 or (self.vectorial and self.na > self.sample)

    @property
    def axial_aperture(self) -> float:
        """n (1 - cos(aperture angle))."""
        return self.immersion - math.sqrt(self.immersion**2 - self.na**2)

    @property
    def period(self) -> float:
        """The finest period along z that the objective passes at `wavelength`."""
        return self.wavelength / self.axial_aperture

    @property
    def cutoffs(self) -> tuple[float, float]:
        """The OTF's axial and lateral cut-offs in cycles per µm. Those of a product add up."""
        is_product = self.mode in (*PINHOLE_MODES, "two-photon")
        wavenumber = 1 / self.wavelength + is_product / self.excitation
        of_sheet = 1 / self.sheet if self.sheet else 0
        return self.axial_aperture * wavenumber + of_sheet, 2 * self.na * wavenumber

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

    def best_focus(self, radius: float) -> float:
        """Returns the z from the paraxial focus at which a point looks brightest at this radius.

        With the kernel's origin there, an object stays in the plane in which it was seen sharpest.
        """
        if not self.is_aberrated:
            return 0.0
        (low, high), r = self.foci, np.array([radius])
        z = np.arange(low - self.period, high + self.period, self.period / 8)
        rough = z[self.intensity(self.wavelength, z, r).argmax()]
        z = rough + self.period * np.linspace(-1, 1, 513)
        return float(z[self.psf(z, r, None).argmax()])

    def psf(self, z: np.ndarray, r: np.ndarray, focus: float | None) -> np.ndarray:
        """Returns the mode's PSF up to a factor, as (z, r). A light sheet lies at z = `focus`."""
        if self.mode == "confocal":
            detected = self.through_disc(self.wavelength, z, r, self.pinhole)
            return self.intensity(self.excitation, z, r) * detected
        light = self.intensity(self.wavelength, z, r)
        if self.mode == "spinning-disk":
            return light * self._through_pinholes(z, r)
        if self.sheet and focus is not None:
            return light * 0.5 ** ((2 * (z[:, np.newaxis] - focus) / self.sheet) ** 2)
        return light**2 if self.mode == "two-photon" else light

    def _through_pinholes(self, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Returns the excitation convolved with the pinholes, as a camera sees where light lands.

        The other pinholes are taken as a uniform transmission outside this one's cell of the disk.
        """

        def passed(radius: float) -> np.ndarray:
            return np.pi * radius**2 * self.through_disc(self.excitation, z, r, radius)

        open_share = np.pi / 4 / self.spacing**2
        cell = self.pinhole / math.sqrt(open_share)
        return passed(self.pinhole) + (open_share * (1 - passed(cell)) if cell < 2 * r[-1] else 0)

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
        if not self.vectorial:
            return in_immersion, [field]
        # Richards and Wolf's weights, with Fresnel's transmission into the sample. They hold for a
        # freely rotating dye, and for a circularly polarised laser.
        ratio, field = self.sample / self.immersion, field * 2 * np.sqrt(in_immersion)
        s = field / (in_immersion + in_sample)
        p = field / (ratio * in_immersion + in_sample / ratio) / self.sample
        return in_immersion, [s + p * in_sample, math.sqrt(2) * p * sine, s - p * in_sample]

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
