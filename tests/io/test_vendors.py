"""The microscopes' formats: files written here, and real ones where they are at hand."""

import pickle
from types import SimpleNamespace as Fields

import mrcfile
import nd2
import numpy as np
import pytest
import vendor_files
from pytest import approx

from napari_rwpsr.io import read_image

RANDOM = np.random.default_rng(0)


def pixels(*shape, dtype="u2"):
    return RANDOM.integers(1, min(np.iinfo(dtype).max, 4000), shape).astype(dtype)


def emissions(image):
    return [channel.emission_nm for channel in image.calibration.acquisition.channels]


def assert_reads(path, expected, axes, series=0):
    """Whole, and in a window of a lazy array that has been sent to another process."""
    image = read_image(path, series=series)
    assert image.calibration.axes == axes
    np.testing.assert_array_equal(image.data, expected)
    lazy = read_image(path, series=series, lazy=True).data
    lazy[..., :1, :1].compute()
    window = pickle.loads(pickle.dumps(lazy))[..., 2:7, 3:].compute()
    np.testing.assert_array_equal(window, expected[..., 2:7, 3:])
    return image


CZI_XML = """<Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance>
<Distance Id="Y"><Value>2e-7</Value></Distance></Items></Scaling><Information><Image>
<ObjectiveSettings><ObjectiveRef Id="b"/><Medium>Water</Medium></ObjectiveSettings><Dimensions>
<Channels><Channel Name="GFP"><EmissionWavelength>510</EmissionWavelength><Color>#FF00FF33</Color>
<AcquisitionMode>SpinningDiskConfocal</AcquisitionMode></Channel>
<Channel Name="x"><IlluminationType>Transmitted</IlluminationType></Channel></Channels>
<S><Scenes><Scene Index="1" Name="B2"><CenterPosition>30,40</CenterPosition></Scene></Scenes></S>
</Dimensions></Image><Instrument><Objectives><Objective Id="a"><LensNA>0.3</LensNA></Objective>
<Objective Id="b"><LensNA>1.2</LensNA></Objective></Objectives></Instrument></Information>"""


@pytest.mark.parametrize("compression", [0, 2, 6], ids=["none", "lzw", "zstd"])
def test_czi_scenes_and_optics(tmp_path, compression):
    data = pixels(2, 2, 8, 9)
    tiles = [(data[s, c], {"X": -50 * s, "C": c, "S": s}) for s, c in np.ndindex(2, 2)]
    path = vendor_files.czi(tmp_path / "a.czi", tiles, CZI_XML, compression)
    image = assert_reads(path, data[1], "CYX", series=1)
    found, first = image.calibration, image.calibration.acquisition.channels[0]
    assert image.scenes == {0: "Series 0", 1: "B2"}
    assert (found.scale, found.origin) == (approx((1, 0.2, 0.1)), (0, 40, 30))
    assert (found.acquisition.na, found.acquisition.immersion) == (1.2, "water")
    assert (first.emission_nm, first.modality, first.colour) == (510, "spinning-disk", "#00ff33")
    assert found.acquisition.channels[1].transmitted


def test_a_czi_that_cannot_be_decoded_here_is_not_called_damaged(tmp_path, monkeypatch):
    path = vendor_files.czi(tmp_path / "a.czi", [(pixels(8, 9), {})], compression=100)
    with pytest.raises(ValueError, match=r"not supported \(compression 100"):
        read_image(path)
    monkeypatch.setattr("czifile.__version__", "2026.3.12")
    with pytest.raises(ImportError, match='pip install "czifile<2020"'):
        read_image(path)


def test_czi_tiles_are_joined_and_a_gap_is_missing(tmp_path):
    whole = pixels(12, 14)
    corners = [(0, 0), (0, 6), (4, 0), (4, 6)]
    tiles = [
        (whole[y : y + 8, x : x + 8], {"Y": y + 100, "X": x - 20, "M": m})
        for m, (y, x) in enumerate(corners)
    ]
    assert assert_reads(vendor_files.czi(tmp_path / "a.czi", tiles), whole, "YX").data.dtype == "u2"
    expected = whole.astype(float)
    expected[8:, 8:] = np.nan
    image = assert_reads(vendor_files.czi(tmp_path / "b.czi", tiles[:3]), expected, "YX")
    assert "missing" in image.notes[-1]


LIF_SETTINGS = """<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition
NumericalAperture="1.3" Immersion="GLYC" PinholeAiry="0.9"><Detector Channel="1" IsActive="1"/>
<Detector Channel="2" IsActive="0"/><Detector Name="PMT" Channel="100" IsActive="1" ScanType="TLD"/>
<MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="Leica/FITC"/>
<LaserLineSetting LaserLine="488" IntensityDev="2"/><LaserLineSetting LaserLine="496"
IntensityDev="0"/></ATLConfocalSettingDefinition></Attachment>"""


def test_lif_images_tiles_and_xz_scans(tmp_path):
    stack, tiles, section = (pixels(*s, dtype="u1") for s in ((3, 2, 8, 9), (2, 8, 9), (8, 9)))
    images = {"stack": (stack, "ZCYX"), "scan": (tiles, "MYX"), "side": (section, "ZX")}
    path = vendor_files.lif(tmp_path / "a.lif", images, LIF_SETTINGS)
    image = assert_reads(path, stack.swapaxes(0, 1), "CZYX")
    green, grey = image.calibration.acquisition.channels
    assert list(image.scenes.values()) == ["stack", "scan tile 0", "scan tile 1", "side"]
    assert image.calibration.scale == approx((1, 0.5, 0.2, 0.2))
    assert image.calibration.channel_names == ("FITC", "PMT")
    assert (green.emission_nm, green.excitation_nm) == (520, 488)
    assert green.pinhole_au == approx(0.9 * 580 / 520, abs=1e-3)
    assert (green.colour, grey.transmitted) == ("#00ff00", True)
    assert_reads(path, tiles[1], "YX", series=2)
    side = assert_reads(path, section, "YX", series=3).calibration
    assert side.scale == approx((0.5, 0.2)) and side.acquisition.rows_are_depth


def test_deltavision(tmp_path):
    data = pixels(3, 2, 8, 9)
    path = vendor_files.deltavision(tmp_path / "a.dv", data, (525, -50), b"DECON3D: 4")
    image = assert_reads(path, data.swapaxes(0, 1), "CZYX")
    found = image.calibration.acquisition
    assert image.calibration.scale == (1, 0.25, 0.125, 0.125)
    assert (found.na, found.immersion, found.deconvolved) == (1.35, "oil", True)
    assert emissions(image) == [525, None] and found.channels[1].transmitted


def test_mrc(tmp_path):
    data = pixels(3, 8, 9).astype("f4")
    mrcfile.write(tmp_path / "a.mrc", data, voxel_size=(2.0, 3.0, 4.0))
    found = assert_reads(tmp_path / "a.mrc", data, "ZYX").calibration
    assert (found.scale, found.units) == (approx((4e-4, 3e-4, 2e-4)), ("um",) * 3)


def test_lsm(tmp_path):
    data = pixels(3, 8, 9)
    path = vendor_files.lsm(tmp_path / "a.lsm", data, "Plan-Apochromat 63x/1.40 Oil", (500, 540))
    image = assert_reads(path, data, "ZYX")
    found = image.calibration.acquisition
    assert image.calibration.scale == approx((0.3, 0.1, 0.1))
    assert (found.na, found.immersion, emissions(image)) == (1.4, "oil", [approx(520)])
    assert (image.scenes, image.notes) == ({}, ())  # the thumbnails are no second image


@pytest.mark.parametrize("kind", ["oif", "oib"])
def test_olympus(tmp_path, kind):
    data = pixels(2, 3, 8, 9)
    image = assert_reads(getattr(vendor_files, kind)(tmp_path / f"a.{kind}", data), data, "CZYX")
    found = image.calibration.acquisition
    assert image.calibration.scale == approx((1, 0.5, 0.207, 0.207))
    assert image.calibration.channel_names == ("DAPI", "TD1")
    assert (found.na, found.immersion, emissions(image)) == (1.35, "oil", [461, None])
    assert found.channels[1].transmitted


def test_an_oif_with_a_plane_missing_is_refused(tmp_path):
    path = vendor_files.oif(tmp_path / "a.oif", pixels(2, 3, 8, 9))
    (tmp_path / "a.oif.files" / "s_C002Z002.tif").unlink()
    with pytest.raises(ValueError, match="planes are missing"):
        read_image(path)


def test_imaris(tmp_path):
    data = pixels(2, 2, 3, 8, 10)
    box = {"ExtMin0": 10, "ExtMax0": 12, "ExtMin1": 0, "ExtMax1": 0.8, "ExtMin2": 0, "ExtMax2": 3}
    about = box | {"NumericalAperture": 0.8, "MicroscopeMode": "SpinningDiskConfocal"}
    channels = [
        {"Name": "GFP", "LSMEmissionWavelength": "525 nm", "Color": "0 1 0", "ColorRange": "5 90"},
        {"Name": "(name not specified)"},
    ]
    image = assert_reads(
        vendor_files.imaris(tmp_path / "a.ims", data, about, channels), data, "TCZYX"
    )
    found, first = image.calibration, image.calibration.acquisition.channels[0]
    assert (found.scale, found.origin[-1]) == (approx((5, 1, 1, 0.1, 0.2)), approx(10.1))
    assert (found.channel_names, found.acquisition.na) == (("GFP", ""), 0.8)
    assert (first.emission_nm, first.colour, first.window) == (525, "#00ff00", (5, 90))
    np.testing.assert_array_equal(image.levels[0], data[..., ::2, ::2])


class Nd2StandIn:
    """No library writes ND2, so this answers as nd2 does, for 3 times at 2 positions."""

    data = pixels(3, 2, 8, 9)
    dtype = data.dtype
    description = ""

    def __init__(self, path):
        self.sizes = {"T": 3, "P": 2, "Y": 8, "X": 9}
        self.text_info = {"description": self.description}
        colour = nd2.structures.Color(0, 255, 0)
        own = nd2.structures.ChannelMeta("GFP", 0, colour, 520.0, 488.0)
        flags = ["fluorescence", "spinningDiskConfocal"]
        lens = nd2.structures.Microscope(60, "Apo 60x Oil", 1.4, 1, 1.515, None, 50, flags)
        volume = Fields(axesCalibrated=(True, True, False))
        self.metadata = Fields(channels=[Fields(channel=own, microscope=lens, volume=volume)])

    def __enter__(self):
        return self

    def close(self, *error):
        pass

    __exit__ = close

    def voxel_size(self):
        return (0.1, 0.1, 1.0)

    def read_frame(self, number):
        return self.data.reshape(-1, 8, 9)[number]

    def frame_metadata(self, number):
        time, position = divmod(number, 2)
        place = Fields(stagePositionUm=(500 * position, 20, 7), name=f"well {position}")
        stamp = Fields(relativeTimeMs=2000 * time + 100 * position, absoluteJulianDayNumber=-1)
        return Fields(channels=[Fields(position=place, time=stamp)])


def test_nd2_positions_are_series(tmp_path, monkeypatch):
    monkeypatch.setattr(nd2, "ND2File", Nd2StandIn)
    (tmp_path / "a.nd2").write_text("stood in for")
    image = assert_reads(tmp_path / "a.nd2", Nd2StandIn.data[:, 1], "TYX", series=1)
    found = image.calibration
    assert image.scenes == {0: "well 0", 1: "well 1"}
    assert (found.scale, found.origin) == (approx((2, 0.1, 0.1)), (0, 20, 500))
    assert (found.acquisition.times_s, found.acquisition.focus_um) == ((0.1, 2.1, 4.1), 7)
    assert found.acquisition.channels[0].modality == "spinning-disk"


def test_an_nd2_from_a_colour_camera_is_turned_from_blue_first_to_red_first(tmp_path, monkeypatch):
    stored = pixels(8, 9, 3)

    class Colour(Nd2StandIn):
        def __init__(self, path):
            super().__init__(path)
            self.sizes = {"Y": 8, "X": 9, "S": 3}

        def read_frame(self, number):
            return stored

    monkeypatch.setattr(nd2, "ND2File", Colour)
    (tmp_path / "a.nd2").write_text("stood in for")
    assert_reads(tmp_path / "a.nd2", stored[..., ::-1], "YXS")


DISK = """ Zoom: 1.50x\r\n CSU-W1, Observation Mode: Confocal\r\n CSU-W1, Disk Position: 25 µm\r
 Line:1; ExW:405; Power: 9.0; On\r\n Line:2; ExW:473; Power: 9.0; On\r
 Line:3; ExW:514; Power: 9.0; Off\r\n Line:4; ExW:561; Power: 9.0; On\r\n"""


@pytest.mark.parametrize(
    ("flag", "zoom", "diameter", "text", "modality", "laser", "in_sample_um"),
    [
        ("spinningDiskConfocal", 1.5, 50, "", "spinning-disk", 488, 50 / 90),
        ("camera", 1, None, DISK, "spinning-disk", 473, 25 / 90),
        ("camera", 1, None, DISK.replace("Confocal", "Widefield"), "widefield", 473, None),
        ("laserScanConfocal", 8, 30, "Camera Name: Nikon A1plus", "confocal", 488, 0.91 * 30 / 60),
        ("laserScanConfocal", 8, 30, "Camera Name: Nikon C2plus", "confocal", 488, None),
    ],
)
def test_nd2_lasers_and_pinholes(
    tmp_path, monkeypatch, flag, zoom, diameter, text, modality, laser, in_sample_um
):
    class Described(Nd2StandIn):
        description = text

        def __init__(self, path):
            super().__init__(path)
            lens = nd2.structures.Microscope(60, "Apo", 1.4, zoom, 1.515, None, diameter, [flag])
            self.metadata.channels[0].microscope = lens

    monkeypatch.setattr(nd2, "ND2File", Described)
    (tmp_path / "a.nd2").write_text("stood in for")
    found = read_image(tmp_path / "a.nd2").calibration.acquisition.channels[0]
    assert (found.modality, found.excitation_nm) == (modality, laser)
    assert found.pinhole_au == (in_sample_um and approx(in_sample_um / (1.22 * 0.52 / 1.4), 1e-3))


@pytest.mark.parametrize("kind", ["czi", "lif", "dv", "oib", "ims"])
def test_a_truncated_file_is_refused_by_name(tmp_path, kind):
    path, data = tmp_path / f"cut.{kind}", pixels(2, 3, 32, 32)
    {
        "czi": lambda: vendor_files.czi(path, [(data[0, z], {"Z": z}) for z in range(3)]),
        "lif": lambda: vendor_files.lif(path, {"a": (data.astype("u1"), "CZYX")}),
        "dv": lambda: vendor_files.deltavision(path, data, (1, 2, 3)),
        "oib": lambda: vendor_files.oib(path, data),
        "ims": lambda: vendor_files.imaris(path, data[None], {}, [{}, {}]),
    }[kind]()
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=f"cut.{kind}"):
        read_image(path)


@pytest.mark.parametrize(
    ("name", "axes", "shape", "steps", "na", "index", "waves"),
    [
        ("multichannel.nd2", "CYX", (4, 256, 256), (0.3234,) * 2, 0.75, 1, [None, 450, 512, 595]),
        ("zstack.nd2", "ZYX", (11, 128, 128), (6, 0.3234, 0.3234), 0.75, 1, [512]),
        ("4C5Z.czi", "CZYX", (4, 5, 32, 32), (1, 0.6205, 0.6205), 0.35, 1, [668, 603, 517, 465]),
        ("xyz_multi.czi", "ZYX", (2, 251, 251), (0.3, 0.1956, 0.1956), 1.4, 1.518, [579]),
        ("toxo.dv", "CZYX", (2, 17, 128, 128), (0.3, 0.1326, 0.1326), 1.35, None, [525, 632]),
        ("xz.lif", "TCYX", (20, 2, 128, 128), (0.1403, 0.1403), 1.3, 1.46, [517, 648]),
    ],
)
def test_real_files(data_dir, name, axes, shape, steps, na, index, waves):
    image = read_image(data_dir / "vendor" / name)
    found = image.calibration
    assert (found.axes, image.data.shape) == (axes, shape)
    assert found.scale[-len(steps) :] == approx(steps, 1e-3)
    assert found.acquisition.na == approx(na)
    assert round(found.acquisition.immersion_index or 0, 3) == (index or 0)
    assert [nm and round(nm) for nm in emissions(image)] == waves
