"""The linear filter behind a result, at any frequencies."""

import math
from collections.abc import Hashable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.whiteness.power_law import Aliases

_RECOVERED = 0.5  # the share of a wave's contrast
_ALONG = np.pi * np.linspace(0.03, 1, 64) ** 2
_ACROSS = np.pi * np.linspace(0, 1, 12) ** 2


class Filter:
    """The response to waves on a grid of frequencies, in radians per input pixel."""

    def __init__(self, omega: Sequence[np.ndarray], kernel: np.ndarray, grid: Grid) -> None:
        self.aliases = Aliases(omega, kernel, grid)

    def shares(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """What the result keeps of a wave in the scene, and the residual of one in the data."""
        penalty, mu = fit.prior.linear_filter(fit)
        terms = mu * self.aliases.gain / self.aliases.penalty(penalty)
        left = 1 / (1 + self.aliases.fold(terms))
        return terms[tuple(map(slice, left.shape))] * left, left  # the first alias is the wave


# A volume's kernel is slow to transform, and dragging mu asks again with the same settings.
_filters: WeakKeyDictionary[Settings, dict[Hashable, list[Filter]]] = WeakKeyDictionary()


def finest_period(fit: Fit, settings: Settings, channel: int = 0) -> tuple[float, ...]:
    """Per axis and in input pixels, the period down to which waves keep half their contrast.

    It is never below 2: a finer wave looks like a coarser one, which the filter prefers.
    """
    ndim = len(settings.axes)
    if not math.isfinite(fit.mu):
        return (math.inf,) * ndim
    known = _filters.setdefault(settings, {})
    key = channel, fit.detector.whitening
    if key not in known:
        kernel = fit.detector.imaging(settings.imaging(channel)).kernel
        known[key] = [Filter(_waves(axis, ndim), kernel, settings.grid) for axis in range(ndim)]
    periods = []
    for axis, along in enumerate(known[key]):
        kept = np.moveaxis(along.shares(fit)[0], axis, 0).reshape(len(_ALONG), -1).max(1)
        periods.append(_period_at_first_loss(kept))
    return tuple(periods)


def _waves(axis: int, ndim: int) -> list[np.ndarray]:
    omega = [_ALONG if other == axis else np.zeros(1) for other in range(ndim)]
    if axis < ndim - 2:
        # A widefield microscope resolves depth only in what also varies sideways.
        omega[-2] = _ACROSS
    return omega


def _period_at_first_loss(kept: np.ndarray) -> float:
    lost = np.flatnonzero(kept < _RECOVERED)
    if not lost.size:
        return 2.0
    if lost[0] == 0:
        return math.inf
    pair = [lost[0], lost[0] - 1]
    return float(2 * np.pi / np.interp(_RECOVERED, kept[pair], _ALONG[pair]))
