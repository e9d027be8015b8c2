"""What the releases stored still opens, and changed code redoes what it made."""

import json
import os
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, command

import sfftcore
from sfftcore.detect.stack import stack_of
from sfftcore.io import tables
from sfftcore.io.product import FORMAT, open_product
from sfftcore.io.textable import read_table
from sfftcore.survey import epochs, settings

PAIR = "results/main/F200W/pairs/01__02"
FORMATS = pytest.mark.parametrize("version", [1, 2, 3])


def stored(version):
    """The folder that the release of this format wrote, and what that release read from it."""
    folder = ROOT / f"tests/format{version}"
    return folder, json.loads((folder / "expected.json").read_text())


def rules_in(text):
    return set(re.findall(r"^(\w+) +\d+$", text, re.M)) - {"all", "total"}


@FORMATS
def test_a_releases_settings_and_list_open(version):
    release, _ = stored(version)
    for name in ("survey.yaml", "results/provenance/survey.yaml"):
        given, problems = settings.check(settings.read_file(release / name), name)
        resolved = settings.resolve(given, release)
        assert problems + settings.conflicts(resolved, name) == []
        assert resolved.kernel.half_width == 4
    table = read_table(release / "epochs.tsv", epochs.REQUIRED, epochs.OPTIONAL)
    assert list(table.cells["epoch"]) == ["01", "02"] and not table.problems


@FORMATS
def test_a_releases_kernel_images_and_tables_open(version):
    release, expected = stored(version)
    kernel = sfftcore.read_kernel(release / PAIR / "kernel.fits")
    np.testing.assert_allclose(kernel.at(20, 50), expected["kernel_at_20_50"], atol=1e-12)
    with open_product(release / PAIR / "difference.fits") as difference:
        assert np.nanmax(difference.plane("SCORE")) == pytest.approx(expected["largest_score"])
    for path in release.glob("results/main/**/*.ecsv"):
        rows, record = tables.read_rows(path)
        assert rows[-1]["flux"] > 0 and record["format"] == version


def test_format_2_gives_its_stars_its_wings_and_its_light_curve():
    release, expected = stored(2)
    (fit,) = sfftcore.read_kernel(release / PAIR / "kernel.fits").fits
    assert len(fit.stars) == expected["stars"]
    assert [fit.stars[0].x, fit.stars[0].y] == expected["first_star"]
    assert abs(fit.wings).sum() == pytest.approx(expected["wings_absolute_sum"])
    curve = sfftcore.read_light_curve(release / "results/main/photometry.ecsv", expected["name"])
    assert list(curve["flux"]) == expected["light_curve"]


def test_format_3_gives_its_wings_its_light_curve_and_no_stack():
    release, expected = stored(3)
    (fit,) = sfftcore.read_kernel(release / PAIR / "kernel.fits").fits
    assert abs(fit.wings).sum() == pytest.approx(expected["wings_absolute_sum"])
    assert fit.flux_variance is None
    curve = sfftcore.read_light_curve(release / "results/main/photometry.ecsv", expected["name"])
    assert list(curve["flux"]) == expected["light_curve"]
    with open_product(release / PAIR / "difference.fits") as difference:
        assert stack_of(difference) is None


def with_old_results(survey, pair, version):
    """The old results are newer than the images, so that no date tells that they are stale."""
    survey.add_pair(pair)
    shutil.copytree(stored(version)[0] / "results", survey.results, copy_function=shutil.copy)


@FORMATS
def test_results_of_an_older_format_cannot_be_added_to(survey, pair, version):
    with_old_results(survey, pair, version)
    kept = survey.run("--dry-run", "--rerun-triggers", "mtime", check=False)
    assert bool(kept.returncode) == ("change results to keep it" in kept.text) == (version < FORMAT)


@pytest.mark.slow
@FORMATS
def test_a_releases_results_are_redone_without_a_refusal(survey, pair, version):
    with_old_results(survey, pair, version)
    assert "warning" not in survey.run(seed=3).text
    for path in survey.results.rglob("*.ecsv"):
        assert tables.read_rows(path)[1]["format"] == FORMAT
    with open_product(survey.pair_file("difference.fits")) as difference:
        assert difference.shape == pair.shape and difference.record["settings"]["seed"] == 3


@pytest.mark.slow
def test_an_edit_redoes_the_rules_that_use_it_and_what_follows_them(survey, pair, tmp_path):
    clone = tmp_path / "clone"
    for name in ("sfftcore", "scripts", "rules", "config", "envs", "profiles"):
        shutil.copytree(ROOT / name, clone / name)
    shutil.copy(ROOT / "Snakefile", clone)
    survey.add_pair(pair)

    def run(*options):
        environment = {**os.environ, "PYTHONPATH": str(clone)}
        return command("run", survey.write(), *options, env=environment, cwd=clone).text

    def edit(name, text="EDITED = True"):
        with (clone / "sfftcore" / name).open("a") as file:
            file.write(f"{text}\n")

    run()
    for script in clone.glob("scripts/*.py"):
        script.touch()  # As an install does.
    edit("image.py", '"""A docstring."""  # And a comment.')
    assert "Nothing to be done" in run("--dry-run")
    edit("report/document.css", "")
    assert rules_in(run("--dry-run")) == {"page"}
    edit("sfft/solver.py")
    planned = rules_in(run("--dry-run"))
    assert {"solve", "snr", "coadd", "page"} <= planned and "align" not in planned
    assert "Nothing to be done" in run("--dry-run", "--rerun-triggers", "mtime")

    shutil.rmtree(survey.folder / ".snakemake")
    assert rules_in(run("--dry-run")) == planned
    run()
    assert "Nothing to be done" in run("--dry-run")
