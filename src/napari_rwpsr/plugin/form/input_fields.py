"""The fields that say what to process, and the facts of the image that its layer may lack."""

from typing import Any

import napari
from magicgui.widgets import Widget
from napari.layers import Image, Shapes

from napari_rwpsr.core import Settings
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin.form.blur_kinds import LENGTHS
from napari_rwpsr.plugin.form.images import ImageChoice
from napari_rwpsr.plugin.form.options import field_for
from napari_rwpsr.plugin.inputs import selection
from napari_rwpsr.plugin.inputs.calibrated import SCENE_KEY, SCENES_KEY, letter_of
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.toolkit.fields import Choice, LayerChoice, row, show_only

_PLANES = {"planes": "All, plane by plane", "plane": "The current slice only"}
_NO_AXIS = -1


class InputFields:
    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self.layer = ImageChoice(viewer)
        self.scene = Choice("Scene", "The file holds several images. Choosing one opens it.", {})
        self.slices = Choice(
            "Slices",
            "Plane by plane suits time series and widely spaced slices. A volume also removes "
            "the blur between the slices of a z-stack.",
            _PLANES,
        )
        self.time = field_for("time")
        self.channel_axis = Choice(
            "Channels",
            "The axis of the channels or bands. Each gets its own μ, and can have its own blur.",
            {},
        )
        self.pixel_size = field_for("pixel_size")
        self.unit = Choice("Unit", "The unit of the pixel size that you type.", LENGTHS, width=2)
        self.pixel_row = row("Pixel size", self.pixel_size, self.unit)
        self.region = LayerChoice(
            "Region",
            "Process only what is in view, or what lies in a rectangle of a Shapes layer (the "
            "selected one, or else the last one drawn). On a map, a polygon or an ellipse keeps "
            "only the pixels inside it.",
            viewer,
            {"whole": "The whole image", "view": "What is in view"},
        )
        self.nodata = field_for("nodata")
        self.rows: list[Widget] = [
            self.layer,
            self.scene,
            self.slices,
            self.time,
            self.channel_axis,
        ]
        self._axis_letters = ""  # of the first layer, which Slices and Channels describe
        self._wants_volume = False
        self._recipes_size = ""  # the text of a pixel size that is meant for any file

    def image(self) -> Image:
        if self.layer.layer is None:
            raise ValueError("Open an image, or try File > Open Sample > RWP super-resolution.")
        return self.layer.layer

    def source(self) -> Source:
        return Source.of(self.image())

    def sources(self) -> list[Source]:
        """Returns the chosen layers, with their channels along the axis that is chosen."""
        found = [Source.of(image) for image in self.layer.layers or [self.image()]]
        axis = None if self.channel_axis.value == _NO_AXIS else self.channel_axis.value
        letters = self._axis_letters
        return [o.with_channels_along(axis) if o.calibration.axes == letters else o for o in found]

    def list_layers(self, follow: bool = False) -> None:
        self.layer.list_layers(follow)
        self.region.offer_layers(item for item in self._viewer.layers if isinstance(item, Shapes))

    def follow(self, source: Source, is_another_file: bool) -> None:
        """Resets the channel axis, the no-data value and the pixel size for another layer."""
        self.channel_axis.offer(self._channel_options(source), source.calibration.channel_axis)
        self.nodata.value = ""
        is_foreign = is_another_file and self.pixel_size.value != self._recipes_size
        if source.typed_size is not None:  # so that recipes keep it, since the file lacks it
            self.pixel_size.put(source.typed_size[0])
            self.unit.pick(source.typed_size[1])
        elif is_foreign or source.placement.pixel_size([-1]):
            self.pixel_size.value = ""

    def _channel_options(self, source: Source) -> dict[int, str]:
        return {_NO_AXIS: "None: one μ for all"} | {
            axis: f"Axis “{label}”, with {source.shape[axis]}"
            for axis, label in enumerate(source.placement.axis_labels)
            if axis not in source.plane and not source.rgb
        }

    def offer_channels(self) -> None:
        """Lists the first layer's axes, which `sources` needs."""
        source = self.source()
        self._axis_letters = source.calibration.axes
        self.channel_axis.offer(self._channel_options(source))

    def arrange(self, source: Source | None) -> None:
        stack = source is not None and source.ndim > 2
        shown: list[Widget] = [self.layer, self.slices] if stack else [self.layer]
        if source is not None:
            labels = enumerate(source.placement.axis_labels)
            others = (letter_of(label) for axis, label in labels if axis not in source.plane)
            if not source.rgb and any(letter in "QC" for letter in others):
                shown.append(self.channel_axis)
            self._offer_slices(source)
            if self._has_frames(source):
                shown.append(self.time)
            about = self.image().metadata
            self.scene.offer(about.get(SCENES_KEY, {}), about.get(SCENE_KEY))
            if SCENES_KEY in about:
                shown.append(self.scene)
            self._show_known_facts(source)
        else:
            self.want_volume(self._wants_volume or self.is_volume)
            self.slices.offer(_PLANES)
        show_only(shown, self.rows)

    def _offer_slices(self, source: Source) -> None:
        options = dict(_PLANES)
        if depth_of(source):
            options["volumes"] = "All, as a volume"
            if source.ndim > 3:
                options["volume"] = "The current volume only"
        asked = self._wants_volume and "volumes" in options
        self._wants_volume &= not asked
        self.slices.offer(options, "volumes" if asked and not self.is_volume else ...)

    def _show_known_facts(self, source: Source) -> None:
        size = source.placement.pixel_size(self.axes(source))
        if size is None:
            self.pixel_size.hint("unknown: type it")
        else:
            lengths = size[0] if len(set(size[0])) > 1 else size[0][:1]
            self.pixel_size.hint(
                f"{', '.join(f'{n:.4g}' for n in lengths)} {size[1]} (the layer's)"
            )
        self.unit.visible = size is None or bool(self.pixel_size.value.strip())
        nodata = source.calibration.nodata
        self.nodata.hint("none" if nodata is None else f"{nodata:g} (the file's)")

    @property
    def is_volume(self) -> bool:
        return self.slices.value not in _PLANES

    def want_volume(self, wanted: bool) -> None:
        """Sets Slices to planes, or else to a volume as soon as the layer has a depth axis."""
        self._wants_volume = wanted
        if self.is_volume and not wanted:
            self.slices.value = "planes"

    def takes_as_volume(self, source: Source) -> bool:
        return self.is_volume and bool(depth_of(source))

    def axes(self, source: Source) -> list[int]:
        """Returns the axes to solve along."""
        depth = depth_of(source) if self.is_volume else ""
        return [source.calibration.axes.index(letter) for letter in f"{depth}YX"]

    def _has_frames(self, source: Source) -> bool:
        """Whether it has a time axis, or else an unnamed one that is not its depth."""
        lengths = dict(zip(source.calibration.axes, source.shape, strict=True))
        letters = "TQ".replace(depth_of(source), "") if self.is_volume else "TQ"
        return any(lengths.get(letter, 1) > 1 for letter in letters)

    def given(self, source: Source, reads_pixel_size: bool) -> dict[str, Any]:
        """Returns the facts of the image that the user has set, as fields of `Choices`."""
        given = {"nodata": self.nodata.optional()}
        if reads_pixel_size and (size := self.pixel_size.optional()) is not None:
            given |= {"pixel_size": size, "unit": self.unit.value}
        if self.time.value and self._has_frames(source):
            given["time"] = True
        return {name: value for name, value in given.items() if value is not None}

    def show(self, recipe: Settings) -> None:
        self.want_volume(len(recipe.axes) > 2)
        self.time.value = recipe.joins_frames
        self.nodata.put(recipe.nodata)
        self.pixel_size.put(recipe.pixel_size)
        self.unit.pick(recipe.unit)
        self._recipes_size = self.pixel_size.value

    def changed_count(self) -> int:
        """Returns how many of the fields under More options differ from their defaults."""
        return sum([self.region.value != "whole", self.nodata.value.strip() != ""])

    def part(self, source: Source) -> dict[str, Any]:
        """Returns the `window` that Region and Slices select, and on a map the `area`."""
        window, placement, shapes = whole(source.shape), source.placement, self.region.layer
        if self.region.value == "view":
            seen = selection.in_view(self._viewer, placement, window)
            window = tuple(seen[at] if at in source.plane else one for at, one in enumerate(window))
        elif shapes is not None:
            window = selection.in_shape(shapes, placement, window, source.plane)
        if self.slices.value in ("plane", "volume"):
            index = selection.current_index(self._viewer, placement, source.shape)
            window = selection.at_slice(window, index, self.axes(source))
        parts, grid = dict(zip(source.calibration.axes, window, strict=True)), source.grid
        if grid is None:
            return {"window": parts}
        plane, area = (parts.pop("Y"), parts.pop("X")), None
        if shapes is not None:
            outline, is_box = selection.outline_of(shapes, placement)
            area = Area([[grid.on_map(outline[:, source.plane])]], grid.geo.crs, masks=not is_box)
        elif plane != grid.whole:
            area = Area.covering(grid.cropped(plane))
        return {"window": parts, "area": area}


def depth_of(source: Source) -> str:
    """Returns the letter of the axis that a volume would take as its depth, or ""."""
    lengths = dict(zip(source.calibration.axes, source.shape, strict=True))
    letter = "Z" if "Z" in lengths else "Q"
    return letter if lengths.get(letter, 1) > 1 else ""
