"""The check in each exposure, against what was put into the exposures."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table
from dithered import Visit
from helpers import CAMERA

from sfftcore.catalog import field
from sfftcore.flags import Flag
from sfftcore.io.checkfile import write_shortlist
from sfftcore.photometry import exposurefit
from sfftcore.simulate.observe import grid_of, sky_position

KINDS = {
    "two": {"count": 2},
    "finer grid": {"count": 3, "pixel": 0.063, "grid_pixel": 0.04, "wavelength": 2.77},
    "undersampled": {"count": 4, "wavelength": 0.9},
}
SIGMAS = [7, 7, 10, 15, 50]
each_kind = pytest.mark.parametrize(
    "kind", ["two", *(pytest.param(name, marks=pytest.mark.slow) for name in list(KINDS)[1:])]
)


@cache
def visit_and_sky(kind):
    visit = Visit(**KINDS[kind])
    return visit, visit.sky()


def flags(found):
    return [rows[0]["flags"].text if rows[0]["flags"] else "" for rows in found]


def spikes(visit, sources):
    """One pixel of the first exposure at each source, as significant in the mosaic as it is."""
    light = np.zeros((visit.count, visit.side, visit.side))
    for source in sources:
        light[visit.pixel_of(source, 0)] = 1
    for source, peak in zip(sources, visit.peaks(light, sources), strict=True):
        light[visit.pixel_of(source, 0)] = source.flux_njy / peak.flux_njy
    return light


@each_kind
def test_real_sources_are_measured_in_every_exposure_and_not_flagged(kind):
    visit, sky = visit_and_sky(kind)
    sources = visit.lattice([7, 7, 15, 50, 500])
    found = visit.check(sky + visit.paint(sources), sources)
    assert flags(found) == [""] * 25
    for source, rows in zip(sources, found, strict=True):
        for row in rows:
            assert abs(row["flux"] - source.flux_njy) < 3.5 * row["flux_err"]
    for row in found[4]:  # Its WCS is 13 pixels off, yet the stamp has the source in its middle.
        peak = np.unravel_index(np.nanargmax(row["stamp"]), row["stamp"].shape)
        assert abs(np.subtract(peak, exposurefit.STAMP_RADIUS)).max() <= 1


@each_kind
@pytest.mark.parametrize("sign", [1, -1])
def test_light_in_one_exposure_is_flagged_and_measured_there(kind, sign):
    visit, sky = visit_and_sky(kind)
    sources = visit.lattice(SIGMAS)
    light = visit.count * visit.paint(sources)
    light[1:] = 0
    found = visit.check(sky + light, sources, sign=sign)
    assert flags(found).count("single_exposure") >= 23
    shares = [[row["flux"] / sources[4].flux_njy for row in rows] for rows in found[4::5]]
    expected = [visit.count] + [0] * (visit.count - 1)
    assert np.mean(shares, axis=0) == pytest.approx(expected, rel=0.2, abs=0.15)


@each_kind
@pytest.mark.parametrize("marked", [False, True])
def test_a_hot_pixel_is_flagged_whether_or_not_the_exposure_marks_it(kind, marked):
    visit, sky = visit_and_sky(kind)
    sources = visit.lattice(SIGMAS)
    light = spikes(visit, sources)
    found = visit.check(sky + light, visit.peaks(light, sources), light > 0 if marked else None)
    assert flags(found).count("flagged_pixels" if marked else "single_exposure") >= 23


@each_kind
@pytest.mark.parametrize("marked", [False, True])
def test_a_real_source_under_a_cosmic_ray_that_the_mosaic_rejected_is_kept(kind, marked):
    visit, sky = visit_and_sky(kind)
    sources = visit.lattice(SIGMAS)
    rays = 3 * spikes(visit, sources)
    found = visit.check(sky + visit.paint(sources), sources, rays > 0 if marked else None, rays)
    assert flags(found).count("") >= 24


@each_kind
def test_a_hole_that_only_the_reference_mosaic_has_is_flagged(kind):
    visit, sky = visit_and_sky(kind)
    sources = visit.lattice(SIGMAS)
    lost = visit.paint(sources)
    holes = [replace(source, flux_njy=-source.flux_njy) for source in sources]
    found = visit.check(sky + lost / 2, holes, rejected=lost, sign=-1)
    assert flags(found).count("mosaic_only") >= 23


@each_kind
@pytest.mark.parametrize("pixels", [2.2, 5])
def test_a_source_that_moves_between_the_exposures_is_flagged(kind, pixels):
    visit, sky = visit_and_sky(kind)
    sources = [replace(s, flux_njy=2 * s.flux_njy) for s in visit.lattice(SIGMAS)]
    light = visit.moving(sources, pixels)
    found = flags(visit.check(sky + light, visit.peaks(light, sources)))
    # At 2.2 pixels between two exposures, 1.5 +- 1 of the 25 are missed.
    assert found.count("moving") >= 20


def labelled(rows, *names):
    table = Table(rows=rows, names=names)
    table["reference"], table["epoch"] = "01", "02"
    return table


def test_a_defect_counts_in_the_pair_of_the_objects_row_and_motion_in_any():
    grid, found = grid_of(CAMERA), Table({"x": [20.0, 60, 100], "y": [30.0] * 3, "pair": [0] * 3})
    own = SimpleNamespace(filter="F200W", labels=("01", "02"))
    given = Flag.SINGLE_EXPOSURE, Flag.MOVING, Flag.FLAGGED_PIXELS
    columns = ("F444W", "F444W", "F200W"), map(int, given), *grid.sky(found["x"], found["y"])
    checks = labelled(list(zip(*columns, strict=True)), "filter", "flags", "ra", "dec")
    vetoes = field._checked(SimpleNamespace(grid=grid, pairs=[own]), found, checks)
    assert vetoes.tolist() == [0, Flag.MOVING, Flag.FLAGGED_PIXELS]


def test_an_object_is_checked_in_its_own_pair_however_faint_it_is_there(tmp_path):
    rows = [
        ("F115W", 1.0, True),
        ("F200W", 2.0, True),
        ("F356W", np.nan, False),
        ("F444W", 9.0, False),
    ]
    points = labelled(rows, "filter", "flux", "upper_limit")
    points["name"], points["ra"], points["dec"], points["flux_err"] = "a", 0.0, 0.0, 1.0
    write_shortlist(tmp_path / "list.ecsv", points[1:2], points, {})
    assert list(Table.read(tmp_path / "list.ecsv")["filter"]) == ["F200W", "F444W"]


@pytest.mark.slow
@pytest.mark.xdist_group("page")
def test_a_survey_that_lists_its_exposures_passes_only_the_real_source(exposed):
    objects = Table.read(exposed.results / "main/candidates.ecsv")
    checks = Table.read(exposed.pair_file("exposures.ecsv"))
    for flag, source in exposed.truth.items():
        ra, dec = sky_position(source)
        found = objects[np.hypot(objects["ra"] - ra, objects["dec"] - dec).argmin()]
        assert flag in found["flags"].split(",")
        assert found["passed"] == (flag == "none")
        own = checks[checks["name"] == found["name"]]
        assert list(own["exposure"]) == [f"0{e}_{n}_cal.fits" for e in (1, 2) for n in range(3)]
        if flag == "none":
            expected = np.repeat([-source.flux_njy, source.flux_njy], 3)
            assert np.array(own["flux"]) == pytest.approx(expected, rel=0.25)
    assert sum(objects["passed"]) == 1


@pytest.mark.slow
@pytest.mark.xdist_group("page")
def test_a_cosmic_ray_that_one_exposure_shows_is_not_reliable(exposed):
    objects = Table.read(exposed.results / "main/candidates.ecsv")
    (ray,) = (row for row in objects if "single_exposure" in row["flags"])
    assert ray["reliability"] < 0.5
