"""Where on the photon path to stop: the scores along it, and the choice that they lead to."""

import math
from collections.abc import Sequence

import numpy as np

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import Options
from napari_rwpsr.core.priors.solvers.path_scores import ScoredPath, Sums
from napari_rwpsr.core.priors.solvers.photon_path import State, mu_at
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.camera import Camera
from napari_rwpsr.core.whiteness.choice import Curve, Selection
from napari_rwpsr.core.whiteness.rules import CURVE_POINTS

_MOST_STEPS = {2: 240, 3: 160}  # of an automatic choice
_FEWEST_HAZY_STEPS = 30  # haze moves with no gain in fit, which GCV cannot see
_LOOK_AHEAD = 60  # steps: GCV can have a shallow minimum before points begin to sharpen
# Where GCV is nearly flat its minimum may fall anywhere, and too late costs far more than too
# early. So from this step on, going further has to pay.
_LATE, _TOLL = 90, 0.03
_SOLID, _NEARLY = 0.65, 1.025
# Where GCV falls to the end of the path it is following noise, and only a clear gain counts.
_END, _CLEARLY = 0.9, 1.08
# Once a stack's residual can get no whiter than this, further steps fit the blur's errors.
_MISFIT, _MOST_MISFIT_STEPS = 3.0, 55
_BY_GCV = (
    "Cross-validation (GCV) chose μ, because W is decided by the many dark pixels, and says "
    "little of the bright detail."
)


class Trace:
    """The scores along the path, up to somewhat beyond the best of them.

    `kept` holds the first image's scene and prediction at the steps that `best` is likely to end
    on, which saves the solve from following the path again.
    """

    def __init__(
        self, problems: Sequence[Problem], camera: Camera, least: float, progress: Progress
    ) -> None:
        self._camera, self._ndim = camera, problems[0].values.ndim
        imaging, most = problems[0].model.imaging, _MOST_STEPS[self._ndim]
        paths = [
            ScoredPath(*camera.photons(item), camera.dark_variance, least, imaging)
            for item in problems
        ]
        cheap = sum(item.values.size for item in problems) * math.prod(imaging.factors) <= 2**17
        every, patience = (1, 1.4) if cheap else (3, 1.05)
        fewest = _FEWEST_HAZY_STEPS if imaging.is_widefield_volume else 1
        self._steps: list[int] = []
        self._scores: list[float] = []
        self._sums: list[list[Sums]] = []
        self._shares: list[float] = []
        self.kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.best, lowest, share = 1, math.inf, 0.0
        for step in range(1, most + 1):
            progress(1 - (1 - step / most) ** 2, "Choosing μ")
            states = [path.advance() for path in paths]
            if (step - 1) % (every if step > fewest else 3 * every) == 0:
                self._steps.append(step)
                self._sums.append([path.sums() for path in paths])
                total = Sums(*np.array(self._sums[-1]).sum(0))
                # The share can only grow. Late on a few bright points make its estimate swing.
                least_share = share if step > _LATE else 0
                share = float(np.clip(total.followed / total.probe, least_share, 0.99))
                gcv = total.in_band / (1 - share) ** 2 * max(step / _LATE, 1) ** _TOLL
                self._scores.append(gcv if step >= fewest else math.inf)
                self._shares.append(share * paths[0].band_share)
                if gcv < lowest or step <= fewest:
                    self.best, lowest = step, gcv
                    reached = _copied(states[0])
            if self._ndim > 2 and step == _MOST_MISFIT_STEPS:
                self.kept[step] = _copied(states[0])
            if step >= max(patience * self.best + 3, _LOOK_AHEAD):
                break
        self._minimum = self.best
        self.kept[self.best] = reached
        if self.best >= _END * most:
            self._take_first_within(_CLEARLY)
        if self._ndim > 2 and self._whiteness().min() > _MISFIT:
            self.best = min(self.best, _MOST_MISFIT_STEPS)

    @property
    def prediction(self) -> np.ndarray:
        """Of the first image, at GCV's minimum."""
        return self.kept[self._minimum][1]

    @property
    def fitted_share(self) -> float:
        """Of the noise, at the `best` step."""
        return float(np.interp(self.best, self._steps, self._shares))

    @property
    def whiteness(self) -> float:
        return float(np.interp(self.best, self._steps, self._whiteness()))

    def _whiteness(self) -> np.ndarray:
        standardised, fourth = np.array(self._sums).T[2:4]  # by image and step
        squares = np.maximum((standardised**2).sum(0), 1e-30)
        return np.where(fourth.sum(0) > 0, fourth.sum(0) / squares, 1)

    def _take_first_within(self, ratio: float) -> None:
        scores = np.array(self._scores)
        self.best = min(self.best, self._steps[int(np.argmax(scores <= ratio * scores.min()))])

    def spare_solid_objects(self) -> None:
        """Moves `best` to the first step that is nearly as good, if the objects are solid.

        The last steps still lower their error, but draw lumps and bright rims that users would
        measure. The blur takes little of a solid object's contrast, and most of a thin one's.
        """
        scene, predicted = self.kept[self._minimum]
        if predicted.var() > _SOLID * scene.var():
            self._take_first_within(_NEARLY)

    def selection(self, options: Options) -> Selection:
        pixels, energy, standardised = np.array(self._sums).sum(1).T[:3]
        whiteness = self._whiteness()
        residual = self._camera.gain * np.sqrt(energy / pixels)
        log_mu = np.log([mu_at(step, self._ndim) for step in self._steps])
        automatic = mu_at(self.best, self._ndim)
        # The residual that noise alone would leave: the standardised one tells its size.
        level = np.sqrt(np.maximum(standardised / pixels, 1e-30))
        noise_std = options.noise_std or float(
            np.interp(math.log(automatic), log_mu, residual / level)
        )
        falling = np.minimum.accumulate(residual)
        choices = {
            "whiteness": automatic,
            "discrepancy": math.exp(np.interp(-options.tau * noise_std, -falling, log_mu)),
            "gcv": automatic,
        }
        grid = np.linspace(log_mu[0], max(log_mu[-1], math.log(automatic)), CURVE_POINTS)
        return Selection(
            mu=automatic,
            rule="gcv",
            noise_std=noise_std,
            curve=Curve(np.exp(grid), *(np.interp(grid, log_mu, y) for y in (whiteness, residual))),
            choices=choices,
            whitest=math.exp(log_mu[np.argmin(whiteness)]),
            departure=_BY_GCV,
        ).following(options.rule)


def _copied(state: State) -> tuple[np.ndarray, np.ndarray]:
    return state.scene(), state.predicted.copy()
