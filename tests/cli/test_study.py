"""--same-as, --uncertainty and --report."""

import base64
import csv
import itertools
import json
from html.parser import HTMLParser

import imageio.v3 as iio
import numpy as np
import pytest
from exposures import exposures, through_camera
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data

from napari_rwpsr import GaussianPSF, super_resolve
from napari_rwpsr.cli import main
from napari_rwpsr.core.run import arrays
from napari_rwpsr.core.support.limits import available_memory
from napari_rwpsr.io import Calibration, read_image, super_resolve_file, write_image
from napari_rwpsr.io.report import _PIXELS, entries_in, outliers, set_ticks

pytestmark = pytest.mark.usefixtures("hasty")

FLAGS = "--factor", "1", "--psf-sigma", "1.5"
MARKUP = '<script>alert("x")</script>{{ 7*7 }}'


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, image, pixel=0.1, **about):
    axes = about.pop("axes", "YX")
    steps = [pixel if letter in "ZYX" else 1 for letter in axes]
    units = ["um" if letter in "ZYX" else None for letter in axes]
    write_image(name, image, Calibration(axes, steps, units, **about), overwrite=True)
    return name


def run(*words):
    return main(["run", *map(str, words)])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text

    def captions(self):
        return [about["alt"] for tag, about in self.tags if tag == "img"]


@pytest.mark.parametrize(
    "flags",
    [
        ("--prior", "gradient", "--noise", "poisson"),
        ("--prior", "adaptive"),
        ("--prior", "tv"),
        ("--prior", "fluorescence"),
        ("--prior", "auto"),
    ],
)
def test_the_same_as_its_own_result_gives_the_same_pixels(flags, capsys):
    photograph = data.astronaut()[100:148, 180:228].astype(np.float32)
    if "auto" in flags:  # a blend, in decorrelated colours
        save("a.tif", photograph, axes="YXS", rgb=True)
        flags += ("--factor", "1")
    else:
        save("a.tif", exposures(40, 64, 1)[0])
        flags += FLAGS
    assert run("a.tif", "-o", "first.tif", *flags) == 0
    capsys.readouterr()
    assert run("a.tif", "-o", "second.tif", "--same-as", "first.tif") == 0
    first, second = read_image("first.tif"), read_image("second.tif")
    np.testing.assert_allclose(second.data, first.data, rtol=1e-4, atol=1e-3)
    assert (
        "reference" not in capsys.readouterr().err and "reference image" in second.record["methods"]
    )


def test_a_study_gets_one_treatment_and_files_that_do_not_fit_are_named(tmp_path):
    save("control.tif", exposures(30, 96, 1)[0])
    assert run("control.tif", "-o", "control_out.tif", "--prior", "fluorescence", *FLAGS) == 0
    alike = exposures(45, 96, 1, seed=2)[0]
    (tmp_path / "study").mkdir()
    save("study/alike.tif", alike)
    save("study/gain.tif", (alike - 100) * 4 + 100)
    save("study/offset.tif", alike - 40)
    save("study/zoom.tif", alike, pixel=0.15)
    save("study/channels.tif", np.array([alike, alike]), axes="CYX")
    assert run("study", "-o", "out", "--same-as", "control_out.tif") == 1
    with (tmp_path / "out/rwpsr_summary.csv").open(encoding="utf-8-sig") as file:
        rows = {row["input"][6:-4]: row for row in csv.DictReader(file)}
    assert not rows["alike"]["warnings"] and "2 channel(s)" in rows["channels"]["error"]
    for name, words in {"gain": "per photon", "offset": "darker", "zoom": "pixels measure"}.items():
        assert words in rows[name]["warnings"]
    control, made = (
        read_image(name).record for name in ("control_out.tif", "out/alike_rwpsr.ome.tif")
    )
    decided = [one["decisions"]["channels"][0] for one in (control, made)]
    assert decided[0]["mu"] == decided[1]["mu"] and decided[0]["camera"] == decided[1]["camera"]
    assert made["whiteness"] != control["whiteness"]  # that is each file's own

    assert run("study/alike.tif", "-o", "recipe.tif", "--recipe", "control_out.tif") == 0
    assert read_image("recipe.tif").record["mu"] != control["mu"]
    again = "study/alike.tif", "-o", "out/", "--skip-existing"
    assert run(*again, "--same-as", "control_out.tif") == 0
    assert run(*again, "--same-as", "recipe.tif") == run(*again, "--recipe", "control_out.tif") == 1


def test_what_cannot_be_a_reference_is_refused(tmp_path, capsys):
    save("a.tif", exposures(40, 32, 1)[0])
    record = super_resolve_file("a.tif", "result.tif")
    older = {key: value for key, value in record.items() if key != "decisions"}
    newer = record | {"decisions": {"version": 99}}
    (tmp_path / "older.json").write_text(json.dumps(older))
    (tmp_path / "newer.json").write_text(json.dumps(newer))
    for words, *flags in [
        ("not a result", "a.tif"),
        ("Make it again", "older.json"),
        ("Update napari-rwpsr", "newer.json"),
        ("takes no --mu", "result.tif", "--mu", "3"),
        ("takes no --auto", "result.tif", "--auto"),
        ("takes no --psf-sigma", "result.tif", "--psf-sigma", "1"),
    ]:
        assert run("a.tif", "-o", "b.tif", "--same-as", *flags) == 2
        assert words in capsys.readouterr().err
    assert super_resolve_file("a.tif", "b.tif", same_as="result.tif")["mu"] == record["mu"]


def test_the_uncertainty_is_written_beside_the_result_and_is_no_input(tmp_path):
    image = exposures(40, 48, 1)[0]
    save("a.tif", image)
    assert run(".", "-o", ".", "--uncertainty", "--dtype", "uint16", *FLAGS) == 0
    spread, result = read_image("a_rwpsr_uncertainty.ome.tif"), read_image("a_rwpsr.ome.tif")
    expected = super_resolve(image, 1, GaussianPSF(1.5)).uncertainty
    np.testing.assert_allclose(spread.data, expected, rtol=1e-3)
    assert spread.calibration.scale == result.calibration.scale
    assert run(".", "-o", ".", "--uncertainty", "--skip-existing", *FLAGS) == 0
    assert len(list(tmp_path.glob("*.tif"))) == 3


def test_a_report_takes_the_uncertainty_that_was_written(tmp_path, monkeypatch):
    save("a.tif", exposures(40, 48, 2).transpose(1, 2, 0), axes="YXC")
    assert run("a.tif", "-o", "alone.tif", "--report", *FLAGS) == 0
    monkeypatch.setattr("napari_rwpsr.io.report.uncertainty_of_one", None)
    assert run("a.tif", "-o", "both.tif", "--uncertainty", "--report", *FLAGS) == 0
    alone, both = (Page(tmp_path / f"{name}_report.html") for name in ("alone", "both"))
    assert [tag for tag, _ in both.tags] == [tag for tag, _ in alone.tags]


def test_the_report_of_a_stack_stands_alone_and_keeps_names_as_text(tmp_path):
    stack = np.array([exposures(40, 40, 8)])
    save("a.tif", stack, axes="CZYX", channel_names=(MARKUP,))
    assert run("--report", "a.tif", "-o", "b.tif", "--volume", *FLAGS) == 0
    page = Page(tmp_path / "b_report.html")
    assert MARKUP in page.text and "script" not in {tag for tag, _ in page.tags}
    links = [about[key] for _, about in page.tags for key in ("src", "href") if key in about]
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    for shown in ("Before, xy", "After, xz", "Residual, xy", "Uncertainty, xz", "W(μ)", "PSF"):
        assert any(shown in caption for caption in page.captions())
    assert read_image("b.tif").record["methods"] in page.text
    bars = [about["style"] for _, about in page.tags if about.get("class") == "bar"]
    assert bars[0] == "width: 25.00%" and "1 µm" in page.text  # of 40 pixels of 0.1 µm


def test_a_batch_gets_one_report_that_marks_its_outlier_and_survives_a_resume(tmp_path):
    (tmp_path / "study").mkdir()
    for number in range(3):
        save(f"study/{number}.tif", exposures(40, 48, 1, number)[0])
    assert run("study", "-o", "out", *FLAGS) == 0
    save("study/odd.tif", 10 * exposures(40, 48, 1)[0])
    (tmp_path / "study/broken.tif").write_text("no image")
    assert run("study", "-o", "out", "--skip-existing", "--report", "all.html", *FLAGS) == 1
    page = Page(tmp_path / "all.html")
    rows = [about["class"] for tag, about in page.tags if tag == "tr" and "class" in about]
    assert rows == ["", "", "", "failed", "odd"] and "times the median" in page.text
    assert sum("After, xy" in caption for caption in page.captions()) == 4


def test_outliers_need_a_real_difference_and_a_majority():
    def marked(name, values):
        return [bool(found) for found in outliers([{(0, name): value} for value in values])]

    assert marked("μ", [1, 1, 1, 1.5]) == [False] * 4
    assert marked("μ", [1, 1.2, 0.9, 30]) == [False, False, False, True]
    assert marked("μ", [1, 30]) == marked("method", ["tv", "auto"]) == [False] * 2
    assert marked("method", ["tv", "auto", "tv"]) == [False, True, False]


def test_the_memory_flag_bounds_what_a_run_plans_for(monkeypatch, capsys):
    seen = []
    monkeypatch.setattr(arrays, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(arrays, "available_memory", lambda: seen.append(available_memory()) or 1e9)
    save("a.tif", exposures(40, 32, 1)[0])
    assert run("a.tif", "-o", "b.tif", "--memory", "1GB") == 0 and max(seen) < 1e9
    assert (
        run("a.tif", "-o", "c.tif", "--memory", "4") == 2
        and "too little" in capsys.readouterr().err
    )


def test_a_blur_that_the_reference_replaced_is_the_one_that_the_others_get():
    rng, scene = np.random.default_rng(0), np.zeros((16, 32, 32))
    scene[tuple(rng.integers(2, n - 2, 20) for n in scene.shape)] = 8000
    save("a.tif", through_camera(ndimage.gaussian_filter(scene, 0.9), rng), axes="ZYX")  # no haze
    optics = "--na", "1.4", "--wavelength", "520", "--immersion", "oil", "--factor", "1", "--volume"
    assert run("a.tif", "-o", "first.tif", *optics) == 0
    assert run("a.tif", "-o", "second.tif", "--same-as", "first.tif") == 0
    first, second = read_image("first.tif"), read_image("second.tif")
    assert "in-focus part" in first.record["methods"] and first.record["recipe"]["psf"]["na"] == 1.4
    np.testing.assert_allclose(second.data, first.data, rtol=1e-3)


def test_a_dropped_frame_is_neither_pictured_nor_judged(tmp_path):
    movie = exposures(40, 32, 5)
    movie[2] = 0
    save("movie.tif", movie, axes="TYX")
    assert run("movie.tif", "-o", "out.tif", "--report") == 0
    before = [text for text in Page(tmp_path / "out_report.html").captions() if "Before" in text]
    assert before and before != ["Before, xy (0 to 0)"]


def test_a_report_centres_a_sparse_object_and_shows_its_dim_parts(tmp_path, monkeypatch):
    monkeypatch.setitem(_PIXELS, 2, 48**2)
    y, x = np.indices((96, 96))
    ring = np.exp(-((np.hypot(y - 50, x - 44) - 10) ** 2) / 4) * np.where(x > 44, 3000, 150)
    save("a.tif", np.random.default_rng(0).poisson(ring + 5).astype(np.float32), axes="YX")
    assert run("a.tif", "-o", "b.tif", "--report", *FLAGS) == 0
    (view,) = entries_in(tmp_path / "b_report.html")[0].views
    before = iio.imread(base64.b64decode(view.rows[0][0].source.split(",")[1]))
    edge = np.r_[before[0], before[-1], before[:, 0], before[:, -1]]
    assert edge.max() < 25 and "square root" in view.rows[0][0].caption
    assert before[24, :16].max() > 50  # a twentieth of the peak, which linear grey would put at 13


@pytest.mark.parametrize("mu", ["whiteness", "1e-4"])
def test_a_report_claims_no_resolution_beside_a_failed_fit(tmp_path, mu):
    save("a.tif", exposures(400, 48, 1)[0], axes="YX")
    assert run("a.tif", "-o", "b.tif", "--report", "--mu", mu) == 0
    text = Page(tmp_path / "b_report.html").text
    assert ("Pairs part" in text, "⚠ Signal is left" in text) == (mu != "1e-4", mu == "1e-4")


@pytest.mark.parametrize("span", [1.5, 3.9, 8, 39, 300, 1e9])
def test_the_ticks_of_mu_never_overprint(span):
    axes = Figure(figsize=(3.2, 3.2), layout="constrained").add_subplot(xscale="log", ylabel="W")
    axes.set_xlim(0.0123, 0.0123 * span)
    set_ticks(axes.xaxis)
    axes.figure.draw_without_rendering()
    labels = (
        one
        for one in axes.get_xticklabels(which="both")
        if 1 <= one.get_position()[0] / 0.0123 <= span
    )
    boxes = [one.get_window_extent() for one in labels]
    assert len(boxes) > 1 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))
