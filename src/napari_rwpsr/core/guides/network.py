"""A network with one gated hidden layer, trained from a fixed seed in a fraction of a second.

    y = m . ((1 + softsign(G u)) * (F v))

u is the input, v its first entries, and G, F and m the gates, filters and mixture. The layer is a
variant of the gated linear unit (Dauphin, Fan, Auli and Grangier, ICML 2017). It is trained on a
pseudo-Huber loss by AdamW (Loshchilov and Hutter, ICLR 2019).
"""

from dataclasses import dataclass

import numpy as np

from napari_rwpsr.core.support.progress import Progress

# A wider network, or more steps, would fit the scene better, and slow every band.
_WIDTH, _BATCH = 40, 256  # hidden units, and samples per step
_RATE, _DECAY = 4e-3, 0.1  # the learning rate and the weight decay
_PASSES, _MOST_STEPS = 12, 700  # epochs, and a cap on the steps that they take


@dataclass(frozen=True, eq=False)
class Network:
    """Holds linear filters, each scaled by a gate. It maps (features, samples) to (samples,)."""

    gates: np.ndarray  # they see every input
    filters: np.ndarray  # they see the first inputs only
    mixture: np.ndarray

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        opening = self.gates @ inputs
        opening /= 1 + np.abs(opening)
        opening += 1
        opening *= self.filters @ inputs[: self.filters.shape[1]]
        return self.mixture @ opening


def train(
    inputs: np.ndarray,
    filtered: int,
    targets: np.ndarray,
    weights: np.ndarray,
    progress: Progress,
    seed: int,
) -> Network:
    """Fits `targets` from `inputs` of shape (features, samples). v is the first `filtered` rows."""
    rng = np.random.default_rng(seed)
    whiten = np.zeros((len(inputs), len(inputs)), np.float32)
    whiten[:filtered, :filtered] = _whitening(inputs[:filtered], 0.1)
    whiten[filtered:, filtered:] = _whitening(inputs[filtered:], 0.02)
    samples = inputs.T @ whiten.T
    gates, filters = (
        (rng.normal(size=(n, _WIDTH)) / n**0.5).astype(np.float32) for n in (len(inputs), filtered)
    )
    mixture = np.zeros(_WIDTH, np.float32)
    parts = gates, filters, mixture
    means, squares = ([np.zeros_like(part) for part in parts] for _ in range(2))
    steps = min(_MOST_STEPS, _PASSES * len(samples) // _BATCH)
    for step in range(steps):
        if step % 50 == 0:
            progress(step / steps, "Learning from the scene")
        chosen = rng.integers(0, len(samples), _BATCH)
        batch = samples[chosen]
        drive, passed = batch @ gates, batch[:, :filtered] @ filters
        softness = 1 / (1 + np.abs(drive))
        opening = 1 + drive * softness
        hidden = opening * passed
        error = hidden @ mixture - targets[chosen]
        error *= weights[chosen] / np.sqrt(1 + error**2 / 4)
        back = np.outer(error, mixture)
        slopes = (
            batch.T @ (back * passed * softness**2),
            batch[:, :filtered].T @ (back * opening),
            error @ hidden,
        )
        rate = _RATE * min(1, 2 * (1 - step / steps))
        unbias = (1 - 0.99 ** (step + 1)) ** 0.5 / (1 - 0.9 ** (step + 1))
        for part, slope, mean, square in zip(parts, slopes, means, squares, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope**2 - square)
            part -= rate * (unbias * mean / (np.sqrt(square) + 1e-6) + _DECAY * part)
    return Network(gates.T @ whiten, filters.T @ whiten[:filtered, :filtered], mixture)


def _whitening(inputs: np.ndarray, ridge: float) -> np.ndarray:
    """Returns a ZCA whitening matrix, which rounding cannot rotate as it could PCA's."""
    powers, directions = np.linalg.eigh((inputs @ inputs.T).astype(float) / inputs.shape[1])
    return directions / np.sqrt(np.abs(powers) + ridge * powers.mean() + 1e-12) @ directions.T
