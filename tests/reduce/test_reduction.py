"""Simulated exposures through the real `jwst` steps. Run by `make test-reduce`."""

import json
import os
import shutil
from importlib import metadata

import numpy as np
import pytest
import sep
import yaml
from astropy.io import fits
from astropy.nddata.bitmask import bitfield_to_boolean_mask
from astropy.table import Table
from helpers import command
from scipy import ndimage

from sfftcore import sources
from sfftcore.image import Box
from sfftcore.io.mosaic import Source, open_mosaic
from sfftcore.io.product import open_product, read_record
from sfftcore.survey.load import load_file

pytest.importorskip("jwst")
from jwst.resample.resample_step import GOOD_BITS
from stdatamodels.jwst.datamodels import dqflags

from sfftcore.reduce import context, jwst_steps
from sfftcore.simulate import visits
from sfftcore.simulate.detector import write_offline_cache
from sfftcore.simulate.mirror import hexagon_psf
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Camera, Painter


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return visits.write_visits(tmp_path_factory.mktemp("visits"))


@pytest.fixture(scope="module")
def results(simulated):
    command("run", simulated[0], "--cores", "2")
    return simulated[0].parent / "results/main"


def offset_to_truth(results):
    """The field's frame is that of one exposure, which is itself a few pixels off."""
    with open_product(results / "F200W/aligned/01.fits") as aligned:
        x, y = aligned.grid.pixels(
            *np.array([visits.sky_position(star) for star in visits.STARS]).T
        )
        image = sources.native(aligned.plane("SCI"))
        found = sep.winpos(image, *sep.winpos(image, x, y, 3.0)[:2], 1.5)[:2]
        return aligned.grid, np.array(found), np.median(np.array(found) - (x, y), axis=1)


def test_the_transients_pass_with_their_fluxes_and_nothing_else_does(results):
    table = Table.read(results / "F200W/pairs/01__02/candidates.ecsv")
    passed, (grid, _, offset) = table[table["passed"]], offset_to_truth(results)
    assert len(passed) == len(visits.TRANSIENTS)
    for source in visits.TRANSIENTS:
        x, y = np.array(grid.pixels(*visits.sky_position(source))) + offset
        (found,) = passed[np.hypot(passed["x"] - x, passed["y"] - y) < 0.5]
        print(f"transient: {found['flux'] / source.flux_njy:.4f}")
        error = np.hypot(found["flux_err"], found["flux_sys"])
        assert abs(found["flux"] - source.flux_njy) < 3 * error < 0.08 * source.flux_njy


def test_no_pixel_is_resampled_twice_and_the_context_is_recorded(results):
    for epoch in visits.VISITS:
        record = read_record(results / f"F200W/aligned/{epoch}.fits")
        assert not record["resampled"] and record["warnings"] == []
        assert record["settings"]["reduce"]["crds"]["context"] == "jwst_0000.pmap"
        assert (
            sum(name.endswith(("_uncal.fits", "_rate.fits")) for name in record["inputs"].values())
            >= 8
        )
    assert len(fits.getdata(results / "F200W/mosaics/01.fits", "HDRTAB")["PA_APER"]) == 8


def test_pointing_errors_of_3_pixels_fall_below_a_twentieth(results, simulated):
    grid, errors = offset_to_truth(results)[0], []
    for epoch in visits.VISITS:
        folder = results / "F200W/exposures" / epoch
        moves = json.loads((folder / "registration.json").read_text())["moves"]
        for path, move in zip(sorted(folder.glob("*_clean.fits")), moves, strict=True):
            model = jwst_steps.open_image(str(path))
            meta = model.meta
            truth = next(
                e
                for e in simulated[1].values()
                if (e.visit, e.number, e.detector.name)
                == (int(epoch), int(meta.observation.exposure_number), meta.instrument.detector)
            )
            jwst_steps.move(model, np.array(move["before"]), np.array(move["after"]))
            true_x, true_y = grid.pixels(*truth.wcs()(99.5, 99.5))
            x, y = grid.pixels(*model.meta.wcs(99.5, 99.5))
            errors.append((complex(true_x, true_y), complex(x, y)))
    # One shift and rotation for all is the frame's own, which relative astrometry cannot know.
    true, found = np.array(errors).T
    left = np.abs(found - np.polyval(np.polyfit(true, found, 1), true))
    print(f"pointing: rms {np.sqrt(np.mean(left**2)):.3f}, worst {left.max():.3f}")
    assert left.max() < 0.05


def test_outlier_rejection_leaves_the_stars_fluxes(results):
    grid, places, _ = offset_to_truth(results)
    psf = Painter(
        Camera((200, 200), 0.031), hexagon_psf(2.0, 0.031, 0, radius=60, segmented=True)
    ).listed_psf()
    expected = (
        sep.sum_circle(sources.native(psf), [60], [60], 9.0)[0]
        * 40_000
        / grid_of(Camera((1, 1), 0.031)).njy_per_unit
    )
    undisturbed = 0
    for epoch in visits.VISITS:
        with open_product(results / f"F200W/aligned/{epoch}.fits") as aligned:
            ratios = (
                sep.sum_circle(sources.native(aligned.plane("SCI")), *places, 9.0)[0] / expected
            )
        # Where a snowball's flags take a dither from part of a star, drizzling changes its flux.
        weight = ndimage.median_filter(
            fits.getdata(results / f"F200W/mosaics/{epoch}.fits", "WHT").astype(float), 3
        )
        around = [weight[Box.around(x, y, 9).slices] for x, y in places.T]
        even = np.array([each.min() > 0.9 * each.max() for each in around])
        print(f"stars: {ratios.round(4)}, under even weights: {even}")
        undisturbed += even.sum()
        np.testing.assert_allclose(ratios[even], 1, atol=0.01)
        np.testing.assert_allclose(ratios, 1, atol=0.02)
    assert undisturbed >= 4
    assert grid.pixel_arcsec == pytest.approx(0.031)


def test_the_pixels_that_we_read_are_those_that_jwst_drizzles(results):
    """The snowball saturates the later groups of its ramps, which leaves their slopes valid."""
    partly_saturated = 0
    for path in (results / "F200W/exposures/01").glob("*_cal.fits"):
        flags = fits.getdata(path, "DQ")
        drizzled = bitfield_to_boolean_mask(
            flags, GOOD_BITS, good_mask_value=True, flag_name_map=dqflags.pixel
        )
        with open_mosaic(Source(str(path))) as mosaic:
            image, _ = mosaic.read(Box.of(mosaic.shape))
        np.testing.assert_array_equal(np.isfinite(image), drizzled)
        partly_saturated += np.sum(drizzled & (flags & dqflags.pixel["SATURATED"] > 0))
    assert partly_saturated > 0


def test_a_snowball_in_a_ramp_is_flagged_past_its_core(results):
    for path in (results / "F200W/exposures/01").glob("*_cal.fits"):
        assert (fits.getdata(path, "DQ") & 4 > 0).sum() > np.pi * 12**2


def test_cal_files_enter_at_their_own_stage_beside_a_mosaic(results, tmp_path):
    for path in (results / "F200W/exposures/01").glob("*_cal.fits"):
        shutil.copy(path, tmp_path)
    shutil.copy(results / "F200W/mosaics/02.fits", tmp_path / "later_i2d.fits")
    command("init", tmp_path, *tmp_path.glob("*.fits"))
    settings = tmp_path / "survey.yaml"
    settings.write_text(settings.read_text() + "  snowblind: true\n")
    plan = load_file(settings)
    assert sorted((entry.epoch, len(entry.exposures)) for entry in plan.entries) == [
        ("2023-07-01", 8),
        ("2023-12-20", 0),
    ]
    text = command("run", settings, "--dry-run").text
    assert "rule drizzle" in text and "rule image2" not in text and "rule references" not in text
    name = plan.entries[-1].exposures[0].name
    cleaned = f"results/main/F200W/exposures/2023-07-01/{name}_clean.fits"
    command("run", settings, cleaned)
    assert (fits.getdata(tmp_path / cleaned, "DQ") & 1).sum() > np.pi * 12**2


def test_a_missing_cache_or_template_is_named_before_any_job(simulated, tmp_path):
    settings = yaml.safe_load(simulated[0].read_text())
    settings["exposures"] = str(simulated[0].with_name("exposures.tsv"))
    (tmp_path / "survey.yaml").write_text(yaml.safe_dump(settings))
    result = command("run", tmp_path / "survey.yaml", check=False)
    assert result.returncode != 0 and "Traceback" not in result.text
    assert "holds no CRDS cache" in result.text and "wisp_NRCB4_F200W.fits" in result.text
    assert not (tmp_path / "results").exists()


def test_the_suggested_context_is_the_installed_releases_own():
    assert (metadata.version("jwst"), context.installed()) == context.PINNED


def test_a_context_without_the_bkg_type_is_explained(simulated, tmp_path):
    """CRDS itself reads these rules, which like those of context 1322 know no such type."""
    write_offline_cache(tmp_path)
    rules = tmp_path / "mappings/jwst"
    rules.mkdir(parents=True)
    shared = {"observatory": "JWST", "derived_from": "test", "sha1sum": "none"}
    for name, header, selector in (
        (
            "jwst_1322.pmap",
            {"mapping": "PIPELINE", "parkey": ("META.INSTRUMENT.NAME",)},
            {"NIRCAM": "jwst_nircam_0001.imap"},
        ),
        (
            "jwst_nircam_0001.imap",
            {"mapping": "INSTRUMENT", "instrument": "NIRCAM", "parkey": ("REFTYPE",)},
            {"FLAT": "N/A"},
        ),
    ):
        (rules / name).write_text(
            f"header = {shared | header | {'name': name}}\nselector = {selector}\n"
        )
    settings = load_file(simulated[0]).settings.model_dump()
    given = {"exposures": settings["exposures"], "reduce": settings["reduce"]}
    given["reduce"]["crds"].update(context="jwst_1322.pmap", path=str(tmp_path))
    del given["reduce"]["steps"]["image2"]["bkg_subtract"]["override_bkg"]
    (tmp_path / "survey.yaml").write_text(yaml.safe_dump(given))
    target = "results/main/F200W/exposures/02/references.json"
    unsigned = {**os.environ, "CRDS_IGNORE_MAPPING_CHECKSUM": "1"}
    result = command("run", tmp_path / "survey.yaml", target, check=False, env=unsigned)
    assert result.returncode != 0 and "Traceback" not in result.text
    assert 'asks for a "bkg" reference file' in result.text
    assert f"Set reduce.crds.context to {context.installed()}" in result.text
