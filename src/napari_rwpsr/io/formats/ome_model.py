"""Edits the input's OME-XML to describe the output, through ome-types.

The instrument, channels, planes' times and positions, annotations and well are kept. Regions of
interest and checksums are dropped, since they refer to the input's pixels.
"""

import re
import warnings
from typing import TYPE_CHECKING

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.formats.ome_description import NAMESPACE
from napari_rwpsr.io.metadata.unit_names import our_unit
from napari_rwpsr.io.stored.record import RECORD_KEY

if TYPE_CHECKING:
    from ome_types import model

# 2015's schema differs from 2016's in little but its several namespaces.
_ANY_YEAR = re.compile(
    r"http://www\.openmicroscopy\.org/Schemas/(OME|SA|SPW|ROI|BinaryFile)/[\d-]+"
)
_ABOUT_LAYOUT = re.compile("dimension/modulo|PyramidResolution")
# Channel fields that the input states more precisely than `Channel` can, so its values are kept.
_FINER_IN_THE_SOURCE = {"acquisition_mode", "illumination_type"}


def merged(ours: str, source: str, channels: tuple[int, ...]) -> str:
    """Returns the input's XML, `source`, updated from the output's XML, `ours`.

    `channels` holds the index in the source of each of the output's channels. Raises ValueError if
    the source does not follow the schema.
    """
    import ome_types

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about identifiers, which it mends
        try:
            document = ome_types.from_xml(_ANY_YEAR.sub(NAMESPACE, source).encode(), validate=False)
            _edit(document, ome_types.from_xml(ours.encode(), validate=False), channels)
            return document.to_xml()
        except Exception as error:  # pydantic's, xsdata's or the parser's
            raise ValueError(str(error)) from error


def _edit(document: "model.OME", ours: "model.OME", channels: tuple[int, ...]) -> None:
    image, new = document.images[0], ours.images[0]
    old, pixels = image.pixels, new.pixels
    if len(channels) == len(pixels.channels):
        pixels.channels = [
            _channel(old.channels[index], own)
            for index, own in zip(channels, pixels.channels, strict=True)
        ]
        folded = any(
            _ABOUT_LAYOUT.search(a.namespace or "") for a in ours.structured_annotations or ()
        )
        if old.planes and old.size_t == pixels.size_t and not folded:
            pixels.planes = _planes(old, pixels, channels)
    image.pixels = pixels
    image.acquisition_date = image.acquisition_date or new.acquisition_date
    document.uuid, document.creator = ours.uuid, ours.creator
    # Regions are drawn in the input's pixels.
    document.rois, image.roi_refs = [], []
    _replace_annotations(document, ours)
    for plate in document.plates:
        plate.plate_acquisitions = []


def _channel(old: "model.Channel", ours: "model.Channel") -> "model.Channel":
    stated = {name for name in ours.model_fields_set if getattr(ours, name) is not None}
    kept = {name for name in _FINER_IN_THE_SOURCE if getattr(old, name)} | {"light_path"}
    return old.model_copy(update={name: getattr(ours, name) for name in stated - kept})


def _planes(
    old: "model.Pixels", new: "model.Pixels", channels: tuple[int, ...]
) -> list["model.Plane"]:
    """Returns the output's planes, with the source's times and its positions on the new grid."""
    before = {(plane.the_t, plane.the_z, plane.the_c): plane for plane in old.planes}
    ours = {(plane.the_t, plane.the_z, plane.the_c): plane for plane in new.planes}
    same_depth = old.size_z == new.size_z
    shifts = {}
    for name in ("position_x", "position_y", "position_z"):
        was, now = _place_um(before[min(before)], name), _place_um(ours.get((0, 0, 0)), name)
        shifts[name] = None if was is None or now is None else now - was
    planes = []
    for t, z, c in sorted({*ours, *_kept(before, channels, same_depth)}):
        source, own = before.get((t, z, channels[c])), ours.get((t, z, c))
        if source is None or not (same_depth or z == 0):
            planes += [own] if own else []
            continue
        plane = source.model_copy(update={"the_c": c, "hash_sha1": None})
        for name, shift in shifts.items():
            place = _place_um(source, name)
            if shift is not None and place is not None:
                setattr(plane, name, (place + shift) / _micrometres_per_unit(source, name))
            elif (
                own is not None and getattr(own, name) is not None and getattr(plane, name) is None
            ):
                setattr(plane, name, getattr(own, name))
                setattr(plane, f"{name}_unit", getattr(own, f"{name}_unit"))
        planes.append(plane)
    return planes


def _kept(
    before: dict[tuple[int, int, int], "model.Plane"], channels: tuple[int, ...], same_depth: bool
) -> set[tuple[int, int, int]]:
    """Returns the (t, z, c) indices, in the output, of the source's planes that carry over."""
    return {
        (t, z, channels.index(c)) for t, z, c in before if c in channels and (same_depth or not z)
    }


def _micrometres_per_unit(plane: "model.Plane", name: str) -> float:
    unit = our_unit(getattr(plane, f"{name}_unit").value)
    return micrometres_per(unit) if unit else 0.0


def _place_um(plane: "model.Plane | None", name: str) -> float | None:
    if plane is None or getattr(plane, name) is None:
        return None
    ratio = _micrometres_per_unit(plane, name)
    return getattr(plane, name) * ratio if ratio else None


def _replace_annotations(document: "model.OME", ours: "model.OME") -> None:
    """Replaces the annotations on the input's layout, and any earlier run's record, with ours."""
    from ome_types import model

    def is_stale(annotation: "model.Annotation") -> bool:
        pairs = annotation.value.ms if isinstance(annotation, model.MapAnnotation) else ()
        recorded = any((pair.k or "").startswith(RECORD_KEY) for pair in pairs)
        return recorded or bool(_ABOUT_LAYOUT.search(annotation.namespace or ""))

    image, annotations = document.images[0], list(document.structured_annotations or ())
    kept = [annotation for annotation in annotations if not is_stale(annotation)]
    image.annotation_refs = [r for r in image.annotation_refs if r.id in {one.id for one in kept}]
    document.structured_annotations = model.StructuredAnnotations()
    document.structured_annotations.extend(kept)
    for number, annotation in enumerate(ours.structured_annotations or ()):
        annotation.id = f"Annotation:rwpsr:{number}"
        document.structured_annotations.append(annotation)
        image.annotation_refs.append(model.AnnotationRef(id=annotation.id))
