"""A prior is one module and one entry in the table. This file is such a module."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import ndimage

from napari_rwpsr import GaussianPSF, super_resolve
from napari_rwpsr.cli import main
from napari_rwpsr.core.priors.base import LinearFilter, Prior, Solution
from napari_rwpsr.core.priors.quadratic import GRADIENT
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.io import load_recipe, read_image, save_recipe


@dataclass(frozen=True)
class Width:
    pixels: int


class Median(Prior[Width]):
    """Enlarges, and takes a running median that is wider for noisier data."""

    name = "median"

    def choose(self, sample, options, progress):
        linear = GRADIENT.choose(sample, options, progress)
        width = Width(5 if linear.noise_std > 0.01 else 3)
        return self.fit_from(linear, f"median of {width.pixels}", width)

    def solve(self, problem, fit, options, progress):
        factors = problem.model.imaging.factors
        image = ndimage.median_filter(
            np.kron(problem.values, np.ones(factors)), fit.parameters.pixels
        )
        return Solution(image, lambda: np.zeros(problem.values.shape))

    def linear_filter(self, fit):
        return LinearFilter(GRADIENT.penalty, fit.mu)


@pytest.fixture
def image(monkeypatch, scene):
    monkeypatch.setitem(PRIORS, Median.name, Median())
    return scene[:96, :128] + np.random.default_rng(0).normal(0, 0.05, (96, 128))


def expected(image):
    return ndimage.median_filter(image.repeat(2, 0).repeat(2, 1), 5)


def test_it_runs_through_the_function_and_in_tiles(image):
    whole = super_resolve(image, 2, GaussianPSF(0.5), prior="median")
    assert whole.method == "median of 5"
    np.testing.assert_array_equal(whole.image, expected(image))
    tiled = super_resolve(image, 2, GaussianPSF(0.5), prior="median", tile_size=48).image
    assert tiled.npartitions > 1
    np.testing.assert_array_equal(tiled.compute(), whole.image)


def test_the_flags_and_recipes_know_it(image, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", image)
    assert main(["run", "in.npy", "-o", "out.tif", "--prior", "median", "-q"]) == 0
    np.testing.assert_allclose(read_image("out.tif").data, expected(image), rtol=1e-6)
    save_recipe("recipe.json", super_resolve(image, prior="median").settings)
    assert load_recipe("recipe.json").prior == "median"
