"""A reference for `--same-as`: a result whose prior, PSF, noise model and μ other images reuse."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.evidence.decisions import fits_from
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.metadata.calibration import Record
from napari_rwpsr.io.stored import values
from napari_rwpsr.io.stored.record import DECISIONS_VERSION, recipe_of
from napari_rwpsr.io.stored.upgrades import upgraded_decisions

SAME_AS_KEY = "same_as"


@dataclass(frozen=True, eq=False)
class Reference:
    name: str
    record: Mapping[str, Any]
    recipe: Settings  # with the blur that ran

    @classmethod
    def of(cls, record: Mapping[str, Any], name: str) -> Self:
        """Returns the reference in a record. Raises ValueError if the record is unsuitable."""
        if "guides" in record:
            raise ValueError(
                f"{name} was made with guides or from a product, and what they taught belongs to "
                "that scene. Use the same flags for each scene."
            )
        if "decisions" not in record:
            raise ValueError(
                f"{name} does not hold its decisions, as results of earlier releases do not. "
                "Make it again, or use it as a recipe."
            )
        try:
            values.check_version("result", record["decisions"]["version"], DECISIONS_VERSION)
            return cls(name, record, _with_blurs_that_ran(recipe_of(record), record))
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"The record in {name} is damaged. Make it again.") from error

    @property
    def entry(self) -> Record:
        """The reference's source and a digest of its decisions, for other results' records."""
        digest = values.digest([self.record["recipe"], self.record["decisions"]])
        return {"source": self.record.get("source", ""), "decisions": digest}

    def fits_for(self, layout: Layout) -> np.ndarray:
        """Returns one Fit per separate image of `layout`, from the stored decisions.

        The run will check that they suit the image.
        """
        channels = self.record["decisions"]["channels"]
        if len(channels) != layout.channel_count:
            raise ValueError(
                f"It has {layout.channel_count} channel(s), and {self.name} has {len(channels)}. "
                "Choose a reference with the same channels."
            )
        if None in channels[: layout.channel_count - layout.settings.alpha]:
            raise ValueError(f"A channel of {self.name} is empty. Choose another reference.")
        try:
            if self.record["decisions"]["version"] == 1:
                channels = [upgraded_decisions(one, len(layout.axes)) for one in channels]
            return fits_from(channels, layout)
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"The record in {self.name} is damaged. Make it again.") from error


def _with_blurs_that_ran(recipe: Settings, record: Mapping[str, Any]) -> Settings:
    channels = [one for one in record["decisions"]["channels"] if one is not None]
    if not any("psf" in one for one in channels):
        return recipe
    blurs = [
        values.decode("psf", one["psf"]) if "psf" in one else recipe.blur(at)
        for at, one in enumerate(channels)
    ]
    return replace(recipe, psf=tuple(blurs) if len(blurs) > 1 else blurs[0])
