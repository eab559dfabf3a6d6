"""The Richardson-Lucy engine, its network and its grids, against formulas and direct sums."""

import importlib
from pathlib import Path

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize, signal

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel
from napari_rwpsr.core.priors.fluorescence import engine, network, resampling
from napari_rwpsr.core.priors.fluorescence.engine import Counts, Deconvolution
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.support.progress import SILENT


@given(
    st.sampled_from([((7, 9), (2, 3)), ((6, 5), (1, 1)), ((4, 6, 5), (2, 1, 2))]),
    st.sampled_from(["area", "point"]),
    st.integers(0, 99),
)
def test_the_open_model_equals_direct_sums_and_has_its_adjoint(grids, sampling, seed):
    (shape, factors), rng = grids, np.random.default_rng(seed)
    kernel = rng.random(rng.choice([3, 5], len(shape)))
    model = OpenBoundaryModel(shape, Imaging(kernel, Grid(factors, sampling)))
    scene, image = rng.random(model.scene_shape, np.float32), rng.random(shape, np.float32)
    blurred = signal.convolve(scene, kernel, "same", "direct")[model.inside]
    blocks = blurred.reshape([k for n, f in zip(shape, factors, strict=True) for k in (n, f)])
    if sampling == "area":
        expected = blocks.mean(tuple(range(1, 2 * len(shape), 2)))
    else:
        expected = blurred[tuple(slice(None, None, f) for f in factors)]
    np.testing.assert_allclose(model.apply(scene), expected, rtol=1e-4)
    back = np.sum(model.adjoint(image) * scene) / np.prod(factors)
    assert back == pytest.approx(np.sum(expected * image), rel=1e-4)


def exposed(shape, sigma=1.2, seed=0):
    """Spots in a ball, as photon counts, and their imaging."""
    rng, kernel = np.random.default_rng(seed), oracles.gaussian(sigma, len(shape))
    centred = np.indices(shape).T / shape - 0.45
    scene = 3 + 40.0 * (np.linalg.norm(centred, axis=-1).T < 0.3)
    scene[tuple(rng.integers(0, shape, (6, len(shape))).T)] += 3000
    photons = rng.poisson(ndimage.convolve(scene, kernel)).astype(np.float32)
    return Counts(photons, 2.0), Imaging(kernel, Grid((1,) * len(shape)))


def as_matrix(model):
    units = np.eye(np.prod(model.scene_shape), dtype=np.float32)
    return np.transpose([model.apply(u.reshape(model.scene_shape)).ravel() for u in units])


def convex(counts, imaging, steps=engine.CONVEX_STEPS):
    solver = Deconvolution(counts, imaging)
    solver.start(solver.smoothed())
    solver.convex(1.0, SILENT, steps)
    return solver


def trained(counts, imaging):
    solver = convex(counts, imaging)
    network.run_trained(solver, 1.0, SILENT)
    return solver.scene()


def test_the_convex_iterations_reach_the_minimum_of_their_objective():
    counts, imaging = exposed((10, 12), sigma=0.9)
    exposure = np.float32(np.random.default_rng(1).choice([0, 1, 3], counts.photons.shape))
    solver = convex(counts._replace(exposure=exposure), imaging, 3000)
    matrix, shape = as_matrix(solver.model).astype(float), solver.model.scene_shape
    weight, knee = solver._roughness_weight[0], 0.2 * np.sqrt(2)
    scales = 6 * (np.array(imaging.blur_width) / 2.35) ** 2

    def objective(x):
        mean, root = matrix @ x + 2, np.sqrt(x.reshape(shape) + knee)
        value = exposure.ravel() @ (mean - (counts.photons.ravel() + 2) * np.log(mean))
        value += scales[0] * np.sum((weight[1:] + weight[:-1]) * np.diff(root, axis=0) ** 2)
        return value + scales[1] * np.sum((weight[:, 1:] + weight[:, :-1]) * np.diff(root) ** 2)

    found = solver.x.ravel().astype(float)
    best = optimize.minimize(objective, found, method="L-BFGS-B", bounds=[(0, None)] * len(found))
    np.testing.assert_allclose(
        solver.scene(), best.x.reshape(shape)[solver.model.inside], rtol=0.03, atol=0.3
    )
    assert objective(found) < objective(solver.smoothed().ravel()) - 100


def test_plain_iterations_follow_the_textbook_ones_but_sooner():
    counts, imaging = exposed((24, 24))
    solver = Deconvolution(counts, imaging)
    matrix, data = np.maximum(as_matrix(solver.model), 0), counts.photons.ravel() + 2
    x, path = np.full(matrix.shape[1], data.mean()), []
    for _ in range(200):
        x = x * (matrix.T @ (data / (matrix @ x + 2)) + 1e-3) / (matrix.sum(0) + 1e-3)
        path.append(x.reshape(solver.model.scene_shape)[solver.model.inside])
    solver.plain(15, SILENT)
    errors = [np.std(np.sqrt(item) - np.sqrt(solver.scene())) for item in path]
    assert min(errors) < 0.1 * np.std(np.sqrt(solver.scene()))
    assert 25 < np.argmin(errors) < 80


def test_a_part_of_a_plain_iteration_lies_between_two_whole_ones():
    solver, found = Deconvolution(*exposed((24, 24))), []
    for iterations in (4, 4.5, 5):
        solver.plain(iterations, SILENT)
        found.append(np.log(solver.scene()))
    np.testing.assert_allclose(found[1], (found[0] + found[2]) / 2, atol=1e-5)
    assert np.abs(found[2] - found[0]).max() > 0.1


def test_each_plane_of_a_flickering_stack_gets_its_gain():
    counts, _ = exposed((8, 24, 24))
    lamp = np.float32([1, 1.2, 0.9, 1, 0.8, 1.1, 1, 1])[:, None, None]
    imaging = Imaging(np.ones((31, 1, 1)) * oracles.gaussian(1.2) / 31, Grid((1, 1, 1)))
    solver = Deconvolution(Counts(lamp * counts.photons.sum(0), 2.0), imaging, flickers=True)
    solver.start(solver.smoothed())
    solver.convex(1.0, SILENT)
    np.testing.assert_allclose(solver.gains, lamp, atol=0.02)


@pytest.mark.parametrize("shape", [(36, 36), (8, 20, 20)])
def test_the_network_favours_no_direction(shape):
    counts, imaging = exposed(shape)
    imaging = Imaging(imaging.kernel, imaging.grid, scene_shape=tuple(n + 12 for n in shape))
    straight = trained(counts, imaging)
    for turn in (np.flip, lambda a: a.swapaxes(-1, -2), lambda a: a[..., ::-1, :]):
        turned = trained(Counts(np.ascontiguousarray(turn(counts.photons)), 2.0), imaging)
        np.testing.assert_allclose(turn(turned), straight, rtol=0.01)


@pytest.mark.parametrize("shape", [(70, 50), (5, 40, 30)])
def test_the_networks_tiles_leave_no_seam(shape, monkeypatch):
    whole = trained(*exposed(shape))
    monkeypatch.setattr(network, "_TILE_SIDE", 24)
    monkeypatch.setattr(network, "_TILE_VOXELS", 1000)
    np.testing.assert_allclose(trained(*exposed(shape)), whole, rtol=1e-3)


def test_the_weights_are_small():
    folder = Path(network.__file__).parent
    assert 0 < sum((folder / name).stat().st_size for name in network.FILES.values()) < 200_000


@given(st.sampled_from([(2, 2), (1, 3), (2, 4, 1)]), st.integers(0, 99))
def test_enlarging_keeps_the_light_and_its_place_and_adds_no_dark_ring(steps, seed):
    light = np.zeros((15,) * len(steps), np.float32)
    light[tuple(np.random.default_rng(seed).integers(5, 10, len(steps)))] = 100
    light = ndimage.gaussian_filter(light, 0.6)
    fine = resampling.enlarged(light, steps)
    assert fine.min() >= 0
    assert fine.mean() == pytest.approx(light.mean(), rel=0.01)
    centre = (np.array(ndimage.center_of_mass(fine)) + 0.5) / steps - 0.5
    np.testing.assert_allclose(centre, ndimage.center_of_mass(light), atol=0.01)


@pytest.mark.parametrize(
    ("sigma", "factor", "solved", "side"),
    [(1, 2, 2, 1), (1.3, 4, 2, 1), (2, 3, 1, 1), (5, 2, 1, 2)],
)
def test_a_grid_far_finer_than_the_psf_is_not_solved_on(sigma, factor, solved, side):
    given = Imaging(oracles.gaussian(sigma * factor), Grid((factor, factor)))
    imaging, bins = resampling.working_grid(given)
    assert (imaging.factors, bins) == ((solved, solved), (side, side))
    assert imaging.blur_width[0] * side == pytest.approx(given.blur_width[0], rel=0.06)
    assert network.was_trained_for(imaging)


@pytest.fixture
def training(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "training")
    monkeypatch.setenv("TORCHDYNAMO_DISABLE", "1")  # compiling takes minutes
    return importlib.import_module


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_generated_scene_follows_from_its_seed(ndim, training):
    scenes = training("scenes")
    examples = [scenes.example(ndim, 0, number) for number in (1, 2, 3, 1)]
    np.testing.assert_array_equal(examples[0].counts.photons, examples[-1].counts.photons)
    assert len({item.truth.sum() for item in examples}) == 3


def test_the_generated_microscopes_span_the_range_that_the_network_is_used_in(training):
    told = [training("scenes").microscope(2, 0, number).told for number in range(200)]
    widths = [max(item.blur_width) * item.factors[0] for item in told]
    assert min(widths) < 1.3 and max(widths) > network._WIDEST
    assert {item.factors[0] for item in told} == {*range(1, network._MOST_FACTOR + 1)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ndim", [2, 3])
def test_what_is_trained_is_what_runs(ndim, training, monkeypatch, tmp_path):
    torch = pytest.importorskip("torch", reason="only the extra `train` brings torch")
    train, runtime = training("train"), importlib.import_module("onnxruntime")
    torch.manual_seed(0)
    steering = train.Steering(ndim)
    steering.last.data *= 10  # so that every gate matters
    train.export(steering, tmp_path / "new.onnx")
    session = runtime.InferenceSession(tmp_path / "new.onnx")
    monkeypatch.setattr(network, "_session", lambda _: session)
    solver, context, _ = train.lesson.__wrapped__(ndim, 0, 5)
    expected = train.unrolled(steering, solver, context).detach().exp().numpy()
    network.run_trained(solver, 1.0, SILENT)
    np.testing.assert_allclose(solver.x, expected, rtol=1e-3)
