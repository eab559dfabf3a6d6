import numpy as np
import pytest
from scipy import ndimage

from napari_rwpsr import SatellitePSF
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.gaussian import SENSORS


@pytest.mark.parametrize("sampling", ["area", "point"])
@pytest.mark.parametrize("factor", [1, 2, 3, 4, 8])
@pytest.mark.parametrize("mtf", [(0.11, 0.343), (0.6, 0.9), (0.001, 1.0)])
def test_a_wave_at_nyquist_keeps_the_stated_contrast(mtf, factor, sampling):
    kernel = SatellitePSF(mtf).kernel(Grid((factor, factor), sampling))
    assert kernel.sum() == pytest.approx(1)
    first_centre = (factor - 1) / 2 if sampling == "area" else 0
    wave = np.cos(np.pi * (np.arange(40 * factor) - first_centre) / factor)
    for axis in (0, 1):
        blocks = ndimage.convolve1d(wave, kernel.sum(1 - axis), mode="wrap").reshape(-1, factor)
        pixels = blocks.mean(1) if sampling == "area" else blocks[:, 0]
        assert pixels[0] == pytest.approx(mtf[axis], abs=1e-6)


def test_on_a_fine_grid_it_is_the_continuous_gaussian():
    taps = SatellitePSF(0.3).kernel(Grid((16,), "point"))
    sigma = np.sqrt(taps @ (np.arange(len(taps)) - len(taps) // 2) ** 2) / 16
    assert sigma == pytest.approx(np.sqrt(-2 * np.log(0.3)) / np.pi, rel=1e-3)


def test_presets_are_found_by_sensor_and_band():
    assert SatellitePSF.from_sensor("Sentinel-2", "B8A") == SatellitePSF(0.325)
    assert SatellitePSF.from_sensor("Sentinel-2", "B02") == SatellitePSF(0.304)
    for sensor, bands in SENSORS.items():
        assert all(0.1 < SatellitePSF.from_sensor(sensor, band).mtf < 0.4 for band in bands)


def test_errors_say_what_is_accepted():
    with pytest.raises(ValueError, match="Sentinel-2"):
        SatellitePSF.from_sensor("Landsat 8", "B2")
    with pytest.raises(ValueError, match="B8A"):
        SatellitePSF.from_sensor("Sentinel-2", "B10")
    with pytest.raises(ValueError, match="30 %"):
        SatellitePSF(30)
