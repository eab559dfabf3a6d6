"""The work behind the PSF's buttons."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import napari
import numpy as np
from qtpy.QtWidgets import QPushButton

from napari_rwpsr.core import (
    DEFAULT_PSF,
    PSF,
    GaussianPSF,
    MeasuredPSF,
    Progress,
    ProgressCallback,
    estimate_psf,
    in_memory,
    resolve_blur,
)
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin.form.form import Form
from napari_rwpsr.plugin.inputs import selection
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit.jobs import Runner
from napari_rwpsr.plugin.toolkit.parts import Status
from napari_rwpsr.plugin.work.request import LayerRequest, for_each


class BlurTools:
    def __init__(self, viewer: napari.Viewer, form: Form, runner: Runner, status: Status) -> None:
        self._viewer = viewer
        self._form = form
        self._runner = runner
        self._status = status
        actions: dict[QPushButton, Callable[[], None]] = {
            form.estimate.native: self.estimate,
            form.add_psf.native: self.add_psf,
            form.psf.beads.native: self.average_beads,
        }
        self.buttons = list(actions)
        for button, action in actions.items():
            button.clicked.connect(status.guarded(action))

    def estimate(self) -> None:
        tasks = self._form.tasks(psf=DEFAULT_PSF)
        # Every channel is estimated, even where Slices takes only the one on show.
        windows = ({k: v for k, v in one.choices.window.items() if k not in "CS"} for one in tasks)
        requests = [
            request
            for task, window in zip(tasks, windows, strict=True)
            for request in replace(task, choices=task.choices.changed(window=window)).requests
        ]
        self._runner.submit(partial(for_each, _estimate, requests), self._show_estimate)

    def _show_estimate(self, psfs: list[tuple[GaussianPSF, ...]]) -> None:
        self._form.psf.show(sum(psfs, ()))
        self._status.say("The estimated width is filled in. Press Run to use it.")

    def add_psf(self) -> None:
        request = self._form.requests()[0]
        work = partial(_kernel_on_show, request, self._channel_on_show(request))
        self._runner.submit(work, partial(self._add_kernel, request))

    def _channel_on_show(self, request: LayerRequest) -> int:
        source, layout = request.source, request.layout
        index = selection.current_index(self._viewer, request.placement(False), layout.shape)
        if source.rgb:
            index += (0,)
        return layout.channel(request.stack_index(index))

    def _add_kernel(self, request: LayerRequest, kernel: np.ndarray) -> None:
        """Adds the PSF as a layer in the middle of the image, where its size can be judged."""
        source, axes = request.source, list(request.settings.axes)
        fine = request.placement()
        middle = fine.matrix @ (*np.array(request.layout.output_shape[: source.ndim]) // 2, 1)
        scale = np.linalg.norm(fine.matrix[:-1, axes], axis=0)
        layers.add_layer(
            self._viewer,
            source,
            kernel,
            name=f"{source.name} PSF",
            rgb=False,
            colormap="inferno",
            scale=scale,
            translate=middle[axes] - scale * (np.array(kernel.shape) // 2),
            units=[fine.units[axis] for axis in axes],
            axis_labels=[fine.axis_labels[axis] for axis in axes],
        )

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
        layer = layers.add_layer(
            self._viewer,
            subject,
            spot,
            name=f"{beads.name} average",
            rgb=False,
            colormap="inferno",
            scale=np.linalg.norm(beads.placement.matrix[:-1, axes], axis=0),
            units=[beads.placement.units[axis] for axis in axes],
            axis_labels=[beads.placement.axis_labels[axis] for axis in axes],
        )
        self._form.psf.image.offer_layers(layers.image_layers(self._viewer), layer)
        self._status.say(f"The average of the beads is now the PSF. {report}")


def _estimate(request: LayerRequest, progress: ProgressCallback) -> tuple[GaussianPSF, ...]:
    settings, pixels = request.settings, request.unread_pixels()
    count, psfs = request.sharpened_channels, []
    for channel in range(count):
        part = list(whole(pixels.shape))
        if settings.channel_axis is not None:
            part[settings.channel_axis] = slice(channel, channel + 1)
        step = Progress(progress).item(channel, count)
        psf = estimate_psf(
            pixels[tuple(part)], axes=settings.axes, nodata=settings.nodata, progress=step
        )
        rounded: Any = np.round(psf.sigma, 2).tolist()
        psfs.append(replace(psf, sigma=rounded))
    return tuple(psfs)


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
