"""A reference for `--same-as`: a result whose prior, PSF, noise model and μ other images reuse."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.evidence.decisions import fits_from
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.metadata.calibration import Record
from napari_rwpsr.io.stored import values
from napari_rwpsr.io.stored.recipe import todays_mu
from napari_rwpsr.io.stored.record import DECISIONS_VERSION, recipe_of, settings_of

SAME_AS_KEY = "same_as"
_PIXEL_TOLERANCE, _OPTICS_TOLERANCE = 0.02, 0.03  # relative; less would doubt rounded metadata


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
        with _sound(name):
            values.check_version("result", record["decisions"]["version"], DECISIONS_VERSION)
            recipe, channels = recipe_of(record), record["decisions"]["channels"]
            solved = [one for one in channels if one is not None]
            if any("psf" in one for one in solved):  # the run replaced the recipe's
                blurs = tuple(
                    values.decode("psf", one["psf"]) if "psf" in one else recipe.blur(at)
                    for at, one in enumerate(solved)
                )
                recipe = replace(recipe, psf=blurs if blurs[1:] else blurs[0])
            return cls(name, record, recipe)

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
        with _sound(self.name):
            if self.record["decisions"]["version"] == 1:
                channels = [_upgraded(one, len(layout.axes)) for one in channels]
            return fits_from(channels, layout)

    def differences(
        self, settings: Settings, names: Sequence[str], labels: Sequence[MicroscopePSF | None]
    ) -> list[str]:
        """Returns a warning for each pixel size, channel name or optics unlike the reference's.

        `settings` are its recipe, completed for an image with these channels' names and labels.
        """
        found, accounts = [], self.record["ran"]
        ours, theirs = (one.grid.pixel_size_um for one in (settings, settings_of(self.record)))
        if ours and theirs and not np.allclose(ours, theirs, _PIXEL_TOLERANCE, 0):
            found.append(("pixels measure", _sizes(ours), _sizes(theirs)))
        for at, (account, label) in enumerate(zip(accounts, labels, strict=False)):
            if account is None:
                continue
            name, used = dict(enumerate(names)).get(at), settings.blur(at)
            if name and account["name"] and name != account["name"]:
                found.append((f"channel {at} is", name, account["name"]))
            if label and isinstance(used, MicroscopePSF) and not _alike(label, used):
                found.append(("optics are", _optics(label), _optics(used)))
        return [
            f"Its {what} {own}, and the reference's {other}. Treat it with a reference of its own."
            for what, own, other in dict.fromkeys(found)
        ]


def _upgraded(stored: dict[str, Any] | None, ndim: int) -> dict[str, Any] | None:
    """Returns one channel's decisions of version 1, with today's μ and iterations."""
    if stored is None:
        return None
    if stored.get("fluorescence"):
        stored = stored | {"fluorescence": _upgraded(stored["fluorescence"], ndim)}
    # A blend shows the μ of the method with the larger share.
    if "camera" not in stored and stored.get("fluorescence_share", 0) <= 0.5:
        return stored
    mus, *others = stored["curve"]
    return stored | {
        "mu": todays_mu(stored["mu"], ndim),
        "automatic_mu": todays_mu(stored["automatic_mu"], ndim),
        "curve": [[todays_mu(mu, ndim) for mu in mus], *others],
        "iterations": "trained",
        "trust": 1.0,
    }


@contextmanager
def _sound(name: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"The record in {name} is damaged. Make it again.") from error


def _sizes(sizes: tuple[float, ...]) -> str:
    return " × ".join(f"{size:.3g}" for size in sizes) + " µm"


def _alike(one: MicroscopePSF, other: MicroscopePSF) -> bool:
    figures = [(psf.na, psf.wavelength_nm) for psf in (one, other)]
    return one.mode == other.mode and np.allclose(figures[0], figures[1], _OPTICS_TOLERANCE, 0)


def _optics(psf: MicroscopePSF) -> str:
    return f"{psf.mode}, NA {psf.na:.3g}, {psf.wavelength_nm:.0f} nm"
