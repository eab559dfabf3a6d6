"""Accelerated steps on the photon likelihood, under a penalty that weakens from step to step.

The scene is the square of the unknown, so it stays positive, and a plain gradient step in that
root is Richardson-Lucy's. mu is the inverse of the penalty's strength, and names a point on this
one path. Nothing in a step depends on far pixels, so tiles follow the same path as the whole.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.forward import Imaging
from napari_rwpsr.core.model.gaps import fill_gaps
from napari_rwpsr.core.model.surroundings import OpenModel
from napari_rwpsr.core.priors.fluorescence.likelihood import Likelihood
from napari_rwpsr.core.priors.solvers.curvature import Curvature
from napari_rwpsr.core.support.pixels import enlarge_blocks

_HEAD_START, _POWER = 4, 3  # mu grows as (step + _HEAD_START) ** _POWER
_FIRST_STRENGTH = {2: 3e5, 3: 3.5e5}  # by number of axes
_REFERENCE_SPOT = 5.0  # input pixels under the blur, for which a photon counts as one
# The data's curvature in the root is 4 at most on average, and more at a lone photon. In a
# widefield volume, haze keeps it lower.
_DATA_CURVATURE, _HAZY_CURVATURE = 4.4, 3.6
_UNSEEN = 0.1  # keeps steps finite where the data say nothing
_INERTIA, _MOST_MOMENTUM = 2.5, 0.97
_EARLY_WEIGHINGS = {2: (4, 8), 3: (7,)}
_REWEIGH_EVERY = {2: 10, 3: 18}
MOST_STEPS = 1000


class State(NamedTuple):
    step: int
    unscaled: np.ndarray  # the next step overwrites it
    predicted: np.ndarray  # in photons above the floor
    scale: float

    def scene(self) -> np.ndarray:
        """In photons above the floor."""
        return self.unscaled * np.float32(self.scale)


def mu_at(step: float, ndim: int) -> float:
    return (step + _HEAD_START) ** _POWER / _FIRST_STRENGTH[ndim]


def step_at(mu: float, ndim: int) -> float:
    step = (mu * _FIRST_STRENGTH[ndim]) ** (1 / _POWER) - _HEAD_START
    return min(max(round(step, 6), 1), MOST_STEPS)


def photon_path(
    photons: np.ndarray,
    observed: np.ndarray | None,
    dark_variance: float,
    least: float,
    model: OpenModel,
    imaging: Imaging,
) -> Iterator[State]:
    """`photons` are above the floor, where their variance is `dark_variance`.

    The path starts from their smoothed image, and nowhere below `least`.
    """
    width, ndim = np.array(imaging.blur_width), photons.ndim
    # The penalty holds for a spot of a certain size: a wider blur pools more pixels' photons.
    pooled = np.float32(np.prod(width) / _REFERENCE_SPOT)
    root = np.sqrt(pooled * _first_scene(photons, observed, least, model, width)).ravel()
    previous, scene = root.copy(), np.empty_like(root)
    counted = np.ones(photons.shape, np.float32) if observed is None else observed
    firmness = np.maximum(model.spread(counted), 0).ravel()
    firmness *= _HAZY_CURVATURE if imaging.is_widefield_volume else _DATA_CURVATURE
    firmness += _UNSEEN
    del counted
    curvature = Curvature(model.scene_shape, width * imaging.factors)
    grid = scene.reshape(model.scene_shape)
    likelihood = Likelihood(photons, observed, dark_variance, imaging.is_widefield_volume)
    for step in itertools.count(1):
        strength = 1 / mu_at(step, ndim)
        curvature.extrapolate(
            root,
            previous,
            scene,
            firmness,
            min(max(step - 2, 0) / (step - 2 + _INERTIA), _MOST_MOMENTUM),
        )
        root, previous = previous, root
        if step % _REWEIGH_EVERY[ndim] == 1 or step in _EARLY_WEIGHINGS[ndim]:
            curvature.weigh(root, strength, 1.2 * min(1, math.sqrt(30 / (step + 5))), firmness)
        predicted = likelihood.predict(model.apply(grid), pooled)
        yield State(step, grid[model.inside], predicted, 1 / float(pooled))
        slope = model.spread(likelihood.slope(predicted))
        del predicted
        curvature.step(root, slope.ravel(), scene, strength)
        del slope


def _first_scene(
    photons: np.ndarray,
    observed: np.ndarray | None,
    least: float,
    model: OpenModel,
    width: np.ndarray,
) -> np.ndarray:
    filled = photons if observed is None else fill_gaps(photons, observed)
    smooth = np.maximum(
        ndimage.gaussian_filter(filled, width / 2.35, truncate=2.5), np.float32(least)
    )
    scene = enlarge_blocks(np.pad(smooth, model.room, "symmetric"), model.factors)
    return ndimage.gaussian_filter(scene, [0.55 * f if f > 1 else 0 for f in model.factors])
