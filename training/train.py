"""Trains the network for planes or for stacks on generated scenes, and writes its ONNX file.

    python training/train.py stack checkpoints

It runs on one core. Each example and each step follows from the seed, and a run that was stopped
goes on from its checkpoint when it is started again.
"""

import argparse
import math
import time
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from network import Steering, compiled, unrolled
from scenes import example
from torch import Tensor

from napari_rwpsr.core.priors.fluorescence import network as shipped
from napari_rwpsr.core.priors.fluorescence.coarse import CoarseStack
from napari_rwpsr.core.priors.fluorescence.engine import Deconvolution
from napari_rwpsr.core.support.progress import SILENT
from napari_rwpsr.core.support.threads import single_threaded

AXES = {"plane": 2, "stack": 3}
STEPS = {2: 7_000, 3: 8_000}
_REUSE, _RECENT = 3, 200  # an example costs a convex solve, so the recent ones are drawn again
_RATE, _MATRIX_RATE = 3e-3, 1e-2


class Lesson(NamedTuple):
    solver: Deconvolution  # which holds the convex result
    context: shipped.Context
    truth: Tensor


@lru_cache(maxsize=2 * _RECENT)
def lesson(ndim: int, seed: int, number: int) -> Lesson:
    counts, imaging, truth = example(ndim, seed, number)
    if imaging.is_widefield_volume:
        whole = tuple(slice(0, n) for n in counts.photons.shape)
        start, gains, _ = CoarseStack.of(counts, imaging, SILENT, 1.0).around(
            whole, imaging, (1, 1, 1)
        )
        solver = Deconvolution(counts._replace(photons=counts.photons / gains), imaging)
    else:
        solver = Deconvolution(counts, imaging)
        start = solver.smoothed()
    solver.start(start)
    solver.convex(1.0, SILENT)
    truth = torch.from_numpy(truth.reshape(solver.x.shape))
    return Lesson(solver, shipped.context_of(solver, 1.0), truth)


def loss(t: Tensor, given: Lesson) -> Tensor:
    """Returns the Kullback-Leibler divergence from the truth in dB, so all scenes count alike."""
    solver = given.solver
    weights = torch.full(t.shape, 0.02)
    weights[(slice(None), *solver.model.inside)[-3:]] = 1
    weights[..., :2] = weights[..., -2:] = 0  # a stack's rows wrap, and have no margin
    ground = 0.3 * math.sqrt(solver.counts.dark_variance) + 0.01 * given.truth.mean()
    true, found = given.truth + ground, t.exp() + ground
    divergence = (weights * (true * (true / found).log() - true + found)).sum()
    return 10 * torch.log10(divergence / (weights * true).sum() + 3e-4)


def train(ndim: int, checkpoint: Path, steps: int, seed: int) -> Steering:
    torch.manual_seed(seed)
    network = Steering(ndim)
    matrices = [network.first, *network.mixers]
    others = [network.last, network.biases, network.last_bias]
    optimisers = (
        torch.optim.Muon(matrices, _MATRIX_RATE, weight_decay=0.02, momentum=0.95),
        torch.optim.Adam(others, _RATE, betas=(0.9, 0.99)),
    )
    parts, done, usual = (network, *optimisers), 0, math.inf
    if checkpoint.exists():
        states, done, usual = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    gains, plain = [], network
    network = compiled(network)
    for step in range(done, steps):
        drawn = np.random.default_rng([seed, 2, step]).integers(min(step // _REUSE + 8, _RECENT))
        given = lesson(ndim, seed, step // _REUSE + _RECENT - int(drawn))
        error = loss(unrolled(network, given.solver, given.context), given)
        network.zero_grad()
        error.backward()
        # One odd scene must not undo the rest, so a gradient is cut to the usual length.
        length = float(torch.nn.utils.clip_grad_norm_(network.parameters(), usual))
        if math.isfinite(length):
            usual = length if math.isinf(usual) else 0.98 * usual + 0.02 * min(length, 3 * usual)
            share = min((step + 1) / 100, (1 - step / steps) / 0.8 + 0.01, 1)
            for optimiser, rate in zip(optimisers, (_MATRIX_RATE, _RATE), strict=True):
                optimiser.param_groups[0]["lr"] = rate * share
                optimiser.step()
            gains.append(float(loss(torch.from_numpy(given.solver.t), given) - error.detach()))
        if (step + 1) % 250 == 0 or step + 1 == steps:
            partial = checkpoint.with_suffix(".partial")
            torch.save(([part.state_dict() for part in parts], step + 1, usual), partial)
            partial.replace(checkpoint)
            print(time.strftime("%X"), step + 1, f"{np.mean(gains):.2f} dB over convex", flush=True)
            gains.clear()
    return plain


def export(network: Steering, path: Path) -> None:
    import onnx

    ends = 2 * (network.ndim > 2)
    channels = {"t": 1, "u": 1, "memory": shipped.MEMORY, "move": 1, "fields": 5}
    planes = [3 + ends] * 3 + [3] * 2
    images = [torch.ones(n, c, 20, 24) for n, c in zip(planes, channels.values(), strict=True)]
    torch.onnx.export(
        network,
        (*images, torch.ones(4), torch.ones(1)),
        path,
        input_names=[*channels, "optics", "stage"],
        output_names=["correction", "gates", "next_memory"],
        dynamic_axes={name: {0: f"planes of {name}", 2: "rows", 3: "columns"} for name in channels},
        opset_version=17,
        dynamo=False,
    )
    model = onnx.load(path)
    for node in model.graph.node:  # half of the file, and of no use
        node.name = node.doc_string = ""
    onnx.save(model, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=AXES)
    parser.add_argument("folder", type=Path, help="for the checkpoint")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    ndim = AXES[args.kind]
    args.folder.mkdir(exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with single_threaded():
        network = train(ndim, args.folder / f"{args.kind}.pt", args.steps or STEPS[ndim], args.seed)
    export(network, Path(shipped.__file__).with_name(shipped.FILES[ndim]))


if __name__ == "__main__":
    main()
