"""Generated sample images, each with a calibration that describes its instrument.

This module needs neither napari nor Qt, so the command line can use it with no display.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal, spatial

from napari_rwpsr.core.analysis.experiment import degrade
from napari_rwpsr.core.psf.gaussian import SatellitePSF
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import Calibration

_SIDE = 512  # pixels along each side of the sharp scene, before it is blurred and binned
_OPTICS = MicroscopePSF(1.4, 520, "oil", model="vectorial")
_WIDEFIELD = Acquisition(
    (Channel(_OPTICS.wavelength_nm, modality="widefield", colour="#00ff00"),), _OPTICS.na, "oil"
)


@dataclass(frozen=True, eq=False)
class Sample:
    name: str
    image: np.ndarray
    settings: Settings  # the PSF, factor and pixel size that the image was simulated with
    calibration: Calibration


def cells() -> Sample:
    """Simulates a widefield image of a fluorescent cell with filaments and vesicles."""
    rng = np.random.default_rng(7)
    y, x = np.indices((_SIDE, _SIDE)) - _SIDE / 2
    nucleus = ndimage.gaussian_filter(1.0 * (np.hypot(y / 52, x / 68) < 1), 1.5)
    scene = nucleus * (0.16 + 0.035 * _texture(rng, 3)) + _filaments(rng) * (1 - 0.8 * nucleus)
    for centre_y, centre_x in rng.uniform(-0.46, 0.46, (45, 2)) * _SIDE:
        distance = np.hypot(y - centre_y, x - centre_x)
        scene += 0.6 * (1 - nucleus) * np.exp(-((distance - rng.uniform(3, 7)) ** 2) / 1.5)
    settings = Settings(psf=_OPTICS, pixel_size=0.1, unit="um")
    calibration = Calibration("YX", (0.1, 0.1), ("um", "um"), acquisition=_WIDEFIELD)
    return Sample("cell", _observe(200 + 4000 * scene, settings, 0.004), settings, calibration)


def stack() -> Sample:
    """Simulates a widefield z-stack of a nuclear envelope, fibres and spots, with their haze."""
    rng = np.random.default_rng(5)
    shape, voxel = (19, 96, 96), (0.2, 0.09, 0.09)
    z, y, x = np.meshgrid(
        *((np.arange(n) - n // 2) * step for n, step in zip(shape, voxel, strict=True)),
        indexing="ij",
    )
    radius = np.sqrt((z / 1.3) ** 2 + (y / 1.7) ** 2 + (x / 2.1) ** 2)
    scene = 1000 * np.exp(-(((radius - 1) / 0.05) ** 2))
    turn = np.linspace(0, 2 * np.pi, 6000)
    for waves, ring in ((5, 2.8), (7, 3.3), (9, 3.7)):
        phase = waves * turn + rng.uniform(0, 6)
        around = (ring + 0.35 * np.cos(phase)) * np.exp(1j * turn)
        points = np.stack([0.12 * np.sin(phase), around.imag, around.real], -1) / voxel
        edges = [np.arange(n + 1) - n // 2 - 0.5 for n in shape]
        scene += ndimage.gaussian_filter(150 * np.histogramdd(points, edges)[0], 0.6)
    spots = np.zeros(shape)
    spots[tuple(rng.normal(np.array(shape) // 2, (1, 7, 9), (20, 3)).round().astype(int).T)] = 1
    scene += ndimage.gaussian_filter(20_000 * spots, 0.7)
    settings = Settings(1, _OPTICS, "fluorescence", axes=(-3, -2, -1), pixel_size=voxel)
    light = signal.fftconvolve(scene, settings.kernel(0, shape), "same").clip(0)
    counts = 100 + 2 * rng.poisson(light + 5) + rng.normal(0, 2, shape)
    calibration = Calibration("ZYX", voxel, ("um",) * 3, acquisition=_WIDEFIELD)
    return Sample("stack", counts.round().astype(np.uint16), settings, calibration)


def movie() -> Sample:
    """Simulates a dim time-lapse of drifting filaments, a moving vesicle and a flashing spot."""
    rng, settings = np.random.default_rng(2), Settings(psf=_OPTICS, pixel_size=0.1, unit="um")
    filaments, (y, x), frames = _filaments(rng), np.indices((160, 160)), []
    for time in range(16):
        scene = ndimage.shift(filaments, (0.45 * time, -0.7 * time), order=1)[40:200, 170:330]
        scene += 4 * np.exp(-((y - 30) ** 2 + (x - 20 - 8 * time) ** 2) / 6)
        scene += 6 * (time == 8) * np.exp(-((y - 90) ** 2 + (x - 25) ** 2) / 4)
        frames.append(degrade(1 + 30 * scene, settings, 0)[1].clip(0))
    counts = 100 + 2 * rng.poisson(frames) + rng.normal(0, 3, np.shape(frames))
    calibration = Calibration("TYX", (0.5, 0.1, 0.1), ("s", "um", "um"), acquisition=_WIDEFIELD)
    return Sample("time-lapse", counts.round().astype(np.uint16), settings, calibration)


def fields() -> Sample:
    """Simulates farmland as Sentinel-2 records it at 20 m."""
    return _band("fields", _farmland(), "B11", 2)


def dates() -> Sample:
    """Simulates twelve dates of farmland at 30 m, each with its own shift, light and cloud."""
    rng, settings = (
        np.random.default_rng(6),
        Settings(3, SatellitePSF(0.3), pixel_size=30, unit="m"),
    )
    scene, (y, x), frames = _farmland()[:400, 100:500], np.indices((120, 120)), []
    for _ in range(12):
        moved = ndimage.shift(scene, rng.uniform(-4, 4, 2), mode="reflect")[20:380, 20:380]
        down, across = rng.uniform(0, 120, 2)
        cloud = 4000 * np.exp(-((np.hypot(y - down, x - across) / 10) ** 4))
        frames.append(rng.uniform(0.9, 1.1) * degrade(moved, settings, 0)[1] + cloud)
    counts = (frames + rng.normal(0, 20, np.shape(frames))).round().astype(np.uint16)
    return Sample("dates", counts, settings, Calibration("TYX", (1, 30, 30), (None, "m", "m")))


def two_colours() -> tuple[Sample, Sample]:
    """Simulates beads, and vesicles that hold both dyes, under an objective that parts colours."""
    rng, colours = np.random.default_rng(8), {520: "#00ff00", 610: "#ff00ff"}
    psfs = tuple(replace(_OPTICS, wavelength_nm=nm) for nm in colours)
    dyes = tuple(Channel(nm, modality="widefield", colour=one) for nm, one in colours.items())
    settings, optics = Settings(psf=psfs, pixel_size=0.1), replace(_WIDEFIELD, channels=dyes)
    sizes, near = ((1, 0.1, 0.1), (None, "um", "um")), np.mgrid[-12:13, -12:13]

    def seen(name: str, places: np.ndarray, radius: float, stage_um: float) -> Sample:
        light = []
        for at, moved in enumerate((places, 1.006 * places + (2.2, -1.6))):
            scene = np.zeros((_SIDE, _SIDE))
            for whole, part in zip(*np.divmod(moved + (_SIDE - 1) / 2, 1), strict=True):
                ring = np.exp(-((np.hypot(*(near - part[:, None, None])) - radius) ** 2))
                scene[tuple(near + whole.astype(int)[:, None, None])] += 5e4 * ring / ring.sum()
            light.append(degrade(scene, settings.of_channel(at), 0)[1].clip(0))
        counts = (100 + 2 * rng.poisson(5 + np.array(light))).astype(np.uint16)
        about = Calibration("CYX", *sizes, (0, 0, stage_um), ("green", "red"), acquisition=optics)
        return Sample(name, counts, settings, about)

    lattice = np.mgrid[-220:240:40, -220:240:40].reshape(2, -1).T
    beads = seen("beads", lattice + rng.uniform(-8, 8, lattice.shape), 0, 0.1)
    return beads, seen("vesicles", rng.uniform(-230, 230, (70, 2)), 5, 0)


def two_resolutions() -> tuple[Sample, Sample]:
    """Simulates the same farmland in a 10 m band, and with other contrast in a 20 m band."""
    scene = _farmland()
    moisture = 1 + 0.12 * _texture(np.random.default_rng(4), 25)
    infrared = 40 * np.sqrt(scene) * moisture
    return _band("B08 at 10 m", scene, "B8", 1), _band("B11 at 20 m", infrared, "B11", 2)


def _band(name: str, scene: np.ndarray, band: str, factor: int) -> Sample:
    size, blur = 10 * factor, SatellitePSF.from_sensor("Sentinel-2", band)
    settings = Settings(factor, blur, pixel_size=size, unit="m")
    sensor = Acquisition((Channel(band=band),), sensor="Sentinel-2")
    origin = (size / 2 - 10,) * 2  # so that the corners of all bands meet
    calibration = Calibration("YX", (size, size), ("m", "m"), origin, acquisition=sensor)
    return Sample(name, _observe(scene, settings, 0.012), settings, calibration)


def _farmland() -> np.ndarray:
    """Returns a sharp scene of fields, roads, woods, a river and a village, with 10 m pixels."""
    rng = np.random.default_rng(3)
    y, x = np.indices((_SIDE, _SIDE), dtype=float)
    along, across = 0.94 * x + 0.34 * y, 0.94 * y - 0.34 * x
    farms = spatial.KDTree(rng.uniform(-180, _SIDE + 180, (260, 2)))
    farm = farms.query(np.stack([along, across], -1), p=np.inf)[1]
    strips = np.where(farm % 2, along, across) // rng.uniform(7, 30, farms.n)[farm]
    scene = rng.uniform(1500, 4200, (farms.n, 16))[farm, strips.astype(int) % 16]
    scene *= 1 + 0.03 * _texture(rng, 3)
    woods = rng.random(farms.n)[farm] < 0.3
    scene[woods] = 1900 + 450 * _texture(rng, 1.2)[woods]
    scene[ndimage.maximum_filter(farm, 2) != ndimage.minimum_filter(farm, 2)] = 1100
    for row, column in rng.normal((150, 340), 28, (170, 2)).astype(int):
        scene[row : row + 3, column : column + 4] = rng.uniform(3800, 5600)
    scene[np.abs(y - 350 - 45 * np.sin(x / 55) - 12 * np.sin(x / 19)) < 7] = 350
    return scene


def _observe(scene: np.ndarray, settings: Settings, noise: float) -> np.ndarray:
    return np.clip(degrade(scene, settings, noise)[1], 0, None).round().astype(np.uint16)


def _texture(rng: np.random.Generator, size: float) -> np.ndarray:
    """Returns Gaussian noise smoothed with a sigma of `size` pixels, scaled to unit variance."""
    smooth = ndimage.gaussian_filter(rng.normal(size=(_SIDE, _SIDE)), size)
    return smooth / smooth.std()


def _filaments(rng: np.random.Generator) -> np.ndarray:
    """Returns an image of random walks that leave the nucleus and bend slowly."""
    count, steps, step = 70, 900, 0.25
    start = rng.uniform(0, 2 * np.pi, (count, 1))
    bend = ndimage.gaussian_filter1d(rng.normal(0, 0.04, (count, steps)), 25)
    heading = start + rng.normal(0, 0.6, (count, 1)) + bend.cumsum(1)
    path = 55 * np.exp(1j * start) + step * np.exp(1j * heading).cumsum(1)
    edges = np.arange(_SIDE + 1) - _SIDE / 2
    visits = np.histogram2d(path.imag.ravel(), path.real.ravel(), (edges, edges))[0]
    return ndimage.gaussian_filter(visits * step, 0.7)
