"""A residual correction to the injected detail, learnt from the scene itself at reduced resolution.

The band and its guides are degraded once more, so the measured band is the truth (Wald, Ranchin and
Mangolini, Photogramm. Eng. Remote Sens. 63, 1997). Training on the image itself follows Shocher,
Cohen and Irani, CVPR 2018; the features and the network are our own.

    x0 += strength * trust * contrast * network(features / contrast)

Two networks each learn on half the ground, and the strength follows from how well they predict the
other half. `gains` defines the trust.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_rwpsr.core.guides.gains import GuideWindow, InjectionGains, LocalGains, Pair
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import row_blocks

# A wider network, or more steps, would fit the scene better, and slow every band.
_WIDTH, _BATCH = 40, 256  # hidden units, and samples per step
_RATE, _DECAY = 4e-3, 0.1  # the learning rate and the weight decay
_PASSES, _MOST_STEPS = 12, 700  # epochs, and a cap on the steps that they take
_FEWEST_COARSE_PIXELS = 256  # at reduced resolution
_SAMPLES = 2**17  # training pixels that are aimed at
_VIEWS = 8  # the most flipped and offset copies of a window
_FOLD_SIDE = 16  # pixels, of the chequer that divides the ground between two networks
_SHRINK = 0.9  # on the strength, as a scene is only roughly like itself at another scale
_CLOUDED = 0.15  # where the trust is less, the guides show something else
_NOISY = 0.2, 0.7  # noise's share of the band's detail, over which the correction fades out
_LEAST_GAIN = 0.01  # the share of the held-out squared error that the networks must explain
_NEIGHBOURS = list(itertools.product(range(3), repeat=2))
_RIM = (0, 0), (1, 1), (1, 1)  # around a stack of planes, for those neighbours


class Network:
    """Linear filters F, each scaled by a gate G, and their mixture m.

        y = m . ((1 + softsign(G u)) * (F v))

    u is the input, and v its first `filtered` entries. The layer is a variant of the gated linear
    unit (Dauphin, Fan, Auli and Grangier, ICML 2017). It trains in a fraction of a second, on a
    pseudo-Huber loss by AdamW (Loshchilov and Hutter, ICLR 2019).
    """

    def __init__(
        self, examples: Sequence[np.ndarray], filtered: int, seed: int, progress: Progress
    ) -> None:
        """Trains on the `examples`: inputs as (features, samples), their targets and weights."""
        (inputs, targets, weights), rng = examples, np.random.default_rng(seed)
        whiten = np.zeros((len(inputs), len(inputs)), np.float32)
        whiten[:filtered, :filtered] = _whitening(inputs[:filtered], 0.1)
        whiten[filtered:, filtered:] = _whitening(inputs[filtered:], 0.02)
        samples = inputs.T @ whiten.T
        drawn = (rng.normal(size=(n, _WIDTH)) / n**0.5 for n in (len(inputs), filtered))
        parts = [part.astype(np.float32) for part in (*drawn, np.zeros(_WIDTH))]
        gates, filters, mixture = parts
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
        self._gates, self._mixture = gates.T @ whiten, mixture
        self._filters = filters.T @ whiten[:filtered, :filtered]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        opening = self._gates @ inputs
        opening /= 1 + np.abs(opening)
        opening += 1
        opening *= self._filters @ inputs[: self._filters.shape[1]]
        return self._mixture @ opening


def _whitening(inputs: np.ndarray, ridge: float) -> np.ndarray:
    """Returns a ZCA whitening matrix, which rounding cannot rotate as it could PCA's."""
    powers, directions = np.linalg.eigh((inputs @ inputs.T).astype(float) / inputs.shape[1])
    return directions / np.sqrt(np.abs(powers) + ridge * powers.mean() + 1e-12) @ directions.T


class Features:
    """Holds the network's inputs for a plane: mainly 3 x 3 patches of detail over contrast."""

    def __init__(self, local: LocalGains, injected: np.ndarray) -> None:
        pair, grids, guides = local.pair, local.pair.grids, local.pair.guides
        alone = grids.invert(pair.band)  # the band restored without guides
        unseen = injected - grids.invert(grids.coarsen(injected))  # what the band cannot show
        self.estimate = alone + unseen
        own = alone - grids.smooth_fine(alone, 0.7)
        beyond = guides.values - grids.invert(pair.low)
        # The band's own contrast bounds the correction, so a cloud in a guide cannot.
        self.contrast = np.sqrt(grids.smooth(unseen**2 + own**2, 1.5) + 1e-4)
        self.trust = pair.outside_gaps(grids.upsample(local.trust))
        guide_contrast = np.sqrt(grids.smooth((beyond**2).mean(0), 1.5) + 1e-4)
        pad = partial(np.pad, pad_width=_RIM, mode="wrap" if grids.periodic else "symmetric")
        self._patches = (pad(beyond), guide_contrast), (pad([unseen, own]), self.contrast)
        self._wide = (guides.detail - beyond) / (2 * guide_contrast)
        contrasts = np.log(np.stack([self.contrast, guide_contrast])) + 2
        levels = np.tanh(np.concatenate([self.estimate[np.newaxis], guides.values]) / 3) * 3
        self._context = np.concatenate([levels, contrasts, np.ones_like(contrasts[:1])])
        self.filtered = len(_NEIGHBOURS) * (len(beyond) + 2) + len(beyond)

    def of(self, rows: slice) -> np.ndarray:
        """Returns the inputs for these output rows, as (features, pixels)."""
        height, width = self.contrast[rows].shape
        parts = [
            padded[:, rows.start + down :, across:][:, :height, :width] / contrast[rows]
            for padded, contrast in self._patches
            for down, across in _NEIGHBOURS
        ]
        joined = np.concatenate([*parts, self._wide[:, rows], self._context[:, rows]])
        return joined.reshape(len(joined), -1)


@dataclass(frozen=True, eq=False)
class Correction:
    networks: tuple[Network, ...]
    strength: float

    def of(self, local: LocalGains, injected: np.ndarray) -> np.ndarray:
        """Returns what to add to `injected`, on the output grid and in standard units."""
        features, total = Features(local, injected), np.empty_like(injected)
        for rows in row_blocks(len(injected), injected.shape[1], 2**12):
            inputs = features.of(rows)
            outputs = [network(inputs) for network in self.networks]
            total[rows] = np.mean(outputs, 0).reshape(-1, injected.shape[1])
        return total * features.contrast * features.trust * self.strength


def learn_correction(
    pairs: list[Pair], gains: InjectionGains, progress: Progress
) -> Correction | None:
    """Trains a Correction, or returns None if there is too little to learn from or to gain."""
    factors = pairs[0].grids.factors
    usable = sum(float(pair.usable.sum()) for pair in pairs)
    if len(factors) != 2 or usable < _FEWEST_COARSE_PIXELS * max(math.prod(factors), 8):
        return None
    if any(n < 4 * f for n, f in zip(pairs[0].band.shape, factors, strict=True)):
        return None
    # At reduced resolution the noise is averaged away, so the network would sharpen it here.
    quiet = float(np.interp(np.mean([pair.band_noise_share for pair in pairs]), _NOISY, (1, 0)))
    if not quiet:
        return None
    views = [view for pair in pairs for view in _views(pair, gains, usable)]
    gains = InjectionGains.learn([coarse for coarse, _, _ in views[:: max(1, len(views) // 4)]])
    columns = []
    for coarse, truth, folds in views:
        progress(0.0, "Learning from the scene")
        local = LocalGains(gains, coarse)
        features = Features(local, local.injected())
        error = (truth - features.estimate) / features.contrast
        weight = features.contrast * features.trust
        weight *= coarse.grids.upsample(coarse.grids.smooth(coarse.usable, 0.7)) > 0.95
        known = (np.isfinite(error) & (weight > 0)).ravel()
        rest = (item.ravel()[known] for item in (error, weight, folds))
        columns.append((features.of(slice(0, None))[:, known], *rest))
    inputs, errors, weights, fold = (np.concatenate(p, -1) for p in zip(*columns, strict=True))
    if min(fold.sum(), (~fold).sum()) < _FEWEST_COARSE_PIXELS or not errors.any():
        return None
    unit = float(errors.std())
    errors, weights = errors / unit, weights / weights.mean()
    networks, predicted = [], np.empty_like(errors)
    for seed, own in enumerate((fold, ~fold)):
        examples = inputs[:, own], errors[own], weights[own]
        networks.append(Network(examples, features.filtered, seed, progress.item(seed, 2)))
        predicted[~own] = networks[-1](inputs[:, ~own])
    predicted, errors = (predicted * weights).astype(float), (errors * weights).astype(float)
    agreement, power = predicted @ errors, predicted @ predicted
    if agreement <= math.sqrt(_LEAST_GAIN * power * (errors @ errors)):
        return None
    return Correction(tuple(networks), _SHRINK * quiet * unit * min(1.0, float(agreement / power)))


def _views(
    pair: Pair, gains: InjectionGains, usable: float
) -> Iterator[tuple[Pair, np.ndarray, np.ndarray]]:
    """Yields flipped and offset copies at reduced resolution, each with its truth and its folds."""
    grids, rng = Grids(pair.grids.imaging), np.random.default_rng(0)  # `low` lies on the band
    folds = (np.indices(pair.band.shape) // _FOLD_SIDE).sum(0) % 2 == 0
    truth = np.where(pair.usable > 0, pair.band, np.nan)
    clear = grids.smooth(gains.predict(pair)[2], 1.0) > _CLOUDED
    low = np.where(clear & (pair.usable > 0), pair.low, np.nan)
    for number in range(min(_VIEWS, math.ceil(_SAMPLES / usable))):
        flips = tuple(axis for axis, bit in ((-2, 1), (-1, 2)) if number & bit)
        sides = zip(rng.integers(0, grids.factors), truth.shape, grids.factors, strict=True)
        kept: Any = (..., *(slice(start, n - (n - start) % f) for start, n, f in sides))
        band, guides, fold = (np.flip(item, flips)[kept] for item in (truth, low, folds))
        yield Pair(grids.coarsen(band), GuideWindow(guides, grids), grids), band, fold
