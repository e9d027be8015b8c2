"""From a folder of downloads to a list."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from helpers import CAMERA, DATA, needs_data

from sfftcore.cli import main
from sfftcore.errors import InputError
from sfftcore.simulate.observe import grid_of
from sfftcore.survey.init import init
from sfftcore.survey.load import load_file

SMALL = replace(CAMERA, shape=(64, 64))  # 2 arcseconds on a side.


def image(path, mjd, east=0.0, made_from=(), **cards):
    """A mosaic, or an exposure if its name says so."""
    cards = {"INSTRUME": "NIRCAM", "FILTER": "F200W", "PA_APER": 0.0, "EXPSTART": mjd, **cards}
    header = grid_of(replace(SMALL, center_east=east)).wcs.to_header()
    header["BUNIT"] = "MJy/sr"
    names, ones = ["ERR"], np.ones(SMALL.shape, "f4")
    hdus = [fits.ImageHDU(ones, header, "SCI")]
    if path.stem.endswith(("cal", "rate", "flc", "flt")):
        cards, names = {"DETECTOR": "NRCB1", **cards}, ["ERR", "DQ"]
    if path.stem.endswith(("cal", "rate")):
        cards |= {"RA_REF": header["CRVAL1"], "DEC_REF": header["CRVAL2"], "ROLL_REF": 0.0}
        cards |= {"EXP_TYPE": "NRC_IMAGE", "EXPOSURE": path.name[2:25]}
        hdus.append(fits.BinTableHDU(name="ASDF"))
    if made_from:
        hdus.append(
            fits.BinTableHDU(np.rec.fromarrays([made_from], names="FILENAME"), name="HDRTAB")
        )
    hdus += [fits.ImageHDU(ones, name=name) for name in names]
    path.parent.mkdir(parents=True, exist_ok=True)
    first = fits.PrimaryHDU(header=fits.Header({k: v for k, v in cards.items() if v is not None}))
    fits.HDUList([first, *hdus]).writeto(path)
    return path


def observation(folder, number, mjd, mosaic=True, named=True):
    """As MAST delivers one: a folder for each product."""
    roots = [f"jw01234{number:03d}001_02101_0000{n}_nrcb1" for n in (1, 2)]
    for root in roots:
        for stage in ("cal", "i2d", "rate"):
            image(folder / root / f"{root}_{stage}.fits", mjd)
        (folder / root / f"{root}_i2d.jpg").touch()
    stem = f"jw01234-o{number:03d}_t001_nircam_clear-f200w"
    made_from = [f"{root}_o{number:03d}_crf.fits" for root in roots]
    if mosaic:
        image(folder / stem / f"{stem}_i2d.fits", mjd, made_from=made_from if named else ())
        image(folder / stem / f"{stem}_segm.fits", mjd)
        (folder / stem / f"{stem}_cat.ecsv").touch()
    return made_from


@pytest.fixture
def downloads(tmp_path):
    return tmp_path / "MAST_2024-01-01T0000" / "JWST"


def listing(folder, *files):
    notes = init(folder, files)
    return load_file(folder / "survey.yaml").entries, notes


def names(entries):
    return {e.epoch: [Path(i.source.image).name for i in e.images] for e in entries}


@pytest.mark.parametrize(("pattern", "named"), [("", True), ("", False), ("*/*", True)])
def test_a_mast_download_gives_its_mosaics_with_their_cal_files(
    tmp_path, downloads, pattern, named
):
    for number, mjd in ((1, 60000.2), (2, 60100.2)):
        observation(downloads, number, mjd, named=named)
    files = downloads.glob(pattern) if pattern else [downloads.parent]
    entries, notes = listing(tmp_path / "new", *files)
    assert names(entries) == {
        "2023-02-25": ["jw01234-o001_t001_nircam_clear-f200w_i2d.fits"],
        "2023-06-05": ["jw01234-o002_t001_nircam_clear-f200w_i2d.fits"],
    }
    assert [Path(each.image).name for each in entries[1].exposure_files] == [
        f"jw01234002001_02101_0000{n}_nrcb1_cal.fits" for n in (1, 2)
    ]
    assert not any(entry.exposures for entry in entries)
    (note,) = notes
    for words in ("8 single-exposure files", "4 previews", "2 catalogues", "2 segmentation maps"):
        assert words in note


def test_cal_files_stay_with_their_mosaic_when_the_list_is_edited(tmp_path, downloads):
    for number in (1, 2, 3):
        observation(downloads, number, 59900.2 + 100 * number)
    init(tmp_path, [downloads])
    rows = (tmp_path / "epochs.tsv").read_text().replace("2023-02-25", "2/25/2023").splitlines()
    (tmp_path / "epochs.tsv").write_text("\n".join(rows[:-1]))
    plan = load_file(tmp_path / "survey.yaml")
    assert [(e.epoch, len(e.exposure_files)) for e in plan.entries] == [
        ("2-25-2023", 2),
        ("2023-06-05", 2),
    ]
    assert "o003" in plan.warnings[0] and "exposures are not used" in plan.warnings[0]


def test_a_pattern_of_i2d_files_gives_the_mosaics_too(tmp_path, downloads):
    for number, mjd in ((1, 60000.2), (2, 60100.2)):
        observation(downloads, number, mjd)
    entries, notes = listing(tmp_path / "new", downloads / "**/*_i2d.fits")
    assert [entry.metadata.name[:12] for entry in entries] == ["jw01234-o001", "jw01234-o002"]
    assert "4 single-exposure files whose data a mosaic holds" in notes[0]


def test_a_visit_without_a_mosaic_is_one_epoch_of_its_best_files(tmp_path, downloads):
    observation(downloads, 1, 60000.2)
    observation(downloads, 2, 60100.2, mosaic=False)
    entries, _ = listing(tmp_path / "all", downloads)
    assert [exposure.level for exposure in entries[1].exposures] == ["cal", "cal"]
    entries, notes = listing(tmp_path / "i2d", *downloads.glob("*/*_i2d.fits"))
    assert [len(entry.images) for entry in entries] == [1, 2]
    assert "Cosmic rays" in notes[1]


def test_no_exposure_counts_twice(tmp_path, downloads):
    both = observation(downloads, 1, 60000.2) + observation(downloads, 2, 60100.2)
    observation(downloads.with_name("again"), 2, 60100.2)
    stack = downloads / "jw01234-c1001_t001_nircam_clear-f200w_i2d.fits"
    image(stack, 60000.2, made_from=both, EXPEND=60100.3)
    entries, notes = listing(tmp_path / "new", downloads.parent)
    assert [(len(e.images), len(e.exposure_files)) for e in entries] == [(1, 2), (1, 2)]
    assert stack.name not in str(names(entries)) and "2 files that repeat" in notes[0]


def test_a_drc_comes_before_its_drz_and_its_exposures(tmp_path, downloads):
    hst = {"INSTRUME": "ACS", "FILTER": "F814W"}
    for visit, mjd in (("jabc01", 59000.1), ("jabc02", 59100.1)):
        for stage in ("flt", "flc"):
            image(downloads / f"{visit}a1q_{stage}.fits", mjd, ROOTNAME=f"{visit}a1q", **hst)
        for name in (f"{visit}010_drz", f"{visit}010_drc", f"hst_1_1_acs_wfc_total_{visit}_drc"):
            drizzled = {"NDRIZIM": 1, "D001DATA": f"{visit}a1q_flt.fits[sci,1]"}
            image(downloads / f"{name}.fits", mjd, ROOTNAME=f"{visit}010", **hst, **drizzled)
    entries, _ = listing(tmp_path / "new", downloads)
    assert [
        (e.metadata.name, *(Path(w.image).name for w in e.exposure_files)) for e in entries
    ] == [(f"jabc0{n}010_drc.fits", f"jabc0{n}a1q_flc.fits") for n in (1, 2)]


def test_the_tiles_of_a_visit_are_one_epoch_and_a_repeat_is_another(tmp_path, downloads):
    for name, mjd, east in (
        ("a", 60000.1, 0),
        ("b", 60000.1, 3),  # Across a gap between detectors.
        ("c", 60000.7, -1.5),  # A neighbouring tile, later that day.
        ("d", 60001.1, 0),
        ("e", 60100.1, 3),
    ):
        image(downloads / f"{name}.fits", mjd, east)
    entries, notes = listing(tmp_path / "new", downloads)
    assert names(entries) == {
        "2023-02-25": ["a.fits", "b.fits", "c.fits"],
        "2023-02-25-2": ["d.fits"],
        "2023-06-05": ["e.fits"],
    }
    assert {entry.field for entry in entries} == {"main"} and not notes


def test_undated_images_are_each_an_epoch(tmp_path, downloads):
    files = [image(downloads / f"{name}.fits", None) for name in "ab"]
    assert names(listing(tmp_path, *files)[0]) == {"undated": ["a.fits"], "undated-2": ["b.fits"]}


def test_files_are_grouped_into_fields_filters_and_epochs(survey, pair, tmp_path):
    far = replace(CAMERA, center_east=900)
    for n, (camera, band, mjd, target) in enumerate(
        [
            (CAMERA, "F200W", 60000.9, "Deep 1"),
            (CAMERA, "F444W", 60001.2, "Deep 1"),
            (CAMERA, "F200W", 60100, "x"),
            (far, "F200W", 60000, "Far"),
        ]
    ):
        survey.add(str(n), pair.science, camera, band, {"EXPMID": mjd, "TARGPROP": target})
    entries, notes = listing(tmp_path / "new", *survey.folder.glob("*.fits"))
    assert sorted(e.key for e in entries) == [
        ("deep-1", "F200W", "2023-02-25"),
        ("deep-1", "F200W", "2023-06-05"),
        ("deep-1", "F444W", "2023-02-25"),
        ("far", "F200W", "2023-02-25"),
    ]
    assert all(entry.images[0].psf for entry in entries) and not notes
    with pytest.raises(InputError, match="exists already"):
        init(tmp_path / "new", [survey.folder])


def test_a_search_passes_over_results_and_strays_but_not_a_damaged_mosaic(tmp_path, downloads):
    first, _ = (image(downloads / f"{mjd}.fits", mjd) for mjd in (60000, 60100))
    image(downloads / "results/main/coadd.fits", 60200)
    (downloads / "results/provenance").mkdir()
    (downloads / "results/provenance/survey.yaml").touch()
    (downloads / "._60000.fits").touch()
    (downloads / "loop").symlink_to(downloads)
    fits.writeto(downloads / "flat.fits", np.ones((20, 20)))
    entries, notes = listing(tmp_path / "new", downloads)
    assert len(entries) == 2 and '"flat.fits" has no celestial WCS' in notes[0]
    first.write_bytes(first.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"60000\.fits.*truncated"):
        init(tmp_path / "other", [downloads])
    assert not (tmp_path / "other").exists()


@needs_data
def test_the_files_of_sn_zwicky_make_two_pairs(tmp_path):
    entries, _ = listing(tmp_path, DATA / "zwicky")
    assert {
        e.key[1:]: [e.metadata.name, *(Path(w.image).name for w in e.exposure_files)]
        for e in entries
    } == {
        ("F475W", "2022-09-21"): ["iebc16u6q_flc.fits"],
        ("F814W", "2022-09-21"): ["iebc16ubq_flc.fits"],
        ("F475W", "2023-08-10"): ["iebc17eiq_flc.fits"],
        ("F814W", "2023-08-10"): ["iebc17030_drz.fits", "iebc17enq_flc.fits"],
    }


@needs_data
def test_decams_images_get_their_weights_and_one_note_on_their_zero_points(tmp_path):
    _, note = init(tmp_path, [DATA / "decam"])
    assert "150411_035242_ooi" in note and "zeropoint column" in note and "1 more image" in note
    rows, truth = (
        pd.read_csv(each / "epochs.tsv", sep="\t") for each in (tmp_path, DATA / "decam")
    )
    for column in ("image", "weight"):
        assert [Path(name).name for name in rows[column]] == truth[column].tolist()
    rows.loc[[0, 2], "zeropoint"] = truth.zeropoint
    rows.to_csv(tmp_path / "epochs.tsv", sep="\t", index=False)
    plan = load_file(tmp_path / "survey.yaml")
    assert (list(plan.series), len(plan.pairs), plan.warnings) == ([("main", "Z")], 2, [])


@needs_data
def test_iracs_channels_are_two_filters_with_their_dates(tmp_path):
    _, note = init(tmp_path, [DATA / "irac"])
    assert "no BUNIT" in note and "3 more images" in note
    rows, truth = (
        pd.read_csv(each / "epochs.tsv", sep="\t").sort_values("image")
        for each in (tmp_path, DATA / "irac")
    )
    assert rows["filter"].tolist() == truth["filter"].str.upper().tolist()
    assert rows.mjd.tolist() == pytest.approx(truth.mjd.tolist(), abs=0.001)
    assert rows.epoch.nunique() == 2


@needs_data
def test_the_bulges_frames_are_an_epoch_each_and_what_they_lack_is_said_once(tmp_path):
    notes = init(tmp_path, [DATA / "bulge"])
    assert pd.read_csv(tmp_path / "epochs.tsv", sep="\t").epoch.nunique() == 13
    for note, words in zip(notes[1:], ("zeropoint", "no filter", "one night"), strict=True):
        assert words in note


def test_from_the_ground_only_the_chips_of_one_exposure_share_an_epoch(tmp_path, downloads):
    cards = {"TELESCOP": "1m", "INSTRUME": "CCD", "FILTER": "Clear"}
    for name, mjd, east in (("a", 0.1, 0), ("b", 0.1, 3), ("c", 0.101, 0), ("d", 0.101, 3)):
        image(downloads / f"{name}.fits", 60000 + mjd, east, **cards)
    entries, _ = listing(tmp_path / "new", downloads)
    assert names(entries) == {
        "2023-02-25": ["a.fits", "b.fits"],
        "2023-02-25-2": ["c.fits", "d.fits"],
    }
    assert {entry.filter for entry in entries} == {"CLEAR"}


@pytest.mark.parametrize(
    ("name", "weights", "flags"),
    [
        ("{}.fits", "{}.weight.fits", "{}.mask.fits"),
        ("c4d_{}_osi_g_v1.fits", "c4d_{}_osw_g_v1.fits", "c4d_{}_osd_g_v1.fits"),
        ("k4m_{}_oki_zd_v1.fits", "k4m_{}_oow_zd_v1.fits", "k4m_{}_ood_zd_v1.fits"),
    ],
)
def test_weight_maps_are_listed_with_their_images(tmp_path, downloads, name, weights, flags):
    for mjd in (60000, 60100):
        for each in (name, weights, flags):
            image(downloads / each.format(mjd), mjd)
    entries, (note,) = listing(tmp_path / "new", downloads)
    assert [[Path(file).name for file in entry.files] for entry in entries] == [
        [name.format(mjd), weights.format(mjd)] for mjd in (60000, 60100)
    ]
    assert "2 maps of noise, flags" in note


def test_a_download_that_cannot_be_written_to_is_sent_to_init(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert main(["run", str(tmp_path)]) == 1
    assert f"sfft-survey init my-survey {tmp_path}" in capsys.readouterr().err
