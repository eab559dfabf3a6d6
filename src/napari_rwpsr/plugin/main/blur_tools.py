"""The work behind the PSF's buttons."""

from functools import partial
from typing import Any

import napari
import numpy as np

from napari_rwpsr.core import (
    PSF,
    MeasuredPSF,
    Progress,
    ProgressCallback,
    in_memory,
    resolve_blur,
)
from napari_rwpsr.io.automatic.chromatic import alignment_in
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.plugin.form.form import Form
from napari_rwpsr.plugin.inputs import selection
from napari_rwpsr.plugin.inputs.placement import Placement
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit.jobs import Runner
from napari_rwpsr.plugin.toolkit.parts import Status
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.task import joined


class BlurTools:
    def __init__(self, viewer: napari.Viewer, form: Form, runner: Runner, status: Status) -> None:
        self._viewer, self._form, self._runner, self._status = viewer, form, runner, status
        self.buttons = form.add_psf.native, form.psf.beads.native
        for button, action in zip(self.buttons, (self.add_psf, self.average_beads), strict=True):
            button.clicked.connect(status.guarded(action))
        form.align.changed.connect(self.measure_beads)

    def measure_beads(self, key: str) -> None:
        if key in self._form.beads and key not in self._form.alignments:
            work = partial(alignment_in, joined(self._form.beads[key]))
            self._runner.submit(work, partial(self._keep_alignment, key))

    def _keep_alignment(self, key: str, shifts: Any) -> None:
        self._form.alignments[key] = shifts
        self._form.refresh()
        moved = enumerate(shifts[1:], 1)
        self._status.say(
            " ".join(f"{one.name or f'Channel {at}'}: {one.report}" for at, one in moved)
        )

    def add_psf(self) -> None:
        request = self._form.requests()[0]
        index = selection.current_index(
            self._viewer, request.placement(False), request.layout.shape
        )
        channel = request.layout.channel(request.stack_index((*index, 0)))  # of colours, the first
        work = partial(_kernel_on_show, request, channel)
        self._runner.submit(work, partial(self._add_kernel, request))

    def _add_kernel(self, request: LayerRequest, kernel: np.ndarray) -> None:
        """Adds the PSF as a layer in the middle of the image, where its size can be judged."""
        source, axes, fine = request.source, list(request.settings.axes), request.placement()
        middle = fine.matrix @ (*np.array(request.layout.output_shape[: source.ndim]) // 2, 1)
        look = _look(f"{source.name} PSF", fine, axes)
        look["translate"] = middle[axes] - look["scale"] * (np.array(kernel.shape) // 2)
        layers.add_layer(self._viewer, source, kernel, **look)

    def average_beads(self) -> None:
        beads, subject = self._form.psf.measured_source(), self._form.subject.source()
        if beads.rgb or beads.ndim > 3 or beads.calibration.channel_axis is not None:
            raise ValueError("The beads must be one plane or one z-stack, of one channel.")
        flat = not self._form.subject.is_volume
        diameter = self._form.psf.diameter.get() or 0
        label = label_of(subject.calibration) or label_of(beads.calibration)
        work = partial(_average, beads, flat, diameter, label)
        self._runner.submit(work, partial(self._add_spot, beads, subject))

    def _add_spot(self, beads: Source, subject: Source, found: tuple[np.ndarray, str]) -> None:
        spot, report = found
        axes = list(range(beads.ndim - spot.ndim, beads.ndim))
        look = _look(f"{beads.name} average", beads.placement, axes)
        layer = layers.add_layer(self._viewer, subject, spot, **look)
        self._form.psf.image.offer_layers(layers.image_layers(self._viewer), layer)
        self._status.say(f"The average of the beads is now the PSF. {report}")


def _look(name: str, placement: Placement, axes: list[int]) -> dict[str, Any]:
    """Returns the keywords of a PSF's layer, which has the pixels of `placement` along `axes`."""
    units, labels = ([own[at] for at in axes] for own in (placement.units, placement.axis_labels))
    grid = {"scale": np.linalg.norm(placement.matrix[:-1, axes], axis=0), "units": units}
    return grid | {"axis_labels": labels, "name": name, "rgb": False, "colormap": "inferno"}


def _kernel_on_show(request: LayerRequest, channel: int, progress: ProgressCallback) -> np.ndarray:
    settings = resolve_blur(request.unread_pixels(), request.settings, progress)
    return settings.kernel(channel, request.layout.image_shape).astype(np.float32)


def _average(
    beads: Source, flat: bool, diameter: Any, label: PSF | None, progress: ProgressCallback
) -> tuple[np.ndarray, str]:
    """Returns the PSF averaged from beads, and a report that compares it with the nominal `label`.

    With `flat`, a z-stack of beads gives only its plane of focus.
    """
    size, unit = beads.placement.pixel_size(range(beads.ndim)) or (None, "um")
    pixels = in_memory(beads.data, Progress(progress))
    psf = MeasuredPSF.from_beads(pixels, size, unit, diameter_nm=diameter, progress=progress)
    report = psf.beads.beside(label) if psf.beads else ""
    return (psf.in_focus() if flat and pixels.ndim == 3 else psf).image, report
