"""The PSF's fields, of which only those of the chosen kind are shown.

Under Automatic, a microscope's fields complete or replace the file's optics, as the command's flags
do under --auto.
"""

import re
from collections.abc import Sequence
from typing import Any

import napari
import numpy as np
from magicgui.widgets import LineEdit, PushButton, Widget

from napari_rwpsr.core.psf.gaussian import SENSORS, GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import MEDIA, MODELS, MODES, OPTICS, MicroscopePSF
from napari_rwpsr.core.run.settings import AUTO_PSF, DEFAULT_PSF
from napari_rwpsr.core.support.limits import check_psf_shape, describe_shape
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.io.automatic.microscopes import TRANSMITTED
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.stored.values import arguments
from napari_rwpsr.plugin import parts
from napari_rwpsr.plugin.form.options import field_for
from napari_rwpsr.plugin.parts import AUTOMATIC, Choice, LayerChoice, Numbers, Tick, row, wrapped
from napari_rwpsr.plugin.work.source import Source

LENGTHS = {"um": "µm", "nm": "nm", "m": "m"}
KINDS = {
    AUTOMATIC: "Automatic",
    AUTO_PSF: "Estimated from the image",
    "gaussian": "Gaussian",
    "microscope": "Microscope",
    "satellite": "Satellite",
    "measured": "Measured PSF or beads",
}
_EACH = " For one per channel, put semicolons between them."
_MODES = {mode: mode.capitalize().replace("g-d", "g d").replace("t-s", "t s") for mode in MODES}
_OWN_MTF, _UNSTATED = "own", "Choose the kind"
_WORDS = {"wavelength_nm": [TRANSMITTED], "immersion_index": MEDIA, "sample_index": MEDIA}


class OpticsFields:
    """A microscope's fields. Every mode shares them, so a switch keeps what was typed."""

    def __init__(self) -> None:
        mode, model = OPTICS["mode"], OPTICS["model"]
        self.mode = Choice(mode.label, mode.description, {AUTOMATIC: _UNSTATED} | _MODES)
        models = {AUTOMATIC: "Automatic"} | {name: name.capitalize() for name in MODELS}
        self.model = Choice(model.label, model.description, models)
        self.numbers = {
            name: Numbers(one.label, one.description + _EACH, one.example, _WORDS.get(name, ()))
            for name, one in OPTICS.items()
            if one not in (mode, model)
        }
        rest = dict(self.numbers)
        first = "na", "wavelength_nm", "excitation_nm", "sheet_um"
        self.na, self.emission, self.laser, sheet = map(rest.pop, first)
        self._lens = row("NA, emission", self.na, self.emission)
        self.rows: list[Widget] = [self.mode, self._lens, self.laser, sheet]
        self.folded: list[Widget] = [*rest.values(), self.model]
        self._used = dict(self.numbers)
        self._stated = ""  # the file's mode

    def hint(self, calibration: Calibration, channels: int) -> None:
        """Shows in grey what the file says of so many channels, which holds unless it is typed."""
        known = []
        for at in range(channels):
            own, label = calibration.acquisition, label_of(calibration, at)
            channel = own.of_channel(at)
            emission = TRANSMITTED if channel.transmitted else channel.emission_nm
            stated = {"na": own.na, "wavelength_nm": emission, "mode": channel.modality}
            known.append(stated | (vars(label) if label else {}))
        for name, field in self.numbers.items():
            field.hint(parts.as_text((one.get(name) for one in known), 4))
        self._stated = next((one["mode"] for one in known if one["mode"] in MODES), "")
        first = f"{_MODES[self._stated]} (the file's)" if self._stated else _UNSTATED
        self.mode.offer({AUTOMATIC: first} | _MODES)

    def needed(self, volume: bool) -> list[Widget]:
        """Returns the rows and fields that the kind of microscope uses."""
        mode = self.mode.value or self._stated or MicroscopePSF.mode
        of_volumes = "sheet_um", "depth_slope"
        self._used = {
            name: field
            for name, field in self.numbers.items()
            if mode in OPTICS[name].modes and (volume or name not in of_volumes)
        }
        return [self.mode, self._lens, self.model, *self._used.values()]

    def given(self) -> dict[str, Any]:
        """Returns what is typed, as arguments of MicroscopePSF. A tuple has one per channel."""
        given = {"mode": self.mode.get(), "model": self.model.get()}
        given |= {name: field.get_each() for name, field in self._used.items()}
        return {name: value for name, value in given.items() if value is not None}

    def show(self, psfs: Sequence[MicroscopePSF]) -> bool:
        """Fills in the fields, and returns whether they can describe these PSFs."""
        given = (item for psf in psfs for item in arguments(psf).items())
        names = {name for name, one in given if one != getattr(MicroscopePSF, name, None)}
        is_alike = len({(psf.mode, psf.model) for psf in psfs}) == 1
        has_gaps = any(getattr(psf, name) is None for psf in psfs for name in names)
        if has_gaps or not is_alike or names - set(OPTICS):
            return False
        self.mode.value, self.model.value = psfs[0].mode, psfs[0].model
        for name, field in self.numbers.items():
            field.put(*(getattr(psf, name) for psf in psfs if name in names))
        return True


class PsfFields:
    def __init__(self, viewer: napari.Viewer) -> None:
        advice = "How your instrument blurs one point. Err narrow: too wide a PSF makes edges ring."
        self.kind = field_for("psf", KINDS, advice)
        self.optics = OpticsFields()
        self.width = Numbers(
            "Width", f"How far one point's light spreads. For one per axis, write “z, y, x”.{_EACH}"
        )
        self.width.put(DEFAULT_PSF.sigma)
        self.measure = Choice(
            "Measure",
            "FWHM is a spot's full width at half its brightness, which is 2.35 times sigma.",
            {"sigma": "sigma", "fwhm": "FWHM"},
            width=2,
        )
        self.unit = Choice(
            "Unit", "Pixels are the layer's, not the result's.", {"": "pixels"} | LENGTHS, 2
        )
        self.sensor = Choice(
            "Sensor",
            "Published figures, which hold for a band at its native pixel size.",
            {name: name for name in SENSORS} | {_OWN_MTF: "Another: give its MTF"},
        )
        self.bands = LineEdit(label="Bands", tooltip=wrapped("In order, with semicolons between."))
        self.mtf = Numbers(
            "MTF",
            f"The contrast left at the Nyquist frequency. For one per axis, write “y, x”.{_EACH}",
            "at Nyquist, e.g. 0.3",
        )
        self.image = LayerChoice(
            "PSF layer",
            "A layer with the image of one point, or with beads to average first. Its own "
            "pixel size is used; if it has none, it is taken to have the image's.",
            viewer,
            {AUTOMATIC: "Choose a layer"},
        )
        self.diameter = Numbers(
            "Beads (nm)",
            "Their own diameter, which “Average beads” takes out.",
            "diameter, optional",
        )
        self.symmetrise = Tick(
            "Symmetric",
            "Averages the PSF with its mirror images, which is less noisy and much faster. "
            "Leave it off for a PSF that is truly tilted or lopsided.",
        )
        self.beads = PushButton(
            text="Average beads",
            tooltip=wrapped("Finds the isolated beads in that layer, and adds their average."),
        )
        self._rows: dict[str, list[Widget]] = {
            "gaussian": [row("Width", self.width, self.measure, self.unit)],
            "satellite": [self.sensor, self.bands, self.mtf],
            "measured": [self.image, self.diameter, row(" ", self.symmetrise, self.beads)],
        }
        self.rows = [*self.optics.rows, *(one for rows in self._rows.values() for one in rows)]
        self._names: Sequence[str] = ()  # of the layers or their channels
        self._measured: tuple[object, list[Any]] = (None, [])

    def arrange(
        self, volume: bool, sources: Sequence[Source] = (), has_optics: bool = False
    ) -> None:
        """Shows only the fields of the chosen kind. Automatic has them if it `has_optics`."""
        self._names = [n for one in sources for n in one.calibration.channel_names or [one.name]]
        kind, optics = self.kind.value, self.optics.needed(volume)
        shown = optics if kind == "microscope" or has_optics else self._rows.get(kind, [])
        unused = self.bands if self.sensor.value == _OWN_MTF else self.mtf
        parts.show_only(
            (one for one in shown if one is not unused), [*self.rows, *self.optics.folded]
        )
        self.bands.native.setPlaceholderText("; ".join(self._named_bands()) or "the band's name")

    def _named_bands(self) -> list[str]:
        """Returns the sensor's band that each layer's name mentions, or none unless all do."""
        found = []
        for name in map(str.upper, self._names):
            words = name, *re.split(r"[\W_]+", name.replace("B0", "B"))
            bands = SENSORS.get(self.sensor.value, ())
            found += [band for band in bands if band.upper() in words][:1]
        return found if len(found) == len(self._names) else []

    def get(self) -> Any:
        """Returns the PSF for all channels, a tuple with one for each, or None for Automatic."""
        psfs: list[Any]
        match self.kind.value:
            case "gaussian":
                make = GaussianPSF if self.measure.value == "sigma" else GaussianPSF.from_fwhm
                psfs = [make(width, self.unit.get()) for width in self.width.per_channel()]
            case "microscope":
                if not (given := self.optics.given()).keys() >= {"na", "wavelength_nm"}:
                    raise ValueError("A microscope's PSF needs the NA and the Emission. Type both.")
                psfs = MicroscopePSF.per_channel(given)
            case "satellite" if self.sensor.value == _OWN_MTF:
                psfs = list(map(SatellitePSF, self.mtf.per_channel()))
            case "satellite":
                names = re.findall(r"[^;,\s][^;,]*", self.bands.value) or self._named_bands()
                if not names:
                    raise ValueError("Bands is empty. Name them, with semicolons between.")
                psfs = [SatellitePSF.from_sensor(self.sensor.value, one.strip()) for one in names]
            case "measured":
                psfs = self._measured_psfs()
            case _:
                return self.kind.get()
        return parts.one_or_each(psfs)

    def measured_source(self) -> Source:
        if self.image.layer is None:
            raise ValueError("Choose the layer that holds the measured PSF or the beads.")
        return Source.of(self.image.layer)

    def _measured_psfs(self) -> list[MeasuredPSF]:
        source = self.measured_source()
        check_psf_shape(source.shape)
        stacked = source.calibration.channel_axis == 0
        spatial = range(stacked, source.ndim)
        if source.rgb or len(spatial) > 3:
            raise ValueError(
                f"The PSF must be a plane or a volume in grey levels, but {source.name} is "
                f"{describe_shape(source.shape)}. Choose another layer."
            )
        size, unit = source.calibration.pixel_size(spatial) or (None, "um")
        key = (self.image.value, id(source.data), size, unit, self.symmetrise.value)
        if key != self._measured[0]:  # each PSF keeps its resampled kernel
            spots = in_memory(source.data) if stacked else in_memory(source.data)[np.newaxis]
            made = [MeasuredPSF(one, size, unit, symmetrise=self.symmetrise.value) for one in spots]
            self._measured = key, made
        return self._measured[1]

    def show(self, psf: Any) -> None:
        """Fills in the fields of the PSF's kind. One that no fields describe is held as it is."""
        psfs = psf if isinstance(psf, tuple) else (psf,)
        kinds = {type(one) for one in psfs}
        if kinds == {str}:
            psf = AUTO_PSF
        elif kinds == {GaussianPSF} and len({one.unit for one in psfs}) == 1:
            self.width.put(*(one.sigma for one in psfs))
            self.measure.value, self.unit.value, psf = "sigma", psfs[0].unit or "", "gaussian"
        elif kinds == {SatellitePSF} and not any(one.half_mtf for one in psfs):
            self.mtf.put(*(one.mtf for one in psfs))
            self.sensor.value, psf = _OWN_MTF, "satellite"
        elif kinds == {MicroscopePSF} and self.optics.show(psfs):
            psf = "microscope"
        self.kind.put(psf)
