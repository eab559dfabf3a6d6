"""The live preview, which follows the form and the slice."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial

import napari
import numpy as np
from napari.layers import Image

from napari_rwpsr.core import ProgressCallback, Window
from napari_rwpsr.plugin.panel.dock import prepare_plotting
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.results.tuning import visible_part
from napari_rwpsr.plugin.toolkit.jobs import Runner, load_without_a_stall
from napari_rwpsr.plugin.work.outcome import Outcome, compute
from napari_rwpsr.plugin.work.request import LayerRequest, for_each


class LivePreview:
    def __init__(
        self, viewer: napari.Viewer, runner: Runner, shown: Callable[[Image], None]
    ) -> None:
        self.targets: list[layers.PreviewLayer] = []
        self._viewer = viewer
        self._runner = runner
        self._shown = shown
        self._asked: list[LayerRequest] = []

    def update(self, wholes: Sequence[LayerRequest]) -> None:
        parts = [
            whole.around(visible_part(self._viewer, whole, whole.placement(fine=False)))
            for whole in wholes
        ]
        requests, inners = [request for request, _ in parts], [inner for _, inner in parts]
        if len(requests) != len(self._asked) or not all(map(_same, requests, self._asked)):
            self._asked = requests
            self._runner.submit(partial(for_each, _compute, requests), partial(self._show, inners))

    def _show(self, inners: list[Window], wide: list[Outcome]) -> None:
        outcomes = list(map(Outcome.cut_to, wide, inners))
        if len(outcomes) != len(self.targets):
            self._remove()
            self.targets = [
                layers.PreviewLayer(self._viewer, "preview", covers=number == 0)
                for number in range(len(outcomes))
            ]
        shown = [target.show(one) for target, one in zip(self.targets, outcomes, strict=True)]
        self._shown(shown[-1])

    def put_away(self) -> None:
        """Makes the preview layers invisible, so that a stale one does not pass for the next."""
        for target in self.targets:
            if target.layer is not None:
                target.layer.visible = False

    def hide(self) -> None:
        """Cancels and removes the preview, which returns only when the request changes."""
        self._runner.cancel()
        self._remove()

    def _remove(self) -> None:
        for target in self.targets:
            target.remove()
        self.targets = []

    def stop(self) -> None:
        self._asked = []
        self.hide()


def _compute(request: LayerRequest, progress: ProgressCallback) -> Outcome:
    load_without_a_stall(prepare_plotting)
    return compute(request, progress)


def _same(one: LayerRequest, other: LayerRequest) -> bool:
    if one.source.data is not other.source.data or one.window != other.window:
        return False
    if (one.source.placement.matrix != other.source.placement.matrix).any():
        return False
    if [guide.layer for guide in one.guided_by] != [guide.layer for guide in other.guided_by]:
        return False
    if (one.cloud_mask, one.entries) != (other.cloud_mask, other.entries):
        return False
    names = (field.name for field in fields(one.settings))
    return all(_equal(getattr(one.settings, n), getattr(other.settings, n)) for n in names)


def _equal(one: object, other: object) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    if hasattr(one, "shape") or hasattr(other, "shape"):
        return bool(np.array_equal(np.asarray(one), np.asarray(other)))
    return bool(one == other)
