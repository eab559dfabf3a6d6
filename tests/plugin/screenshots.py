"""Makes the pictures in docs/images from a real 1366 × 768 window. It needs a display.

python tests/plugin/screenshots.py
"""

import os
import sys
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # leaves the user's own settings alone
sys.path.insert(0, str(Path(__file__).parents[1]))

import napari
from PIL import Image, ImageQt
from plugin.driver import Driver, click, pause, record, wait
from skimage import data

from napari_rwpsr.plugin.launch import PLUGIN

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def picture(widget):
    pause(0.5)
    return ImageQt.fromqpixmap(widget.grab()).convert("RGB")


def save(name, *pictures):
    """Side by side, and with a palette, which makes the file a third of the size."""
    sheet = Image.new("RGB", (sum(item.width for item in pictures), pictures[0].height))
    for place, item in enumerate(pictures):
        sheet.paste(item, (place * item.width, 0))
    IMAGES.mkdir(exist_ok=True)
    small = sheet.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(IMAGES / f"{name}.png", optimize=True)


def sharpen_sample(user, key, zoom=1):
    user.viewer.layers.clear()
    user.viewer.open_sample(PLUGIN, key)
    result = user.run()
    user.notes(details=False)
    wait(lambda: user.panel.notes.resolution)
    user.viewer.reset_view()
    user.viewer.scene.camera.zoom *= zoom
    return result


def before_and_after(user):
    click(user.panel, "Before/after")
    user.pair()
    return picture(user.widget.window())


def main():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    user = Driver(viewer)
    window = user.widget.window()

    sharpen_sample(user, "stack")
    save("screenshot", before_and_after(user))
    user.options.method.value = "gradient"
    result = sharpen_sample(user, "cells")
    views = []
    for view in (1, 2, 3):
        user.panel.view.setCurrentIndex(view)
        views.append(picture(user.panel))
    save("diagnostics", *views)
    user.panel.view.setCurrentIndex(0)
    panels = [picture(user.panel)]
    user.drag(record(result)["mu"] / 30)
    user.notes(details=False)
    save("curve", *panels, picture(user.panel))

    viewer.theme = "light"
    user.form.reset()
    sharpen_sample(user, "bands", zoom=4)
    save("fields", before_and_after(user))

    viewer.layers.clear()
    viewer.add_image(data.camera()[60:316, 140:396], name="camera")
    page = viewer.window.add_plugin_dock_widget(PLUGIN, "RWP experiment")[1].trial
    pause(0.5)
    click(page, "Degrade and restore")
    wait(lambda: not page.runner.busy)
    save("experiment", picture(window))
    viewer.close()


if __name__ == "__main__":
    main()
