"""Epoch lists and settings as people save them, and what is refused."""

import codecs
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from astropy.io import fits
from helpers import CAMERA, command

from sfftcore.errors import InputError
from sfftcore.survey.load import load_file
from sfftcore.survey.targets import degrees

CLEAN = "epoch\tfilter\timage\tmjd\n01\tF200W\tmain_01_F200W.fits\t60000.5\n"
CLEAN += "2022-06-29\tF200W\tété 2.fits\t60010.25\n"
EACH_COMMAND = pytest.mark.parametrize(
    "action", ["check", pytest.param("run", marks=pytest.mark.slow)]
)


@pytest.fixture
def two(survey, pair):
    survey.add_pair(pair)
    return survey


def problems(survey, **settings):
    with pytest.raises(InputError) as caught:
        load_file(survey.write(**settings))
    return str(caught.value)


def listed(survey, content, settings="epochs: epochs.tsv"):
    (survey.folder / "été 2.fits").write_bytes((survey.folder / "main_02_F200W.fits").read_bytes())
    (survey.folder / "epochs.tsv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    survey.settings.write_bytes(settings if isinstance(settings, bytes) else settings.encode())
    return load_file(survey.settings)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\t", ",").replace("\n", "\r\n"),
        CLEAN.replace("\t", ";").replace(".5", ",5").replace(".25", ",25"),
        CLEAN.replace("epoch\tfilter", " Epoch \tFILTER").replace("\tF200W", "\t f200w "),
        "My survey, 2024\n\n# epoch, image and so on\n"
        + CLEAN.replace("\n", "\t\t\n\t\t\n# note\n"),
        CLEAN.replace("été 2.fits", '"été 2.fits"').replace("\t", "   "),
        CLEAN.replace("é", "e\u0301"),
    ],
)
def test_every_ordinary_form_of_the_list_means_the_same(two, content):
    entries = listed(two, content).entries
    assert [(e.epoch, e.filter, e.metadata.mjd) for e in entries] == [
        ("01", "F200W", 60000.5),
        ("2022-06-29", "F200W", 60010.25),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "row 3: image.*UTF-8"),
        (CLEAN.replace("60000.5", "60,000"), "row 2.*decimals or thousands"),
    ],
)
def test_an_ambiguous_list_names_the_cause(two, content, message):
    with pytest.raises(InputError, match=message):
        listed(two, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_keep_labels_as_text_and_numbers_as_numbers(two, encoding):
    text = "epochs: epochs.tsv\nPreset: Paper\npairs: [[2022-06-29, 01]]\nkernel:\n  regularization: 1e-4\n"
    plan = listed(two, CLEAN, text.encode(encoding))
    series = plan.series["main", "F200W"]
    assert series.pairs == [("2022-06-29", "01")]
    assert plan.settings.kernel.regularization == 1e-4


@pytest.mark.parametrize(
    ("settings", "objective", "strength"),
    [
        ({}, "whitened", "cross_validate"),
        ({"preset": "paper"}, "paper", 3e-5),
        ({"kernel": {"regularization": 1e-3}}, "paper", 1e-3),
    ],
)
def test_the_preset_and_a_given_lambda_choose_the_loss(two, settings, objective, strength):
    kernel = load_file(two.write(**settings)).settings.kernel
    assert (kernel.objective, kernel.regularization) == (objective, strength)


@pytest.mark.parametrize(
    "label", ["../up", "a/b", "a__b", "a_", "_a", ".", "{x}", "a\\b", "x" * 65, "coadd"]
)
def test_a_label_cannot_escape_or_confuse_a_pairs_name(two, label):
    two.rows[1]["epoch"] = label
    assert "epochs.tsv, row 3" in problems(two)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernal": {}}, 'unknown key "kernal". Did you mean "kernel"?'),
        ({"samples": 3}, 'Did you mean "noise.samples"?'),
        ({"noise": {"samples": 0}}, "noise.samples cannot be 0. It must be a whole number from 2"),
        ({"kernel": {"half_width": 400}}, "up to 25"),
        ({"kernel": {"regularization": "nan"}}, "kernel.regularization cannot be"),
        ({"kernel": {"half_width": 25, "knot_spacing": 16}}, "unknowns"),
        ({"pairs": [["01", "03"]]}, 'the epoch "03", which is not in the list'),
        ({"pairs": [["01"]]}, "pairs cannot be"),
        ({"mask": {"file": "main_01_F200W_psf.fits"}}, "81 x 81 pixels but the grid is 256 x 240"),
        ({"mask": {"regions": "none.reg"}}, "none.reg"),
        ({"format": 3}, "format cannot be 3"),
    ],
)
def test_a_wrong_setting_is_named_with_its_remedy(two, settings, message):
    text = problems(two, **settings)
    assert text.startswith("survey.yaml: ") and message in text


@EACH_COMMAND
def test_every_problem_is_listed_at_once_without_a_traceback(two, pair, action):
    wcs = fits.getheader(two.folder / "main_01_F200W.fits", "SCI")
    fits.writeto(two.folder / "bare.fits", pair.science.image)
    fits.writeto(two.folder / "cube.fits", np.ones((3, 20, 20)), wcs)
    fits.writeto(two.folder / "empty.fits", np.zeros((11, 11)))
    good = two.rows[1]
    two.rows += [
        {"epoch": "a", "image": "missing.fits"},
        {"epoch": "b", "image": "bare.fits"},
        {"epoch": "c", "image": "cube.fits"},
        {**good, "epoch": "d", "error": "empty.fits"},
        {**good, "epoch": "e", "psf": "empty.fits"},
        good,
        {**good, "epoch": "f", "psf_scale": -1},
    ]
    result = command(action, two.write(sed=1), check=False)
    assert result.returncode != 0 and "Traceback" not in result.text
    causes = [
        "does not exist",
        "no celestial WCS",
        "a cube",
        "11 x 11 pixels but",
        "empty",
        "duplicate of the image in row 3",
        "psf_scale",
    ]
    for row, cause in enumerate(causes, start=4):
        assert any(
            f"row {row}:" in line and cause in line for line in result.stderr.splitlines()
        ), cause
    assert 'unknown key "sed"' in result.stderr
    assert not two.results.exists()


def test_a_lone_epoch_and_a_pair_without_overlap_are_skipped_with_a_warning(two, pair):
    two.add("01", pair.science, band="F444W")
    two.add("03", pair.science, replace(CAMERA, center_east=60))
    for epoch, east in (("04", 6), ("05", -6)):
        two.add(epoch, pair.science, replace(CAMERA, center_east=east))
    plan = load_file(two.write(pairs="consecutive"))
    assert [(p["reference"], p["science"]) for p in plan.pairs] == [("01", "02"), ("02", "04")]
    assert [
        any(text in w for w in plan.warnings)
        for text in ("one epoch only", '"03" in F200W does not overlap', "04, 05")
    ] == [True] * 3


def test_pairs_follow_the_dates_and_the_grid_is_the_earliest_f200w(survey, pair):
    for epoch, mjd, band in (
        ("c", 3, "F200W"),
        ("a", 1, "F200W"),
        ("b", 2, "F200W"),
        ("a", 0, "F444W"),
        ("b", 2, "F444W"),
    ):
        survey.add(epoch, pair.science, band=band, mjd=60000 + mjd)
    expected = {
        "first": ["ab", "ac"],
        "consecutive": ["ab", "bc"],
        "all": ["ab", "ac", "bc"],
        "coadd": ["coadda", "coaddb", "coaddc"],
    }
    for rule, pairs in expected.items():
        plan = load_file(
            survey.write(pairs=rule, kernel={"half_width": "auto", "knot_spacing": "auto"})
        )
        assert list(map("".join, plan.series["main", "F200W"].pairs)) == pairs
    assert plan.series["main", "F200W"].members("b") == ["a", "c"]
    assert plan.fields["main"].anchor.key == ("main", "F200W", "a")


def test_an_image_past_the_size_limit_is_refused_from_its_header(two):
    header = fits.getheader(two.folder / "main_01_F200W.fits", "SCI")
    hdu = fits.PrimaryHDU(np.zeros((1, 100_001), "u1"), header)
    hdu.writeto(two.folder / "main_02_F200W.fits", overwrite=True)
    assert "the limit is 100,000" in problems(two)


def test_an_input_that_a_run_would_overwrite_is_refused(two):
    target = two.results / "main/F200W/aligned/02.fits"
    target.parent.mkdir(parents=True)
    (two.folder / two.rows[1]["image"]).rename(target)
    two.rows[1]["image"] = str(target)
    assert "where this run writes" in problems(two)


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("3.5295458", "-0.364878"),
        ("00:14:07.091", "-00:21:53.56"),
        ("0h14m07.091s", "\u22120d21m53.56s"),
        ("00 14 07,091", "-0°21'53.56\""),
        ("'00:14:07.091", "\u20130\u00ba21\u203253.56\u2033"),
        ("\uff13\uff0e5295458", "-0°21\u201953.56\u201d"),
    ],
)
def test_coordinates_may_be_decimal_or_sexagesimal(ra, dec):
    assert (degrees(ra, "ra"), degrees(dec, "dec")) == pytest.approx(
        (3.5295458, -0.364878), abs=1e-6
    )
    with pytest.raises(ValueError, match="not a coordinate"):
        degrees("25:00:00", "ra")


@pytest.mark.parametrize(
    ("typed", "label"),
    [
        ("12/22/2023", "12-22-2023"),
        ("22/12/2023", "22-12-2023"),
        ("2023/12/22", "2023-12-22"),
        ("1/2/23 14:05", "1-2-23 14:05"),
        ("22.12.2023.", "22.12.2023"),
        ("Dec 22, 2023", "Dec 22 2023"),
    ],
)
def test_a_date_is_a_label_in_the_list_and_in_the_settings(two, typed, label):
    two.rows[1]["epoch"] = typed
    plan = load_file(two.write(pairs=[[typed, "01"]], coadd={"epochs": [typed]}))
    series = plan.series["main", "F200W"]
    assert (series.pairs, series.coadded) == ([(label, "01")], [label])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kernel: " + "[" * 5000 + "]" * 5000, "line 2.*limit of 32 levels"),
        ("kernel: " + "{a: " * 5000 + "1" + "}" * 5000, "line 2.*limit of 32 levels"),
        ("".join(" " * n + "a:\n" for n in range(100)), "line 34.*limit of 32 levels"),
        ("a0: &0 []\n" + "".join(f"a{n + 1}: &{n + 1} [*{n}]\n" for n in range(99)), "32 levels"),
        (
            "a0: &0 [1]\n" + "".join(f"a{n + 1}: &{n + 1} [*{n}, *{n}]\n" for n in range(25)),
            "limit of 200,000 values",
        ),
        ("kernel: &a [*a]", "line 2.*recursive"),
        ("kernel: {half_width: 3, half-width: 4}", "half-width is set twice"),
        ("results: été", "line 2.*UTF-8"),
    ],
    ids=lambda text: text[:12],
)
def test_settings_that_cannot_be_read_are_refused_plainly(two, text, message):
    with pytest.raises(InputError, match=f"survey.yaml.*{message}"):
        listed(two, CLEAN, f"epochs: epochs.tsv\n{text}".encode("cp1252"))


def test_a_code_page_in_a_comment_and_a_code_fence_do_no_harm(two):
    text = "```yaml\n# Été\nepochs: epochs.tsv\nseed: 7  # José\n```\n"
    assert listed(two, CLEAN, text.encode("cp1252")).settings.seed == 7


def test_one_filter_on_two_instruments_is_named(survey, pair):
    survey.add("01", pair.reference)
    survey.add("02", pair.science, keywords={"INSTRUME": "NIRISS"})
    (warning,) = load_file(survey.write()).warnings
    assert all(word in warning for word in ("NIRCAM", "NIRISS", "bandpasses differ"))
    survey.add("03", pair.science, mjd=60030)
    survey.rows[2]["epoch"] = "02"
    assert "would mix NIRISS and NIRCAM" in problems(survey)


def test_rows_of_one_label_are_one_epoch_unless_weeks_apart(two, pair):
    two.add("east", pair.reference, replace(CAMERA, center_east=200 * CAMERA.pixel_arcsec))
    two.rows[2]["epoch"] = "01"
    assert "60 days apart" in problems(two)
    two.rows[2]["mjd"] = 60001
    plan = load_file(two.write())
    assert [len(entry.images) for entry in plan.entries] == [2, 1]
    assert plan.fields["main"].grid.shape == pytest.approx((240, 456), abs=1)


def write_cal_files(survey):
    for n in (1, 2):
        cards = {
            "INSTRUME": "NIRCAM",
            "FILTER": "F444W",
            "DETECTOR": "NRCALONG",
            "EXP_TYPE": "NRC_IMAGE",
        }
        cards |= {
            "EXPOSURE": str(n),
            "EXPMID": 60000 + 9 * n,
            "RA_REF": 10,
            "DEC_REF": 5,
            "ROLL_REF": 30 * n,
            "BUNIT": "MJy/sr",
        }
        hdus = [
            fits.PrimaryHDU(header=fits.Header(cards)),
            fits.ImageHDU(np.zeros((64, 64)), name="SCI"),
            fits.BinTableHDU(name="ASDF"),
        ]
        fits.HDUList(hdus).writeto(survey.folder / f"{n}_cal.fits")


def test_a_zero_point_on_an_exposure_that_we_reduce_is_said_to_be_unused(survey):
    write_cal_files(survey)
    rows = "epoch,file,zeropoint\n1,1_cal.fits,25\n2,2_cal.fits,\n"
    (survey.folder / "exposures.tsv").write_text(rows)
    survey.settings.write_text("exposures: exposures.tsv\n")
    (said,) = (text for text in load_file(survey.settings).warnings if "zeropoint" in text)
    assert "row 2" in said and "not used" in said


@pytest.mark.skipif(find_spec("jwst") is not None, reason="the reduce extra is installed")
@EACH_COMMAND
def test_exposures_without_the_extra_are_refused_before_any_job(survey, action):
    write_cal_files(survey)
    (survey.folder / "exposures.tsv").write_text("epoch,file\n1,1_cal.fits\n2,2_cal.fits\n")
    survey.settings.write_text("exposures: exposures.tsv\n")
    result = command(action, survey.settings, check=False)
    assert result.returncode != 0 and "[reduce]" in result.text and "Traceback" not in result.text
    assert not list(survey.results.glob("logs/*"))


def test_a_stray_first_image_does_not_take_the_grid(survey, pair):
    survey.add("00", pair.reference, replace(CAMERA, center_east=100))
    survey.add_pair(pair)
    assert load_file(survey.write()).series["main", "F200W"].pairs == [("01", "02")]


def test_an_image_without_a_usable_pixel_is_an_error_that_names_it(survey, pair):
    survey.add_pair(replace(pair, science=replace(pair.science, error=0 * pair.science.error)))
    with pytest.raises(InputError, match=r"main_02_F200W\.fits.*no positive error"):
        survey.aligned()


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("", "lists no target"),
        (
            "in,53.16,-27.78\nhours,3.544,-27.78\nbehind,233.16,27.78",
            '2 target(s), such as "hours"',
        ),
        ("in,53.16,-27.78", None),
    ],
)
def test_targets_that_get_no_light_curve_are_named(two, rows, warning):
    (two.folder / "targets.csv").write_text(f"name,ra,dec\n{rows}")
    said = [w for w in load_file(two.write(targets="targets.csv")).warnings if "targets.csv" in w]
    assert [warning in text for text in said] == ([True] if warning else [])


def test_an_exposure_of_no_listed_epoch_is_named(two):
    (two.folder / "exposures.tsv").write_text("epoch,file\n1,main_01_F200W.fits")
    assert 'no field "main" with F200W epoch "1"' in problems(two, exposures="exposures.tsv")
