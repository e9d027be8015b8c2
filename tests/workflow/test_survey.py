"""One small survey through the whole workflow, and what reprocessing it does."""

import hashlib
import json
import os
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from helpers import CAMERA, NJY, ROOT, TRANSIENT, Survey, command, expose, galaxies
from same_results import assert_identical

import sfftcore
from sfftcore import backend
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.image import Pair
from sfftcore.io.product import open_product, read_record
from sfftcore.pipeline import subtracting
from sfftcore.settings import Settings
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Object

pytestmark = pytest.mark.xdist_group("survey")
HOST = Object(-1.6, 1.5, 2500, 0.15)
SETTINGS = {
    "noise": {"method": "montecarlo", "samples": 16},
    "targets": "targets.csv",
    "mask": {"regions": "skip.reg"},
}


def sky_of(source):
    return [float(v) for v in grid_of(CAMERA).sky(*CAMERA.pixel(source.east, source.north))]


def add_epoch(survey, n, flux):
    camera = replace(CAMERA, angle_deg=8 * n)
    survey.add(
        f"0{n + 1}",
        expose([*galaxies(), HOST, replace(TRANSIENT, flux_njy=flux)], 37 * n, n, camera),
        camera,
    )


def planned(survey, **changes):
    """The rules, with their counts, that a run would carry out."""
    text = survey.run("--dry-run", "--quiet", "rules", **{**SETTINGS, **changes}).text
    return {
        rule: int(count)
        for rule, count in re.findall(r"^(\w+) +(\d+)$", text, re.M)
        if rule not in ("all", "total")
    }


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    survey = Survey(tmp_path_factory.mktemp("survey") / "mes données #2")
    add_epoch(survey, 0, 0)
    add_epoch(survey, 1, 80)
    (survey.folder / "targets.csv").write_text(
        "name,ra,dec\nthe host,{},{}\nfar away,10:00:00,+02:00:00\n".format(*sky_of(HOST))
    )
    (survey.folder / "skip.reg").write_text("image\nbox(200,120,120,300,0)\n")
    survey.inputs = {path: path.read_bytes() for path in survey.folder.glob("*.fits")}
    survey.text = survey.run(**SETTINGS).text
    return survey


def test_the_outputs_are_those_of_the_interface(done):
    planes = {
        done.results / "main/F200W/aligned/02.fits": ["SCI", "ERR"],
        done.results / "main/F200W/coadd.fits": ["SCI", "ERR"],
        done.pair_file("difference.fits"): ["SCI", "ERR", "SNR", "SCORE", "BACKGROUND"],
    }
    for path, names in planes.items():
        with fits.open(path) as hdus:
            hdus.verify("exception")
            assert hdus["PSF"].data.sum() == pytest.approx(1, abs=1e-5)
            assert hdus["SCI"].header["BUNIT"] == hdus["ERR"].header["BUNIT"] == "MJy/sr"
            for name in names:
                assert (hdus[name].data.dtype, hdus[name].shape) == (">f4", CAMERA.shape)
                np.testing.assert_allclose(
                    WCS(hdus[name].header).wcs_pix2world(3, 4, 0),
                    grid_of(CAMERA).sky(3, 4),
                    atol=1e-9,
                )
    with fits.open(done.pair_file("difference.fits")) as hdus:
        np.testing.assert_array_equal(hdus["SNR"].data, hdus["SCI"].data / hdus["ERR"].data)
        np.testing.assert_array_equal(np.isnan(hdus["SCI"].data), hdus["DQ"].data & 1 > 0)
    quality = json.loads(done.pair_file("quality.json").read_text())
    assert quality["snr_sigma"]["background"] == pytest.approx(1, abs=0.03)
    assert quality["depth_5sigma"] == pytest.approx(30.1, abs=0.2)
    assert quality["regularization"] > 0 and {"align", "solve", "snr"} <= set(quality["seconds"])
    assert f"Results are in {done.results}" in done.text and (done.results / "report.html").exists()
    assert len(Table.read(done.results / "main/F200W/catalog.ecsv")) > 20


def test_the_transient_and_the_target_have_light_curves(done):
    (found,) = (table := Table.read(done.results / "main/candidates.ecsv"))[table["passed"]]
    assert (found["ra"], found["dec"]) == pytest.approx(sky_of(TRANSIENT), abs=0.005 / 3600)
    assert found["flux"] == pytest.approx(80, rel=0.06)
    assert found["mag"] == pytest.approx(31.4 - 2.5 * np.log10(found["flux"]))
    curves = {row["name"]: row for row in Table.read(done.results / "main/lightcurves.ecsv")}
    assert "far away" not in curves and curves["the host"]["upper_limit"]
    point = curves[found["name"]]
    assert (point["epoch"], point["reference"], point["mjd"]) == ("02", "01", 60030)
    assert point["flux"] == pytest.approx(found["flux"], rel=0.01)
    assert found["name"] in (done.results / "main/candidates.reg").read_text()


def test_regions_and_targets_stay_out_of_the_fit(done):
    mask = fits.getdata(done.pair_file("mask.fits"))
    x, y = (round(v) for v in CAMERA.pixel(TRANSIENT.east, TRANSIENT.north))
    assert mask[:, :139].sum() > 500 and not mask[:, 140:].any() and not mask[y, x]
    with open_product(done.results / "main/F200W/aligned/01.fits") as aligned:
        assert (aligned.plane("SCI")[:, 140:] * NJY > 3).sum() > 100


def test_the_kernel_file_is_enough_to_subtract_again(done):
    with (
        open_product(done.results / "main/F200W/aligned/01.fits") as one,
        open_product(done.results / "main/F200W/aligned/02.fits") as two,
    ):
        pair = Pair(one.frame(), two.frame())
    kernel = sfftcore.read_kernel(done.pair_file("kernel.fits"))
    assert kernel.at([10, 100], 50).shape == (2, 9, 9)
    path = done.pair_file("difference.fits")
    settings = read_record(path)["settings"]
    again = subtracting.subtract(
        Subtraction.of(pair, kernel.fits[0], Settings.subset(settings)),
        Settings.subset(settings),
        backend.cpu(),
    )
    # The search then moves the transients' halos from the background to the difference.
    stored = fits.getdata(path, "SCI") + fits.getdata(path, "BACKGROUND")
    np.testing.assert_allclose(sum(again), stored, atol=1e-6)


def test_every_output_records_its_provenance_and_inputs_are_untouched(done):
    assert all(path.read_bytes() == content for path, content in done.inputs.items())
    checksums = {
        hashlib.sha256(content).hexdigest(): path.name for path, content in done.inputs.items()
    }
    records = [
        read_record(done.pair_file("difference.fits")),
        json.loads(done.pair_file("quality.json").read_text()),
    ]
    records += [
        Table.read(done.results / "main" / name).meta
        for name in ("candidates.ecsv", "lightcurves.ecsv")
    ]
    for record in records:
        assert (record["software"], record["format"]) == (f"sfft-survey {sfftcore.__version__}", 3)
        assert checksums.items() <= record["inputs"].items()
        assert (record["settings"]["seed"], record["settings"]["noise"]["samples"]) == (0, 16)
    assert "noise" not in read_record(done.pair_file("kernel.fits"))["settings"]
    assert "numpy==" in (done.results / "provenance/packages.txt").read_text()
    assert not list((done.results / "work").rglob("*.fits"))


@pytest.mark.slow
def test_only_the_work_that_is_needed_is_planned(done):
    assert planned(done) == {}
    assert planned(done, device="auto") == {}
    resampled = planned(done, noise={"method": "montecarlo", "samples": 32})
    assert "snr" in resampled and not {"align", "mask", "solve", "coadd"} & set(resampled)
    assert set(planned(done, quality={"max_scale_error": 0.5})) == {
        "quality",
        "pair_figures",
        "summary",
        "page",
    }
    mask = done.pair_file("mask.fits")
    hidden = mask.rename(mask.with_suffix(".hidden"))
    try:
        assert {"gather", "page"} <= set(planned(done))
    finally:
        hidden.rename(mask)
    image = done.folder / done.rows[1]["image"]
    stat = image.stat()
    os.utime(image, ns=(stat.st_atime_ns, stat.st_mtime_ns - 10**12))
    try:
        assert planned(done)["align"] == 1
    finally:
        os.utime(image, ns=(stat.st_atime_ns, stat.st_mtime_ns))


@pytest.mark.slow
def test_the_recorded_settings_give_identical_results_in_another_folder(done, tmp_path):
    command(
        "run",
        done.results / "provenance/survey.yaml",
        "--cores",
        "1",
        "--config",
        f"results={tmp_path / 'again'}",
    )
    assert_identical(done.results, tmp_path / "again")


@pytest.mark.slow
def test_a_new_epoch_runs_only_its_own_jobs_and_renames_nothing(done, tmp_path):
    survey = Survey(tmp_path / "grown")
    add_epoch(survey, 0, 0)
    add_epoch(survey, 1, 80)
    for name in ("targets.csv", "skip.reg"):
        shutil.copy(done.folder / name, survey.folder)
    survey.run(**SETTINGS)
    before = Table.read(survey.results / "main/candidates.ecsv")
    add_epoch(survey, 2, 300)
    jobs = planned(survey)
    assert (
        set(jobs.values()) == {1}
        and "anchor" not in jobs
        and {"align", "solve", "coadd", "summary"} <= set(jobs)
    )
    survey.run(**SETTINGS)
    after = Table.read(survey.results / "main/candidates.ecsv")
    assert set(before["name"]) <= set(after["name"])
    assert (after[0]["name"], after[0]["epoch"], after[0]["detections"]) == (
        before[0]["name"],
        "03",
        2,
    )


@pytest.mark.slow
def test_snakemakes_own_report_has_the_captioned_figures(done, tmp_path):
    done.run("--report", tmp_path / "report.html", **SETTINGS)
    assert "Circles mark the candidates" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_change_is_seen_from_another_working_folder(done, tmp_path):
    options = "-s", ROOT / "Snakefile", "--dry-run", "--configfile", done.settings
    done.write(**SETTINGS)
    assert "Nothing to be done" in command(*options, program=("-m", "snakemake"), cwd=tmp_path).text
    done.write(**SETTINGS, seed=5)
    text = command(*options, program=("-m", "snakemake"), cwd=tmp_path).text
    assert "rule snr" in text and "rule solve" not in text


@pytest.mark.slow
def test_plain_snakemake_and_a_module_plan_the_same_work_and_lint_passes(done, tmp_path):
    done.write(**SETTINGS, pairs=[["01", "02"]], results=str(tmp_path / "plain"))
    done.settings.write_text(done.settings.read_text().replace("'01'", "01"))
    (tmp_path / "Snakefile").write_text(
        f'configfile: "{done.settings}"\nmodule sfft:\n'
        f'    snakefile: "{ROOT / "Snakefile"}"\n    config: config\nuse rule * from sfft\n'
    )
    for options in (["-s", ROOT / "Snakefile", "--configfile", done.settings], []):
        result = command(
            *options, "--dry-run", "--cores", "1", program=("-m", "snakemake"), cwd=tmp_path
        )
        assert "plain/main/F200W/pairs/01__02/difference.fits" in result.text
    assert "good condition" in done.run("--lint", **SETTINGS).text


def test_the_python_functions_give_the_workflows_difference_and_coadd(survey, pair):
    survey.add_pair(pair)
    defaults = {"kernel": {"half_width": "auto", "knot_spacing": "auto"}}
    survey.run(**defaults)
    frames = [
        sfftcore.Frame(*(fits.getdata(path, name) for name in ("SCI", "ERR", "PSF")))
        for path in sorted(survey.results.glob("main/F200W/aligned/*.fits"))
    ]
    ours = sfftcore.subtract(*frames, noise={"method": "exact"})
    theirs = fits.getdata(survey.pair_file("difference.fits"), "SNR")
    assert np.corrcoef(ours.snr.ravel(), theirs.ravel())[0, 1] >= 0.999
    assert ours.kernel.at(5, 5).shape == (23, 23)
    stack, path = sfftcore.coadd(frames), survey.results / "main/F200W/coadd.fits"
    np.testing.assert_allclose(stack.error, fits.getdata(path, "ERR"), rtol=1e-3)
    assert abs((stack.image - fits.getdata(path, "SCI")) / stack.error).max() < 0.02
