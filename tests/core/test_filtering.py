import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import fft

from napari_rwpsr.core.model.filter import Filter
from napari_rwpsr.core.support.threads import single_threaded

SHAPES = st.lists(st.integers(1, 50), min_size=2, max_size=3).map(tuple)


def part_of(period, rng):
    start = rng.integers(period)
    return slice(start, rng.integers(start, period) + 1, rng.integers(1, 4))


@given(SHAPES, st.integers(0, 99))
@example((49, 77, 120), 0)
@example((625, 486), 1)
def test_a_periodic_filter_and_its_adjoint_equal_scipys_on_any_part(periods, seed):
    rng = np.random.default_rng(seed)
    gain = fft.fftn(rng.normal(size=periods), norm="ortho")
    source, target = (tuple(part_of(n, rng) for n in periods) for _ in range(2))
    forward = Filter.periodic(gain, periods, source, target)
    for ours, response, start, end in (
        (forward, gain, source, target),
        (forward.adjoint(), gain.conj(), target, source),
    ):
        whole = np.zeros(periods)
        whole[start] = rng.normal(size=whole[start].shape)
        expected = fft.ifftn(fft.fftn(whole) * response).real[end]
        np.testing.assert_allclose(ours(whole[start]), expected, atol=1e-5)


@given(SHAPES, st.integers(0, 99))
@example((48, 64, 100), 0)
@example((256, 529), 1)
def test_a_mirrored_filter_equals_scipys(shape, seed):
    image, gain = np.random.default_rng(seed).normal(size=(2, *shape))
    expected = fft.idctn(fft.dctn(image) * gain)
    np.testing.assert_allclose(Filter.mirrored(gain)(image), expected, atol=1e-5)


@pytest.mark.parametrize("make", [Filter.mirrored, lambda gain: Filter.periodic(gain, gain.shape)])
def test_neither_threads_nor_stale_memory_change_a_bit(make, monkeypatch):
    image = np.random.default_rng(0).normal(size=(21, 90, 150)).astype(np.float32)
    expected = make(np.ones(image.shape))(image)
    np.testing.assert_allclose(expected, image, atol=1e-5)
    monkeypatch.setattr(np, "empty", lambda shape, dtype: np.full(shape, np.nan, dtype))
    with single_threaded():
        np.testing.assert_array_equal(make(np.ones(image.shape))(image), expected)
