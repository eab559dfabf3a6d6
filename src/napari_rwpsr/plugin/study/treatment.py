"""The batch's choice between "each automatic" and "the same as this result"."""

import napari
from napari.layers import Image

from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.io.stored.reference import Reference
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit.fields import LayerChoice
from napari_rwpsr.plugin.work.records import whole_record

_AUTOMATIC = {"automatic": "Each automatic"}


class TreatmentChoice(LayerChoice):
    def __init__(self, viewer: napari.Viewer) -> None:
        tooltip = (
            "To compare conditions, give all files the method, blur, camera and strength of one "
            "result. Run the dimmest image first, or open its saved result, and choose it here."
        )
        super().__init__("Treatment", tooltip, viewer, _AUTOMATIC)
        self.list_results()

    def list_results(self) -> None:
        """Offers each result as a reference, with one entry for all the channels of an image."""
        firsts: dict[int, Image] = {}
        for layer in filter(_is_result, layers.image_layers(self._viewer)):
            firsts.setdefault(id(whole_record(layer.metadata)), layer)
        offered = {str(one.unique_id): f"The same as {one.name}" for one in firsts.values()}
        self.offer(_AUTOMATIC | offered)

    def choices_for_all(self) -> Choices:
        """Returns the batch's choices. Raises ValueError if the chosen result is no reference."""
        if (layer := self.layer) is None:
            return Choices(auto=True)
        return Choices(same_as=Reference.of(whole_record(layer.metadata) or {}, layer.name))


def _is_result(layer: Image) -> bool:
    """Whether the layer is a result, rather than a residual or uncertainty with the same record."""
    record = layer.metadata.get(RECORD_KEY)
    is_extra = layer in layers.made_from and layer not in layers.outcomes
    return record is not None and not is_extra and "holds" not in record
