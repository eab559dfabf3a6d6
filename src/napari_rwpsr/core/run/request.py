"""A run's arguments, parsed once and then handed from step to step of `pipeline`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.run.arrays import as_array, as_lazy, as_sliceable, is_lazy, tile_shape
from napari_rwpsr.core.run.labelled import fill_value
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape

TileSize = int | tuple[int, ...] | None


@dataclass(frozen=True, eq=False)
class Request:
    """An image of any number of axes, and all that was asked for it. Parsing reads no pixel."""

    image: Any  # anything that can be sliced, with its axes as they were given
    layout: Layout
    guides: Any = None  # as they were given
    tile_size: TileSize = None
    frames: Any = None  # to fuse: NumPy or dask, with one axis before those of `image`

    @classmethod
    def parse(
        cls,
        image: Any,
        settings: Settings,
        guides: Any = None,
        tile_size: TileSize = None,
        frames: Any = None,
    ) -> Self:
        """Raises ValueError if the settings do not suit an image of this shape."""
        image = as_sliceable(image)
        layout = Layout(tuple(image.shape), settings)
        if guides is not None and (settings.joins_frames or settings.fuse):
            raise ValueError("Frames cannot be joined or fused under guides. Leave out the guides.")
        for prior in settings.methods:
            prior.check(tuple(layout.output_shape[axis] for axis in layout.axes))
        return cls(image, layout, guides, tile_size, frames)

    @property
    def settings(self) -> Settings:
        return self.layout.settings

    def with_settings(self, settings: Settings) -> Self:
        """Returns the same request under the settings that a step has made more definite."""
        if settings is self.settings:
            return self
        return replace(self, layout=Layout(self.layout.shape, settings))

    @cached_property
    def arranged(self) -> Any:
        """The pixels in `layout.order`: a NumPy array, or a dask array if the result is lazy."""
        array = as_array(self.image, self.layout, tiled=self.tile_size is not None)
        return array.transpose(self.layout.order)

    @property
    def arranged_frames(self) -> Any:
        """The frames to fuse, each in `layout.order`, or None."""
        order = (0, *(axis + 1 for axis in self.layout.order))
        return None if self.frames is None else self.frames.transpose(order)

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.arranged)

    @cached_property
    def tile(self) -> tuple[int, ...]:
        """The shape that is solved in one piece, in input pixels and without the halo."""
        return tile_shape(self.layout, self.tile_size) if self.is_lazy else self.layout.image_shape

    @cached_property
    def guide_images(self) -> list[Any]:
        """One unread array per guide, on the output grid, with its axes as in `arranged`."""
        return [] if self.guides is None else _separate_guides(self.guides, self.layout)


def _separate_guides(guides: Any, layout: Layout) -> list[Any]:
    """Returns one unread array per guide. Raises ValueError unless they lie on the output grid."""
    listed = isinstance(guides, list | tuple) and all(hasattr(item, "shape") for item in guides)
    wanted = tuple(layout.output_shape[axis] for axis in sorted(layout.axes))
    order = np.argsort(np.argsort(layout.axes)).tolist()
    separate = []
    for given in guides if listed else [guides]:
        try:
            array = as_sliceable(given)
        except ValueError as error:
            raise ValueError("guides must be arrays of real numbers.") from error
        shape = tuple(array.shape)
        if wanted not in (shape, shape[1:]):
            raise ValueError(
                f"guides has shape {shape}, but must lie on the result's grid: one image of "
                f"{describe_shape(wanted)}, or several along the first axis. Check the factor, "
                "or resample the guides."
            )
        in_file = not (isinstance(array, np.ndarray) or is_lazy(array))
        if in_file and shape == wanted and order == sorted(order) and fill_value(given) is None:
            separate.append(array)
            continue
        if in_file:
            array = as_lazy(array, Settings(1, axes=tuple(range(-len(wanted), 0))))
        if (fill := fill_value(given)) is not None:
            array = np.where(array == fill, np.float32(np.nan), array)
        separate += [one.transpose(order) for one in ([array] if shape == wanted else array)]
    if not separate:
        raise ValueError("guides is empty. Give at least one finer image, or leave it out.")
    return separate
