"""A quadratic prior under the constraint x >= floor."""

import itertools
import math

import numpy as np

from napari_rwpsr.core.model.forward import residual_gain
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.priors.solvers.splitting import Splitting, Stopping, typical_step
from napari_rwpsr.core.support.progress import Progress


def solve_above_floor(
    quadratic: Quadratic, mu: float, floor: float, noise_std: float, progress: Progress
) -> np.ndarray:
    problem, free = quadratic.problem, quadratic.solve(mu, progress.part(0, 0.1))
    if free.min() >= problem.scaling.level(floor):
        return free
    model, gain = problem.model, math.prod(problem.model.basis.factor)
    rows, eta = model.quadratic(quadratic.penalty)
    penalty = rows(slice(None))
    # ADMM is fastest between the data's curvature and the prior's where that takes over.
    resolved = (1 - float(residual_gain(eta, mu).mean())) / gain
    handover = float(np.quantile(penalty, min(max(resolved, 0.01), 1)))
    splitting = Splitting(problem, free, penalty, floor, math.sqrt(mu / gain * handover))
    size = typical_step(problem, free, noise_std) / problem.scaling.scale
    stopping = Stopping(problem, size or 1.0)
    start = quadratic.start
    for step in itertools.count():
        splitting.aim(
            np.zeros(penalty.shape, quadratic.misfit.dtype) if start is None else start.copy()
        )
        splitting.advance(mu)
        done = stopping.fraction_done(step, splitting.change)
        progress.part(0.1, 1)(done, "Keeping the result above the floor")
        if done >= 1:
            break
    return splitting.result
