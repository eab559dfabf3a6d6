"""Tikhonov regularisation under the constraint x >= floor, by the ADMM of `solvers/admm`."""

import itertools
import math

import numpy as np

from napari_rwpsr.core.model.paper import residual_gain
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.priors.solvers.admm import ADMM, StoppingRule, typical_step
from napari_rwpsr.core.support.progress import Progress


def solve_above_floor(
    quadratic: Quadratic, mu: float, floor: float, noise_std: float, progress: Progress
) -> np.ndarray:
    """Returns x in working units. `floor` and `noise_std` are in the image's units."""
    problem, free = quadratic.problem, quadratic.solve(mu, progress.part(0, 0.1))
    if free.min() >= problem.scaling.level(floor):
        return free
    model, gain = problem.model, math.prod(problem.model.basis.factor)
    rows, eta = model.quadratic(quadratic.penalty)
    penalty = rows(slice(None))
    # ADMM's penalty is the geometric mean of the data term's curvature and the regulariser's at
    # the cut-off frequency, which speeds convergence.
    resolved = (1 - float(residual_gain(eta, mu).mean())) / gain
    handover = float(np.quantile(penalty, min(max(resolved, 0.01), 1)))
    admm = ADMM(problem, free, penalty, floor, math.sqrt(mu / gain * handover))
    size = typical_step(problem, free, noise_std) / problem.scaling.scale
    stopping = StoppingRule(problem, size or 1.0)
    start = quadratic.start
    for step in itertools.count():
        admm.propose(
            np.zeros(penalty.shape, quadratic.misfit.dtype) if start is None else start.copy()
        )
        admm.x_step(mu)
        done = stopping.fraction_done(step, admm.change)
        progress.part(0.1, 1)(done, "Keeping the result above the floor")
        if done >= 1:
            break
    return admm.result
