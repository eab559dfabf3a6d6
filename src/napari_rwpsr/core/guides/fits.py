"""Fits that also carry what was learnt from other bands, so that a run can be solved again."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from napari_rwpsr.core.guides.injection import InjectionModel
from napari_rwpsr.core.priors.base import Fit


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
