"""The live preview, which follows the form and the slice."""

from collections.abc import Callable, Sequence
from functools import partial

import napari
from napari.layers import Image

from napari_rwpsr.core.support.progress import ProgressCallback
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.stored import recipe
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
        self._viewer, self._runner, self._shown = viewer, runner, shown
        self._asked: list[tuple[object, ...]] = []

    def update(self, wholes: Sequence[LayerRequest]) -> None:
        parts = [
            whole.around(visible_part(self._viewer, whole, whole.placement(fine=False)))
            for whole in wholes
        ]
        requests, inners = [request for request, _ in parts], [inner for _, inner in parts]
        if (asked := [*map(_key, requests)]) != self._asked:
            self._asked = asked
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


def _key(request: LayerRequest) -> tuple[object, ...]:
    """Returns all that decides the preview, as values that can be compared."""
    source, settings = request.source, request.settings
    pixels = id(getattr(source.layer(), "data", None)), source.placement.matrix.tolist()
    part = request.window, settings.axes, settings.channel_axis
    guides = [guide.layer for guide in request.guided_by], request.cloud_mask, request.entries
    return *pixels, *guides, *part, recipe.to_dict(settings)
