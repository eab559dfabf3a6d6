"""Measures the chromatic shift from beads that shine in every channel.

A point at (y, x) from the middle of the first channel appears in another one moved by

    d = M (y, x, 1)

along y and x, and for a stack along z. That covers a shift, a turn, a difference in magnification,
and a tilt of the focal plane. Beads on a coverslip cannot show how d changes with depth.

Beads are paired by their commonest offset, and M is fitted by least squares. Each bead is then
predicted from all the others, which gives the error that is reported. If a shift alone predicts
them better, as it does when they are few or close together, that is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_rwpsr.core.psf.base import pixel_in_um
from napari_rwpsr.core.psf.beads import Beads
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.progress import Progress, ProgressCallback

_FEWEST = 4  # pairs of beads: fewer could have matched by chance
_LEAST_PAIRED = 0.4  # of the sparser channel's beads, as fewer suggest a specimen
_FEW, _LEAST_USED = 20, 0.2  # so do under 20 pairs, if they are under a fifth of all the spots
_NEAR = 1.5  # FWHM, within which two beads pair; crowded ones, within 3, are rejected before
_STRAY = 4.0  # times the median error, beyond which a pair is not of one bead
_MOST_SLOPE = 0.2  # of d along y and x. Optics give a few thousandths.


@dataclass(frozen=True, eq=False)
class ChannelShift:
    """One channel's shift from the first. Lengths are in µm, or without `pixel_um` in pixels."""

    matrix: np.ndarray  # M, of shape (axes, 3)
    pixel_um: tuple[float, ...] | None = None  # of the bead image
    field: tuple[float, ...] | None = None  # its rows and columns
    name: str = ""  # of its channel
    emission_nm: float | None = None
    report: str = ""

    def __post_init__(self) -> None:
        matrix = checks.finite_array("The alignment's matrix", self.matrix)
        if matrix.shape not in ((2, 3), (3, 3)) or abs(matrix[-2:, :2]).max() > _MOST_SLOPE:
            raise ValueError("The alignment's matrix is no chromatic shift. Measure it again.")
        own = vars(self)
        own |= {"matrix": matrix, "name": str(self.name), "report": str(self.report)}
        for name, count in (("pixel_um", len(matrix)), ("field", 2)):
            if own[name] is not None:
                own[name] = checks.per_axis(name, checks.numbers(name, own[name], above=0), count)
        if self.emission_nm is not None:
            checks.number("emission_nm", self.emission_nm, above=0)

    def in_pixels(self, ndim: int, pixel_um: Sequence[float] | None) -> np.ndarray:
        """Returns M (ndim, 3) for pixels of this size, or if either is unknown for the beads'."""
        count = min(ndim, len(self.matrix))
        sizes = np.array((self.pixel_um and (pixel_um or self.pixel_um)) or (1.0,) * count)[-count:]
        matrix = self.matrix[-count:] * (*sizes[-2:], 1) / sizes[:, np.newaxis]
        return np.pad(matrix, [(ndim - count, 0), (0, 0)])


def measure_alignment(
    beads: ArrayLike,
    pixel_size: float | Sequence[float] | None = None,
    unit: str = "um",
    progress: ProgressCallback | None = None,
) -> tuple[ChannelShift, ...]:
    """Measures each channel's shift from the first, for the `alignment` of `super_resolve`.

    Parameters
    ----------
    beads : array-like
        Multicolour beads, as (channel, y, x) or (channel, z, y, x). Never the specimen: aligning
        on that would manufacture colocalisation.
    pixel_size : float or tuple of float, optional
        In `unit`. With it, the result also serves images with other pixels.
    """
    image: Any = beads if hasattr(beads, "shape") else np.asarray(beads)
    count, *shape = image.shape or (0,)
    if count < 2 or len(shape) not in (2, 3) or count > min(shape[-2:]):
        raise ValueError(
            f"The beads have shape {tuple(image.shape)}. Give a plane or a z-stack of beads, in at "
            "least two channels along the first axis."
        )
    sizes = pixel_in_um("pixel_size", pixel_size, unit, len(shape))
    middle, found = (np.array(shape[-2:]) - 1) / 2, []
    for at in range(count):
        try:
            channel = Beads(image[at], Progress(progress).item(at, count))
            found.append((channel.centres(), channel.widths, len(channel.peaks)))
            del channel  # which holds a copy of the image
        except ValueError as error:
            raise ValueError(f"Channel {at} of the beads: {error}") from error
    pixel = None if sizes is None else tuple(sizes.tolist())
    shifts = [ChannelShift(np.zeros((len(shape), 3)), pixel, tuple(shape[-2:]))]
    (first, widths, spots), scale = found[0], np.ones(len(shape)) if sizes is None else sizes
    for at, (own, _, _) in enumerate(found[1:], 1):
        matrix, before, left = _fitted(first, own, widths, middle)
        usable = min(len(first), len(own))
        if len(left) < max(_FEWEST, _LEAST_PAIRED * usable, min(_FEW, _LEAST_USED * spots)):
            raise ValueError(
                f"Only {len(left)} beads pair up, of the {len(first)} in channel 0 and the "
                f"{len(own)} in channel {at} that are neither saturated, crowded nor cut off. Give "
                "an image of well-spaced beads that shine in every channel, never the specimen."
            )
        report = (
            f"It lay {_distance(before, sizes)} from the first, and {_distance(left, sizes)} is "
            f"left on beads that were held out ({len(left)} used, {spots - len(left)} rejected)."
        )
        matrix = scale[:, np.newaxis] * matrix / (*scale[-2:], 1)
        shifts.append(replace(shifts[0], matrix=matrix, report=report))
    return tuple(shifts)


def _fitted(
    first: np.ndarray, other: np.ndarray, widths: np.ndarray, middle: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns M in pixels, and each pair's offset before and after it. There may be no pairs."""
    from scipy.spatial import KDTree

    nothing = np.zeros((len(widths), 3)), first[:0], first[:0]
    if min(len(first), len(other)) < _FEWEST:
        return nothing
    terms, tree = np.c_[first[:, -2:] - middle, np.ones(len(first))], KDTree(other / widths)
    nearby = tree.query(first / widths, min(len(other), 12))[1]
    offsets = ((other[nearby] - first[:, np.newaxis]) / widths).reshape(-1, len(widths))
    votes = KDTree(offsets).query_ball_point(offsets, _NEAR / 2, return_length=True)
    matrix, limit = np.outer(offsets[votes.argmax()] * widths, (0, 0, 1)), _NEAR
    for _ in range(8):  # each fit pairs beads further from where the offset held
        errors, partners = tree.query((first + terms @ matrix.T) / widths)
        if (paired := errors < limit).sum() < _FEWEST:
            return nothing
        before = other[partners[paired]] - first[paired]
        models = (_held_out(terms[paired] * used, before) for used in ((0, 0, 1), (1, 1, 1)))
        matrix, left = min(models, key=lambda model: np.square(model[1] / widths).sum())
        limit = min(_STRAY * np.median(np.linalg.norm(left / widths, axis=1)) + 0.02, _NEAR)
    is_chance = np.median(np.linalg.norm(left / widths, axis=1)) > _NEAR / 4
    return nothing if is_chance else (matrix, before, left)


def _held_out(terms: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the least-squares M, and each offset's error under a fit to all the others."""
    inverse = np.linalg.pinv(terms)
    matrix, leverage = (inverse @ offsets).T, np.einsum("ij,ji->i", terms, inverse)
    return matrix, (offsets - terms @ matrix.T) / np.maximum(1 - leverage, 1e-9)[:, np.newaxis]


def _distance(offsets: np.ndarray, sizes_um: np.ndarray | None) -> str:
    """Returns the root mean square of offsets (beads, axes) in words, with z by itself."""
    each, words = np.sqrt(np.mean(offsets**2, 0)), []
    for axes, unit in [(slice(-2, None), "pixels"), (slice(1), "planes")][: len(each) - 1]:
        words.append(f"{math.hypot(*each[axes]):.2f} {unit}")
        if sizes_um is not None:
            words[-1] += f" ({1000 * math.hypot(*(each * sizes_um)[axes]):.0f} nm)"
    return " and ".join(words)
