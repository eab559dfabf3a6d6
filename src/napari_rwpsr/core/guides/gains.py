"""Injection gains: how much of each guide's detail a band takes, pixel by pixel.

    x0 = sum over guides k of g_k D_k
    g = argmin  local mean of w (d - g.h)^2 + (g - t s)' R (g - t s)

D_k is guide k's high-pass on the output grid. d is the band's finest detail, and h that of the
guides after the band's own blur and sampling. s are gains for the whole scene, which vary with
brightness, R is a ridge, and w weighs strong edges down. The "trust" t falls from 1 to 0 where the
band lacks the detail that s predicts, as under a cloud in a guide. Weak texture may keep s there.

The regression is our own. It builds on detail injection with MTF-matched filters (Aiazzi, Alparone,
Baronti, Garzelli and Selva, Photogramm. Eng. Remote Sens. 72, 2006).
"""

import copy
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.noise.poisson_gaussian import flat_noise, sample_patches
from napari_rwpsr.core.psf.gaussian import SatellitePSF

# Widths and windows are Gaussian sigmas in input pixels.
_FINEST = 0.5  # the gains are fitted on what this low-pass removes: the band's "finest detail"
# From the factor to the width of the low-pass whose complement is a guide's injected detail.
_DETAIL_SIGMAS = (2, 6), (0.7, 1.0)
# From a guide's measured noise share to the one assumed: a low measurement is mostly texture.
_NOISE_SHARES = (0.4, 1.0), (0.0, 0.6)
_FINEST_OF_NOISE = 0.17  # the share of 2D white noise's variance that _FINEST's high-pass passes
_USUAL_WINDOW, _ORDINARY = 4.0, 1.5  # a width, and a multiple of the geometric mean energy in it
_CONTEXT_GUIDES = 4  # how many guides' brightness the scene's gains may vary with
_COMPLETE = 0.98  # the share of a pixel's footprint that must have data
# Ridges are shares of the guides' usual covariance. A wider window or a stiffer ridge follows the
# ground less closely, and chance too.
_WINDOW, _RIDGE = 1.2, 0.5
_TRUST_WINDOW, _TRUST_RIDGE = 1.8, 0.05
_NO_TRUST, _FULL_TRUST = 0.25, 0.6  # the share of the predicted detail that the band shows
_VOTE_WINDOW, _VOTES = 5.0, (0.1, 0.3)  # the agreement, of 1 at most, over which texture returns
_ODD = 2.0  # unexplained detail of this many times the band's usual power counts half
_ISOTROPIC = 0.03  # keeps local fits from leaning on the differences of near-equal guides
_SCENE_RIDGE = 2e-3  # without it, near-equal guides get large gains of opposite signs
_CONTEXT_RIDGE = 100.0  # on that variation, in pixels' worth of evidence
_TINY = 1e-12


@dataclass(frozen=True)
class Standardisation:
    """Holds a mean and a standard deviation, which take an image to "standard units" (z-scores)."""

    level: float
    spread: float

    @classmethod
    def of(cls, images: list[np.ndarray]) -> "Standardisation":
        values = np.concatenate([image[np.isfinite(image)] for image in images]).astype(float)
        if not values.size or not np.ptp(values):
            return cls(float(values[0]) if values.size else 0.0, 1.0)
        largest = np.abs(values).max()  # so that squares neither overflow nor vanish
        values /= largest
        return cls(float(values.mean() * largest), float(values.std() * largest))

    def standard(self, image: np.ndarray) -> np.ndarray:
        return ((image - self.level) / self.spread).astype(np.float32, copy=False)


def noise_level(image: np.ndarray, gaps: np.ndarray | None) -> float:
    """Returns the noise's standard deviation in the flattest patches. Texture inflates it."""
    return flat_noise([sample_patches(image, gaps, 512)]) if image.ndim > 1 else 0.0


def _filled(images: np.ndarray, seen: np.ndarray, smooth: Callable) -> np.ndarray:
    """Fills the rims of gaps from nearby pixels alone, so that a tile is filled as the whole is."""
    around = smooth(np.where(seen, images, 0), 1.0) / (smooth(seen.astype(np.float32), 1.0) + 1e-4)
    return np.where(seen, images, around)


class GuideWindow:
    """Holds standardised guides as (guides, ...) on the output grid. A gap in one is one in all.

    All bands share it, so it is seen through a typical blur, and not through any band's own.
    """

    def __init__(self, standard: np.ndarray, grids: Grids) -> None:
        imaging = grids.imaging
        self._grids = Grids(replace(imaging, kernel=SatellitePSF(0.3).kernel(imaging.grid)))
        self.values, seen = standard, np.isfinite(standard).all(0)
        self.seen = None if seen.all() else seen.astype(np.float32)  # 1 where all have data
        if self.seen is not None:
            self.values = _filled(standard, seen, grids.smooth_fine)

    @cached_property
    def low(self) -> np.ndarray:
        return self._grids.coarsen(self.values)

    @cached_property
    def noise_share(self) -> np.ndarray:
        """Per guide, how much of the detail that a coarse band cannot show is its own noise."""
        grids, gaps, shares = self._grids, None if self.seen is None else self.seen == 0, []
        for one, low in zip(self.values, self.low, strict=True):
            hidden = np.square(one - grids.invert(low))[... if gaps is None else ~gaps]
            noise = noise_level(one, gaps) ** 2 * (1 - 1 / math.prod(grids.factors))
            shares.append(noise * hidden.size / (hidden.sum(dtype=float) + 1e-20))
        return np.interp(shares, *_NOISE_SHARES)

    @cached_property
    def excess(self) -> np.ndarray:
        """How far each guide lies below the range of its coarse neighbours; negative if above."""
        grids, excess = self._grids, np.empty_like(self.values)
        for out, values, low in zip(excess, self.values, self.low, strict=True):
            np.maximum(values, grids.upsample(grids.lowest(low)), out=out)
            np.minimum(out, grids.upsample(-grids.lowest(-low)), out=out)
            out -= values
        return excess

    @cached_property
    def detail(self) -> np.ndarray:
        """The guides' high-pass, which is what gets injected."""
        width = float(np.interp(max(self._grids.factors), *_DETAIL_SIGMAS))
        smooth = self._grids.smooth_fine(self.values, width)
        return np.subtract(self.values, smooth, out=smooth)

    @cached_property
    def ordinariness(self) -> np.ndarray:
        """A weight per output pixel: near 1 for weak local detail, and near 0 for outliers."""
        grids = self._grids
        energy = grids.smooth(np.square(self.detail).sum(0), 1.0) + np.float32(1e-12)
        usual = np.exp(grids.upsample(grids.smooth(grids.coarsen(np.log(energy)), _USUAL_WINDOW)))
        return 1 / np.sqrt(1 + energy / (_ORDINARY * usual))


class Pair:
    """Holds a band, given with NaN for gaps, and its degraded guides, all on the input grid."""

    def __init__(self, band: np.ndarray, guides: GuideWindow, grids: Grids) -> None:
        self.guides, self.grids = guides, grids
        self.low = grids.coarsen(guides.values)  # as the band's sensor would have seen them
        self.usable = np.ones(band.shape, np.float32)  # 0 in and beside any gap
        if guides.seen is not None:
            self.usable *= grids.coarsen(guides.seen) > _COMPLETE
        seen = np.isfinite(band)
        if not seen.all():
            band = _filled(band, seen, grids.smooth)
            self.usable *= grids.smooth(seen.astype(np.float32), _FINEST) > _COMPLETE
        self.band = band
        self.band_detail, self.low_detail = self.finest(band), self.finest(self.low)

    def finest(self, images: np.ndarray) -> np.ndarray:
        """Returns the finest detail of images on the input grid, and 0 where it is not usable."""
        return (images - self.grids.smooth(images, _FINEST)) * self.usable

    @cached_property
    def energy(self) -> np.ndarray:
        """The local mean square of the guides' finest detail, summed over them."""
        return self.grids.smooth(_dot(self.low_detail, self.low_detail), 1.0)

    @cached_property
    def context(self) -> np.ndarray:
        """What the scene's gains vary with. Brightness tells plants from roofs or water."""
        levels = np.concatenate([self.band[np.newaxis], self.low[:_CONTEXT_GUIDES]])
        return np.concatenate([np.ones_like(levels[:1]), 2 * np.tanh(levels / 2)])

    def misplaced(self) -> "Pair":
        """Returns a copy with the guides rolled out of place."""
        other, axes = copy.copy(self), tuple(range(1, self.low.ndim))
        steps = [2 * n // 7 + 1 for n in self.band.shape]
        other.low = np.roll(self.low, steps, axes)
        other.low_detail = np.roll(self.low_detail, steps, axes) * self.usable
        for derived in ("context", "energy"):
            vars(other).pop(derived, None)
        return other

    @property
    def band_noise_share(self) -> float:
        """The share of the variance of the band's finest detail that is noise."""
        noise = _FINEST_OF_NOISE * noise_level(self.band, self.usable == 0) ** 2
        return noise * float(self.usable.sum()) / (float(np.square(self.band_detail).sum()) + 1e-20)

    def outside_gaps(self, fine: np.ndarray) -> np.ndarray:
        """Returns `fine`, an image on the output grid, faded out where the guides have gaps."""
        seen = self.guides.seen
        if seen is None:
            return fine
        return fine * seen * np.clip(2 * self.grids.smooth_fine(seen, 0.5) - 1, 0, 1)


@dataclass(frozen=True, eq=False)
class InjectionGains:
    """Holds one band's scene-wide regression on the guides, in standard units."""

    coefficients: np.ndarray  # by term of `Pair.context`, then by guide
    covariance: np.ndarray  # of the guides' detail
    predicted_power: float  # the mean square of s.h
    band_power: float  # of the band's own finest detail
    noise_ridges: np.ndarray  # per guide, a ridge towards zero for its noise

    @classmethod
    def learn(cls, pairs: list[Pair]) -> "InjectionGains":
        """Fits s by reweighted least squares, so that clouds and changes do not decide it."""
        gains = cls._fitted(pairs, [pair.usable for pair in pairs])
        for _ in range(2):
            weights = [(gains.predict(p)[2] + 0.01) * gains.edge_weights(p) for p in pairs]
            gains = cls._fitted(pairs, weights)
        return gains

    @classmethod
    def _fitted(cls, pairs: list[Pair], weights: list[np.ndarray]) -> "InjectionGains":
        count = len(pairs[0].low)
        products: np.ndarray | float = 0.0
        for pair, weight in zip(pairs, weights, strict=True):
            terms = pair.context[:, np.newaxis] * pair.low_detail
            rows = np.vstack([terms.reshape(-1, weight.size), pair.band_detail.ravel()])
            rows *= np.sqrt(weight.ravel())
            products = products + (rows @ rows.T).astype(float)
        mean = np.divide(products, sum(float(weight.sum()) for weight in weights) + _TINY)
        normal, wanted, covariance = mean[:-1, :-1], mean[:-1, -1], mean[:count, :count]
        pixels = sum(float(pair.usable.sum()) for pair in pairs) + 1
        ridge = np.full(len(normal), _CONTEXT_RIDGE / pixels + 1e-3)
        ridge[:count] = _SCENE_RIDGE
        ridge = ridge * np.trace(covariance) / count + _TINY
        noise = np.mean([pair.guides.noise_share for pair in pairs], 0)
        noise_ridges = np.diag(covariance) * noise / (1 - noise)
        ridge += np.resize(noise_ridges, len(ridge))
        solution = np.linalg.solve(normal + np.diag(ridge), wanted)
        coefficients = solution.reshape(-1, count).astype(np.float32)
        powers = float(solution @ normal @ solution), float(mean[-1, -1])
        return cls(coefficients, covariance, *powers, noise_ridges)

    @property
    def guide_power(self) -> float:
        """The usual energy of the guides' finest detail."""
        return float(np.trace(self.covariance) + _TINY)

    def edge_weights(self, pair: Pair) -> np.ndarray:
        """Returns w, under which strong edges count for a little less than their energy."""
        return pair.usable * (pair.energy / self.guide_power + 0.3) ** -0.3

    def predict(self, pair: Pair) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns s, the detail s.h that it predicts, and t, from the band's local slope on s.h."""
        gains = np.einsum("ck,c...->k...", self.coefficients, pair.context)
        predicted, smooth = _dot(gains, pair.low_detail), pair.grids.smooth
        ridge = _TRUST_RIDGE * self.predicted_power + _TINY
        shown = smooth(predicted * pair.band_detail, _TRUST_WINDOW) + ridge
        shown /= smooth(predicted * predicted, _TRUST_WINDOW) + ridge
        return gains, predicted, _ramp(shown, _NO_TRUST, _FULL_TRUST)

    def explained(self, pairs: list[Pair]) -> float:
        """Returns the share of the band's finest detail explained, beyond what chance explains."""
        misplaced = [pair.misplaced() for pair in pairs]
        chance = InjectionGains.learn(misplaced)._unexplained(misplaced)
        return max(0.0, 1 - self._unexplained(pairs) / chance) if chance > _TINY else 0.0

    def _unexplained(self, pairs: list[Pair]) -> float:
        left = (p.band_detail - _dot(LocalGains(self, p).gains, p.low_detail) for p in pairs)
        return sum(float(np.square(item).sum(dtype=float)) for item in left)


class LocalGains:
    """Solves for g, as (guides, ...) on a pair's input grid, given the whole `scene`'s gains."""

    def __init__(self, scene: InjectionGains, pair: Pair) -> None:
        self.pair, self._scene, detail, smooth = pair, scene, pair.low_detail, pair.grids.smooth
        self._usual, self._predicted, self.trust = scene.predict(pair)
        trusted = self._usual * self.trust
        count, left = len(detail), pair.band_detail - _dot(trusted, detail)
        weighted = detail * scene.edge_weights(pair)
        # What the band alone sees, such as a fire, must not be put down to the guides' texture.
        likely = 1 + _dot(detail, detail) / scene.guide_power
        weighted /= 1 + smooth(left * left, 0.7) / (_ODD * scene.band_power * likely + _TINY)
        isotropic = _ISOTROPIC * scene.guide_power / count * np.eye(count)
        ridge = _RIDGE * (scene.covariance + isotropic) + np.diag(scene.noise_ridges)
        normal = [
            [smooth(weighted[i] * detail[j], _WINDOW) + float(ridge[i, j]) for j in range(i + 1)]
            for i in range(count)
        ]
        wanted = smooth(weighted * left, _WINDOW)
        for row, doubt, gain in zip(wanted, scene.noise_ridges.tolist(), trusted, strict=True):
            row -= doubt * gain  # that ridge shrinks a noisy guide's gain to 0
        self.gains = trusted + _solve_each(normal, wanted)

    @cached_property
    def _on_output(self) -> list[np.ndarray]:
        return [self.pair.grids.upsample(gain) for gain in self.gains]

    def _times(self, images: np.ndarray) -> np.ndarray:
        """Returns the sum of g times an image per guide, on the output grid."""
        return reduce(operator.iadd, map(np.multiply, self._on_output, images))

    def injected(self) -> np.ndarray:
        """Returns x0 on the output grid, in standard units: the guides' detail times the gains."""
        guides, for_texture = self.pair.guides, (1 - self.trust) * self._texture_share()
        total = self._times(guides.detail)
        if for_texture.any():
            texture = _dot(self._scene.coefficients[0], guides.detail)
            texture *= guides.ordinariness
            total += np.multiply(texture, self.pair.grids.upsample(for_texture), out=texture)
        return self.pair.outside_gaps(total)

    def _texture_share(self) -> np.ndarray:
        """Returns the share of the scene's gains that weak texture keeps where the trust is lost.

        One moved car, or one edge of another colour, outweighs all the texture around it. So the
        texture is judged by a vote in a wider window, in which each pixel has the same say.
        """
        predicted, shown, smooth = self._predicted, self.pair.band_detail, self.pair.grids.smooth
        say = 1 / (smooth(predicted**2 + shown**2, 0.7) + _TINY)
        agreement = 2 * smooth(predicted * shown * say, _VOTE_WINDOW)
        # The texture is injected under the constant part of s, so this is scaled to the local s.
        constant = self._scene.coefficients[0]
        along = (self._scene.covariance @ constant).astype(np.float32)
        scale = _dot(along, self._usual) / float(along @ constant + _TINY)
        return np.clip(scale, 0, 2) * _ramp(agreement, *_VOTES)

    def darkening(self) -> np.ndarray:
        """Returns how far below its darkest input neighbour the guides put each output pixel."""
        return np.maximum(self.pair.grids.onto_band(self._times(self.pair.guides.excess)), 0)


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((values - low) / (high - low), 0, 1)


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("k...,k...->...", one, other)


def _solve_each(lower: list[list[np.ndarray]], wanted: np.ndarray) -> np.ndarray:
    """Solves a positive definite system per pixel, given its lower triangle, in place."""
    count = len(wanted)
    least = [1e-5 * lower[k][k] for k in range(count)]  # rounding must not cancel a pivot
    for k in range(count):
        lower[k][k] = np.maximum(lower[k][k], least[k])
        for i in range(k + 1, count):
            ratio = lower[i][k] / lower[k][k]
            wanted[i] -= ratio * wanted[k]
            for j in range(k + 1, i + 1):
                lower[i][j] -= ratio * lower[j][k]
    for k in reversed(range(count)):
        for i in range(k + 1, count):
            wanted[k] -= lower[i][k] * wanted[i]
        wanted[k] /= lower[k][k]
    return wanted
