"""The way that every image takes, from a parsed `Request` to a `Result`.

    step               what it does                                        where
    blur               estimates or refines each channel's PSF             analysis/blur/auto
    guides or colours  sets apart the detail that other bands explain      guides/guided, colours
    fusion             or makes one image of all frames, by itself         run/fused, time/fusion
    time               hands each frame its neighbours                     run/layout, time/joining
    choose             measures the noise, and picks mu by whiteness       run/image.choose
    solve              applies that Fit to each image, frame or tile       run/image.solve
    check              warns of ringing, and redoes a severe case          run/channels, cautions

The last four are the loop of `run/channels.choose_and_solve`, once for each channel. What they
do to an image depends on its prior, and `priors/table` lists those. Whoever knows where
the result lies in its field then aligns its channels, with `run/alignment`.
"""

from dataclasses import replace

import numpy as np

from napari_rwpsr.core.analysis.blur.auto import choose_blurs
from napari_rwpsr.core.guides import colours, guided
from napari_rwpsr.core.run import fused
from napari_rwpsr.core.run.alignment import alignment_notes
from napari_rwpsr.core.run.channels import by_channels, choose_and_solve
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress, ProgressCallback, never_back
from napari_rwpsr.core.support.windows import sampled, window_shape

_BLUR_SHARE, _GUIDES_SHARE = 0.2, 0.5  # of the progress bar
# The share of a band that may lie below its zero: water alone seldom does so more widely.
_MOST_BELOW = 0.25
_ZERO_PIXELS, _WINDOWS = 2**14, 6  # the sample that is read to check a zero
_WRONG_ZERO = (
    "Over a quarter of the band lies below the zero that its offset gives, so it was not held "
    "above that zero. Check the offset: some catalogues state one that they have already applied."
)


def run(
    asked: Request,
    callback: ProgressCallback | None = None,
    fits: np.ndarray | None = None,
    open_factor: bool = False,
) -> Result:
    """Restores the request's image. Given `fits`, one per separate image, it chooses no mu.

    An `open_factor` becomes 1 if the estimated blur shows that the pixels are fine enough.
    """
    progress, blurs = Progress(never_back(callback)), None
    request = _with_credible_zeros(asked) if fits is None else asked
    if request.settings.estimates_blur:
        shown = request if request.frames is None else fused.typical_frame(request)
        blurs = choose_blurs(shown, progress.part(0, _BLUR_SHARE))
        blurs = blurs.at_needed_factor() if open_factor else blurs
        request, progress = request.with_settings(blurs.settings), progress.part(_BLUR_SHARE, 1)
    solve = _without_guides if request.guides is None else _with_guides
    if request.frames is None:
        result = solve(request, fits, progress)
    else:
        result = fused.fuse(request, fits, progress, blurs.estimated if blurs else ())
        if blurs is not None:  # the notes give what it was refined to
            blurs = replace(blurs, estimated=dict.fromkeys(blurs.estimated, "and from its frames"))
    if blurs is not None and fits is None:
        result = blurs.noted_in(result)
    progress(1.0, "Done")
    result = replace(result, notes=(*result.notes, *alignment_notes(request.layout)))
    return _with_warnings_of_zeros(result, asked.layout)


def _with_guides(request: Request, fits: np.ndarray | None, progress: Progress) -> Result:
    """Each band takes the detail that the guides explain, and only the rest is deconvolved."""
    share = 0.0
    if fits is None:
        share = 1.0 if request.is_lazy else _GUIDES_SHARE
        fits = guided.fit_guides(request, progress.part(0, share))
    if fits is None or not guided.uses_guides(fits):
        return guided.with_unused_guides(_without_guides(request, fits, progress))
    return guided.solve_with_guides(request, fits, progress.part(share, 1))


def _without_guides(request: Request, fits: np.ndarray | None, progress: Progress) -> Result:
    """Colours that are alike are restored as decorrelated mixtures, and other channels alone."""
    request, fits = colours.usable_fits(request, fits)
    mixing = colours.colour_mixing(request, fits, progress)
    if mixing is not None:
        return colours.solve_colours(request, mixing, fits, progress)
    return choose_and_solve(request, fits, progress)


def _with_credible_zeros(request: Request) -> Request:
    """Returns the request with None for each zero that a sample of its channel contradicts.

    A band's zero is its value for no light, and a wrong one would flatten it.
    """
    layout, settings = request.layout, request.settings
    zeros = {at: settings.zero_of(at) for at in range(layout.solved_channels)}
    if not any(zeros.values()):  # a zero of 0 cannot be a wrong offset
        return request
    windows = sampled(layout.image_shape, window_shape(layout.image_shape, _ZERO_PIXELS), _WINDOWS)
    for at, index in {layout.channel(group[0]): group[0] for group in layout.groups()}.items():
        if zero := zeros.get(at):
            parts = (layout.read_part(request.image, index, window) for window in windows)
            values = np.concatenate([with_nan(part, settings.nodata).ravel() for part in parts])
            if (values < zero).sum() > _MOST_BELOW * np.isfinite(values).sum():
                zeros[at] = None
                kept = tuple(zeros.values()) if len(zeros) > 1 else None
                request = request.with_settings(replace(settings, zero=kept))
    return request


def _with_warnings_of_zeros(result: Result, asked: Layout) -> Result:
    """Warns for the channels whose zero, as it was `asked` for, was not used."""
    stated, used = asked.settings.zero_of, result.settings.zero_of
    if not (wrong := {at for at in range(asked.solved_channels) if stated(at) != used(at)}):
        return result
    fits = fits_of(result).copy()
    for group in asked.groups(fits):
        if asked.channel(group[0]) in wrong:
            fit = fits[group[0]]
            fits[tuple(np.transpose(group))] = replace(fit, warnings=(_WRONG_ZERO, *fit.warnings))
    said = by_channels(asked, {_WRONG_ZERO: wrong})
    return replace(result, _fits=fits, warnings=(*said, *result.warnings))
