"""refine_psf=True: replaces a microscope's nominal optics (the label) by those that the data show.

A stack is fitted by `aberrations`. A plane cannot tell blur from soft objects, so it keeps the
label.
"""

import math
from dataclasses import replace
from typing import Any

from napari_rwpsr.core.analysis.blur.aberrations import fit_aberrations
from napari_rwpsr.core.analysis.blur.misfit import Crop, Misfit, clearest_crop
from napari_rwpsr.core.psf.microscope import MicroscopePSF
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
            width = layout.settings.imaging(channel).blur_width
            if part := clearest_crop(array, layout, channel, width):
                parts[channel] = part
        best = max(parts, key=lambda channel: parts[channel].clarity, default=None)
        if best is None:
            notes.append(_TOO_SMALL)
            continue
        found = _fitted(parts[best], layout, labels[best], progress.item(number, len(groups)))
        for channel in channels:
            blurs[channel] = replace(labels[channel], **{n: getattr(found, n) for n in _SHARED})
        notes.append(optics_in_words(labels[best], found, len(layout.axes)))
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


def optics_in_words(label: MicroscopePSF, found: MicroscopePSF, ndim: int) -> str:
    """Returns a sentence on how `found` differs from `label`.

    Figures are round, and the medium is only "like" one: a stack shows just mismatch times depth.
    """
    if found == label and ndim == 2:
        return _PLANE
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
        amount = "" if terms else f" of about {_round(found.spherical_nm)} nm"
        terms.append(f"{'further ' if terms else ''}spherical aberration{amount}")
    if found.astigmatism_nm != label.astigmatism_nm:
        terms.append(f"astigmatism of about {_round(math.hypot(*found.astigmatism_nm))} nm")
    if found.apodisation != label.apodisation:
        terms.append("an aperture that dims towards its edge")
    return f"The optics were fitted to the image: {'; '.join(terms)}."


def _round(value: float) -> str:
    return f"{float(f'{abs(value):.1g}'):g}"
