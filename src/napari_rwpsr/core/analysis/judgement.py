"""The one message on a result, which the function, the command and the panel all give."""

import math
from collections.abc import Sequence

import numpy as np

from napari_rwpsr.core.analysis.diagnosis import Diagnosis, diagnose
from napari_rwpsr.core.analysis.verdict import FITTED, SIGNAL
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result, fits_of


def verdict_of(warnings: Sequence[str], diagnosis: Diagnosis | None) -> str:
    """Returns the warnings as one message if there are any, or else the diagnosis's verdict."""
    if warnings:
        return " ".join(warnings)
    if diagnosis is None:
        return ""
    only_a_hint = diagnosis.causes and not {SIGNAL, FITTED} & set(diagnosis.causes)
    return f"The fit is acceptable. {diagnosis.verdict}" if only_a_hint else diagnosis.verdict


def judge(request: Request, result: Result) -> str:
    """Returns the message on a result. Of several images, the first channel's typical one does."""
    if result.warnings:
        return verdict_of(result.warnings, None)
    image, layout, fits = request.image, request.layout, fits_of(result)
    if is_lazy(result.image):
        image = as_lazy(image, result.settings)
    solved = [index for index, fit in np.ndenumerate(fits) if not math.isnan(fit.mu)]
    solved = [index for index in solved if layout.channel(index) == layout.channel(solved[0])]
    frames = image if isinstance(image, np.ndarray) else as_lazy(image, result.settings)
    index = layout.typical(frames.transpose(layout.order), solved)
    fit = fits[index]
    one, residual = (layout.view(array, index) for array in (image, result.residual))
    return verdict_of((), diagnose(one, residual, fit, result.settings, layout.channel(index)))
