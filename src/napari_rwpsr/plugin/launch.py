"""Opens napari with the widget docked."""

import napari
from napari.utils.notifications import show_error

from napari_rwpsr.plugin.files import read_layers
from napari_rwpsr.plugin.jobs import EXPLAINED

PLUGIN = "napari-rwpsr"
WIDGET = "RWP super-resolution"


def launch(paths: list[str]) -> None:
    """Opens napari on the files, or on the microscopy sample if there are none, and blocks."""
    viewer = napari.Viewer()
    viewer.window.add_plugin_dock_widget(PLUGIN, WIDGET)
    for path in paths:
        open_file(viewer, path)
    if not paths:
        viewer.open_sample(PLUGIN, "cells")
    napari.run()


def open_file(viewer: napari.Viewer, path: str) -> None:
    """Opens any file with our own reader, so that the form sees what `rwpsr run` would."""
    try:
        found = read_layers(path)
    except EXPLAINED as error:
        show_error(str(error))
    else:
        for data, keywords, _ in found:
            viewer.add_image(data, **keywords)
