"""refine_psf=True: replaces a microscope's nominal optics (the label) by those that the data show.

A stack is fitted by `aberrations`. A plane cannot tell blur from soft objects, so it keeps the
label.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_rwpsr.core.analysis.blur.misfit import Crop, Misfit, clearest_crop
from napari_rwpsr.core.psf.microscope import MEDIA, MicroscopePSF
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.support.progress import Progress

# The fields that belong to the objective and the sample, whatever the wavelength.
_SHARED = (
    "sample_index",
    "depth_um",
    "depth_slope",
    "spherical_nm",
    "astigmatism_nm",
    "apodisation",
    "coma_nm",
)
_PLANE = "The label's optics were kept, because a single plane cannot show a departure from them."
_TOO_SMALL = "The image is too small or too even to show its optics, so the label's were kept."


def refined(
    array: Any, layout: Layout, labels: dict[int, MicroscopePSF], progress: Progress
) -> tuple[dict[int, MicroscopePSF], list[str]]:
    """Returns PSFs by channel, and notes. Channels of one objective share the clearest's fit."""
    if len(layout.axes) == 2:
        return dict(labels), [_PLANE] if labels else []
    groups: dict[tuple, list[int]] = {}
    for channel, psf in labels.items():
        key = (psf.na, psf.immersion_index, *(getattr(psf, name) for name in _SHARED))
        groups.setdefault(key, []).append(channel)
    blurs, notes = dict(labels), []
    for number, channels in enumerate(groups.values()):
        parts = {}
        for channel in channels:
            progress.item(number, len(groups))(0.0, "Reading the image")
            if part := clearest_crop(array, layout, channel, layout.settings.imaging(channel)):
                parts[channel] = part
        best = max(parts, key=lambda channel: parts[channel].clarity, default=None)
        if best is None:
            notes.append(_TOO_SMALL)
            continue
        found = _fitted(parts[best], layout, labels[best], progress.item(number, len(groups)))
        for channel in channels:
            blurs[channel] = replace(labels[channel], **{n: getattr(found, n) for n in _SHARED})
        notes.append(_in_words(labels[best], found))
    return blurs, notes


def _fitted(part: Crop, layout: Layout, label: MicroscopePSF, progress: Progress) -> MicroscopePSF:
    """Returns the PSF that one crop shows, with its depth referred to the image's middle plane."""
    settings = layout.settings
    distance = part.offset * (settings.grid.pixel_size_um or [0])[0]
    start = label.moved(distance)
    misfit = Misfit(part, settings, start, trained=True)
    found = fit_aberrations(misfit, start, progress) if misfit.can_judge else start
    if label.depth_um:
        return replace(found, depth_um=label.depth_um)
    depth = found.depth_um - found.depth_slope * distance
    if found.varies and depth * found.depth_um > 0:
        return replace(found, depth_um=round(depth, 2))
    return replace(found, depth_slope=0)


def _in_words(label: MicroscopePSF, found: MicroscopePSF) -> str:
    """Returns a sentence on how `found` differs from `label`.

    Figures are round, and the medium is only "like" one: a stack shows just mismatch times depth.
    """
    if found == label:
        return "The stack shows no departure from the label's optics."
    terms = []
    if found.depth_um != label.depth_um:
        medium = "water" if float(found.sample_index or 0) < 1.36 else "a mountant"
        deep = f"about {_round(found.depth_um)} µm deep"
        deep += " at the middle plane" if found.varies else ""
        terms.append(deep if label.sample_index else f"like {medium}, {deep}")
    if found.varies and not label.varies:
        grows = found.depth_um * found.depth_slope > 0
        terms.append(f"{'more' if grows else 'less'} so in later planes")
    if found.spherical_nm != label.spherical_nm:
        terms.append(f"spherical aberration of about {_round(found.spherical_nm)} nm")
    if found.astigmatism_nm != label.astigmatism_nm:
        terms.append(f"astigmatism of about {_round(math.hypot(*found.astigmatism_nm))} nm")
    if found.coma_nm != label.coma_nm:
        terms.append(f"coma of about {_round(math.hypot(*found.coma_nm))} nm")
    if found.apodisation != label.apodisation:
        terms.append("an aperture that dims towards its edge")
    return f"The optics were fitted to the image: {'; '.join(terms)}."


def _round(value: float) -> str:
    return f"{float(f'{abs(value):.1g}'):g}"


# Fits a microscope's aberrations to a stack, by parametric blind deconvolution.
#
# Our own. It minimises `Misfit` over fields of MicroscopePSF: the depth in a sample of another
# refractive index, spherical aberration, two astigmatisms, two comas, and the pupil's apodisation.
# A stack shows only the product of depth and index mismatch, so the depth describes the PSF and is
# no measurement of the sample.
#
# The misfit is slightly rough, since each deconvolution stops after a few iterations. So the search
# is by coordinates, in long steps ("strides"), with a parabola through the lowest three points.

_DEPTH, _SPHERICAL, _ALONG, _ACROSS, *_COMAS, _APODISATION = np.eye(7)
_ORIGIN = np.zeros(7)
_CELLS, _MOUNTANT = 1.34, 1.45  # the sample's assumed index; the second under a water objective
# A stride of each unknown changes the PSF about as much as this phase error, in radians rms.
# Shorter ones are lost in the misfit's roughness, and longer ones leave its parabola.
_RADIANS, _APODISATION_STRIDE, _LONGEST_STRIDE_UM = 0.35, 0.6, 30.0
_GROWTH, _MOST_STRIDES = 2.0, np.array([8, 4, 2, 2, 2, 2, 4])
_SHORTEST = 0.1  # strides: so small a move is the parabola's own error
# The least share by which an aberration must lower the misfit. Perfect simulated lenses gave less,
# and up to about this apodisation, by the regulariser's bias towards a wide PSF.
_CHANCE, _FALSE_APODISATION = 0.002, 0.2
_FALSE_COMA = 0.05  # the same for coma: a wedge of dye under a perfect lens gave a third of it
# An axis is searched if, with no new solve, a parabola through nudges of so many strides lowers the
# misfit by this part of that share. A lower one costs perfect lenses needless solves.
_NUDGE, _HINT = 0.2, 0.1
_EXPECTED_TRIALS = 24  # for the progress bar


class _Move(NamedTuple):
    step: np.ndarray  # in strides
    gain: float  # the share by which it lowers the misfit


_STAY = _Move(_ORIGIN, 0.0)


def fit_aberrations(misfit: Misfit, label: MicroscopePSF, progress: Progress) -> MicroscopePSF:
    """Returns the fitted PSF at the crop's middle plane. Aberrations set in `label` are kept."""
    search = _Search(misfit, label, progress)
    # Depth and the objective's own aberration look much alike. A mixture may fit a little better
    # than either, but it misplaces the focus.
    axial = max(search.lines(_ORIGIN, [_DEPTH, _SPHERICAL]), key=lambda move: move.gain).step
    # Coma comes before apodisation, which dims the outer rays that show it.
    point = axial + sum(move.step for move in search.lines(axial, _COMAS, _FALSE_COMA))
    point += search.lines(point, [_APODISATION])[0].step
    if axial.any():
        point += search.line(point, axial, [-0.3, 0, 0.3], 0.6, 0.0).step
    # Astigmatism comes last, since it widens the spot and would stand in for any other fault.
    point += sum(move.step for move in search.lines(point, [_ALONG, _ACROSS]))
    point[-1] = max(point[-1] - _FALSE_APODISATION / _APODISATION_STRIDE, 0)
    found = search.blur_at(point)
    tried = [label, found]
    if point @ _DEPTH:
        # Depth grows with the planes, but against an overcorrected objective its effect fades.
        rate = round(found.deepening, 2)
        tried += [_sloped(found, slope, misfit.detail_um) for slope in (rate, -rate)]
    handicaps = np.array([0, 1, 1.5, 1.5][: len(tried)]) * _CHANCE  # the simpler wins a tie
    found = tried[np.argmin(search.of(tried) * (1 + handicaps))]
    return label if found != label and misfit.lacks_haze(found) else found


def _sloped(psf: MicroscopePSF, slope: float, pivot_um: float) -> MicroscopePSF:
    """Returns `psf` with a depth slope, and its old depth at `pivot_um` beyond the middle plane."""
    depth = round(psf.depth_um - slope * pivot_um, 2)
    return replace(psf, depth_um=depth, depth_slope=slope) if depth * psf.depth_um > 0 else psf


class _Search:
    """Searches along lines. A point holds the unknowns in strides, and 0 is the label."""

    def __init__(self, misfit: Misfit, label: MicroscopePSF, progress: Progress) -> None:
        self._misfit, self._label, self._progress = misfit, label, progress
        immersion = float(label.immersion_index or 0)
        like_water = abs(immersion - MEDIA["water"]) < 0.04
        self._index = float(label.sample_index or (_MOUNTANT if like_water else _CELLS))
        pupil = [not any(pair) for pair in (label.astigmatism_nm, label.coma_nm) for _ in pair]
        has_depth = not label.depth_um and self._index != immersion
        self._free = np.array([has_depth, not label.spherical_nm, *pupil, not label.apodisation])
        nm = _RADIANS * min(label.wavelength_nm, 1000) / (2 * np.pi)
        spread = replace(label, spherical_nm=nm, depth_um=0, depth_slope=0).focal_spread
        per_um = replace(label, sample_index=self._index, depth_um=1, spherical_nm=0).focal_spread
        depth = min(spread / max(per_um, 1e-9), _LONGEST_STRIDE_UM)
        self._strides = np.array([depth, *[nm] * 5, _APODISATION_STRIDE])

    def blur_at(self, point: np.ndarray) -> MicroscopePSF:
        values = (np.round(point * self._strides, 2) + 0.0).tolist()  # no negative zero
        depth, spherical, along, across, *coma, apodisation = values
        psf = self._label
        if depth:
            psf = replace(psf, sample_index=self._index, depth_um=depth)
        if along or across:
            psf = replace(psf, astigmatism_nm=(along, across))
        if any(coma):
            psf = replace(psf, coma_nm=tuple(coma))
        return replace(
            psf,
            spherical_nm=spherical or psf.spherical_nm,
            apodisation=apodisation or psf.apodisation,
        )

    def of(self, blurs: Sequence[MicroscopePSF]) -> np.ndarray:
        return self._misfit.of(blurs, self._progress, _EXPECTED_TRIALS)

    def misfits(self, points: Sequence[np.ndarray]) -> np.ndarray:
        return self.of([self.blur_at(point) for point in points])

    def lines(
        self, start: np.ndarray, axes: Sequence[np.ndarray], least: float = _CHANCE
    ) -> list[_Move]:
        """Returns the best move along each axis from one start. Fixed unknowns do not move."""

        def first_strides(axis: np.ndarray) -> list[int]:
            if not (axis @ self._free and self._may_gain(start, axis, least)):
                return []
            return [0, 1] if axis @ _APODISATION else [-1, 0, 1]

        pairs = [(axis, first_strides(axis)) for axis in axes]
        self.misfits([start + k * axis for axis, ks in pairs for k in ks])  # together, on all cores
        return [
            self.line(start, axis, ks, axis @ _MOST_STRIDES, least) if ks else _STAY
            for axis, ks in pairs
        ]

    def _may_gain(self, start: np.ndarray, axis: np.ndarray, least: float) -> bool:
        """Whether the scene that was solved at `start` asks for a move along this axis."""
        # No slope shows these two: the regulariser hides the first, and the second is a step, since
        # a sample whose index is below the NA cuts the aperture at any depth.
        if axis @ _APODISATION or (axis @ _DEPTH and self._index < self._label.na):
            return True
        here = self.misfits([start])[0]
        near = [self.blur_at(start + k * _NUDGE * axis) for k in (-1, 1)]
        before, after = self._misfit.of_scene(self.blur_at(start), near) / here - 1
        return bool((after - before) ** 2 > 8 * (after + before) * _HINT * least)  # its depth

    def line(
        self, start: np.ndarray, axis: np.ndarray, first: Sequence[float], most: float, least: float
    ) -> _Move:
        """Returns the best move along `axis`, or a zero move unless its gain exceeds `least`.

        The `first` strides are tried, and then doubled outwards until they reach `most`.
        """
        strides = list(first)
        while True:
            misfits = self.misfits([start + k * axis for k in strides])
            lowest = int(misfits.argmin())
            if 0 < lowest < len(strides) - 1 or not 0 < abs(strides[lowest]) < most:
                break
            strides = sorted([*strides, _GROWTH * strides[lowest]])
        if len(strides) < 3:  # the one stride did not gain
            return _STAY
        middle = min(max(lowest, 1), len(strides) - 2)
        near = slice(middle - 1, middle + 2)
        trials = np.linspace(strides[middle - 1], strides[middle + 1], 61)
        parabola = np.polyval(np.polyfit(strides[near], misfits[near], 2), trials)
        gain = 1 - parabola.min() / misfits[strides.index(0)]
        best = trials[parabola.argmin()]
        return _Move(best * axis, gain) if gain > least and abs(best) > _SHORTEST else _STAY
