"""The published result, the demo's truth, tiles and coadd references, all through the workflow."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table
from fields import write_uds
from helpers import DATA, TRANSIENT, Survey, command, expose, galaxies, needs_data
from scipy import ndimage
from truth import abell_galaxies, abell_leftovers, abell_region, published_regions

from sfftcore import stats
from sfftcore.grid import tangent_plane
from sfftcore.image import DQ
from sfftcore.simulate.scene import Camera, Object

pytestmark = pytest.mark.slow
ABELL = DATA / "abell2744"
PAIR = "main/F200W/pairs/2022-06-29__2022-11-02"


def abell(folder, **settings):
    folder.mkdir(exist_ok=True)
    (folder / "survey.yaml").write_text(
        yaml.safe_dump({"epochs": str(ABELL / "epochs.tsv"), **settings})
    )
    command("run", folder / "survey.yaml", "--cores", "2")
    return folder / "results" / PAIR


@needs_data
def test_the_published_snr_map_is_reproduced(tmp_path):
    settings = {
        "mask": {"file": str(ABELL / "published_mask.fits")},
        "align": {"refine": False, "subtract_sky": False},
    }
    ours = fits.getdata(abell(tmp_path, preset="paper", **settings) / "difference.fits", "SNR")
    theirs = fits.getdata(ABELL / "published_snr.fits")
    for region in published_regions().values():
        region &= np.isfinite(ours)
        assert np.corrcoef(ours[region], theirs[region])[0, 1] >= 0.98
        assert stats.robust_sigma(ours[region]) <= stats.robust_sigma(theirs[region])


@needs_data
def test_the_real_pair_with_no_settings_gives_its_supernova_and_not_its_star(tmp_path):
    folder = abell(tmp_path)
    snr = fits.getdata(folder / "difference.fits", "SNR")
    # The star P1 has moved, so its residual is a real dipole, which the kernel must not follow.
    away = np.hypot(*(np.indices(snr.shape) - np.reshape([640, 278], (2, 1, 1)))) > 10
    theirs = fits.getdata(ABELL / "published_snr.fits")
    for region in published_regions().values():
        assert (
            stats.robust_sigma(snr[region & away])
            <= stats.robust_sigma(theirs[region & away]) + 0.05
        )
    assert snr[613:619, 287:293].max() > 5
    rings, cores = abell_leftovers(snr)
    assert rings <= 1.2 and cores <= 2
    assert json.loads((folder / "quality.json").read_text())["verdict"] == "good"
    table = Table.read(tmp_path / "results/main/candidates.ecsv")
    passed = table[table["passed"]]

    def near(x, y, radius):
        return passed[np.hypot(passed["x"] - x, passed["y"] - y) < radius]

    (supernova,) = near(289.7, 615.5, 1.6)
    # The listed PSFs are corrected, so these are what the telescope's model gives without them.
    assert supernova["snr"] >= 7.3
    assert supernova["flux"] == pytest.approx(15.6, abs=supernova["flux_err"])
    assert supernova["flux_sys"] < 0.08 * supernova["flux"]
    assert len(near(278, 640, 10)) == 0
    assert supernova["reliability"] >= 0.9 and len(passed) <= 2 + 4


@needs_data
def test_the_real_pair_is_as_clean_with_the_telescopes_model_as_with_its_listed_psfs(tmp_path):
    epochs = Table.read(ABELL / "epochs.tsv", format="ascii.tab")
    del epochs["psf"]
    for column in "image", "error":
        epochs[column] = [str(ABELL / name) for name in epochs[column]]
    epochs.write(tmp_path / "epochs.tsv", format="ascii.tab")
    folder = abell(tmp_path, epochs="epochs.tsv")
    rings, cores = abell_leftovers(fits.getdata(folder / "difference.fits", "SNR"))
    assert rings <= 1.2 and cores <= 2


@needs_data
def test_the_real_pairs_kernel_predicts_the_rings_of_a_galaxy_that_it_has_not_seen(tmp_path):
    galaxy = abell_galaxies()[0]
    folder = abell(tmp_path, mask={"regions": str(abell_region(tmp_path / "out.reg", galaxy))})
    # A kernel without the wide part leaves 5.
    assert abell_leftovers(fits.getdata(folder / "difference.fits", "SNR"), [galaxy])[0] <= 3


def test_the_demo_finds_its_transients_and_a_second_run_does_nothing(tmp_path):
    command("demo", tmp_path)
    truth = Table.read(tmp_path / "truth.ecsv")
    assert set(truth["field"]) == {"main", "spiral"}
    for field in truth.group_by("field").groups:
        found, curves = (
            Table.read(tmp_path / "results" / field["field"][0] / name)
            for name in ("candidates.ecsv", "lightcurves.ecsv")
        )
        passed, sources = found[found["passed"]], field.group_by("name").groups
        for source in sources:
            distance = np.hypot(
                *tangent_plane(passed["ra"], passed["dec"], *source["ra", "dec"][0])
            )
            assert distance.min() < 0.03, source["name"][0]
            flux = {(row["filter"], row["epoch"]): row["flux"] for row in source}
            for point in curves[curves["name"] == passed["name"][distance.argmin()]]:
                now, before = (flux[point["filter"], point[key]] for key in ("epoch", "reference"))
                allowed = 4 * point["flux_err"] + 0.03 * abs(now - before)
                assert abs(point["flux"] - (now - before)) < allowed, source["name"][0]
        assert len(passed) <= len(sources) + 2
    written = (tmp_path / "results/report.html").stat().st_mtime_ns
    command("demo", tmp_path)
    assert (tmp_path / "results/report.html").stat().st_mtime_ns == written


def test_tiles_join_without_a_seam_and_an_empty_one_is_flagged(tmp_path):
    camera = Camera((500, 520), 0.031)
    objects = galaxies(4, 200, side=16)
    on_joins = [Object(4.0, 0.0, 300), Object(0.0, -5.0, 300)]
    frames = [
        expose(objects, 0, 1, camera),
        expose(objects + on_joins, 37, 2, camera, defocus=0.05, blur=0.3),
    ]
    frames[1].image[190:, 200:] = np.nan
    results = []
    for name, tiles in (("whole", {}), ("tiled", {"size": 320, "overlap": 100})):
        survey = Survey(tmp_path / name)
        for epoch, frame in zip(("01", "02"), frames, strict=True):
            survey.add(epoch, frame, camera)
        survey.run(tiles=tiles)
        results.append(survey)
    whole, tiled = (fits.getdata(each.pair_file("difference.fits"), "SNR") for each in results)
    known = np.isfinite(whole)
    np.testing.assert_array_equal(np.isfinite(tiled), known)
    assert np.corrcoef(whole[known], tiled[known])[0, 1] > 0.99
    assert (
        abs(
            ndimage.uniform_filter1d(
                np.abs(tiled[:180]).mean(axis=0) / np.abs(whole[:180]).mean(axis=0), 9
            )
            - 1
        ).max()
        < 0.03
    )
    one, other = (Table.read(each.pair_file("candidates.ecsv")) for each in results)
    one, other = (np.sort(table["flux"][table["snr"] > 20]) for table in (one, other))
    assert len(one) == 2
    np.testing.assert_allclose(other, one, rtol=0.01)
    assert (
        fits.getdata(results[1].pair_file("difference.fits"), "DQ")[400, 400]
        == DQ.NO_DATA | DQ.FEW_SOURCES
    )
    assert [
        tile["fitted"]
        for tile in json.loads(results[1].pair_file("quality.json").read_text())["tiles"]
    ] == [True] * 3 + [False]


def test_a_reference_of_seven_epochs_deepens_the_difference_and_leaves_out_its_own(survey):
    for n in range(8):
        survey.add(
            f"0{n + 1}",
            expose([*galaxies(), *[replace(TRANSIENT, flux_njy=300)] * (n == 7)], 47 * n, n),
        )
    survey.run(pairs=[["01", "08"], ["coadd", "08"]])
    single, deep = (
        json.loads(survey.pair_file("quality.json", name).read_text())
        for name in ("01__08", "coadd__08")
    )
    assert deep["depth_5sigma"] - single["depth_5sigma"] > 0.25
    assert deep["white_snr_sigma"] == pytest.approx(1, abs=0.05)
    fluxes = [
        Table.read(survey.pair_file("candidates.ecsv", name))["flux"][0]
        for name in ("01__08", "coadd__08")
    ]
    assert fluxes[1] == pytest.approx(fluxes[0], rel=0.02)
    assert fits.getdata(survey.results / "main/F200W/references/08.fits", "EPOCHS").max() == 7
    assert fits.getdata(survey.results / "main/F200W/coadd.fits", "EPOCHS").max() == 8


def test_the_optional_studies_run_on_any_pair(survey):
    survey.add("01", expose(galaxies(), 0, 1))
    survey.add("02", expose(galaxies(), 37, 2, defocus=0.1, blur=0.4))
    survey.run(
        evaluate={"injection": True, "injection_rounds": 4, "comparison": True, "sweep": True}
    )
    injection, comparison, sweep = (
        json.loads(survey.pair_file(f"{name}.json").read_text())
        for name in ("injection", "comparison", "sweep")
    )
    assert (
        injection["by_magnitude"][0]["completeness"]
        > 0.7
        > injection["by_magnitude"][-1]["completeness"]
    )
    widths = {
        row["method"]: row["snr_sigma"]["above_10"]
        for row in comparison["methods"]
        if "not_run" not in row
    }
    assert len(comparison["methods"]) == 7 and max(widths.values()) < 2
    assert widths["cross-convolved B-spline"] < widths["cross-convolved arithmetic"]
    by_lambda = [row["snr_sigma"]["above_10"] for row in sweep["sweep"]]
    assert by_lambda[0] < by_lambda[-1]
    assert (survey.results / "report.html").read_text().count("data:image/png") >= 4


@needs_data
def test_a_second_epoch_of_the_uds_subtracts_cleanly_and_returns_its_fluxes(tmp_path):
    sources = np.array([(350.3, 500.6, 1500), (600.5, 300.2, 500), (520.8, 640.4, 2000)])
    epochs = write_uds(tmp_path, "F444W", 0, sources)
    (tmp_path / "survey.yaml").write_text(f"epochs: {epochs}\nnoise: {{method: exact}}\n")
    command("run", tmp_path / "survey.yaml", "--cores", "2")
    folder = tmp_path / "results/main/F444W/pairs/01__02"
    quality, table = (
        json.loads((folder / "quality.json").read_text()),
        Table.read(folder / "candidates.ecsv"),
    )
    assert quality["passed"] and quality["candidates_passed"] == len(sources)
    for x, y, flux in sources:
        (found,) = table[np.hypot(table["x"] - x, table["y"] - y) < 0.3]
        assert found["passed"] and found["flux"] == pytest.approx(flux, rel=0.03)
