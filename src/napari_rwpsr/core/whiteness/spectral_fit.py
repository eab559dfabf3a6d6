"""The noise level and the bounds on mu that follow from the fit of `power_law`.

Our own. The noise level is the fit's white floor. Where signal hides that floor at every frequency,
it comes from the flattest patches, and is then an upper bound. The bounds limit the noise gain,
which is the noise's standard deviation in the result over that in the data.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.regularisers import Penalty
from napari_rwpsr.core.whiteness.power_law import Aliases, PowerLaw, fit_power_law
from napari_rwpsr.core.whiteness.selection import Bounds
from napari_rwpsr.core.whiteness.spectrum import Spectrum
from napari_rwpsr.core.whiteness.too_wide import excess_detail

# Higher values allow a sharper result, with more grain.
_FLAT_SHARE = 0.6  # texture inflates the flat patches' noise level, so only this much is trusted
_MOST_NOISE, _SAFE_NOISE = 0.4, 0.08  # in the result, over the standard deviation of the image


@dataclass(frozen=True)
class SpectralFit:
    """The fitted power law and the noise level. Levels are in the image's units."""

    law: PowerLaw
    amplitude: float  # the scene's power spectrum is amplitude^2 / laplacian^order
    noise_std: float
    least_noise: float  # the lowest level that both the spectrum and the flat patches allow
    excess_detail: float  # above zero if the blur is too wide
    contrast: float  # the image's standard deviation, over that noise
    aliases: Aliases
    shares: np.ndarray  # of the frequencies, in each of the cells that `aliases` describes

    def bounds(self, penalty: Penalty, most_gain: float) -> Bounds:
        """Returns the values of mu at which the noise gain reaches its limit and its safe level.

        The limit is a gain of 3, or more while the result's noise stays within `_MOST_NOISE`. The
        safe level is likewise 0.7 or `_SAFE_NOISE`. Neither exceeds `most_gain`.
        """
        diagonal, aliases = self.aliases.penalty(penalty), self.aliases
        eta, squared = (
            aliases.fold(aliases.gain / item).ravel() for item in (diagonal, diagonal**2)
        )
        mu = np.geomspace(1e-4, 1e16, 61)
        passed = np.einsum(
            "ij,j->i", (1 / mu[:, np.newaxis] + eta) ** -2, squared * self.shares.ravel()
        )
        gain = np.sqrt(passed * eta.size / aliases.gain.size) + 1e-30

        def reaching(share: float, least: float) -> float:
            allowed = min(max(share * self.contrast, least), most_gain)
            return math.exp(np.interp(math.log(allowed), np.log(gain), np.log(mu), right=math.inf))

        return Bounds(reaching(_MOST_NOISE, 3), reaching(_SAFE_NOISE, 0.7))


def fit_spectrum(
    spectrum: Spectrum,
    imaging: Imaging,
    flat_noise: float,
    known_noise: float | None,
    judge_blur: bool,
) -> SpectralFit:
    """Fits the power law. `flat_noise` is the flattest patches' noise level, or 0 if unknown."""
    cells, kernel, grid = spectrum.cells(), imaging.kernel, imaging.grid
    aliases = Aliases(cells.omega, kernel, grid)
    law = fit_power_law(cells, aliases)
    law_noise = spectrum.per_pixel * math.sqrt(law.noise_power * spectrum.basis.size)
    # Where signal outweighs noise at every frequency, the spectrum cannot tell its level.
    hidden = flat_noise > 0 and law.mu * aliases.eta(law.order).min() > 0.5
    least_noise = max(law_noise, _FLAT_SHARE * (known_noise or flat_noise))
    spread = spectrum.per_pixel * math.sqrt(cells.second.sum())
    return SpectralFit(
        law=law,
        amplitude=law_noise * math.sqrt(law.mu),
        noise_std=known_noise or (flat_noise if hidden else law_noise),
        least_noise=least_noise,
        excess_detail=excess_detail(cells, law, kernel, grid) if judge_blur else 0.0,
        contrast=spread / least_noise if least_noise > 0 else math.inf,
        aliases=aliases,
        shares=cells.count / max(cells.count.sum(), 1),
    )
