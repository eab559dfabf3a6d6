"""The field that chooses guides: finer layers whose detail is injected into the others."""

from collections.abc import Sequence

import napari

from napari_rwpsr.io.bands.names import holds_classes
from napari_rwpsr.plugin.inputs.guides import is_finer
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit.fields import Choice

_SELECTED, _UNMASKED, _NONE, _ALL = "selected", "unmasked", "none", "all"


def _is_qa_band(source: Source) -> bool:
    """Whether the layer's name marks it as a quality, mask or classification band."""
    return source.is_band and holds_classes(source.name)


class GuideChoice(Choice):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(
            "Guides",
            "Finer bands of the same scene. Each band borrows the detail that its own data "
            "support, so that detail is inferred and not measured. Select all the bands in the "
            "layer list, and the finest guide the others, except under a product's clouds.",
            {_SELECTED: "None"},
        )
        self._viewer = viewer

    def _candidates(self, sources: Sequence[Source]) -> dict[str, Source]:
        own = (one for one in layers.image_layers(self._viewer) if one not in layers.made_from)
        found = {str(layer.unique_id): Source.of(layer) for layer in own if layer.ndim > 1}
        return {
            key: guide
            for key, guide in found.items()
            if not _is_qa_band(guide) and any(is_finer(source, guide) for source in sources)
        }

    def arrange(self, sources: Sequence[Source]) -> None:
        candidates = self._candidates(sources)
        names = ", ".join(guide.name for guide in _finest_bands(sources))
        options = (
            {_SELECTED: f"Finest selected: {names}", _NONE: "None"}
            if names
            else {_SELECTED: "None"}
        )
        if names and any(source.cloud_mask for source in sources):
            options[_UNMASKED] = "Finest selected, without the cloud mask"
        if len(candidates) > 1:
            options[_ALL] = "All the finest layers"
        self.offer(options | {key: guide.name for key, guide in candidates.items()})
        self.visible = bool(candidates)

    @property
    def is_automatic(self) -> bool:
        return self.value in (_SELECTED, _UNMASKED)

    @property
    def ignores_clouds(self) -> bool:
        return self.value == _UNMASKED

    def split(self, sources: Sequence[Source]) -> tuple[list[Source], list[Source]]:
        """Returns the chosen layers that are to be sharpened, and their guides."""
        guides = []
        if self.is_automatic:
            guides = _finest_bands(sources)
        elif self.value == _ALL:
            guides = _finest(list(self._candidates(sources).values()))
        elif self.value != _NONE:
            guides = [one for key, one in self._candidates(sources).items() if key == self.value]
        guiding = [guide.layer() for guide in guides]
        rest = [one for one in sources if one.layer() not in guiding and not _is_qa_band(one)]
        return rest or list(sources), guides


def _finest(sources: Sequence[Source]) -> list[Source]:
    return [one for one in sources if not any(is_finer(one, other) for other in sources)]


def _finest_bands(sources: Sequence[Source]) -> list[Source]:
    """Returns the finest bands that can guide another. Microscope channels never guide unasked."""
    bands = [one for one in sources if one.is_band and not _is_qa_band(one)]
    return [guide for guide in _finest(bands) if any(is_finer(one, guide) for one in bands)]
