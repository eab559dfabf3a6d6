"""The field that names the layers to sharpen. It follows napari's selection."""

from collections.abc import Collection

import napari
from napari.layers import Image, Layer

from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit.fields import Choice

_SEVERAL = "several"


class ImageChoice(Choice):
    """A choice of one image layer or several, held by id since Qt would keep removed ones alive."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(
            "Image",
            "The layer to sharpen, which keeps its pixels. Select several in the layer list to "
            "sharpen them all, each with its own blur.",
            {},
        )
        self._viewer = viewer
        self._several: list[str] = []

    @property
    def layers(self) -> list[Image]:
        """The chosen layers, from the bottom of napari's list up."""
        chosen = self._several if self.value == _SEVERAL else [self.value]
        return [layer for layer in layers.image_layers(self._viewer) if _id(layer) in chosen]

    @property
    def layer(self) -> Image | None:
        return next(iter(self.layers), None)

    def list_layers(self, follow: bool) -> None:
        """Updates the entries. With `follow`, chooses the selected layers or their sources."""
        images = layers.image_layers(self._viewer)
        wanted = _origins(self._viewer.layers.selection if follow else (), images) or self.layers
        wanted = wanted or [layer for layer in images if layer not in layers.made_from][-1:]
        if len(wanted) > 1:
            self._several = list(map(_id, wanted))
        options = {_id(layer): layer.name for layer in images}
        names = [name for key, name in options.items() if key in self._several]
        if len(names) > 1:
            options = {_SEVERAL: f"{len(names)} layers: {', '.join(names)}"} | options
        self.offer(options, _SEVERAL if len(wanted) > 1 else next(map(_id, wanted), ...))


def _id(layer: Layer) -> str:
    return str(layer.unique_id)


def _origins(selected: Collection[Layer], images: list[Image]) -> list[Image]:
    found = [layers.made_from[one]() if one in layers.made_from else one for one in selected]
    # So that the next run is guided like the last, though it selected only its results.
    runs = (layers.outcomes[one].job for one in selected if one in layers.outcomes)
    found += [guide.layer() for run in runs for guide in run.guided_by if guide.is_band]
    return [layer for layer in images if layer in found]
