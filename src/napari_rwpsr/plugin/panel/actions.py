"""What the panel's buttons do: add layers of evidence, save the result, and write its report.

Each action is `Steps` for a runner, and may return a message. For a large result the evidence
covers the visible part of the slice. An export covers all the channels of the result's run, and
first applies a μ that only the preview has.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
from napari.layers import Image
from qtpy.QtWidgets import QApplication, QWidget

from napari_rwpsr._version import __version__
from napari_rwpsr.core.analysis.diagnosis import verdict_of
from napari_rwpsr.core.evidence.account import methods_paragraph
from napari_rwpsr.core.evidence.uncertainty import standing_out
from napari_rwpsr.core.flaws import FLAW_NAMES
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import whole
from napari_rwpsr.io.metadata.calibration import Record
from napari_rwpsr.io.report import Entry, write_report
from napari_rwpsr.io.stored.record import RECORD_KEY, UNCERTAINTY
from napari_rwpsr.plugin import files, layers, parts
from napari_rwpsr.plugin.jobs import Steps
from napari_rwpsr.plugin.tuning import MuTuner
from napari_rwpsr.plugin.work.display import sample_values, span, stretch_of
from napari_rwpsr.plugin.work.outcome import Outcome, cubic
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import CALIBRATION_KEY, STYLE, Source

_UNCERTAINTY_OPACITY = 0.5  # more would show it better, and hide the result under it
_uncertainties = WeakKeyDictionary[Outcome, np.ndarray]()  # kept, as each takes several solves


def _in_memory(tuner: MuTuner, again: bool) -> Steps:
    """Returns the outcome on show with its pixels in memory. It is solved `again` if asked."""
    outcome = tuner.shown_outcome
    if outcome.overview or again:
        part = tuner.visible_part() if outcome.overview else whole(outcome.job.layout.shape)
        outcome = yield partial(outcome.of_part, part)
    return outcome


def _add(
    tuner: MuTuner, request: LayerRequest, data: Any, what: str, fine: bool = True, **look: Any
) -> Image:
    """Adds a layer that is styled like the result, unless it has a `look` of its own."""
    result, request = tuner.layer, layers.under(tuner.layer, request)
    keywords = layers.keywords_over(request, fine) | {name: getattr(result, name) for name in STYLE}
    if look:
        data = data[..., :3] if request.source.rgb else data  # an alpha of zero would hide it
        look["metadata"] = keywords["metadata"] | look["metadata"]
        keywords |= {"gamma": 1.0, "opacity": 1.0, "blending": "translucent", **look}
    with layers.selection_kept(tuner.viewer):
        name = f"{result.name} {what}"
        layer = layers.add_layer(tuner.viewer, request.source, data, name=name, **keywords)
    if layers.is_see_through(layer):  # or their light would be added
        layers.stand_in(layer, result)
    return layer


def add_cubic(tuner: MuTuner) -> Steps:
    job = tuner.outcome.job
    request = job if tuner.is_live else job.narrowed(tuner.visible_part())
    _add(tuner, request, (yield partial(cubic, request)), "cubic")


def add_residual(tuner: MuTuner) -> Steps:
    outcome = yield from _in_memory(tuner, tuner.shown_outcome.residual is None)
    job, residual, records = outcome.job, outcome.residual, {RECORD_KEY: outcome.record()}
    typical = max(fit.residual_std for fit in outcome.fits.flat if math.isfinite(fit.mu))
    reach = 3 * typical or span(sample_values(residual, job.settings.axes))[1]
    look: Any = {"colormap": "gray", "contrast_limits": (-reach, reach), "metadata": records}
    _add(tuner, job, residual, "residual", fine=False, **look)


def add_flaws(tuner: MuTuner) -> Steps:
    if not tuner.outcome.job.settings.mend_flaws:
        return "This run did not look for flaws. The switch is under More options."
    outcome = yield from _in_memory(tuner, tuner.shown_outcome.flaws is None)
    request, codes = layers.under(tuner.layer, outcome.job), outcome.flaws
    if codes is None or not codes.any():
        return "No flawed pixel was found here."
    with layers.selection_kept(tuner.viewer):
        tuner.viewer.add_labels(
            codes.max(-1) if request.source.rgb else codes.copy(),  # labels can be painted
            name=f"{request.source.name} flaws",
            features={"index": list(map(int, FLAW_NAMES)), "flaw": [*FLAW_NAMES.values()]},
            **request.placement(fine=False).keywords(),
        )
    return None


def _uncertainty(outcome: Outcome, progress: Progress) -> np.ndarray:
    if outcome not in _uncertainties:
        std = outcome.uncertainty(progress)
        _uncertainties[outcome] = in_memory(std, progress, "Measuring the uncertainty")
    return _uncertainties[outcome]


def add_uncertainty(tuner: MuTuner) -> Steps:
    """Returns the new layer."""
    # A preview's pixels depend on a margin that it does not hold.
    outcome = yield from _in_memory(tuner, tuner.shown_outcome.had_margin)
    std = yield lambda progress: outcome.job.landed(_uncertainty(outcome, progress))
    calibration = layers.under(tuner.layer, outcome.job).calibration().of_uncertainty()
    about = {RECORD_KEY: outcome.record() | UNCERTAINTY, CALIBRATION_KEY: calibration.to_dict()}
    limits = 0, stretch_of(sample_values(std, outcome.job.settings.axes))[1] or 1
    look: Any = {"colormap": "magma", "contrast_limits": limits, "opacity": _UNCERTAINTY_OPACITY}
    layer = _add(tuner, outcome.job, std, "uncertainty", metadata=about, **look)
    layer.colorbar.visible, layers.tied_to_mu[layer] = not layer.rgb, ref(tuner.layer)
    return layer


def add_what_stands_out(tuner: MuTuner) -> Steps:
    outcome = yield from _in_memory(tuner, tuner.shown_outcome.had_margin)
    job, black = outcome.job, tuner.layer.contrast_limits[0]
    std = yield partial(_uncertainty, outcome)
    dimmed = yield lambda _: job.landed(standing_out(outcome.image, std, job.settings, black))
    layers.tied_to_mu[_add(tuner, job, dimmed, "above the noise (a view only)")] = ref(tuner.layer)


def save(parent: QWidget, tuner: MuTuner) -> Steps:
    """Saves the result in the background, with a progress bar, unlike File > Save."""
    channels, kinds = layers.channels_with(tuner.layer), files.SAVE_FILTERS
    stem = files.proposed_stem(tuner.outcome.job.source)
    if not (chosen := parts.ask_save_path(parent, "Save the result", f"{stem}_rwpsr", kinds)):
        return None
    path, kind = chosen
    yield from tuner.apply()
    saved = files.with_copied_bands(list(map(Source.of, channels)), tuner.outcome)
    notices = yield partial(files.save_layers, str(path), saved, kind=kind)
    what = f"{len(saved)} channels in " if len(saved) > 1 else ""
    return " ".join([f"Saved {what}{path.name}.", *notices])


def report(parent: QWidget, tuner: MuTuner) -> Steps:
    stem, kinds = files.proposed_stem(tuner.outcome.job.source), {"Web page (*.html)": ".html"}
    if not (chosen := parts.ask_save_path(parent, "Write a report", f"{stem}_report", kinds)):
        return None
    yield from tuner.apply()
    outcomes = [layers.outcomes[layer] for layer in layers.made_with(tuner.layer)]
    yield partial(_write_report, chosen[0], stem.name, outcomes, _described(tuner.layer))
    return f"Saved {chosen[0].name}."


def copy_methods(tuner: MuTuner) -> Steps:
    yield from tuner.apply()
    QApplication.clipboard().setText(_described(tuner.layer)["methods"])
    return "The methods paragraph is copied."


def _described(result: Image) -> Record:
    """Returns the words of the records of all the layers that one press of Run made."""
    made = [layer.metadata[RECORD_KEY] for layer in layers.made_with(result)]
    words: Record = {
        key: list(dict.fromkeys(text for one in made for text in one[key]))
        for key in ("warnings", "notes")
    }
    ran = [account for one in made for account in one["ran"]]
    return words | {"ran": ran, "methods": methods_paragraph(ran, __version__)}


def _write_report(
    path: Path, name: str, outcomes: list[Outcome], record: Record, progress: Progress
) -> None:
    solved = [one for one in outcomes if any(math.isfinite(fit.mu) for fit in one.fits.flat)]
    index = next(iter(solved[0].rerun().typical_images().values()))
    failures = [text for one in solved for text in one.failures]
    verdict, views = verdict_of(failures, solved[0].diagnosis(index, progress)), []
    for number, outcome in enumerate(solved):
        own = outcome.views(progress.item(number, len(solved)), _uncertainties.get(outcome))
        is_unnamed = len(solved) > 1 and len(own) == 1 and not own[0].name
        views += [replace(own[0], name=outcome.job.source.name)] if is_unnamed else own
    write_report(path, [Entry(name, record | {"verdict": verdict}, views)])
