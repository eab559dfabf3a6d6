"""The fields that say what to process: the layers, their guides, the part, and missing facts."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.widgets import Widget
from napari.layers import Image, Layer

from napari_rwpsr.core.guides.resampling import factor_for_guides
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.checks import about, micrometres_per
from napari_rwpsr.core.support.windows import whole
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.band import holds_classes
from napari_rwpsr.io.bands.guides import Guide
from napari_rwpsr.job.frames import frames_letter
from napari_rwpsr.plugin import layers
from napari_rwpsr.plugin.form.options import field_for
from napari_rwpsr.plugin.form.psf import LENGTHS
from napari_rwpsr.plugin.parts import (
    AUTOMATIC,
    Choice,
    LayerChoice,
    Numbers,
    as_text,
    id_of,
    row,
    show_only,
)
from napari_rwpsr.plugin.work.placement import at_slice, current_index, in_box, in_view, outline_of
from napari_rwpsr.plugin.work.source import SCENE_KEY, SCENES_KEY, TYPED_SIZE_KEY, Source, letter_of
from napari_rwpsr.plugin.work.task import dates_among

_SEVERAL, _NO_AXIS = "several", -1
_SELECTED, _UNMASKED, _NONE, _ALL = "selected", "unmasked", "none", "all"
_SLICES = {
    AUTOMATIC: "Automatic",
    "planes": "Plane by plane",
    "plane": "The current slice only",
    "volumes": "As a volume",
    "volume": "The current volume only",
}
_PLANES, _VOLUMES = ("planes", "plane"), ("volumes", "volume")
_FINER = 1.4  # along each side, that a guide must be. Factors are whole, so 2 x 1 is the least.


class ImageChoice(LayerChoice):
    """A choice of one image layer or several."""

    def __init__(self, viewer: napari.Viewer) -> None:
        tooltip = (
            "The layer to sharpen, which keeps its pixels. Select several in the layer list to "
            "sharpen them all, each with its own PSF."
        )
        super().__init__("Image", tooltip, viewer)
        self._several: list[str] = []

    @property
    def layers(self) -> list[Image]:
        """The chosen layers, from the bottom of napari's list up."""
        chosen = self._several if self.value == _SEVERAL else [self.value]
        return [layer for layer in layers.image_layers(self._viewer) if id_of(layer) in chosen]

    @property
    def layer(self) -> Image | None:
        return next(iter(self.layers), None)

    def list_layers(self, follow: bool) -> None:
        """Updates the entries. With `follow`, chooses the selected layers or their sources."""
        images = layers.image_layers(self._viewer)
        wanted = _origins(self._viewer.layers.selection if follow else (), images) or self.layers
        wanted = wanted or layers.users_layers(self._viewer)[-1:]
        if len(wanted) > 1:
            self._several = list(map(id_of, wanted))
        options = {id_of(layer): layer.name for layer in images}
        names = [name for key, name in options.items() if key in self._several]
        if len(names) > 1:
            options = {_SEVERAL: f"{len(names)} layers: {', '.join(names)}"} | options
        self.offer(options, _SEVERAL if len(wanted) > 1 else next(map(id_of, wanted), ...))


def _origins(selected: Collection[Layer], images: list[Image]) -> list[Image]:
    found = [layers.made_from[one]() if one in layers.made_from else one for one in selected]
    # So that the next run is guided or fused like the last, though it selected only its results.
    runs = [layers.outcomes[one].job for one in selected if one in layers.outcomes]
    found += [date.layer() for run in runs for date in run.fused_with]
    found += [guide.layer() for run in runs for guide in run.guided_by if guide.is_band]
    return [layer for layer in images if layer in found]


class InputFields:
    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self.layer = ImageChoice(viewer)
        self.scene = Choice("Scene", "The file holds several images. Choosing one opens it.", {})
        self.slices = field_for(
            "volume",
            _SLICES,
            "Plane by plane suits time series and widely spaced slices. A volume also removes "
            "the blur between the slices of a z-stack.",
        )
        self.time, self.fuse = field_for("time"), field_for("fuse")
        self.time.changed.connect(lambda is_on: is_on and self.fuse.put(False))
        self.fuse.changed.connect(lambda is_on: is_on and self.time.put(False))
        self.channel_axis = Choice(
            "Channels",
            "The axis of the channels or bands. Each gets its own μ, and can have its own PSF.",
            {},
        )
        self.pixel_size = field_for("pixel_size", tooltip="In y and x, in place of the layer's.")
        self.z_step = Numbers("z step", "The distance between planes, which makes them a volume.")
        self.unit = field_for("unit", LENGTHS)
        self.unit.native.setFixedWidth(64)
        self.pixel_row = row("Pixel size", self.pixel_size, self.z_step, self.unit)
        self.region = LayerChoice(
            "Region",
            "Process only what is in view, or what lies in a rectangle of a Shapes layer (the "
            "selected one, or else the last one drawn). On a map, a polygon or an ellipse keeps "
            "only the pixels inside it.",
            viewer,
            {"whole": "The whole image", "view": "What is in view"},
        )
        self.nodata = field_for("nodata")
        self.rows: list[Widget] = [self.layer, self.scene, self.slices, self.time, self.fuse]
        self.folded: list[Widget] = [self.region, self.channel_axis, self.nodata]
        self.is_volume = False  # as Slices says, or else the plan
        self._axis_letters = ""  # of the first layer, which Slices and Channels describe
        self.recipes_slices = AUTOMATIC  # what Slices returns to for another kind of stack
        self._stack: object = None  # the shape and axes of the last stack

    def source(self) -> Source:
        """Returns the first chosen layer, with the axes that it states."""
        if self.layer.layer is None:
            raise ValueError("Open an image, or try File > Open Sample > RWP super-resolution.")
        return Source.of(self.layer.layer)

    def sources(self) -> list[Source]:
        """Returns the chosen layers, with their channels along the axis that is chosen."""
        found = [self.source(), *map(Source.of, self.layer.layers[1:])]
        axis = None if self.channel_axis.value == _NO_AXIS else self.channel_axis.value
        letters = self._axis_letters
        return [o.with_channels_along(axis) if o.calibration.axes == letters else o for o in found]

    def follow(self, is_new: bool) -> None:
        """Lists the first layer's axes. For a new layer, resets what only held for the last one."""
        if self.layer.layer is None:
            return
        source = self.source()
        own, labels = source.calibration, enumerate(source.placement.axis_labels)
        axes = {
            axis: f"Axis “{label}”, with {source.shape[axis]}"
            for axis, label in labels
            if axis not in source.plane and not source.rgb
        }
        first = {own.channel_axis: axes[own.channel_axis]} if own.channel_axis in axes else {}
        options = first | {_NO_AXIS: "None: one μ for all"} | axes
        self.channel_axis.offer(options, None if is_new else ...)
        self._axis_letters = own.axes
        if is_new:
            self.nodata.put(None)
        if source.ndim > 2 and self._stack != (source.shape, own.axes):
            is_doubtful = self.recipes_slices in _VOLUMES and "Z" not in own.axes  # it may be time
            self.slices.put(None if is_doubtful else self.recipes_slices)
            self._stack = source.shape, own.axes

    def sizes_for(self, source: Source) -> dict[Any, str]:
        """Returns the texts of the pixel size's fields for a layer that has a size, or none."""
        if TYPED_SIZE_KEY in source.metadata:  # so that recipes keep it, since the file lacks it
            return self._sizes(*source.metadata[TYPED_SIZE_KEY])
        return self._sizes(None, Settings.unit) if source.pixel_um else {}

    def _sizes(self, size: Any, unit: str) -> dict[Any, str]:
        step, plane = (size[0], size[1:]) if np.size(size) == 3 else (None, size)
        plane = plane[0] if np.size(size) == 3 and plane[0] == plane[1] else plane
        return {self.pixel_size: as_text([plane]), self.z_step: as_text([step]), self.unit: unit}

    def arrange(self, source: Source | None, planned_volume: bool) -> None:
        """Shows the fields that this layer calls for, with what it states as their hints."""
        if source is None:
            self.is_volume = self.z_step.visible = False
            show_only([self.layer], [*self.rows, self.channel_axis])
            return
        depth, stated = source.depth, source.metadata
        if source.ndim > 2:
            planned = {
                AUTOMATIC: f"{_SLICES['volumes' if planned_volume else 'planes']} (automatic)"
            }
            count = 3 + bool(depth) * (1 + (source.ndim > 3))
            self.slices.offer(dict(list(_SLICES.items())[:count]) | planned)
        chosen = self.slices.value
        self.is_volume = bool(depth) and (chosen in _VOLUMES if chosen else planned_volume)
        self.z_step.visible = bool(depth) and chosen not in _PLANES
        labels = enumerate(source.placement.axis_labels)
        others = {letter_of(label) for axis, label in labels if axis not in source.plane}
        self.channel_axis.visible = not (source.rgb or others.isdisjoint("QC"))
        self.slices.visible, self.scene.visible = source.ndim > 2, SCENES_KEY in stated
        self.time.visible = has_frames = self._has_frames(source)
        is_dates = len(self.layer.layers) > 1 and len(dates_among(self.sources())) > 1
        self.fuse.visible = has_frames or is_dates
        self.scene.offer(stated.get(SCENES_KEY, {}), stated.get(SCENE_KEY))
        sides = as_text(self._own_size(source, "YX"), 4).replace(";", ",")
        self.pixel_size.hint(sides or "in y and x")
        self.z_step.hint(f"z step {as_text(self._own_size(source, depth), 4)}")
        nodata = source.calibration.nodata
        self.nodata.hint("none" if nodata is None else f"{nodata:g} (the file's)")

    def _own_size(self, source: Source, letters: str) -> list[float]:
        """Returns the layer's steps along these axes in the chosen unit, if it has them all."""
        axes = [source.calibration.axes.index(letter) for letter in letters]
        sizes, unit = (axes and source.calibration.pixel_size(axes)) or ((), "um")
        return [micrometres_per(unit) / micrometres_per(self.unit.value) * size for size in sizes]

    def axes(self, source: Source) -> list[int]:
        """Returns the axes to solve along."""
        depth = source.depth if self.is_volume else ""
        return [source.calibration.axes.index(letter) for letter in f"{depth}YX"]

    @property
    def fuses(self) -> bool:
        return self.fuse.value and not self.fuse.native.isHidden()

    def dates(self) -> list[list[Source]]:
        """Returns each date's layers, if the chosen ones are to be fused with one another."""
        sources = self.sources()
        return dates_among(sources) if self.fuses and not self._has_frames(sources[0]) else []

    def _has_frames(self, source: Source) -> bool:
        return bool(frames_letter(source.unread, self.is_volume))

    def given(self, source: Source, planned: bool) -> dict[str, Any]:
        """Returns the facts of the image that the user has set, as fields of `Choices`.

        Only if the PSF is `planned` is the choice between planes and a volume left to the plan.
        """
        given = {
            "nodata": self.nodata.get(),
            "time": (self.time.value and self._has_frames(source)) or None,
            "fuse": self.fuses or None,
        }
        if source.depth and (self.slices.value or not planned):
            given["volume"] = self.is_volume
        if (size := self._typed_size(source, bool(given.get("volume")))) is not None:
            given |= {"pixel_size": size, "unit": self.unit.value}
        return {name: value for name, value in given.items() if value is not None}

    def _typed_size(self, source: Source, needs_step: bool) -> Any:
        """Returns the pixel size as `Settings` takes it. The layer's own fills a blank field."""
        plane, step = self.pixel_size.get(), self.z_step.get() if self.has_z_step(source) else None
        if np.size(plane) == 3 or (step is None and (plane is None or not needs_step)):
            return plane
        sides = self._own_size(source, "YX") if plane is None else np.resize(plane, 2).tolist()
        steps = self._own_size(source, source.depth) if step is None else [step]
        if not (sides and steps):
            lacking = "z step" if sides else "pixel size"
            raise about("pixel_size", ValueError(f"A volume needs the {lacking} too. Type it."))
        return (*steps, *sides)

    def has_z_step(self, source: Source) -> bool:
        """Whether a z step is typed, and Slices lets this layer be a volume."""
        return bool(self.z_step.words and source.depth) and self.slices.value not in _PLANES

    def show(self, recipe: Settings) -> None:
        size, is_volume = recipe.pixel_size, len(recipe.axes) > 2
        size = (size,) * 3 if is_volume and isinstance(size, float) else size
        self.slices.value = self.recipes_slices = "volumes" if is_volume else "planes"
        self.time.put(recipe.joins_frames)
        self.fuse.put(recipe.fuse)
        self.nodata.put(recipe.nodata)
        for field, text in self._sizes(size, recipe.unit).items():
            field.value = text

    def part(self, source: Source) -> dict[str, Any]:
        """Returns the `window` that Region and Slices select, and on a map the `area`."""
        window, placement, shapes = whole(source.shape), source.placement, self.region.layer
        if self.region.value == "view":
            window = in_view(self._viewer, placement, window, source.plane)
        elif shapes is not None:
            outline, is_box = outline_of(shapes, placement)
            if_empty = "The rectangle holds no pixel. Draw it over the image."
            window = in_box(outline, source.plane, window, if_empty)
        if self.slices.value in ("plane", "volume"):
            index = current_index(self._viewer, placement, source.shape)
            window = at_slice(window, index, self.axes(source))
        parts, grid = dict(zip(source.calibration.axes, window, strict=True)), source.grid
        if grid is None:
            return {"window": parts}
        plane, area = (parts.pop("Y"), parts.pop("X")), None
        if shapes is not None:
            area = Area([[grid.on_map(outline[:, source.plane])]], grid.geo.crs, masks=not is_box)
        elif plane != grid.whole:
            area = Area.covering(grid.cropped(plane))
        return {"window": parts, "area": area}


def _is_qa_band(source: Source) -> bool:
    """Whether the layer's name marks it as a quality, mask or classification band."""
    return source.is_band and holds_classes(source.name)


class GuideChoice(LayerChoice):
    def __init__(self, viewer: napari.Viewer) -> None:
        tooltip = (
            "Finer bands of the same scene. Each band borrows the detail that its own data "
            "support, so that detail is inferred and not measured. Select all the bands in the "
            "layer list, and the finest guide the others, except under a product's clouds."
        )
        super().__init__("Guides", tooltip, viewer, {_SELECTED: "None"})

    def _candidates(self, sources: Sequence[Source]) -> dict[str, Source]:
        own = layers.users_layers(self._viewer)
        found = {id_of(layer): Source.of(layer) for layer in own if layer.ndim > 1}
        return {
            key: guide
            for key, guide in found.items()
            if not _is_qa_band(guide) and any(_is_finer(source, guide) for source in sources)
        }

    def arrange(self, sources: Sequence[Source]) -> None:
        candidates = self._candidates([source for source in sources if not source.is_micrograph])
        options = {_SELECTED: "None"}
        if names := ", ".join(guide.name for guide in _finest_bands(sources)):
            options = {_SELECTED: f"Finest selected: {names}", _NONE: "None"}
        if names and any(source.cloud_mask for source in sources):
            options[_UNMASKED] = "Finest selected, without the cloud mask"
        if len(candidates) > 1:
            options[_ALL] = "All the finest layers"
        self.offer(options | {key: guide.name for key, guide in candidates.items()})

    @property
    def is_automatic(self) -> bool:
        return self.value in (_SELECTED, _UNMASKED)

    def given(self, source: Source, guides: Sequence[Source]) -> dict[str, Any]:
        """Returns the guides of a source and their cloud mask, as fields of `Choices`."""
        given: dict[str, Any] = {}
        if guides:
            given["guides"] = [_as_guide(source, guide) for guide in guides]
            given["cloud_mask"] = next((one.cloud_mask for one in guides if one.cloud_mask), True)
        return given | ({"cloud_mask": False} if self.value == _UNMASKED else {})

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
    return [one for one in sources if not any(_is_finer(one, other) for other in sources)]


def _finest_bands(sources: Sequence[Source]) -> list[Source]:
    """Returns the finest bands that can guide another. Microscope channels never guide unasked."""
    bands = [one for one in sources if one.is_band and not _is_qa_band(one)]
    return [guide for guide in _finest(bands) if any(_is_finer(one, guide) for one in bands)]


def _as_guide(source: Source, guide: Source) -> Guide:
    name = Path(guide.path).name if guide.path else guide.name  # as the command records it
    return Guide(name, guide.image(lazy=True), _grid_over(source, guide))


def _grid_over(source: Source, guide: Source) -> MapGrid:
    """Returns the guide's grid on the source's map.

    Two layers with no transform are taken to share an extent, if one's sides divide the other's.
    """
    own, under = MapGrid.under(guide.unread), MapGrid.under(source.unread)
    if source.grid and guide.grid:
        return own
    matrices = (one.placement.matrix for one in (source, guide))
    multiple, rest = np.divmod(own.shape, under.shape)
    corners = np.array([(0.0, 0.0), (1, 0), (0, 1)])
    if all(np.array_equal(matrix, np.eye(len(matrix))) for matrix in matrices) and not rest.any():
        places = (corners + 0.5) / multiple - 0.5
    else:
        plane = guide.placement.matrix[np.ix_(guide.plane, (*guide.plane, -1))]
        world = np.c_[corners, np.ones(3)] @ plane.T
        units = [guide.placement.units[axis] for axis in guide.plane]
        places = source.placement.to_pixels(world, units)[:, -2:]
    to_source = np.r_[np.c_[(places[1:] - places[0]).T, places[0]], [(0, 0, 1)]]
    return MapGrid(under.geo.with_matrix(under.geo.matrix @ to_source), own.shape)


def _is_finer(source: Source, guide: Source) -> bool:
    """Whether `guide` is one plane or a stack of bands, with smaller pixels, over `source`."""
    if any(one.plane != (one.ndim - 2, one.ndim - 1) for one in (source, guide)):
        return False
    maps = filter(None, (source.calibration.geo, guide.calibration.geo))
    if len({geo.crs for geo in maps} - {None}) > 1:
        return False  # napari does not align coordinate systems, though the command does
    try:
        own, under = _grid_over(source, guide), MapGrid.under(source.unread)
        areas = [abs(np.linalg.det(np.array(one.geo.matrix)[:2, :2])) for one in (own, under)]
        if areas[0] >= areas[1] or sum(n > 1 for n in guide.shape) > 3:
            return False  # a quick answer, since the form asks this of every pair of layers
        factors = factor_for_guides(guide.name, under.locator(own), under.shape)
        return math.prod(factors) > _FINER**2 and under.overlaps(own)
    except ValueError:  # which includes a transform that has no inverse
        return False
