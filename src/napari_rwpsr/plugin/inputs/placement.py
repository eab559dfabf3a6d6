"""Where a layer's pixels lie in the world."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from napari.layers import Image
from numpy.typing import ArrayLike
from pint import Unit

from napari_rwpsr.core import micrometres_per


@dataclass(frozen=True, eq=False)
class Placement:
    """A copy of a layer's transform: world = affine(rotate @ shear @ scale @ index + translate)."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple[Unit, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Image) -> "Placement":
        attributes = {name: getattr(layer, name) for name in cls.__dataclass_fields__}
        return cls.from_attributes(attributes | {"affine": layer.affine.affine_matrix})

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Placement":
        """Builds a placement from the dictionary of attributes that napari hands to writers."""
        names: dict[str, Any] = {name: tuple(attributes[name]) for name in ("units", "axis_labels")}
        numeric = (name for name in cls.__dataclass_fields__ if name not in names)
        parts: dict[str, Any] = {name: np.array(attributes[name], float) for name in numeric}
        return cls(**parts, **names)

    def keywords(self) -> dict[str, Any]:
        """Returns the placement as keywords for `add_image`."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def is_in_pixels(self) -> bool:
        return all(str(unit) == "pixel" for unit in self.units)

    def without_axis(self, axis: int) -> "Placement":
        """Returns the placement of the slices along an axis, which no other may be mixed with."""
        kept = np.delete(np.arange(len(self.scale) + 1), axis)
        square, own = np.ix_(kept[:-1], kept[:-1]), kept[:-1].tolist()
        names = (tuple(each[at] for at in own) for each in (self.units, self.axis_labels))
        linear = self.rotate[square], self._shear_matrix[square], self.affine[np.ix_(kept, kept)]
        return Placement(self.scale[own], self.translate[own], *linear, *names)

    def regridded(self, origin: np.ndarray, step: np.ndarray) -> "Placement":
        """Returns the grid whose pixel j is centred at index origin + j * step of this one."""
        translate = self.translate + self._linear @ origin
        return replace(self, scale=self.scale * step, translate=translate)

    @property
    def _shear_matrix(self) -> np.ndarray:
        shear = self.shear
        if shear.ndim == 1:
            shear = np.eye(len(self.scale))
            shear[np.triu_indices(len(shear), 1)] = self.shear
        return shear

    @property
    def _linear(self) -> np.ndarray:
        return self.rotate @ self._shear_matrix @ np.diag(self.scale)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The (ndim + 1, ndim + 1) matrix from homogeneous pixel indices to world coordinates."""
        inner = np.eye(len(self.scale) + 1)
        inner[:-1, :-1], inner[:-1, -1] = self._linear, self.translate
        return self.affine @ inner

    def to_pixels(self, points: ArrayLike, units: Sequence[Unit] | None) -> np.ndarray:
        """Returns (n, ndim) pixel coordinates of world points in `units`. Last axes correspond."""
        ndim = len(self.scale)
        given = np.atleast_2d(np.asarray(points, float))[:, -ndim:]
        world = np.tile(self.matrix[:-1, -1], (len(given), 1))
        world[:, -given.shape[1] :] = given
        for axis, (theirs, ours) in enumerate(
            zip((units or ())[::-1], self.units[::-1], strict=False)
        ):
            world[:, ndim - 1 - axis] *= _ratio(theirs, ours)
        return np.linalg.solve(self.matrix[:-1, :-1], (world - self.matrix[:-1, -1]).T).T

    def spacing(self, axes: Sequence[int]) -> tuple[tuple[float, ...], str]:
        """Returns the pixel size along `axes` in the unit of the last of them, and that unit."""
        unit = self.units[axes[-1]]
        ratios = np.array([_ratio(own, unit) for own in self.units])
        lengths = np.linalg.norm(ratios[:, None] * self.matrix[:-1, :-1], axis=0)
        # Rounding drops the error of a rotation, which would show in labels and recipes.
        return tuple(float(f"{lengths[axis]:.12g}") for axis in axes), f"{unit:~}"

    def pixel_size(self, axes: Sequence[int]) -> tuple[tuple[float, ...], str] | None:
        """Returns `spacing(axes)`, or None unless each of the axes has a unit of length."""
        try:
            for axis in axes:
                micrometres_per(f"{self.units[axis]:~}")
        except ValueError:
            return None
        return self.spacing(axes)


def _ratio(unit: Unit, other: Unit) -> float:
    """Returns the factor that converts `unit` to `other`, or 1 if there is no conversion."""
    if unit == other or unit.dimensionality != other.dimensionality or unit.dimensionless:
        return 1.0
    return float((1.0 * unit).to(other).magnitude)
