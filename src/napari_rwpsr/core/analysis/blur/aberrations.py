"""Fits a microscope's aberrations to a stack: those whose best scene leaves the least residual.

The search is Gauss-Newton's with no derivatives. The residuals at the points tried so far give a
linear model, whose minimum is tried next (Cartis and Roberts, Math. Prog. Comp. 11, 2019).
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from napari_rwpsr.core.analysis.blur.misfit import Misfit
from napari_rwpsr.core.psf.microscope import MEDIA, MicroscopePSF
from napari_rwpsr.core.support.progress import Progress

_DEPTH, _SPHERICAL, _ALONG, _ACROSS, _APODISATION = range(5)
_CELLS, _MOUNTANT = 1.34, 1.45  # the index that is tried, since only its product with depth shows
# One unit of each unknown changes the spot about alike: by a quarter of a radian rms.
_RADIANS, _APODISATION_UNIT, _DEEPEST_UNIT = 0.25, 0.5, 25.0
_FIRST_DEPTHS, _MOST = (1.5, 3.5, 7.0, 13.0), np.array([16.0, 5, 4, 4, 6])
_LONGEST_STEP, _SHORTEST_STEP, _ROUNDS, _EXPECTED_TRIALS = 2.0, 0.2, 6, 16
# Under perfect simulated lenses, chance lowered the residual's energy by up to this share, and
# the penalty's taste for sharp scenes gave up to this apodisation.
_CHANCE, _FALSE_APODISATION = 0.006, 0.3


def fit_aberrations(misfit: Misfit, label: MicroscopePSF, progress: Progress) -> MicroscopePSF:
    """For the part's middle plane. What is set in `label` is kept."""
    search = _Search(misfit, label, progress)
    if search.free[_DEPTH]:
        search.scan_depth()
    search.descend()
    point = search.pruned()
    point[_APODISATION] = max(point[_APODISATION] - _FALSE_APODISATION / _APODISATION_UNIT, 0)
    found = search.blur_at(point)
    if point[_DEPTH] and not label.varies_with_depth:
        found = min(found, replace(found, varies_with_depth=True), key=search.energy)
    if found == label or search.energy(found) > (1 - _CHANCE) * search.energy(label):
        return label
    return label if misfit.lacks_haze(found, progress.part(1, 1)) else found


class _Search:
    def __init__(self, misfit: Misfit, label: MicroscopePSF, progress: Progress) -> None:
        self._misfit, self._label, self._progress = misfit, label, progress
        immersion = float(label.immersion_index or 0)
        like_water = abs(immersion - MEDIA["water"]) < 0.04
        self._index = float(label.sample_index or (_MOUNTANT if like_water else _CELLS))
        round_pupil = not any(label.astigmatism_nm)
        has_depth = not label.depth_um and self._index != immersion
        self.free = np.array(
            [has_depth, not label.spherical_nm, round_pupil, round_pupil, not label.apodisation]
        )
        nm = _RADIANS * label.wavelength_nm / (2 * np.pi)
        spread = replace(label, spherical_nm=nm, depth_um=0, varies_with_depth=False).focal_spread
        per_um = replace(label, sample_index=self._index, depth_um=1, spherical_nm=0).focal_spread
        depth = min(spread / max(per_um, 1e-9), _DEEPEST_UNIT)
        self._units = np.array([depth, nm, nm, nm, _APODISATION_UNIT])
        self._residuals: dict[MicroscopePSF, np.ndarray] = {}
        self._points: list[np.ndarray] = []
        self._try(np.zeros(len(self.free)))

    def blur_at(self, point: np.ndarray) -> MicroscopePSF:
        depth, spherical, along, across, apodisation = np.round(point * self._units, 2).tolist()
        psf = self._label
        if depth:
            psf = replace(psf, sample_index=self._index, depth_um=depth)
        if along or across:
            psf = replace(psf, astigmatism_nm=(along, across))
        return replace(
            psf,
            spherical_nm=spherical or psf.spherical_nm,
            apodisation=apodisation or psf.apodisation,
        )

    def energy(self, psf: MicroscopePSF) -> float:
        if psf not in self._residuals:
            done = min(len(self._residuals), _EXPECTED_TRIALS - 1)
            step = self._progress.item(done, _EXPECTED_TRIALS)
            self._residuals[psf] = self._misfit.residual(psf, step)
        return float(np.square(self._residuals[psf]).sum())

    def _try(self, point: np.ndarray) -> float:
        self._points.append(point)
        return self.energy(self.blur_at(point))

    @property
    def _best(self) -> np.ndarray:
        return min(self._points, key=lambda point: self.energy(self.blur_at(point)))

    def scan_depth(self) -> None:
        """Outwards on the better side, because depth can be many units from the start."""
        axis = np.eye(len(self.free))[_DEPTH]
        side = min(1, -1, key=lambda sign: self._try(sign * _FIRST_DEPTHS[0] * axis))
        for reached, depth in zip(_FIRST_DEPTHS, _FIRST_DEPTHS[1:], strict=False):
            if abs(self._best[_DEPTH]) < reached:
                break
            self._try(side * depth * axis)

    def descend(self) -> None:
        centre, side = self._best, -math.copysign(1, -self._best[_DEPTH])
        for number in np.flatnonzero(self.free[1:]) + 1:
            self._try(centre + np.eye(len(centre))[number] * (side if number == _SPHERICAL else 1))
        for _ in range(_ROUNDS if self.free.any() else 0):
            point = self._minimum(self.free, _LONGEST_STEP)[0]
            if min(np.linalg.norm(point - tried) for tried in self._points) < _SHORTEST_STEP:
                return
            self._try(point)

    def pruned(self) -> np.ndarray:
        """The best point, without the unknowns that the others can stand in for."""
        used, point = self.free.copy(), self._best.copy()
        allowed = _CHANCE * self.energy(self.blur_at(point))
        while used.any():
            least = self._minimum(used, np.inf)[1]
            fewer = [used & (np.arange(len(used)) != number) for number in np.flatnonzero(used)]
            trials = [(*self._minimum(kept, np.inf), kept) for kept in fewer]
            simpler, energy, kept = min(trials, key=lambda trial: trial[1])
            if energy > least + allowed:
                break
            used, point = kept, simpler
        return point

    def _minimum(self, used: np.ndarray, reach: float) -> tuple[np.ndarray, float]:
        """Of the linear model, within `reach` of the best point and with the unused at zero."""
        best = self._best
        base = self._residuals[self.blur_at(best)]
        steps = np.array(self._points) - best
        weights = 1 / (np.square(steps).sum(1, keepdims=True) + 0.5)  # near points count most
        changes = np.array([self._residuals[self.blur_at(at)] - base for at in self._points])
        slopes = np.linalg.pinv(weights * steps, 1e-3) @ (weights * changes)
        at_zero, point = base - best @ slopes, np.zeros(len(best))
        if used.any():
            lowest = np.where(np.arange(len(best)) == _APODISATION, 0, -_MOST)
            bounds = np.maximum(lowest, best - reach)[used], np.minimum(_MOST, best + reach)[used]
            point[used] = optimize.lsq_linear(slopes[used].T, -at_zero, bounds, "bvls").x
        return point, float(np.square(at_zero + point @ slopes).sum())
