"""Chooses mu for a quadratic regulariser: the criteria of `paper`, and our own guards on them.

The whiteness rule takes the minimum of W on a logarithmic scan of mu. Then, in this order:

1. If that mu amplifies noise too much (`Bounds.most`), a minimum below the bound replaces it.
2. mu is capped at the prior's own ceiling, if there is one.
3. If the residual is over twice the noise level, mu is raised, but not beyond `Bounds.safe`.
4. Any rule's mu that is still above `Bounds.most` becomes `Bounds.safe`.

On data that fit the model, the bounds do not act. A mu that the user fixes is never changed.

The bounds limit the noise gain, which is the noise's standard deviation in the result over that in
the data. The noise level is the white floor of `power_law`'s fit. Where signal hides that floor at
every frequency, it comes from the flattest patches, and is then an upper bound.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from napari_rwpsr.core.model import paper
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.regularisers import Penalty
from napari_rwpsr.core.whiteness.power_law import Aliases, PowerLaw, PSFCheck
from napari_rwpsr.core.whiteness.spectrum import Spectrum

RULES = ("whiteness", "discrepancy", "gcv")
# The highest W that passes as white, and the lowest that the verdict calls a poor fit. Lower ones
# would blame the model for the scene, since even the ideal residual is not quite white.
_WHITE, FAR_FROM_WHITE = 1.05, 1.5
_FAR_ABOVE = 5  # times the automatic mu: whiteness errs smooth, so less may still be a gain
_MOST_LEFT = 2.0  # the residual's rms over the noise level: less would fit the model's error
# Higher values allow a sharper result, with more grain.
_FLAT_SHARE = 0.6  # texture inflates the flat patches' noise level, so only this much is trusted
_MOST_NOISE, _SAFE_NOISE = 0.4, 0.08  # in the result, over the standard deviation of the image

_AT_LOW_END = {
    "whiteness": "W has no minimum: it is lowest where everything is smoothed away, so the image "
    "looks like noise alone. Check that this is the right image and channel.",
    "gcv": "GCV has no minimum and smooths everything away. Use the whiteness rule.",
    "discrepancy": "The noise level times τ exceeds all the variation in the image, so the result "
    "is flat. Give a lower noise level, in the image's units.",
}
UNREACHABLE = (
    "No usable μ leaves a residual as small as the noise level times τ. Give a higher noise level, "
    "or use the whiteness rule."
)
CURVE_WARNINGS = frozenset({*_AT_LOW_END.values(), UNREACHABLE})
STRIPES = "Stripes or a regular pattern would have set μ, so their frequencies were left out."
_HELD_UP = (
    "μ is held above the minimum of W, which would leave far more than noise in the residual."
)
_HELD_DOWN = "μ is held lower than the rule would have it, which would amplify noise too much."


class Bounds(NamedTuple):
    """Limits on mu. A rule that goes above `most` has been misled, and gets `safe` instead."""

    most: float = math.inf
    safe: float = math.inf


@dataclass(frozen=True, eq=False)
class Curve:
    """The residual against mu, which ascends along the last axis."""

    mu: np.ndarray
    whiteness: np.ndarray  # white noise scores 1
    residual_std: np.ndarray  # root mean square in the image's units; over noise_std, it is tau


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """The chosen mu, the whiteness curve that it lies on, and the other rules' choices."""

    mu: float
    rule: str  # one of RULES, or "fixed"
    noise_std: float
    curve: Curve
    choices: Mapping[str, float]  # the mu of each rule that was evaluated; always has "whiteness"
    warnings: tuple[str, ...] = ()
    # If the whiteness rule's mu is not at the minimum of W: the mu at that minimum, and a sentence
    # on why. The fluorescence method always takes a multiple of it, and its `whitest` is a mean
    # over the plateau of W.
    whitest: float | None = None
    departure: str = ""

    @property
    def whiteness(self) -> float:
        return self._at_mu(self.curve.whiteness)

    @property
    def residual_std(self) -> float:
        return self._at_mu(self.curve.residual_std)

    @property
    def lowest(self) -> float | None:
        """The mu at the lowest point of the curve, if the whiteness rule chose another."""
        return self.whitest and float(self.curve.mu[np.argmin(self.curve.whiteness)])

    def is_white(self, pixels: int, limit: float = _WHITE) -> bool:
        """Whether W at this mu is below `limit`, allowing for chance among so many pixels."""
        return not self.whiteness > limit + 10 / math.sqrt(pixels)

    @property
    def fits_noise(self) -> bool:
        """Whether mu is far above what both whiteness and GCV would take."""
        return self.mu > _FAR_ABOVE * max(self.choices["whiteness"], self.choices.get("gcv", 0))

    def with_mu(self, mu: float) -> Self:
        return replace(self, mu=float(mu), rule="fixed")

    def instead_of(self, plain: "Selection", reason: str) -> Self:
        """Returns a copy which records that, without a guard, the choice would be `plain`."""
        return replace(self, whitest=plain.whitest or plain.choices["whiteness"], departure=reason)

    def following(self, rule: str | float) -> Self:
        """Returns the whiteness rule's selection moved to another rule's mu, or to a fixed one."""
        if rule == "whiteness":
            return self
        if isinstance(rule, str):
            return replace(self, mu=self.choices[rule], rule=rule)
        return self.with_mu(rule)

    def _at_mu(self, values: np.ndarray) -> float:
        return float(np.interp(np.log(self.mu), np.log(self.curve.mu), values))


def apply_rules(
    spectrum: Spectrum,
    eta: np.ndarray,
    rule: str | float,
    noise_std: float,
    tau: float,
    bounds: Bounds,
    exponent: float = 1.0,
    ceiling: float = math.inf,
) -> Selection:
    """Returns the curve, each rule's mu, and the mu of `rule`, which is a name or a fixed value.

    `noise_std` is in the image's units, `exponent` is that of `paper.score`, and `ceiling` limits
    the whiteness rule only.
    """
    bins = spectrum.bins(eta)
    score = partial(paper.score, bins, exponent=exponent)
    mu = np.geomspace(*paper.mu_range(bins.eta), paper.CURVE_POINTS)
    whiteness, energy, gcv = score(mu)

    def leaving(noise_levels: float) -> paper.Choice:
        target = (noise_levels * noise_std / spectrum.per_pixel) ** 2
        return paper.match_energy(bins, mu, energy, target)

    def whitest(among: np.ndarray | slice) -> paper.Choice:
        return paper.minimise(lambda trial: score(trial).whiteness, mu[among], whiteness[among])

    free = {
        "whiteness": whitest(slice(None)),
        "discrepancy": leaving(tau),
        "gcv": paper.minimise(lambda trial: score(trial).gcv, mu, gcv),
    }
    choices, allowed = dict(free), mu <= bounds.most
    is_too_high = free["whiteness"].mu > bounds.most
    if is_too_high and allowed.sum() > 2 and not (lower := whitest(allowed)).at_end:
        choices["whiteness"] = lower
    if choices["whiteness"].mu > ceiling:
        choices["whiteness"] = paper.Choice(ceiling, -1 if ceiling < 2 * mu[0] else 0)
    least = leaving(_MOST_LEFT)
    lowest = min(least.mu, bounds.safe, ceiling)
    # Periodic borders that do not wrap leave their jump in the residual, at any mu.
    if noise_std > 0 and not spectrum.basis.periodic and choices["whiteness"].mu < lowest:
        choices["whiteness"] = paper.Choice(lowest, min(least.at_end, 0))
    for name, choice in choices.items():
        if choice.mu > bounds.most:
            choices[name] = paper.Choice(bounds.safe, 1)
    chosen = choices[rule] if isinstance(rule, str) else paper.Choice(rule)

    # The curve holds the chosen mu itself, in place of its nearest sample.
    nearest = np.argmin(np.abs(np.log(mu) - math.log(chosen.mu)))
    exact = score(np.array([min(chosen.mu, 1e30)]))
    mu[nearest], whiteness[nearest], energy[nearest] = chosen.mu, exact[0][0], exact[1][0]

    warnings = []
    if isinstance(rule, str) and chosen.at_end < 0:
        warnings.append(_AT_LOW_END[rule])
    if rule == "discrepancy" and chosen.at_end > 0:
        warnings.append(UNREACHABLE)
    judged = rule if isinstance(rule, str) else "whiteness"
    departure = ""
    if choices[judged].mu != free[judged].mu:
        departure = _HELD_DOWN if choices[judged].mu < free[judged].mu else _HELD_UP
    return Selection(
        mu=chosen.mu,
        rule=rule if isinstance(rule, str) else "fixed",
        noise_std=noise_std,
        curve=Curve(mu, whiteness, spectrum.per_pixel * np.sqrt(energy)),
        choices={name: choice.mu for name, choice in choices.items()},
        warnings=tuple(warnings),
        whitest=free["whiteness"].mu if departure else None,
        departure=departure,
    )


@dataclass(frozen=True)
class SpectralFit:
    """The fitted power law and the noise level. Levels are in the image's units."""

    law: PowerLaw
    amplitude: float  # the scene's power spectrum is amplitude^2 / laplacian^order
    noise_std: float
    least_noise: float  # the lowest level that both the spectrum and the flat patches allow
    excess_detail: float  # above zero if the PSF is too wide
    contrast: float  # the image's standard deviation, over that noise
    aliases: Aliases
    shares: np.ndarray  # of the frequencies, in each of the cells that `aliases` describes

    def bounds(self, penalty: Penalty, most_gain: float) -> Bounds:
        """Returns the values of mu at which the noise gain reaches its limit and its safe level.

        The limit is a gain of 3, or more while the result's noise stays within `_MOST_NOISE`. The
        safe level is likewise 0.7 or `_SAFE_NOISE`. Neither exceeds `most_gain`.
        """
        aliases, mu = self.aliases, np.geomspace(1e-4, 1e16, 61)
        diagonal = aliases.penalty(penalty)
        eta, squared = (aliases.fold(aliases.gain / diagonal**n).ravel() for n in (1, 2))
        passed = np.einsum("ij,j->i", np.add.outer(1 / mu, eta) ** -2, squared * self.shares)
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
    cells = spectrum.cells()
    check = PSFCheck(cells, imaging.kernel, imaging.grid)
    law, aliases = check.law, check.aliases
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
        excess_detail=check.excess_detail() if judge_blur else 0.0,
        contrast=spread / least_noise if least_noise > 0 else math.inf,
        aliases=aliases,
        shares=cells.count.ravel() / max(cells.count.sum(), 1),
    )
