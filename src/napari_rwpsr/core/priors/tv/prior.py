"""Total variation of first and second order, by ADMM with the iterated whiteness rule.

It minimises mu / 2 ||S K x - b||^2 + sum |gradient| + sum |Hessian|, with Euclidean and Frobenius
norms at each pixel. The second term keeps slopes from turning into staircases.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import Fit, Options, Sample, Solution
from napari_rwpsr.core.priors.iterative import IterativePrior, Refinement, Start, choose_start
from napari_rwpsr.core.priors.solvers.finish import finish
from napari_rwpsr.core.priors.solvers.splitting import Splitting, Stopping, typical_step
from napari_rwpsr.core.priors.tv.differences import Differences, normal_diagonal
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.choice import (
    CURVE_WARNINGS,
    STRIPES,
    Bounds,
    Curve,
    Selection,
    apply_rules,
)
from napari_rwpsr.core.whiteness.spectrum import pool

_THRESHOLD = 1.4  # 1 / ADMM's penalty, in typical pixel steps, so that it follows the data's scale
_STANDARDISING = 2 / 3  # plain whiteness picks about half the best mu
_USUAL_OVER_MATCHING, _MOST_OVER_MATCHING = 1.0, 40.0
_SEARCH_STEPS = range(8, 30)


@dataclass(frozen=True)
class Threshold(Refinement):
    threshold: float  # in the image's units


class TotalVariation(IterativePrior[Threshold]):
    name = "tv"
    label = "Crisp edges (seconds)"
    advice = "Suits objects with clear outlines."

    def choose(self, sample: Sample, options: Options, progress: Progress) -> Fit[Threshold]:
        # The linear start has a mu in other units, so the user's rule is not for it.
        whitest = replace(options, rule="whiteness")
        linear, start, problems = choose_start(sample, whitest, progress.part(0, 0.1))
        fit, threshold = choose_tv(problems, start, linear, options, progress.part(0.1, 1))
        return self.fit_from(fit, "total variation", Threshold(start, threshold))

    def solve(
        self, problem: Problem, fit: Fit[Threshold], options: Options, progress: Progress
    ) -> Solution:
        start, threshold = fit.learnt.start, fit.learnt.threshold
        problem = start.linear.weighted(problem, progress)
        image = start.image(problem, progress.part(0, 0.05))
        image = solve_tv(problem, image, fit.mu, threshold, options.floor, progress.part(0.05, 1))
        return finish(problem, image, options.floor, start.settled(problem))


class _Iteration:
    def __init__(
        self, problem: Problem, image: np.ndarray, threshold: float, floor: float | None
    ) -> None:
        self._basis = basis = problem.model.basis
        self._threshold = threshold / problem.scaling.scale
        self._penalty = normal_diagonal(basis)
        self._differences = Differences(basis.fine_shape, basis.periodic)
        self.splitting = Splitting(problem, image, self._penalty, floor)

    def aim(self) -> None:
        pull = self._differences.pull(self.splitting.image, self._threshold)
        start = self._basis.forward_fine(pull)
        start.flat[0] = 0
        start /= self._penalty
        self.splitting.aim(start)


def choose_tv(
    problems: Sequence[Problem],
    start: Start,
    linear: Selection,
    options: Options,
    progress: Progress,
) -> tuple[Selection, float]:
    """The mu and ADMM's threshold.

    Each x-step is the paper's problem, so the rule picks its weight anew until that settles.
    """
    starts = [start.image(problem, progress.part(0, 0)) for problem in problems]
    steps = [typical_step(p, x, linear.noise_std) for p, x in zip(problems, starts, strict=True)]
    threshold = _THRESHOLD * float(np.mean(steps))
    iterations = [_Iteration(p, x, threshold, None) for p, x in zip(problems, starts, strict=True)]
    eta, rule, tau = iterations[0].splitting.eta, options.rule, options.tau
    step_rule = rule if isinstance(rule, str) else rule * threshold
    # The weight at which this penalty gives up where the linear start does.
    matching = start.mu * (1 + start.cutoff) * start.cutoff ** (1 - start.order)
    bounds, weight = Bounds(_MOST_OVER_MATCHING * matching, _USUAL_OVER_MATCHING * matching), 1.0
    if linear.departure == STRIPES:  # they would mislead each step's W too
        bounds = bounds._replace(most=0)
    for step in range(_SEARCH_STEPS.stop):
        progress(step / _SEARCH_STEPS.stop, "Choosing μ for total variation")
        for iteration in iterations:
            iteration.aim()
        spectrum = pool((i.splitting.problem.frame, i.splitting.spectrum()) for i in iterations)
        fit = apply_rules(spectrum, eta, step_rule, linear.noise_std, tau, bounds, _STANDARDISING)
        if step >= _SEARCH_STEPS.start and abs(math.log(fit.mu / weight)) < 0.03:
            break
        weight = math.sqrt(weight * fit.mu) if step else fit.mu  # undamped, it swings
        for iteration in iterations:
            iteration.splitting.advance(weight)
    selection = replace(
        linear,
        mu=fit.mu / threshold if isinstance(rule, str) else rule,
        rule=fit.rule,
        whitest=fit.whitest and fit.whitest / threshold,
        departure=STRIPES if linear.departure == STRIPES else fit.departure,
        curve=Curve(fit.curve.mu / threshold, fit.curve.whiteness, fit.curve.residual_std),
        choices={name: mu / threshold for name, mu in fit.choices.items()},
        warnings=(*(text for text in linear.warnings if text not in CURVE_WARNINGS), *fit.warnings),
    )
    return selection, threshold


def solve_tv(
    problem: Problem,
    start: np.ndarray,
    mu: float,
    threshold: float,
    floor: float | None,
    progress: Progress,
) -> np.ndarray:
    iteration = _Iteration(problem, start, threshold, floor)
    stopping = Stopping(problem, threshold / problem.scaling.scale)
    for step in itertools.count():
        iteration.aim()
        iteration.splitting.advance(mu * threshold)
        done = stopping.fraction_done(step, iteration.splitting.change)
        progress(done, "Minimising total variation")
        if done >= 1:
            break
    return iteration.splitting.result
