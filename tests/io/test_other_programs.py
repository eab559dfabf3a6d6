"""Our outputs as ome-types, ngff-zarr and GDAL read them, and as they leave them after an edit."""

import json
import sys
import uuid
from dataclasses import replace

import ngff_zarr
import numpy as np
import ome_types
import pytest
import rasterio
import tifffile
import zarr
from ome_files import NAMESPACE, document, write_field
from pytest import approx
from rasterio.enums import ColorInterp
from sample_files import UTM, geotiff, scene

from napari_rwpsr.io import Calibration, read_image, super_resolve_file, write_image
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel

PLANES = "".join(
    f'<Plane TheT="{t}" TheZ="{z}" TheC="{c}" DeltaT="{30 * t + z + c / 2}" ExposureTime="0.25" '
    f'PositionX="{100 + t / 50}" PositionXUnit="&#181;m" PositionY="0.2" PositionYUnit="mm" '
    f'PositionZ="{50 - z}" PositionZUnit="&#181;m"/>'
    for t, z, c in np.ndindex(2, 3, 2)
)
RICH = document(f"""
<Plate ID="Plate:0" Name="screen"><Well ID="Well:0" Row="1" Column="4">
<WellSample ID="WellSample:0" Index="0"><ImageRef ID="Image:7"/></WellSample></Well></Plate>
<Experimenter ID="Experimenter:0" UserName="lab"/>
<Instrument ID="Instrument:1"><Detector ID="Detector:0" Model="camera"/>
<Objective ID="Objective:0" LensNA="0.3"/><Objective ID="Objective:1" LensNA="1.4" Immersion="Oil"/>
</Instrument><Image ID="Image:7" Name="cell"><AcquisitionDate>2020-01-02T03:04:05</AcquisitionDate>
<ExperimenterRef ID="Experimenter:0"/><InstrumentRef ID="Instrument:1"/>
<ObjectiveSettings ID="Objective:1" RefractiveIndex="1.518"/><ImagingEnvironment Temperature="37"/>
<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SignificantBits="12" SizeX="12"
SizeY="12" SizeZ="3" SizeC="2" SizeT="2" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="1">
<Channel ID="Channel:0" Name="DAPI" Color="65535" EmissionWavelength="460" Fluor="Hoechst"
SamplesPerPixel="1" AcquisitionMode="SweptFieldConfocal"/>
<Channel ID="Channel:1" Name="GFP" Color="16711935" EmissionWavelength="520" SamplesPerPixel="1">
<DetectorSettings ID="Detector:0" Gain="3"/></Channel><TiffData PlaneCount="12"/>{PLANES}</Pixels>
<ROIRef ID="ROI:0"/><AnnotationRef ID="Annotation:0"/></Image><StructuredAnnotations>
<MapAnnotation ID="Annotation:0"><Value><M K="drug">5 &#181;M</M></Value></MapAnnotation>
</StructuredAnnotations><ROI ID="ROI:0"><Union><Point ID="Shape:0" X="1" Y="1"/></Union></ROI>""")


def rich(path, xml=RICH):
    data = scene(2, 3, 2, 12, 12)
    tifffile.imwrite(path, data, description=xml, metadata=None, photometric="minisblack")
    return path


def model_of(path):
    return ome_types.from_xml(tifffile.tiffcomment(path).encode(), validate=True)


@pytest.mark.parametrize("creator", ["OME Bio-Formats 8.0", "a script"])
@pytest.mark.parametrize("year", ["2016-06", "2015-01"])
def test_an_ome_tiff_keeps_its_inputs_model(tmp_path, year, creator):
    xml = RICH.replace(NAMESPACE, NAMESPACE[:-7] + year)
    source = rich(tmp_path / "a.ome.tif", xml.replace("<OME ", f'<OME Creator="{creator}" '))
    super_resolve_file(source, tmp_path / "once.ome.tif", factor=1)
    assert not super_resolve_file(tmp_path / "once.ome.tif", tmp_path / "b.ome.tif", mu=9)[
        "warnings"
    ]
    found = model_of(tmp_path / "b.ome.tif")
    (image,), pixels = found.images, found.images[0].pixels
    assert (pixels.size_x, pixels.physical_size_x, pixels.type.value) == (24, 0.05, "float")
    assert (image.name, image.acquisition_date.day) == ("cell", 2)
    assert (image.imaging_environment.temperature, found.experimenters[0].user_name) == (37, "lab")
    assert (image.objective_settings.id, found.plates[0].wells[0].column) == ("Objective:1", 4)
    first, second = pixels.channels
    assert (first.fluor, first.acquisition_mode.value) == ("Hoechst", "SweptFieldConfocal")
    assert (second.color.as_rgb_tuple(), second.detector_settings.gain) == ((0, 255, 0), 3)
    last = pixels.planes[-1]
    assert (len(pixels.planes), last.delta_t, last.position_z) == (12, 32.5, 48)
    assert (last.position_x, last.position_y) == approx((100.02 - 0.025, 0.2 - 0.025e-3))
    keys = [pair.k for one in found.structured_annotations for pair in one.value.ms]
    assert (
        sorted(keys) == ["drug", "rwpsr", "rwpsr_calibration"] and len(image.annotation_refs) == 2
    )
    assert not (found.rois or pixels.significant_bits)  # no longer true
    assert read_image(tmp_path / "b.ome.tif").calibration.origin[-2:] == approx((199.975, 99.975))


def test_one_channel_and_a_finer_z_take_their_own_part_of_the_model(tmp_path):
    image = read_image(rich(tmp_path / "a.ome.tif"))
    write_image(tmp_path / "b.ome.tif", image.data[:, :, 1], image.calibration.channel(1))
    pixels = model_of(tmp_path / "b.ome.tif").images[0].pixels
    assert [(one.name, one.detector_settings.gain) for one in pixels.channels] == [("GFP", 3)]
    assert [plane.delta_t for plane in pixels.planes] == [0.5, 1.5, 2.5, 30.5, 31.5, 32.5]
    super_resolve_file(
        tmp_path / "b.ome.tif", tmp_path / "c.ome.tif", volume=True, factor=(2, 1, 1)
    )
    pixels = model_of(tmp_path / "c.ome.tif").images[0].pixels
    assert (pixels.size_z, pixels.physical_size_z, pixels.planes[0].position_z) == (6, 0.5, 49.75)


def test_a_model_that_breaks_the_schema_still_gives_what_we_read_of_it(tmp_path):
    source = rich(tmp_path / "a.ome.tif", RICH.replace('Temperature="37"', 'Humidity="wet"'))
    assert "schema" in super_resolve_file(source, tmp_path / "b.ome.tif")["warnings"][-1]
    found = model_of(tmp_path / "b.ome.tif")
    assert found.instruments[0].objectives[0].lens_na == 1.4
    assert found.images[0].pixels.channels[1].emission_wavelength == 520


def test_a_broken_install_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    source = rich(tmp_path / "a.ome.tif", RICH)
    monkeypatch.setitem(sys.modules, "ome_types", None)
    assert "Reinstall it" in super_resolve_file(source, tmp_path / "b.ome.tif")["warnings"][-1]


def test_a_record_with_no_model_becomes_one_with_a_random_identifier(tmp_path):
    channels = (Channel(520, 488, "confocal", colour="#ff8000"), Channel(transmitted=True))
    known = Acquisition(channels, 1.2, "water", 1.33, date="2024-09-03T15:04:05.5220377Z")
    known = replace(known, times_s=(0, 7), focus_um=9, notes="a < b\x01")
    calibration = Calibration("TCYX", (7, 1, 2, 2), ("s", None, "um", "um"), acquisition=known)
    calibration = replace(calibration, channel_names=('a "b" <&amp;>', ""))
    write_image(tmp_path / "a.ome.tif", scene(2, 2, 8, 8), calibration)
    found = model_of(tmp_path / "a.ome.tif")
    image, (first, second) = found.images[0], found.images[0].pixels.channels
    assert (found.instruments[0].objectives[0].lens_na, image.description) == (1.2, "a < b")
    assert (first.name, second.name) == (calibration.channel_names[0], None)
    assert (first.color.as_rgb_tuple(), first.excitation_wavelength) == ((255, 128, 0), 488)
    assert (second.illumination_type.value, image.acquisition_date.year) == ("Transmitted", 2024)
    planes = [(p.the_t, p.the_c, p.delta_t, p.position_z) for p in image.pixels.planes]
    assert planes == [(0, 0, 0, 9), (0, 1, 0, 9), (1, 0, 7, 9), (1, 1, 7, 9)]
    assert uuid.UUID(found.uuid).version == 4
    assert (tmp_path / "a.ome.tif").read_bytes().count(b"urn:uuid") == 1


def test_each_position_of_a_real_micro_manager_file_keeps_its_place(data_dir, tmp_path):
    source = data_dir / "formats/micromanager_multipos.ome.tif"
    image = read_image(source)
    write_image(tmp_path / "a.ome.tif", image.data[..., :8, :8], image.calibration)
    planes = model_of(tmp_path / "a.ome.tif").images[0].pixels.planes
    places = image.calibration.acquisition.places_um
    assert places[0] == approx((-33984.15, -57494.55)) and places[0] != places[1]
    assert np.allclose([(p.position_y, p.position_x) for p in planes], places * 10)


def test_a_plain_stack_run_as_a_volume_is_a_z_stack(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", scene(6, 12, 12), metadata=None)
    for name in ("b.ome.tif", "b.zarr"):
        given = {"volume": True, "factor": (1, 2, 2), "pixel_size": (0.3, 0.1, 0.1)}
        super_resolve_file(tmp_path / "a.tif", tmp_path / name, **given)
    pixels = model_of(tmp_path / "b.ome.tif").images[0].pixels
    assert (pixels.size_z, pixels.size_t, pixels.physical_size_z) == (6, 1, 0.3)
    finest = ngff_zarr.from_ome_zarr(tmp_path / "b.zarr").images[0]
    assert finest.scale == approx({"z": 0.3, "y": 0.05, "x": 0.05})


def test_each_channel_of_an_ome_zarr_has_its_own_colour_and_window(tmp_path):
    data = scene(2, 16, 16) * np.uint16([1, 20])[:, None, None]
    known = Acquisition((Channel(colour="#00ff80", window=(5, 900)), Channel()))
    write_image(tmp_path / "a.zarr", data, Calibration("CYX", acquisition=known))
    first, second = ngff_zarr.from_ome_zarr(tmp_path / "a.zarr").metadata.omero.channels
    assert (first.color, first.window.start, first.window.end) == ("00FF80", 5, 900)
    assert data[1].min() <= second.window.start < second.window.end <= data[1].max()


def test_an_ome_zarr_keeps_its_inputs_attributes(tmp_path):
    root = zarr.open_group(write_field(tmp_path / "a.zarr", scene(12, 12)), mode="r+")
    ome, shown = root.attrs["ome"], {"label": "GFP", "color": "00FF00", "active": False}
    ome["multiscales"][0]["name"], ome["omero"] = "cell", {"channels": [shown]}
    root.attrs.update({"ome": ome, "lab": {"drug": 5}})
    super_resolve_file(tmp_path / "a.zarr", tmp_path / "b.zarr")
    found = zarr.open_group(tmp_path / "b.zarr", mode="r").attrs
    assert (found["lab"], found["ome"]["multiscales"][0]["name"]) == ({"drug": 5}, "cell")
    assert shown.items() <= found["ome"]["omero"]["channels"][0].items()


def test_a_geotiff_keeps_its_tags_but_not_its_statistics(tmp_path):
    colours = [ColorInterp.blue, ColorInterp.green, ColorInterp.red, ColorInterp.undefined]
    geotiff(tmp_path / "a.tif", scene(4, 12, 12), {"BOA_ADD_OFFSET": "-1000"})
    with rasterio.open(tmp_path / "a.tif", "r+") as dataset:
        dataset.colorinterp = colours
        dataset.update_tags(ns="IMAGERY", CLOUDCOVER="3")
        dataset.update_tags(2, wavelength="560", STATISTICS_MEAN="1000")
    super_resolve_file(tmp_path / "a.tif", tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as dataset:
        assert (dataset.tags()["BOA_ADD_OFFSET"], dataset.tags(2)) == (
            "-1000",
            {"wavelength": "560"},
        )
        assert (dataset.tags(ns="IMAGERY"), list(dataset.colorinterp)) == (
            {"CLOUDCOVER": "3"},
            colours,
        )


@pytest.mark.parametrize("raster_type", [1, 2])
def test_control_points_stay_on_their_ground(tmp_path, raster_type):
    ties = [v for y in (0, 11) for x in (0, 11) for v in (x, y, 0, 10 * x, -10 * y, 0)]
    keys = (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, raster_type, 3072, 0, 1, 32633)
    tags = [(33922, "d", 24, ties), (34735, "H", 16, keys)]
    tifffile.imwrite(tmp_path / "a.tif", scene(12, 12), extratags=tags)
    super_resolve_file(tmp_path / "a.tif", tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as dataset:
        last = dataset.gcps[0][-1]
    corner = 22 if raster_type == 1 else 23  # a point is the centre of input pixel 11
    assert (last.row, last.col, last.x, last.y) == (corner, corner, 110, -110)


CELLS = Calibration("CYX", (1, 2, 2), (None, "um", "um"), (0, 5, 6), ("a", "b"), nodata=3)


def test_edits_to_an_ome_zarr_win(tmp_path):
    write_image(tmp_path / "a.zarr", scene(2, 8, 8), CELLS)
    root = zarr.open_group(tmp_path / "a.zarr", mode="r+")
    ome = root.attrs["ome"]
    ome["multiscales"][0]["datasets"][0]["coordinateTransformations"][1]["translation"] = [0, 0, 70]
    ome["multiscales"][0]["axes"][2]["unit"] = "nanometer"
    ome["omero"]["channels"][1] |= {"label": "GFP", "color": "00FF00"}
    root.attrs["ome"] = ome
    shown = Acquisition((Channel(), Channel(colour="#00ff00")))
    changed = {"origin": (0, 0, 70), "units": (None, "um", "nm"), "channel_names": ("a", "GFP")}
    assert read_image(tmp_path / "a.zarr").calibration == replace(
        CELLS, acquisition=shown, **changed
    )


def test_edits_to_an_ome_tiff_win_and_take_it_off_the_map(tmp_path):
    placed = read_image(geotiff(tmp_path / "a.tif", scene(8, 8), crs=UTM)).calibration
    write_image(tmp_path / "b.ome.tif", scene(8, 8), placed)
    model = model_of(tmp_path / "b.ome.tif")
    model.images[0].pixels.planes[0].position_x = 12
    tifffile.tiffcomment(tmp_path / "b.ome.tif", model.to_xml().encode())
    image = read_image(tmp_path / "b.ome.tif")
    assert (image.calibration.origin[1], image.calibration.geo) == (12, None)
    assert "map" in image.notes[0]


def test_an_ome_zarr_with_positions_follows_the_schema(tmp_path):
    write_image(tmp_path / "a.zarr", np.ones((2, 3, 8, 8), "f4"), Calibration("RZYX"))
    attributes = json.loads((tmp_path / "a.zarr" / "zarr.json").read_text())["attributes"]
    ngff_zarr.validate(attributes, version="0.5", model="image")
    assert read_image(tmp_path / "a.zarr").calibration.axes == "RZYX"
