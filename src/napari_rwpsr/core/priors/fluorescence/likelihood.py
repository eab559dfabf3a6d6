"""From the light that a scene sends to the camera, to the photon likelihood's slope."""

import numpy as np

from napari_rwpsr.core.support.threads import map_threaded, row_blocks

_BLOCK = 2**17


class Likelihood:
    """`photons` are above the floor, where their variance is `dark_variance`.

    If the stack `flickers`, each plane gets a gain. No sample makes one widefield plane brighter
    than another. Flicker and bleaching do, and so does haze that leaves the field. The scene would
    have to be distorted to explain them.
    """

    def __init__(
        self, photons: np.ndarray, observed: np.ndarray | None, dark_variance: float, flickers: bool
    ) -> None:
        self._photons, self._observed = photons, observed
        self._dark, self._flickers = np.float32(dark_variance), flickers
        self._blocks = row_blocks(len(photons), photons[0].size, _BLOCK)
        if flickers:
            counts = photons[0].size if observed is None else observed.sum((1, 2))
            self._dark_totals = self._dark * counts + 1e-3
            self._found = self._totals(photons, slice(None)) + self._dark_totals

    def predict(self, light: np.ndarray, scale: np.float32) -> np.ndarray:
        """Turns `light` over `scale` into the photons that are expected, in place."""

        def clip(rows: slice) -> np.ndarray:
            np.maximum(light[rows], 0, out=light[rows])
            light[rows] /= scale
            return self._totals(light, rows) if self._flickers else np.empty(0)

        def amplify(rows: slice) -> None:
            light[rows] *= self._gains[rows]
            light[rows] += (self._gains[rows] - 1) * self._dark

        totals = map_threaded(clip, self._blocks)
        if self._flickers:
            expected = np.concatenate(totals) + self._dark_totals
            gains = self._found / expected * (expected.sum() / max(self._found.sum(), 1e-3))
            self._gains = np.clip(gains, 0.5, 2).astype(np.float32)[:, np.newaxis, np.newaxis]
            map_threaded(amplify, self._blocks)
        return light

    def slope(self, predicted: np.ndarray) -> np.ndarray:
        """In each pixel's light, at the last prediction."""
        slope = np.empty_like(predicted)

        def work(rows: slice) -> None:
            excess = np.subtract(self._photons[rows], predicted[rows], out=slope[rows])
            excess /= predicted[rows] + self._dark
            if self._flickers:
                excess *= self._gains[rows]
            if self._observed is not None:
                excess *= self._observed[rows]

        map_threaded(work, self._blocks)
        return slope

    def _totals(self, stack: np.ndarray, rows: slice) -> np.ndarray:
        return stack[rows].sum(
            (1, 2), where=True if self._observed is None else self._observed[rows]
        )
