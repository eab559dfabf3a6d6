import gc
from pathlib import Path

import pytest
from hypothesis import Phase, settings

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("quick")

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_collection_finish():
    gc.freeze()  # each full collection would walk all the libraries that are loaded


@pytest.fixture(scope="session")
def data_dir():
    if not DATA.is_dir():
        pytest.skip("the real test images are not beside this checkout")
    return DATA


@pytest.fixture(scope="session")
def scene():
    """A sharp photograph in [0, 1]."""
    from skimage import data

    return data.camera()[64:352, 128:416] / 255


@pytest.fixture
def hasty(monkeypatch):
    """Skips the networks and most of the iterations, in tests of what lies around a solve."""
    monkeypatch.setattr("napari_rwpsr.core.priors.fluorescence.prior.refine", lambda *_: None)
    monkeypatch.setattr("napari_rwpsr.core.priors.fluorescence.coarse._STEPS", 10)
    monkeypatch.setattr("napari_rwpsr.core.priors.fluorescence.engine._MOST_PLAIN", 1)
    monkeypatch.setattr("napari_rwpsr.core.analysis.blur.misfit.run_trained", lambda *_: None)
    monkeypatch.setattr("napari_rwpsr.core.guides.correction._MOST_STEPS", 20)
