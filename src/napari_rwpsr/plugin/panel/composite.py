"""A product's result as a colour composite, over the same composite of its source."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from weakref import WeakSet

import napari
import numpy as np
from napari.layers import Image
from qtpy.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFormLayout

from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.bands.band import Band, composites
from napari_rwpsr.job.execute import ProductRun
from napari_rwpsr.plugin import layers
from napari_rwpsr.plugin.jobs import Runner, Steps
from napari_rwpsr.plugin.panel.side_by_side import Scene, Side
from napari_rwpsr.plugin.work.display import pyramid
from napari_rwpsr.plugin.work.source import Source

ONE_BAND, CHOSEN = "One band", "Three bands…"
_STRETCH = 0.01, 0.99  # the quantiles of each source band that become black and full colour
_HELD_PIXELS = 2**24  # a larger picture is mixed as it is shown, which makes panning slower
_shown_before = WeakSet[Image]()  # results that had their composite


class Composite:
    """The chooser of the composite, and its two layers. They hide the run's single bands."""

    def __init__(
        self, viewer: napari.Viewer, runner: Runner, show_band: Callable[[], None]
    ) -> None:
        self._viewer, self._runner, self._show_band = viewer, runner, show_band
        self._results, self._layers = WeakSet[Image](), WeakSet[Image]()
        self._presets: dict[str, list[int]] = {}
        self._bands: list[int] = []  # those on show, or the last that were
        tooltip = "Hide the top layer to see the source in the same colours."
        self.chooser = QComboBox(toolTip=tooltip, visible=False)
        self.chooser.textActivated.connect(lambda title: runner.run(self._show(title)))

    def follow(self, result: Image) -> None:
        """Offers the composites of a result's run, and shows the first for a run that is new."""
        run = layers.outcomes[result].product_run
        made = layers.made_with(result) if run and len(run.job.wanted) > 2 else []
        self.chooser.setVisible(bool(made))
        if not (made and run) or set(made) == set(self._results):
            return
        self.put_away()
        self._results, bands = WeakSet(made), run.job.wanted
        known = [band.calibration.acquisition.of_channel(0).band or band.name for band in bands]
        self._presets = composites(bands[0].calibration.acquisition.sensor, known)
        self.chooser.clear()
        self.chooser.addItems([*self._presets, CHOSEN, ONE_BAND])
        self.chooser.setCurrentText(ONE_BAND)
        # Sentinel-2's true colour is made of copied bands, so it would show nothing new.
        solved = [at for at, band in enumerate(bands) if band in run.bands and not band.is_thermal]
        telling = (title for title, own in self._presets.items() if len(set(own) & set(solved)) > 1)
        spread = solved if len(solved) > 2 else range(len(bands))
        self._bands = [spread[-1], spread[len(spread) // 2], spread[0]]
        title = next(telling, CHOSEN if len(solved) > 2 else ONE_BAND)
        if len(made) == len(run.bands) and made[0] not in _shown_before:  # they arrive one by one
            _shown_before.update(made)
            self._runner.run(self._show(title, asks=False))

    def _ask(self, bands: Sequence[Band]) -> list[int] | None:
        dialog, kinds = QDialog(self.chooser), QDialogButtonBox.StandardButton
        layout, boxes = QFormLayout(dialog), [QComboBox(dialog) for _ in self._bands]
        for colour, box, at in zip(("Red", "Green", "Blue"), boxes, self._bands, strict=True):
            box.addItems([band.name for band in bands])
            box.setCurrentIndex(at)
            layout.addRow(colour, box)
        layout.addRow(buttons := QDialogButtonBox(kinds.Ok | kinds.Cancel, dialog))
        buttons.accepted.connect(dialog.accept)
        buttons.rejected.connect(dialog.reject)
        chosen = [box.currentIndex() for box in boxes] if dialog.exec() else None
        dialog.deleteLater()  # by Qt: napari's event filter fails on what Python has half freed
        return chosen

    def _show(self, title: str, asks: bool = True) -> Steps:
        results = self._in_viewer(self._results)
        first, like = layers.outcomes[results[0]], Source.of(results[0])
        run, chosen = first.product_run, self._presets.get(title)
        assert run is not None
        if title == CHOSEN:
            chosen = self._ask(run.job.wanted) if asks else self._bands
        if chosen is None:
            self.put_away()
            return
        self.chooser.setCurrentText(title)
        self._bands, bands = chosen, [run.job.wanted[at] for at in chosen]
        shares = ((layers.outcomes[one].share, Source.of(one).data) for one in results)
        solved = {share.channel: data for share, data in shares if share}
        pictures = yield partial(_pictures, run, bands, [solved.get(at) for at in chosen])
        self._remove()
        if not (results := self._in_viewer(self._results)):
            return
        name = " ".join(band.name for band in bands)
        with layers.selection_kept(self._viewer):
            for data, ending in zip(pictures, ("source", "RWP"), strict=True):
                look = like.placement.keywords() | {"name": f"{name} {ending}", "rgb": True}
                added = layers.add_layer(self._viewer, first.job.source, data, **look)
                self._layers.add(added)
        for layer in results:
            layer.visible = False
        layers.stand_in(added, results[-1])

    def _in_viewer(self, own: WeakSet[Image]) -> list[Image]:
        return [layer for layer in self._viewer.layers if layer in own]

    def scene(self) -> Scene | None:
        """Returns the two composites side by side, or None if single bands are on show."""
        own = self._in_viewer(self._layers)
        if len(shown := [one for one in layers.made_from if one in own]) < 2:  # in the order made
            return None
        before, after = map(Source.of, shown)
        return Scene((Side("Before", [before]), Side("After", [after])), None)

    def _remove(self) -> bool:
        shown, self._layers = self._in_viewer(self._layers), WeakSet()
        for layer in shown:
            self._viewer.layers.remove(layer)
        return bool(shown)

    def put_away(self) -> None:
        """Returns to single bands. A change of μ must, since the composite would be out of date."""
        self._runner.cancel()
        self.chooser.setCurrentText(ONE_BAND)
        if self._remove():
            self._show_band()


def _pictures(
    run: ProductRun, bands: Sequence[Band], solved: Sequence[Any], progress: Progress
) -> list[Any]:
    """Returns the source's and the result's RGBA pixels, under one stretch and on one grid.

    `solved` has each band's result, or None. A large picture is a list of lazy pyramid levels.
    """
    for band, result in zip(bands, solved, strict=True):
        if result is None and band in run.bands:
            raise ValueError(f"The result for {band.name} was removed. Choose other bands.")
    grid, limits = run.job.steps[0].job.final_grid(), list(map(_limits, bands))
    before = [grid.placed(b.plane, b.grid, b.calibration.nodata, nearest=True) for b in bands]
    after = [run.copied(b) if one is None else one for b, one in zip(bands, solved, strict=True)]
    pictures = []
    for number, planes in enumerate((before, after)):
        stack = np.stack([as_lazy(plane, Settings(1)) for plane in planes], -1)
        lazy: Any = stack.rechunk({2: -1})  # type: ignore[attr-defined]
        chunks, meta = (*lazy.chunks[:2], (4,)), np.empty((0, 0, 0), np.uint8)
        picture = lazy.map_blocks(_in_colour, limits, chunks=chunks, meta=meta)
        step = progress.item(number, 2).named("Mixing the colours")
        is_held = picture.size <= 4 * _HELD_PIXELS
        pictures.append(in_memory(picture, step) if is_held else pyramid([picture], (0, 1), step))
    return pictures


def _limits(band: Band) -> tuple[float, float]:
    values = np.concatenate([window[np.isfinite(window)] for _, window in band.windows()])
    low, high = np.quantile(values, _STRETCH).tolist() if values.size else (0, 1)
    return low, high if high > low else low + 1


def _in_colour(block: np.ndarray, limits: Sequence[tuple[float, float]]) -> np.ndarray:
    low, high = np.transpose(limits).astype(np.float32)
    colours = np.clip(np.nan_to_num((block - low) / (high - low)), 0, 1)
    return np.rint(255 * np.dstack([colours, np.isfinite(block).all(2)])).astype(np.uint8)
