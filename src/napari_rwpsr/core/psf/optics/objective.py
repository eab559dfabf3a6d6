"""The light near an objective's focus, as a sum of plane waves. Lengths are in µm.

One flat interface parts the immersion medium from the sample (Gibson and Lanni, J. Opt. Soc. Am. A
9, 1992). At the share p of its radius, the objective's own pupil has the amplitude
exp(-apodisation p^2) and the extra path spherical sqrt(5) (6 p^4 - 6 p^2 + 1).
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_rwpsr.core.psf.optics.rings import bessel, fade, jinc, rings

_MARGINAL = 0.9  # of the aperture: the rays beyond it focus too far apart to matter


@dataclass(frozen=True)
class Objective:
    na: float
    immersion: float
    sample: float
    depth: float = 0.0  # of the point, from the interface
    vectorial: bool = False
    spherical: float = 0.0
    apodisation: float = 0.0

    @property
    def is_aberrated(self) -> bool:
        """Whether the spot differs above and below its focus."""
        if self.spherical or self.sample == self.immersion:
            return bool(self.spherical)
        return self.depth > 0 or (self.vectorial and self.na > self.sample)

    @property
    def axial_aperture(self) -> float:
        """The wavelength over this is the finest period along z."""
        return self.immersion - math.sqrt(self.immersion**2 - self.na**2)

    @property
    def slope(self) -> float:
        """Of the cone of light."""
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
        """At [z, r], with a sum of 1 over each whole plane.

        z is how far the objective has moved into the sample from the central rays' focus.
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
        """n cos in the immersion, and the field for each order of Bessel function.

        `sine` is that of each ray's angle times the index, which Snell's law keeps.
        """
        in_immersion = np.sqrt(self.immersion**2 - sine**2)
        in_sample = np.sqrt(self.sample**2 - sine**2 + 0j)  # imaginary where the wave dies away
        square = (sine / self.na) ** 2
        path = self.depth * (in_sample - self.immersion / self.sample * in_immersion)
        path += self.spherical * math.sqrt(5) * (6 * square * (square - 1) + 1)
        field = np.exp(2j * np.pi / wavelength * path - self.apodisation * square)
        return in_immersion, [field * a for a in self._amplitudes(sine, in_immersion, in_sample)]

    def through_disc(
        self, wavelength: float, z: np.ndarray, r: np.ndarray, radius: float
    ) -> np.ndarray:
        """The mean of `intensity` over a disc of this radius around each point."""
        cutoff, reach = 2 * self.na / wavelength, 1.5 * (r[-1] + radius)
        wide, area = rings(reach, cutoff)
        frequency, band = rings(cutoff, reach)
        light = self.intensity(wavelength, z, wide) * area * fade(wide / reach)
        transfer = light @ bessel(wide, frequency) * jinc(2 * np.pi * radius * frequency)
        return transfer * band @ bessel(frequency, r)

    def _rings(self, wavelength: float, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """Rings of lateral frequency. The critical angle is a kink, so no ring straddles it."""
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
        """The pupil's weight for each order of Bessel function.

        The vectorial ones are Richards and Wolf's, with Fresnel's transmission into the sample.
        They hold for a dye that tumbles, and for a circularly polarised laser.
        """
        if not self.vectorial:
            return [np.ones_like(sine)]
        ratio = self.sample / self.immersion
        aplanatic = 1 / np.sqrt(in_immersion)
        s = aplanatic * 2 * in_immersion / (in_immersion + in_sample)
        p = aplanatic * 2 * in_immersion / (ratio * in_immersion + in_sample / ratio)
        across, along = p * in_sample / self.sample, p * sine / self.sample
        return [s + across, math.sqrt(2) * along, s - across]
