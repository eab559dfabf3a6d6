"""The chromatic shift: measured on beads, and undone without a loss of light."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_rwpsr import ChannelShift, GaussianPSF, measure_alignment, super_resolve
from napari_rwpsr.core.run.alignment import aligned
from napari_rwpsr.core.run.settings import Settings

# From (y, x, 1) about the middle to the shift along z, y and x, in pixels.
MATRIX = np.array([[0.002, 0, 0.7], [0.006, -0.003, -1.3], [0.003, 0.006, 2.4]])


def places_in(shape, seed=0):
    """Returns points on a jittered lattice, and where the second channel sees them."""
    rng, nodes = np.random.default_rng(seed), [np.arange(12, n - 11, 20) for n in shape[-2:]]
    lateral = np.reshape(np.meshgrid(*nodes), (2, -1)).T
    places = np.c_[np.full(len(lateral), shape[0] / 2), lateral][:, -len(shape) :]
    places += rng.uniform(-2, 2, places.shape)
    terms = np.c_[places[:, -2:] - (np.array(shape[-2:]) - 1) / 2, np.ones(len(places))]
    return places, places + terms @ MATRIX[-len(shape) :].T


def spots(places, shape, sigma=1.4):
    lines = (np.arange(n) - at[:, None] for n, at in zip(shape, places.T, strict=True))
    recipe = "iy,ix->yx" if len(shape) == 2 else "iz,iy,ix->zyx"
    return 1000 * np.einsum(recipe, *(np.exp(-((line / sigma) ** 2) / 2) for line in lines))


def beads(shape=(108, 128), seed=0):
    light = np.array([spots(places, shape) for places in places_in(shape, seed)])
    return 100.0 + np.random.default_rng(seed).poisson(light + 5)


def centroids(image, places, factor=1):
    """In input pixels, each within a box around its place."""
    found = []
    for place in np.round(factor * places).astype(int):
        box = tuple(slice(at - 5 * factor, at + 5 * factor + 1) for at in place)
        light = (image[box] - 105).clip(0) ** 2
        found.append((np.mgrid[box] * light).reshape(len(box), -1).sum(1) / light.sum())
    return (np.array(found) + 0.5) / factor - 0.5


@pytest.mark.parametrize(("shape", "factor"), [((108, 128), 2), ((22, 68, 88), 1)])
def test_other_beads_coincide_afterwards_and_keep_their_light(shape, factor):
    alignment, image = measure_alignment(beads(shape), 0.1), beads(shape, seed=1)
    np.testing.assert_allclose(alignment[1].matrix[:, 2], 0.1 * MATRIX[-len(shape) :, 2], atol=3e-3)
    options = {"axes": (1, 2, 3)[: len(shape)], "channel_axis": 0, "pixel_size": 100, "unit": "nm"}
    plain, moved = (
        super_resolve(image, factor, GaussianPSF(0.7), alignment=one, **options)
        for one in (None, alignment)
    )
    places = places_in(shape, 1)[0]
    first, second = (centroids(one, places, factor) for one in moved.image)
    assert np.sqrt(np.mean((first - second) ** 2, 0)).max() < 0.06
    np.testing.assert_array_equal(moved.image[0], plain.image[0])
    np.testing.assert_array_equal(moved.residual, plain.residual)
    assert np.nanmax(moved.image[1]) > 0.93 * plain.image[1].max()
    # The second channel saw nothing of the first's top row, nor of its last columns.
    gaps = np.isnan(moved.image[1])
    assert gaps[..., 0, :].all() and gaps[..., -1].all() and gaps.mean() < 0.11
    np.testing.assert_array_equal(np.isnan(moved.uncertainty[1]), gaps)
    assert "Channel 1: Aligned by beads. It lay 2.7" in moved.notes[-1]
    assert "chromatic shift" in moved.methods and "chromatic" not in plain.methods


def test_saturated_crowded_and_unmatched_beads_do_not_count():
    shape, image = (108, 128), beads()
    first, second = places_in(shape)
    image[0] += 30 * spots(first[:1] + 1, shape)
    image[1] += spots(second[1:2] + 3, shape) + spots(second[2:3] + 2, shape)
    image[1] -= spots(second[2:4], shape)
    shift = measure_alignment(image.round().clip(0, 4095))[1]
    np.testing.assert_allclose(shift.matrix, MATRIX[1:], atol=0.02, rtol=0)
    assert f"({len(first) - 4} used, 4 rejected)" in shift.report


def test_a_calibration_serves_other_pixels_parts_and_tiles():
    shift = measure_alignment(beads(), 0.1)
    binned = beads(seed=1).reshape(2, 54, 2, 64, 2).mean((2, 4))
    settings = Settings(2, channel_axis=0, pixel_size=0.2, alignment=shift)
    fine = binned.repeat(2, 1).repeat(2, 2)
    whole, places = aligned(fine, settings), places_in((108, 128), 1)[0]
    assert abs(np.subtract(*(centroids(one, places) for one in whole)).mean(0)).max() < 0.05
    lazy = aligned(da.from_array(fine, (1, 40, 50)), settings)
    np.testing.assert_allclose(lazy.compute(), whole, rtol=1e-3)
    part = aligned(fine[:, 20:80, 40:], settings, (10, 20), (54, 64))
    np.testing.assert_allclose(part[:, 8:-8, 8:], whole[:, 28:72, 48:], rtol=1e-3)


@given(st.floats(-3, 3), st.floats(-0.05, 0.05), st.integers(0, 9))
def test_moving_keeps_the_sum_and_digs_no_hole(shift, slope, seed):
    image = np.pad(np.random.default_rng(seed).random((10, 10)) ** 8, 10)
    matrix = [[slope, slope, shift], [-slope, slope / 2, 0.4]]
    moved = aligned(image, Settings(1, alignment=ChannelShift(matrix)))
    assert np.nansum(moved) == pytest.approx(image.sum()) and np.nanmin(moved) > -1e-9


def test_real_beads_come_within_a_seventh_of_a_pixel(data_dir):
    image = tifffile.imread(data_dir / "channels/beads_two_colours.ome.tif")
    moved = aligned(
        image.astype("f4"), Settings(1, channel_axis=0, alignment=measure_alignment(image))
    )
    assert float(measure_alignment(moved)[1].report.split()[2]) < 0.15


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (beads()[0], "at least two channels"),
        (np.stack([beads()[0], np.ones((108, 128))]), "Channel 1 of the beads: No bead"),
        (np.stack([beads()[0], beads(seed=1)[1]]), "never the specimen"),
    ],
)
def test_what_is_no_bead_image_is_refused(image, message):
    with pytest.raises(ValueError, match=message):
        measure_alignment(image)


def test_a_few_pairs_among_many_spots_are_taken_for_a_specimen():
    shape, image = (108, 128), beads()
    image[1] = image[1].clip(0, 105) + spots(places_in(shape)[1][:5], shape)
    with pytest.raises(ValueError, match="Only 5 beads pair up"):
        measure_alignment(image)


def test_an_alignment_must_fit_the_image():
    with pytest.raises(ValueError, match="alignment has 2 entries but the image has 3"):
        super_resolve(np.ones((3, 8, 8)), alignment=measure_alignment(beads()))
    with pytest.raises(ValueError, match="what measure_alignment returns"):
        super_resolve(np.ones((2, 8, 8)), alignment="beads.tif")
