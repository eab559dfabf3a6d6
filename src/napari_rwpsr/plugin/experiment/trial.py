"""The page that degrades a sharp layer, restores it, and scores every μ against the truth.

    b = S K x + e,    tau(mu) = ||S K x(mu) - b|| / (sqrt(n) sigma)

x is the sharp image, K the blur, S the downsampling, e white Gaussian noise of standard deviation
sigma, n the number of pixels in b, and x(mu) the restored image. The experiment follows Pragliola,
Calatroni, Lanza and Sgallari, "Residual whiteness principle for automatic parameter selection in
l2-l2 image super-resolution problems", SSVM 2021, and is computed in `core/analysis/experiment`.
The noise is white and the PSF exact, so the scores are optimistic for real data.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import napari
import numpy as np
from magicgui.widgets import SpinBox
from qtpy.QtWidgets import QWidget

from napari_rwpsr.core import (
    Experiment,
    GaussianPSF,
    Progress,
    ProgressCallback,
    Settings,
    run_experiment,
    with_nan,
)
from napari_rwpsr.io.stored.record import RECORD_KEY, make_record
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin.experiment.tables import ScoreTable, figure, score_cells
from napari_rwpsr.plugin.form.blur import BlurChooser
from napari_rwpsr.plugin.form.options import RULE_NAMES, factor_box, method_choice
from napari_rwpsr.plugin.inputs import selection
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.panel.dock import prepare_plotting
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit import parts
from napari_rwpsr.plugin.toolkit.docking import DockedWidget
from napari_rwpsr.plugin.toolkit.fields import LayerChoice, Numbers, column, wrapped
from napari_rwpsr.plugin.work.request import LayerRequest

if TYPE_CHECKING:
    from napari_rwpsr.plugin.experiment.sweep_plot import SweepPlot

_MOST_PIXELS = 2**20
_BLUR = GaussianPSF(0.5)
_NOISE_PERCENT = 2.0


class TrialPage(QWidget):
    def __init__(self, owner: DockedWidget) -> None:
        super().__init__()
        self._viewer = viewer = owner.viewer
        self.plot: SweepPlot | None = None
        self._source: Source | None = None
        self.sharp = LayerChoice(
            "Sharp image",
            "The truth to degrade and restore. Its current slice is used, in grey, and of a "
            "large image the middle of the view.",
            viewer,
        )
        self.factor = factor_box("Factor", "How many times coarser the degraded pixels are.")
        self.blur = BlurChooser(viewer)
        self.blur.show(_BLUR)
        self.blur.gaussian.unit.tooltip = "Pixels are those of the degraded image."
        self.blur.measured.beads.visible = False
        self.noise = Numbers(
            "Noise (%)", "Its standard deviation, of the image's range.", _NOISE_PERCENT
        )
        self.seed = SpinBox(
            label="Seed", max=2**31 - 1, tooltip=wrapped("Another seed draws other noise.")
        )
        self.method = method_choice()
        blur = [*self.blur.rows, *self.blur.folded]
        self.fields = column([self.sharp, self.factor, *blur, self.noise, self.seed, self.method])
        self.blur.kind.changed.connect(self._arrange)
        self.blur.satellite.sensor.changed.connect(self._arrange)
        self._arrange()
        self.status = parts.Status(lambda: self.runner.abandon())
        self.runner = owner.runner(self.status.listener())
        self.start = parts.button(
            "Degrade and restore",
            "Adds the degraded and the restored image as layers, and scores every μ.",
            self.status.guarded(self.run),
        )
        self.table = ScoreTable("τ", "PSNR", "ISNR", "SSIM")
        self._plot_area = QWidget()
        parts.stack_in(self._plot_area)
        items = self.fields.native, self.start, self.status, self._plot_area, self.table
        parts.stack_in(self, *items, stretch=self._plot_area)

    def _arrange(self) -> None:
        self.blur.arrange(2)

    def list_layers(self) -> None:
        images = layers.image_layers(self._viewer)
        active = self._viewer.layers.selection.active
        own = active in images and active not in layers.made_from
        self.sharp.offer_layers(images, active if own else None)
        self.blur.measured.image.offer_layers(images)
        if self._source is not None and self._source.layer() not in images:
            self._source = None
            self.runner.cancel()

    def run(self) -> None:
        self.status.say("")
        if self.sharp.layer is None:
            raise ValueError("Open a sharp image first.")
        self._source = Source.of(self.sharp.layer)
        request = slice_request(self._viewer, self._source, _MOST_PIXELS)
        factor, noise = self.factor.value, self.noise.optional() or 0.0
        if isinstance(noise, tuple) or noise < 0:
            raise ValueError("Noise (%) takes one number above 0.")
        size, unit = self._source.placement.pixel_size(request.settings.axes) or (
            None,
            Settings.unit,
        )
        settings = Settings(
            factor,
            self.blur.psf(),
            self.method.value,
            pixel_size=size and tuple(length * factor for length in size),
            unit=unit,
        )
        work = partial(_work, request, settings, noise / 100, self.seed.value)
        self.runner.submit(work, partial(self._show, request, settings))

    def _show(self, request: LayerRequest, settings: Settings, found: Experiment) -> None:
        if self.plot is None:
            from napari_rwpsr.plugin.experiment.sweep_plot import SweepPlot

            self.plot = SweepPlot(self._viewer.theme)
            self._plot_area.layout().addWidget(self.plot)
        self.plot.experiment, self.plot.title = found, request.source.name
        self.plot.redraw()
        self.table.fill(
            {
                RULE_NAMES.get(row.name, row.name): [
                    figure(row.tau, ".2f"),
                    *score_cells(row.score),
                ]
                for row in found.rows
            }
        )
        self._add_layers(request, settings, found)

    def _add_layers(self, request: LayerRequest, settings: Settings, found: Experiment) -> None:
        source, axes = request.source, request.settings.axes
        fine = request.placement(fine=False)
        coarse = replace(request, settings=replace(settings, axes=axes)).window_placement(fine)
        others = tuple(axis for axis in range(source.ndim) if axis not in axes)
        record = {RECORD_KEY: make_record(settings, np.array(found.fit), found.fit.warnings)}
        for title, image, placement, metadata in (
            ("degraded", found.observed, coarse, {}),
            ("restored", found.restored, fine, record),
        ):
            keywords: dict[str, Any] = (
                source.style | placement.keywords() | {"rgb": False, "metadata": metadata}
            )
            data = np.expand_dims(image, others)
            layers.add_layer(self._viewer, source, data, name=f"{source.name} {title}", **keywords)


def slice_request(viewer: napari.Viewer, source: Source, most_pixels: int) -> LayerRequest:
    """Returns a request at factor 1 for the displayed plane, cut to `most_pixels` if larger."""
    axes = selection.displayed_axes(viewer, source.ndim)[-2:]
    index = selection.current_index(viewer, source.placement, source.shape)
    window = selection.at_slice(whole(source.shape), index, axes)
    if selection.central(window, axes, most_pixels) != window:
        window = selection.in_view(viewer, source.placement, window)
    return LayerRequest.plain(source, selection.central(window, axes, most_pixels), axes)


def _work(
    request: LayerRequest, settings: Settings, noise: float, seed: int, progress: ProgressCallback
) -> Experiment:
    pixels = with_nan(request.pixels(Progress(progress).part(0, 0)), request.settings.nodata)
    grey = pixels[..., :3].mean(-1) if request.source.rgb else pixels
    found = run_experiment(
        grey.reshape(request.layout.image_shape), settings, noise, seed, progress
    )
    prepare_plotting()
    return found
