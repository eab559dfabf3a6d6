"""The fields of each kind of blur. Each kind turns its fields into PSFs, and back."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeGuard, TypeVar

import napari
import numpy as np
from magicgui.widgets import CheckBox, Label, LineEdit, PushButton, Widget

from napari_rwpsr.core import (
    AUTO_PSF,
    DEFAULT_PSF,
    PSF,
    SENSORS,
    GaussianPSF,
    MeasuredPSF,
    SatellitePSF,
    check_psf_shape,
    describe_shape,
    in_memory,
)
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.toolkit.fields import (
    Choice,
    LayerChoice,
    Numbers,
    row,
    wrapped,
)

Blur = PSF | np.ndarray | str
Kind = TypeVar("Kind", bound=PSF)

LENGTHS = {"um": "µm", "nm": "nm", "m": "m"}
EACH_CHANNEL = " For one per channel, put semicolons between them."
_OWN_FIGURES = "own"


def all_are(psfs: Sequence[Blur], kind: type[Kind]) -> TypeGuard[Sequence[Kind]]:
    return all(isinstance(psf, kind) for psf in psfs)


class BlurKind(ABC):
    rows: list[Widget]

    @abstractmethod
    def psfs(self, ndim: int) -> list[Blur]:
        """Returns the PSFs that the fields describe: one for all channels, or one for each."""

    @abstractmethod
    def show(self, psfs: Sequence[Blur]) -> bool:
        """Fills the fields from `psfs`, and returns whether the fields can describe them."""

    def rows_for(self, ndim: int) -> list[Widget]:
        return self.rows

    def needs_pixel_size(self) -> bool:
        return False


class Estimated(BlurKind):
    def __init__(self) -> None:
        self.rows = []

    def psfs(self, ndim: int) -> list[Blur]:
        return [AUTO_PSF]

    def show(self, psfs: Sequence[Blur]) -> bool:
        return all(isinstance(psf, str) for psf in psfs)


class Gaussian(BlurKind):
    def __init__(self) -> None:
        self.width = Numbers(
            "Width",
            "How far the light of one point spreads. Too narrow is much safer than too wide. "
            "For one width per axis, write “z, y, x” or “y, x”." + EACH_CHANNEL,
            DEFAULT_PSF.sigma,
        )
        self.measure = Choice(
            "Measure",
            "FWHM is a spot's full width at half its brightness, which is 2.35 times sigma.",
            {"sigma": "sigma", "fwhm": "FWHM"},
            width=2,
        )
        self.unit = Choice(
            "Unit", "Pixels are those of the layer, not of the result.", {"": "pixels"} | LENGTHS, 2
        )
        self.rows = [row("Width", self.width, self.measure, self.unit)]

    def psfs(self, ndim: int) -> list[Blur]:
        make = GaussianPSF if self.measure.value == "sigma" else GaussianPSF.from_fwhm
        return [make(width, self.unit.value or None) for width in self.width.per_channel()]

    def show(self, psfs: Sequence[Blur]) -> bool:
        if not all_are(psfs, GaussianPSF) or len({psf.unit for psf in psfs}) > 1:
            return False
        self.width.put(*(psf.sigma for psf in psfs))
        self.measure.value = "sigma"
        self.unit.pick(psfs[0].unit or "")
        return True

    def needs_pixel_size(self) -> bool:
        return bool(self.unit.value)


class Satellite(BlurKind):
    def __init__(self) -> None:
        self.sensor = Choice(
            "Sensor",
            "Published figures, which hold for a band at its native pixel size.",
            {name: name for name in SENSORS} | {_OWN_FIGURES: "Another: give its MTF"},
        )
        self.band = Choice("Band", "The band that this layer holds.", {})
        self.bands = LineEdit(
            label="Bands", tooltip=wrapped("The layer's bands in order, with semicolons between.")
        )
        self.mtf = Numbers(
            "MTF",
            "The contrast left at the Nyquist frequency, as on the sensor's data sheet. "
            "For one per axis, write “y, x”." + EACH_CHANNEL,
            blank="at Nyquist, such as 0.3",
        )
        self.rows = [self.sensor, self.band, self.bands, self.mtf]
        self._source_names: tuple[str, ...] = ()
        self.channels = 1
        self.sensor.changed.connect(self._list_bands)
        self._list_bands()

    def rows_for(self, ndim: int) -> list[Widget]:
        if self.sensor.value == _OWN_FIGURES:
            return [self.sensor, self.mtf]
        return [self.sensor, self.band if self.channels == 1 else self.bands]

    def guess_bands(self, sources: Sequence[Source]) -> None:
        self._source_names = tuple(
            name for one in sources for name in one.calibration.channel_names or [one.name]
        )
        self._list_bands()

    def _list_bands(self) -> None:
        known = list(SENSORS.get(self.sensor.value, ()))
        self.band.offer({band: band for band in known})
        self.bands.native.setPlaceholderText(f"such as {'; '.join(known[:3])}")
        found = [_band_in(name, known) for name in self._source_names]
        if found and all(found):
            self.band.value, self.bands.value = found[0], "; ".join(found)

    def psfs(self, ndim: int) -> list[Blur]:
        if self.sensor.value == _OWN_FIGURES:
            return [SatellitePSF(mtf) for mtf in self.mtf.per_channel()]
        names = self.band.value if self.channels == 1 else self.bands.value
        if not names.strip():
            raise ValueError("Bands is empty. Name the layer's bands, with semicolons between.")
        bands = re.split("[;,]", names)
        return [SatellitePSF.from_sensor(self.sensor.value, band.strip()) for band in bands]

    def show(self, psfs: Sequence[Blur]) -> bool:
        if not all_are(psfs, SatellitePSF) or any(psf.half_mtf for psf in psfs):
            return False
        self.mtf.put(*(psf.mtf for psf in psfs))
        for sensor, table in SENSORS.items():
            # A figure that several bands share does not tell which one was meant.
            bands = [[band for band in table if table[band] == psf.mtf] for psf in psfs]
            if len(psfs) == self.channels and all(len(found) == 1 for found in bands):
                self.sensor.value = sensor
                self.band.value, self.bands.value = bands[0][0], "; ".join(b for (b,) in bands)
                return True
        self.sensor.value = _OWN_FIGURES
        return True


def _band_in(name: str, known: Sequence[str]) -> str:
    """Returns the first known band that a layer's or channel's name mentions, or ""."""
    words = re.split(r"[\W_]+", name.upper().replace("B0", "B"))
    return next((band for band in known if band.upper() in (*words, name.upper())), "")


class Measured(BlurKind):
    def __init__(self, viewer: napari.Viewer) -> None:
        self.image = LayerChoice(
            "PSF layer",
            "A layer with the image of one point, or with beads to average first. Its own "
            "pixel size is used; if it has none, it is taken to have the image's.",
            viewer,
            {"": "Choose a layer"},
        )
        self.symmetrise = CheckBox(
            text="Symmetric",
            tooltip=wrapped(
                "Averages the PSF with its mirror images, which is less noisy and much faster. "
                "Leave it off for a blur that is truly tilted or lopsided."
            ),
        )
        self.beads = PushButton(
            text="Average beads",
            tooltip=wrapped(
                "Finds the isolated beads in that layer, and adds their average as the PSF."
            ),
        )
        self.diameter = Numbers(
            "Beads (nm)",
            "The beads' own diameter, which “Average beads” then takes out.",
            blank="diameter, optional",
        )
        self.rows = [self.image, self.diameter, row(" ", self.symmetrise, self.beads)]
        self._cache: tuple[object, list[Blur]] = (None, [])

    def source(self) -> Source:
        if self.image.layer is None:
            raise ValueError("Choose the layer that holds the measured PSF or the beads.")
        return Source.of(self.image.layer)

    def psfs(self, ndim: int) -> list[Blur]:
        source = self.source()
        check_psf_shape(source.shape)
        stacked = source.calibration.channel_axis == 0
        spatial = range(1 if stacked else 0, source.ndim)
        if source.rgb or len(spatial) != ndim:
            wanted = "a volume" if ndim > 2 else "one plane"
            raise ValueError(
                f"The PSF must be {wanted} in grey levels, but {source.name} is "
                f"{describe_shape(source.shape)}. Choose another layer, or change Slices."
            )
        size = source.placement.pixel_size(spatial) or (None, "um")
        key = (self.image.value, id(source.data), size, self.symmetrise.value)
        if key != self._cache[0]:  # each PSF keeps its resampled kernel
            spots = in_memory(source.data)
            made: list[Blur] = [
                MeasuredPSF(spot, size[0], size[1], symmetrise=self.symmetrise.value)
                for spot in (spots if stacked else [spots])
            ]
            self._cache = key, made
        return self._cache[1]

    def show(self, psfs: Sequence[Blur]) -> bool:
        return False  # a recipe holds the spot's pixels, not its layer

    def needs_pixel_size(self) -> bool:
        layer = self.image.layer
        return layer is not None and Source.of(layer).placement.pixel_size([-1]) is not None


class Stored(BlurKind):
    """Holds the PSFs of a recipe that no other kind's fields can describe."""

    def __init__(self) -> None:
        self.held: list[Blur] = []
        self._description = Label(label=" ")
        self.rows = [self._description]

    def psfs(self, ndim: int) -> list[Blur]:
        return self.held

    def show(self, psfs: Sequence[Blur]) -> bool:
        self.held = list(psfs)
        kinds = dict.fromkeys(
            psf if isinstance(psf, str) else getattr(psf, "kind", "array") for psf in psfs
        )
        noun = "PSFs" if len(psfs) > 1 else "PSF"
        self._description.value = f"{len(psfs)} {noun}: {', '.join(kinds)}"
        return True

    def needs_pixel_size(self) -> bool:
        return any(isinstance(psf, PSF) and psf.needs_pixel_size for psf in self.held)
