"""The warnings and the verdict of each channel by itself, whether its result is lazy or not."""

from typing import NamedTuple

from napari_rwpsr.core.analysis.diagnosis import diagnose, verdict_of
from napari_rwpsr.core.analysis.verdict import NOT_JUDGED
from napari_rwpsr.core.guides.fits import MixedFit
from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.run.result import Result, rerun_of
from napari_rwpsr.core.support.progress import Progress

_CHECKED_PIXELS = 2**19  # of output; at a factor of 6 that is still 120 input pixels a side


class Check(NamedTuple):
    warnings: tuple[str, ...]
    verdict: str


def check_channels(result: Result, progress: Progress) -> list[Check]:
    """Returns a Check for each channel, from a typical image of it.

    A lazy result's tiles report nothing, so the busiest part of each channel is solved here, and
    checked for ringing. A result in memory is solved again only to find which channel warned.
    """
    run, lazy = rerun_of(result), is_lazy(result.image)
    checks = [Check((), NOT_JUDGED.sentence)] * run.layout.channel_count
    solved = result
    for number, (channel, index) in enumerate(run.typical_images().items()):
        step = progress.item(channel, len(checks)).named("Checking")
        step(0, "")
        if not (lazy or result.warnings):
            part, inner, residual = run, index, result.residual.transpose(run.order)
        elif number and isinstance(run.fits[index], MixedFit):  # the colours were solved together
            at = run.layout.channel_position or 0
            inner = (*inner[:at], channel, *inner[at + 1 :])
        else:
            whole = tuple(slice(0, n) for n in run.layout.image_shape)
            window = run.busiest_window(index, _CHECKED_PIXELS) if lazy else whole
            part, inner = run.around(index, window)
            solved = part.solve(step)
            residual = solved.residual
        diagnosis = None
        if not solved.warnings:
            image, own = part.layout.read(part.image, inner), part.layout.channel(inner)
            diagnosis = diagnose(image, residual[inner], part.fits[inner], part.settings, own)
        checks[channel] = Check(solved.warnings, verdict_of(solved.warnings, diagnosis))
    return checks
