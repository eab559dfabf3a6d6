"""What the microscopes' files say of their optics and axes, and what must not be made of it."""

from xml.sax.saxutils import escape

import h5py
import mrcfile
import numpy as np
import pytest
import vendor_files
from pytest import approx

from napari_rwpsr.io import Calibration, read_image, write_image
from napari_rwpsr.io.automatic.plan import plan_for
from napari_rwpsr.io.formats.vendors import zeiss
from napari_rwpsr.io.metadata.calibration import Header

RANDOM = np.random.default_rng(0)


def pixels(*shape, dtype="u2"):
    return RANDOM.integers(1, 250, shape).astype(dtype)


def channels_of(image):
    return image.calibration.acquisition.channels


def czi(folder, tiles, *channels, more="", processing=""):
    listed = "".join(f'<Channel Name="{name}">{body}</Channel>' for name, body in channels)
    shown = "".join(f'<Channel Name="{name}"/>' for name, _ in channels)
    xml = (
        f"<Information><Image><Dimensions><Channels>{listed}</Channels></Dimensions></Image>"
        f"<Processing>{processing}</Processing></Information>"
        f"<DisplaySetting><Channels>{shown}</Channels></DisplaySetting>{more}"
    )
    return read_image(vendor_files.czi(folder / "a.czi", tiles, xml))


def trail(step):
    steps = f'<AuditTrail><{step} Timestamp="1"><Input>Deconvolution.czi</Input></{step}>'
    return f"<CustomAttributes><AuditTrail>{escape(steps)}</AuditTrail></CustomAttributes>"


AIRYSCAN = "<Airyscan><DeconvolutionType>2D</DeconvolutionType></Airyscan>"


@pytest.mark.parametrize(
    ("kind", "parts", "expected"),
    [
        ("", {"more": trail("DeconvolutionApplication")}, True),
        ("", {"more": trail("CreateSubsetKeepStructure")}, None),
        ("", {"processing": "<Deconvolution/>"}, True),
        ("AiryScanSr", {"processing": AIRYSCAN}, True),
        ("AiryScanRawSr", {"processing": AIRYSCAN}, None),
        ("AiryScanSum", {"processing": AIRYSCAN}, None),
    ],
)
def test_a_czi_is_deconvolved_only_if_that_was_done(tmp_path, kind, parts, expected):
    channel = ("a", f"<ChannelType>{kind}</ChannelType>")
    image = czi(tmp_path, [(pixels(8, 9), {})], channel, **parts)
    assert image.calibration.acquisition.deconvolved is expected


def test_the_elements_of_raw_airyscan_data_are_added_up(tmp_path):
    elements, other = 250 * pixels(4, 8, 9), pixels(8, 9)
    tiles = [(plane, {"H": h, "C": 0}) for h, plane in enumerate(elements)]
    tiles += [(other, {"H": 0, "C": c}) for c in (1, 2)]
    raw = "<ChannelType>AiryScanRawSr</ChannelType><PinholeSizeAiry>5</PinholeSizeAiry>"
    image = czi(tmp_path, tiles, ("ChA", raw), ("Ch1", ""), ("ChA#", ""))
    np.testing.assert_array_equal(image.data, [elements.sum(0), other])
    assert image.calibration.channel_names == ("ChA", "Ch1")
    assert channels_of(image)[0].pinhole_au == 1.25
    assert len(image.notes) == 1 and "raw Airyscan" in image.notes[0]
    fast = raw + "<AiryscanSettings><Mode>FastAiryScan</Mode></AiryscanSettings>"
    with pytest.raises(ValueError, match="Run Airyscan Processing"):
        czi(tmp_path, tiles, ("ChA", fast))


@pytest.mark.parametrize(
    ("band", "emission", "excitation", "laser", "expected"),
    [
        ("493-735", 614, 614, 488, (523, 488)),
        ("493-735", 614, 614, "", (523, None)),
        ("415-735", 575, "", 633, (663, 633)),
        ("415-735", 519, 495, 488, (519, 488)),  # a dye's own peaks
        ("500-550", "", "", 920, (525, 920)),
    ],
)
def test_the_middle_of_a_wide_band_is_neither_dye_nor_laser(
    tmp_path, band, emission, excitation, laser, expected
):
    body = (
        f"<EmissionWavelength>{emission}</EmissionWavelength><ExcitationWavelength>{excitation}"
        f"</ExcitationWavelength><DetectionWavelength><Ranges>{band}</Ranges></DetectionWavelength>"
        f"<LightSourcesSettings><LightSourceSettings><Wavelength>{laser}</Wavelength>"
        "</LightSourceSettings></LightSourcesSettings>"
    )
    (found,) = channels_of(czi(tmp_path, [(pixels(8, 9), {})], ("a", body)))
    assert (found.emission_nm, found.excitation_nm) == expected


def test_the_channels_of_a_colour_czi_keep_their_names(tmp_path):
    colour, grey = pixels(8, 9, 3), pixels(8, 9)
    tiles = [(colour, {"C": 0}), (grey, {"C": 1})]
    dye = ("DAPI", "<EmissionWavelength>460</EmissionWavelength>")
    image = czi(tmp_path, tiles, ("H&amp;E", "<ContrastMethod>Brightfield</ContrastMethod>"), dye)
    np.testing.assert_array_equal(image.data, [*colour.transpose(2, 0, 1)[::-1], grey])
    assert image.calibration.channel_names == ("H&E red", "H&E green", "H&E blue", "DAPI")
    found = [(one.transmitted, one.emission_nm) for one in channels_of(image)]
    assert found == [(True, None)] * 3 + [(None, 460)]


SWEEP = """<Attachment><ATLConfocalSettingDefinition PinholeAiry="1"
EmissionWavelengthForPinholeAiryCalculation="600"><Detector Name="HyD" Channel="1" IsActive="1"/>
<Spectro><MultiBand Channel="1" LeftWorld="570" RightWorld="610"/></Spectro><PreLambdaSpectro>
<MultiBand Channel="1" LeftWorld="380" RightWorld="396"/></PreLambdaSpectro>
<LambdaDefinition LambdaDetectionBandWidth="10"/><LaserLineSetting LaserLine="488"
IntensityDev="2"/></ATLConfocalSettingDefinition></Attachment>"""


def test_each_step_of_a_spectral_scan_is_a_channel(tmp_path):
    movie, lasers = pixels(2, 3, 4, 8, 9, dtype="u1"), pixels(2, 8, 9, dtype="u1")
    images = {"bands": (movie, "TλZYX"), "lasers": (lasers, "ΛYX")}
    path = vendor_files.lif(tmp_path / "a.lif", images, SWEEP)
    image = read_image(path)
    np.testing.assert_array_equal(image.data, movie)
    assert (image.calibration.axes, image.calibration.channel_names[1]) == ("TCZYX", "HyD 515 nm")
    found = [(one.emission_nm, one.excitation_nm, one.pinhole_au) for one in channels_of(image)]
    assert found == [(nm, 488, approx(600 / nm, abs=1e-3)) for nm in (505, 515, 525)]
    found = [
        (one.emission_nm, one.excitation_nm) for one in channels_of(read_image(path, series=1))
    ]
    assert found == [(590, 500), (590, 510)]


@pytest.mark.parametrize("axes", ["ETZYX", "RTCZYX", "RETZYX", "CEYX"])
def test_an_ome_tiff_holds_further_axes_in_any_order(tmp_path, axes):
    data = pixels(*range(2, len(axes) + 2))
    write_image(tmp_path / "a.ome.tif", data, Calibration(axes))
    image = read_image(tmp_path / "a.ome.tif")
    assert image.calibration.axes == axes
    np.testing.assert_array_equal(image.data, data)


@pytest.mark.parametrize(
    ("splitter", "enlarged"),
    [("MBS 488/561", 1.74), ("MBS 405/488/555/639", 1.52), ("HFT 488", 3.33), ("Mirror", None)],
)
def test_an_lsm_pinhole_follows_its_scan_head(splitter, enlarged):
    detector = {"PinholeDiameter": 50, "SpiWavelengthStart": 500, "SpiWavelengthStop": 540}
    track = {"DetectionChannels": [detector], "BeamSplitters": [{"Filter": splitter}]}
    scan = {"Objective": "Plan-Apochromat 63x/1.40 Oil", "Tracks": [track]}
    zeiss.describe_lsm(header := Header(), {"ScanInformation": scan})
    (found,) = header.acquisition.channels
    assert found.pinhole_au == (enlarged and approx(50 / 63 / enlarged / 0.4531, abs=1e-3))


def test_an_olympus_pinhole(tmp_path):
    image = read_image(vendor_files.oif(tmp_path / "a.oif", pixels(2, 2, 8, 9)))
    assert channels_of(image)[0].pinhole_au == approx(105 / 60 / 3.82 / 0.4166, abs=1e-3)


MORPH = {"spatial-calibration-state": True, "spatial-calibration-units": "um", "_MagNA_": 0.75}
MORPH |= {"spatial-calibration-x": 0.3, "spatial-calibration-y": 0.4, "wavelength": 536.0}


@pytest.mark.parametrize(
    ("key", "values", "letter", "step", "emissions"),
    [
        ("z-position", [7.0, 9.0, 11.0], "Z", 2, [536]),
        ("acquisition-time-local", [f"20230221 10:41:0{n}.000" for n in (1, 4, 7)], "T", 3, [536]),
        ("wavelength", [450.0, 536.0, 620.0], "C", 1, [450, 536, 620]),
        ("wavelength", [450.0, 536.0, 450.0], "Q", 1, []),
    ],
)
def test_metamorph_planes(tmp_path, key, values, letter, step, emissions):
    planes = [MORPH | {key: value} for value in values]
    image = read_image(vendor_files.metaseries(tmp_path / "a.tif", pixels(3, 8, 9), planes))
    found = image.calibration
    assert (found.axes, found.scale, found.acquisition.na) == (
        f"{letter}YX",
        (step, 0.4, 0.3),
        0.75,
    )
    assert [channel.emission_nm for channel in channels_of(image)] == emissions


@pytest.mark.parametrize("micro", ["µ".encode(), " µ".encode("latin-1")])
def test_a_metamorph_unit_in_either_encoding(tmp_path, micro):
    planes = [MORPH | {"spatial-calibration-units": "??m"}]
    path = vendor_files.metaseries(tmp_path / "a.tif", pixels(1, 8, 9), planes)
    path.write_bytes(path.read_bytes().replace(b"??m", micro + b"m"))
    assert read_image(path).calibration.units == ("um", "um")


def test_an_objectives_name_fills_what_the_file_leaves_out(tmp_path):
    settings = '<ATLConfocalSettingDefinition ObjectiveName="HC PL APO  63x/1.40 OIL " '
    images = {"a": (pixels(8, 9, dtype="u1"), "YX")}
    for stated, na in (("/>", 1.4), ('NumericalAperture="0.7"/>', 0.7)):  # with its iris closed
        path = vendor_files.lif(tmp_path / "a.lif", images, settings + stated)
        found = read_image(path).calibration.acquisition
        assert (found.na, found.magnification, found.immersion) == (na, 63, "oil")


def test_a_metamorph_calibration_that_is_switched_off_is_not_used(tmp_path):
    planes = [MORPH | {"spatial-calibration-state": False}]
    image = read_image(vendor_files.metaseries(tmp_path / "a.tif", pixels(1, 8, 9), planes))
    assert image.calibration.units == (None, None)


def test_a_metamorph_stk(tmp_path):
    data = pixels(3, 8, 9)
    image = read_image(vendor_files.stk(tmp_path / "a.stk", data))
    np.testing.assert_array_equal(image.data, data)
    assert (image.calibration.axes, image.calibration.scale) == ("ZYX", (0.5, 0.25, 0.25))
    assert channels_of(image)[0].emission_nm == 525


SCAN = {"hChannels.channelSave": "[1;3]", "hRoiManager.scanFrameRate": 10}
SCAN |= {"hStackManager.numSlices": 3, "hStackManager.framesPerSlice": 1}
SCAN |= {"hStackManager.stackZStepSize": 2}
FAST = {"hFastZ.enable": "true", "hFastZ.numDiscardFlybackFrames": 1}
SLOW = {"hStackManager.framesPerSlice": 4, "hScan2D.logAverageFactor": 2}


@pytest.mark.parametrize(
    ("settings", "first", "axes", "steps", "frames", "left_out"),
    [
        ({"hStackManager.enable": "false"}, 1, "TC", (0.1, 1), range(10), False),
        ({"hStackManager.numSlices": 1}, 1, "TC", (0.1, 1), range(10), False),
        (FAST, 1, "TCZ", (0.4, 1, 2), [[0, 1, 2], [4, 5, 6]], True),
        (FAST, 11, "TCZ", (0.4, 1, 2), [[2, 3, 4], [6, 7, 8]], True),  # a set's second file
        (
            SLOW | {"hStackManager.numSlices": 9},  # and stopped after five
            *(1, "TCZ", (0.2, 1, 2), [[0, 2, 4, 6, 8], [1, 3, 5, 7, 9]], False),
        ),
    ],
)
def test_scanimage_axes(tmp_path, settings, first, axes, steps, frames, left_out):
    data = pixels(10, 2, 8, 9)
    path = vendor_files.scanimage(
        tmp_path / "a.tif", data.reshape(-1, 8, 9), SCAN | settings, first
    )
    image = read_image(path)
    found = image.calibration
    assert (found.axes, found.scale[:-2]) == (axes + "YX", approx(steps))
    np.testing.assert_array_equal(image.data, np.moveaxis(data[np.array(frames)], -3, 1))
    assert (found.channel_names, bool(image.notes)) == (("Channel 1", "Channel 3"), left_out)


def test_scanimage_fields_that_share_a_page_are_separate_series(tmp_path):
    def roi(name, rows, x):
        field = {"pixelResolutionXY": [9, rows], "sizeXY": [0.9, rows / 5], "centerXY": [x, 0]}
        return {"name": name, "zs": 0, "scanfields": field}

    data, rois = pixels(3, 2, 16, 9), [roi("left", 8, -1), roi("right", 5, 1)]
    settings = SCAN | {"hRoiManager.mroiEnable": "true", "objectiveResolution": 10}
    path = vendor_files.scanimage(tmp_path / "a.tif", data.reshape(-1, 16, 9), settings, 1, rois)
    for series, rows in enumerate((np.s_[:8], np.s_[11:])):
        image = read_image(path, series=series)
        np.testing.assert_array_equal(image.data, data[:, :, rows].swapaxes(0, 1))
    assert image.scenes == {0: "left", 1: "right"} and image.calibration.scale[-2:] == (2, 1)
    assert image.calibration.origin[-2:] == approx((-4, 6))
    vendor_files.scanimage(path, data.reshape(-1, 16, 9), settings, 1, [*rois, roi("more", 8, 3)])
    with pytest.raises(ValueError, match="Export each field"):
        read_image(path)


def test_an_ims_with_linked_volumes(tmp_path):
    data = pixels(2, 1, 3, 8, 10)
    path = vendor_files.imaris(tmp_path / "a.ims", data, {}, [{}])
    with h5py.File(path, "r+") as file:
        for level, time in np.ndindex(2, 2):
            name = f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel 0"
            with h5py.File(tmp_path / f"{time}.h5", "a") as part:
                file.copy(name, part, f"Level {level}")
            del file[name]
            file[name] = h5py.ExternalLink(f"./{time}.h5", f"Level {level}")
    image = read_image(path)
    np.testing.assert_array_equal(image.data, data[:, 0])
    assert image.files == (tmp_path / "0.h5", tmp_path / "1.h5")
    (tmp_path / "lost").mkdir()
    with pytest.raises(ValueError, match=r"0\.h5 is missing"):
        read_image(path.rename(tmp_path / "lost" / "a.ims"))


@pytest.mark.parametrize("name", ["a.map", "a.rec", "a.st"])
def test_an_mrc_is_known_by_its_stamp(tmp_path, name):
    data = pixels(3, 8, 9, dtype="f4")
    mrcfile.write(tmp_path / name, data)
    np.testing.assert_array_equal(read_image(tmp_path / name).data, data)


@pytest.mark.parametrize(
    ("name", "mode", "lasers", "pinholes"),
    [
        ("multichannel.nd2", "spinning-disk", [405, 488, 561], [1, 1, 1]),
        ("zstack.nd2", "spinning-disk", [488], [3.0]),
        ("repeat_a.nd2", "confocal", [488], [1.23]),  # its authors named it for 1.2 Airy units
        ("confocal.lsm", "confocal", [561], [0.98]),
        ("airyscan_raw.czi", "confocal", [633, 561, 488, 405], [1.25] * 4),
        ("metamorph.tif", "spinning-disk", [506], [3.44]),
    ],
)
def test_the_optics_of_real_files(data_dir, name, mode, lasers, pinholes):
    image = read_image(data_dir / "vendor" / name)
    settings = plan_for(image.data.shape, image.calibration).settings
    psfs = [psf for at in range(len(channels_of(image))) if (psf := settings.blur(at)) != "auto"]
    assert {psf.mode for psf in psfs} == {mode} and np.isfinite(image.data).all()
    assert [psf.excitation_nm for psf in psfs] == approx(lasers)
    assert [psf.pinhole_au for psf in psfs] == approx(pinholes, abs=0.005)


@pytest.mark.parametrize(
    ("name", "series", "axes", "shape", "pixel", "emission", "deconvolved"),
    [
        ("deconvolved.czi", 0, "TCZYX", (3, 2, 5, 170, 240), 0.0906, 568, True),
        ("wavelength_sweep.lif", 1, "CYX", (15, 64, 64), 0.1048, 600.1, None),
        ("wavelength_sweep.lif", 2, "TCZYX", (2, 10, 11, 64, 64), 0.1048, 552.5, None),
        ("metamorph.tif", 0, "YX", (512, 512), 1.3668, 536, None),
        ("linked_ims/image.ims", 0, "TZYX", (3, 27, 226, 186), 1, None, None),
        ("EMD-3197.map", 0, "ZYX", (20, 20, 20), 11.4e-4, None, None),
        ("testim.ics", 0, "ZYX", (2, 105, 175), 1, None, None),
    ],
)
def test_more_real_files(data_dir, name, series, axes, shape, pixel, emission, deconvolved):
    image = read_image(data_dir / "vendor" / name, series=series)
    found = image.calibration
    assert (found.axes, image.data.shape, found.scale[-1]) == (axes, shape, approx(pixel, 1e-3))
    assert found.acquisition.of_channel(0).emission_nm == approx(emission, abs=0.1)
    assert found.acquisition.deconvolved is deconvolved
