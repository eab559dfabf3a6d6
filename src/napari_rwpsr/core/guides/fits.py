"""What is learnt from other bands, in Fits that are small enough for every tile's task."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from napari_rwpsr.core.flaws import find_saturated
from napari_rwpsr.core.guides.correction import Correction, learn_correction
from napari_rwpsr.core.guides.gains import (
    GuideWindow,
    InjectionGains,
    LocalGains,
    Pair,
    Standardisation,
)
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress

Example = tuple[np.ndarray, GuideWindow]
"""A window of one band, with NaN for missing data, and the guides over it."""

_LEAST_SHARE = 0.02  # of a band's detail, that guides must explain; more in a small image
_GLARING = 3  # standard deviations above the mean; a lower saturation has no ring worth filling


@dataclass(frozen=True)
class GuideUnits:
    """Holds how the guides are standardised and cleaned, for all bands alike."""

    units: tuple[Standardisation, ...]
    tops: tuple[float | None, ...]  # the value at which each saturates

    @classmethod
    def of(cls, windows: list[np.ndarray]) -> "GuideUnits":
        """Measures them on sampled windows, each of shape (guides, ...)."""
        each = [list(parts) for parts in zip(*windows, strict=True)]
        return cls(tuple(map(Standardisation.of, each)), tuple(map(_top_of, each)))

    def applied(self, guides: Sequence[np.ndarray] | np.ndarray, grids: Grids) -> GuideWindow:
        standard = np.empty((len(guides), *guides[0].shape), np.float32)
        for number, (units, top) in enumerate(zip(self.units, self.tops, strict=True)):
            standard[number] = units.standard(_without_rings(with_nan(guides[number]), top, grids))
        return GuideWindow(standard, grids)


def _without_rings(guide: np.ndarray, top: float | None, grids: Grids) -> np.ndarray:
    """Fills the narrow dark rings that a product's resampling leaves around saturated pixels."""
    if top is None or not (saturated := guide >= top).any():
        return guide

    def lowest(image: np.ndarray) -> np.ndarray:  # within two pixels, which such a ring spans
        return grids.lowest(grids.lowest(image))

    gaps = np.isnan(guide)
    closed = lowest(-lowest(-np.where(gaps, guide.dtype.type(top), guide)))
    return np.where(lowest(~saturated) | gaps, guide, closed)


def _top_of(windows: list[np.ndarray]) -> float | None:
    """Returns the value at which a guide saturates, or None if it does not, or only faintly."""
    values = np.concatenate([window[np.isfinite(window)] for window in windows])[np.newaxis]
    top = float(values.max(initial=-np.inf))
    if not values.size or top < values.mean() + _GLARING * values.std():
        return None
    return None if find_saturated(values, top, True) is None else top


@dataclass(frozen=True, eq=False)
class InjectionModel:
    """Holds all that gives one band's x0. `gains` is None if the guides explain nothing."""

    guide_units: GuideUnits
    units: Standardisation
    shift: tuple[float, ...]  # how far the guides' detail is moved, in output pixels
    explained: float = 0.0
    gains: InjectionGains | None = None
    correction: Correction | None = None
    is_positive: bool = False  # whether no value of the band was negative

    def detail(self, band: np.ndarray, guides: GuideWindow, grids: Grids) -> Iterator[np.ndarray]:
        """Yields x0 and then the guides' `darkening`, on the output grid, in the band's units."""
        assert self.gains is not None
        pair = Pair(self.units.standard(band), guides, Grids(grids.imaging, self.shift))
        local, spread = LocalGains(self.gains, pair), band.dtype.type(self.units.spread)
        injected = local.injected()
        if self.correction is not None:
            injected += self.correction.of(local, injected)
        yield pair.grids.onto_band(injected) * spread
        yield local.darkening() * spread


def fit_injection(
    examples: list[Example], shared: GuideUnits, grids: Grids, thorough: bool, progress: Progress
) -> InjectionModel:
    """Fits one band's gains under the shift in `grids` and, if `thorough`, their correction."""
    progress(0.0, "Fitting the guides")
    units = Standardisation.of([band for band, _ in examples])
    pairs = [Pair(units.standard(band), guides, grids) for band, guides in examples]
    pixels = sum(float(pair.usable.sum()) for pair in pairs)
    gains = InjectionGains.learn(pairs)
    explained = gains.explained(pairs)
    if explained < _LEAST_SHARE + 4 / (pixels + 1) ** 0.5:
        return InjectionModel(shared, units, grids.shift)
    correction = learn_correction(pairs, gains, progress.part(0.2, 1)) if thorough else None
    is_positive = not any((band < 0).any() for band, _ in examples)
    return InjectionModel(shared, units, grids.shift, explained, gains, correction, is_positive)


@dataclass(frozen=True, eq=False, kw_only=True)
class GuidedFit(Fit):
    """Holds the Fit of what the guides leave unexplained, b - A x0, and the model that gives x0."""

    injection: InjectionModel


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedFit(Fit):
    """Holds the Fit of the principal component that stands in this channel's place."""

    mixing: np.ndarray  # (components, channels)


def fields_of(fit: Fit) -> dict[str, Any]:
    return {item.name: getattr(fit, item.name) for item in fields(Fit)}


def stands_alone(fit: Fit) -> bool:
    """Returns whether the Fit's image can be solved with neither guides nor other channels."""
    return not isinstance(fit, GuidedFit | MixedFit)


def explained_by_guides(fit: Fit) -> float | None:
    """Returns the share of the band's finest detail that guides explain, or None without guides."""
    return fit.injection.explained if isinstance(fit, GuidedFit) else None


def guide_shift(fits: np.ndarray) -> tuple[float, ...] | None:
    """Returns how far the guides were moved for the median band, in output pixels per axis."""
    injections = [fit.injection for fit in fits.flat if isinstance(fit, GuidedFit)]
    shifts = [one.shift for one in injections if one.gains is not None]
    return tuple(np.median(shifts, 0).round(3).tolist()) if shifts else None
