"""The halo that a tile needs, measured from the impulse response of the closed form."""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import ForwardModel, closed_form
from napari_rwpsr.core.model.regularisers import Penalty
from napari_rwpsr.core.psf import convolution

_TAIL = 1e-4  # error allowed from beyond the halo, for a unit step or unit noise in the data
_PROBE_PIXELS = 2**22  # output pixels, beyond which the impulse response's grid stops growing


def filter_reach(
    imaging: Imaging, penalty: Penalty, mu: float, shape: tuple[int, ...]
) -> list[int]:
    """Returns, per axis and in input pixels, how far one pixel of data affects the result."""
    blur, periodic = imaging.blur_reach, replace(imaging, periodic=True)
    probe = [
        min(fft.next_fast_len(max(48, 4 * r), True), 2 * n)
        for r, n in zip(blur, shape, strict=True)
    ]
    while True:
        model = ForwardModel(tuple(probe), periodic, np.dtype(np.float32))
        impulse = np.full(probe, model.basis.size**-0.5, np.complex64)
        response = closed_form(model, None, impulse, mu, *model.quadratic(penalty))
        reach = _reach_of(response, imaging.factors)
        cramped = [r > 0.4 * p and p < 2 * n for r, p, n in zip(reach, probe, shape, strict=True)]
        if not any(cramped) or math.prod(model.basis.fine_shape) > _PROBE_PIXELS:
            return [r + b for r, b in zip(reach, blur, strict=True)]
        probe = [2 * p if grow else p for p, grow in zip(probe, cramped, strict=True)]


def _reach_of(response: np.ndarray, factors: tuple[int, ...]) -> list[int]:
    """Returns the radii in input pixels beyond which the response is negligible, by `_TAIL`."""
    reach, gain = [], math.prod(factors)
    profiles = zip(convolution.marginals(response), convolution.marginals(response**2), strict=True)
    for factor, (total, energy) in zip(factors, profiles, strict=True):
        position = np.arange(len(total))
        distance = np.minimum(position, len(total) - position)
        edge = np.abs(np.bincount(distance, total)[::-1].cumsum()) / gain
        noise = np.sqrt(np.bincount(distance, energy)[::-1].cumsum() / gain)
        felt = np.maximum.accumulate(np.maximum(edge, noise)) > _TAIL
        reach.append(math.ceil(felt.sum() / factor))
    return reach
