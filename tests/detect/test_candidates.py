from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    CAMERA,
    NJY,
    SKY_SIGMA,
    TRANSIENT,
    expose,
    forced,
    galaxies,
    judged,
    lattice,
    passed,
    pixels,
    rng,
    simulated_pair,
    subtract,
)
from scipy import ndimage

from sfftcore import stats
from sfftcore.flags import Flag
from sfftcore.image import Pair
from sfftcore.psf import measure
from sfftcore.simulate.scene import Object


def flags_at(result, x, y, radius=3):
    peaks = judged(result)
    near = peaks[np.hypot(peaks["x"] - x, peaks["y"] - y) < radius]
    return (
        {flag.text for each in near["flags"].tolist() for flag in Flag(each)} if len(near) else None
    )


def test_a_transient_is_the_one_candidate_with_its_place_and_flux(pair):
    (found,) = passed(subtract(pair))
    assert (found["x"], found["y"]) == pytest.approx(
        CAMERA.pixel(TRANSIENT.east, TRANSIENT.north), abs=0.1
    )
    assert abs(found["flux"] * NJY - 80) < 3 * found["flux_err"] * NJY < 5


def test_a_fading_source_is_negative_and_a_very_bright_one_has_no_echoes():
    pair = simulated_pair(new=[replace(TRANSIENT, flux_njy=20_000)])
    result = subtract(Pair(pair.science, pair.reference))
    (found,) = passed(result)
    assert len(judged(result)) <= 3
    assert found["flux"] * NJY == pytest.approx(-20_000, rel=0.02)


def test_the_score_is_in_true_sigmas_under_correlated_noise_and_beats_the_white_filter():
    random, clean = rng(0), simulated_pair(sigma=1e-5)
    frames = []
    for frame in (clean.reference, clean.science):
        noise = sum(
            w * ndimage.gaussian_filter(random.normal(size=frame.shape), s)
            for w, s in ((1, 0.6), (3, 4))
        )
        frames.append(
            replace(
                frame,
                image=frame.image + (SKY_SIGMA * noise / noise.std()).astype("f4"),
                error=np.full(frame.shape, SKY_SIGMA, "f4"),
            )
        )
    result = subtract(Pair(*frames), preset="paper")
    assert stats.robust_sigma(result.planes["SCORE"]) == pytest.approx(1, abs=0.05)
    psf = measure.core(result.small["PSF"], 15)
    white = ndimage.correlate(result.planes["SCI"], psf) / (psf**2).sum()
    assert stats.robust_sigma(white) > 1.1 * np.median(result.planes["FLUX_ERR"])
    assert len(passed(result)) == 1


def test_each_artefact_gets_its_flag_and_stays_in_the_table():
    moved = Object(-2.6, -2.4, 30)
    new = [Object(2.5, 2.4, 150, 0.13), replace(moved, east=moved.east + 0.035), Object(3.9, 0, 60)]
    objects = [
        o
        for o in galaxies(1)
        if all(np.hypot(o.east - n.east, o.north - n.north) > 0.8 for n in new)
    ]
    pair = simulated_pair(objects, new)
    pair.reference.image[:] = simulated_pair([*objects, moved]).reference.image
    pair.science.image[150, 107] += 25 * SKY_SIGMA
    result = subtract(pair)
    assert "sharp" in flags_at(result, 107, 150)
    for source, flag in zip(new, ("broad", "dipole", "edge"), strict=True):
        assert flag in flags_at(result, *CAMERA.pixel(source.east, source.north))
    assert len(passed(result)) == 0


def test_hot_pixels_near_the_threshold_are_flagged_in_either_epoch():
    pair = simulated_pair([], [], wavelength=2.4)
    places = np.mgrid[30:220:30, 30:230:30].reshape(2, -1)
    pair.reference.image[*places[:, ::2]] += 18 * SKY_SIGMA
    pair.science.image[*places[:, 1::2]] += 18 * SKY_SIGMA
    result = subtract(pair)
    faint = result.small["PEAKS"]["snr"][abs(result.small["PEAKS"]["snr"]) < 9]
    assert (faint < 0).sum() > 10 and (faint > 0).sum() > 10
    assert len(passed(result)) == 0


def test_a_blue_transient_is_not_taken_for_a_hot_pixel_of_a_much_sharper_epoch():
    blurry = expose(galaxies(), 37, 2, wavelength=5)
    blurry.image[:] += expose([replace(TRANSIENT, flux_njy=2000)], 37, 3, wavelength=4.5).image
    result = subtract(Pair(expose(galaxies(), 0, 1, wavelength=1.8), blurry))
    assert flags_at(result, *CAMERA.pixel(TRANSIENT.east, TRANSIENT.north)) == set()


def test_a_patch_of_residuals_passes_only_what_stands_out_of_it():
    random, strong = rng(0), Object(0, 0, 20)
    pair = simulated_pair([], [strong])
    x, y = CAMERA.pixel(strong.east, strong.north)
    rows, columns = np.indices(pair.shape)
    speckles = ndimage.gaussian_filter(random.normal(size=pair.shape), 1)
    patch = np.exp(-((np.hypot(columns - x, rows - y) / 35) ** 4))
    pair.science.image[:] += 0.9 * SKY_SIGMA * patch * speckles / speckles.std()
    result = subtract(pair)
    (found,) = passed(result)
    assert np.hypot(found["x"] - x, found["y"] - y) < 1


def test_the_background_does_not_keep_the_light_of_many_faint_transients():
    """Their mean light is 3% of each one's flux. The same noise without them is taken off."""
    new = [Object(*place, 5.5) for place in lattice(0.6)]
    flux, noise = (
        forced(subtract(simulated_pair([], each), psf={"refine": False}), *pixels(new))[0]
        for each in (new, [])
    )
    # What is left is the noise that the background follows differently, of 0.7% on ten seeds.
    assert (flux - noise).mean() == pytest.approx(5.5, rel=0.02)


def test_faint_transients_pass_and_their_errors_are_true():
    random = rng(1)
    places = [
        (e + random.uniform(0, 0.1), n)
        for e in np.arange(-3.4, 3.5, 0.6)
        for n in np.arange(-3.2, 3.3, 0.6)
    ]
    new = [Object(*place, 5.5) for place in places]
    result = subtract(simulated_pair([], new))
    flux, error = forced(result, *pixels(new))
    assert 7 < 5.5 / error.mean() < 9
    assert ((flux - 5.5) / error).std() == pytest.approx(1, abs=0.15)
    whole_error = np.hypot(error.mean() / np.sqrt(len(new)), 5.5 * result.record.flux_sys_fraction)
    assert flux.mean() == pytest.approx(5.5, abs=3 * whole_error)
    assert len(passed(result)) >= 0.95 * len(new)
    assert np.median(passed(result)["chi2"]) == pytest.approx(1, abs=0.3)


def test_a_close_row_of_points_is_a_streak_and_a_wide_one_is_not():
    close, wide = (
        [Object(n * step, north, 30) for n in range(5)] for step, north in ((0.14, -2), (0.25, 2))
    )
    result = subtract(simulated_pair([], close + wide))
    flags = [flags_at(result, *CAMERA.pixel(each.east, each.north), 1) for each in close + wide]
    assert flags == [{"streak"}] * 5 + [set()] * 5


def test_the_nearest_host_is_the_galaxy_under_the_transient():
    host = Object(TRANSIENT.east + 0.2, TRANSIENT.north, 1500, 0.2)
    (found,) = passed(subtract(simulated_pair([*galaxies(), host])))
    assert (found["host_x"], found["host_y"]) == pytest.approx(
        CAMERA.pixel(host.east, host.north), abs=0.5
    )


def test_a_dip_of_the_reference_is_no_brightening():
    pair, source = simulated_pair([], []), Object(1, 1, 12)
    pair.reference.image[:] -= expose([source], 0, 1, sigma=1e-7).image
    result = subtract(pair)
    assert "dip" in flags_at(result, *pixels([source])) and len(passed(result)) == 0


def test_a_star_that_has_moved_is_one_moving_source_with_its_motion():
    star = Object(-2, 2, 400)
    moved = replace(star, east=star.east - 0.2, north=star.north + 0.1)
    result = subtract(
        Pair(expose([*galaxies(1, 20), star], 0, 1), expose([*galaxies(1, 20), moved], 37, 2))
    )
    peaks = judged(result)
    arrived = peaks[peaks["flux"].argmax()]
    assert len(passed(result)) == 0 and arrived["flags"] & Flag.MOVING
    assert (arrived["motion_x"], arrived["motion_y"]) == pytest.approx(
        (0.2 / 0.031, 0.1 / 0.031), abs=0.7
    )


def test_a_transient_whose_core_is_missing_is_listed_once_and_flagged():
    pair = simulated_pair([], [replace(TRANSIENT, flux_njy=2e5)])
    pair.science.image[pair.science.image > 0.4 * pair.science.image.max()] = np.nan
    peaks = judged(subtract(pair))
    near = np.hypot(*(np.array([peaks["x"], peaks["y"]]) - pixels([TRANSIENT]))) < 10
    assert near.sum() == 1 and peaks["flags"][near] & Flag.SATURATED and peaks["flags"].all()


def test_sources_on_a_regular_lattice_are_no_dither_pattern():
    places = np.mgrid[-2:3, -2:3].reshape(2, -1).T * 20 * 0.031
    assert len(passed(subtract(simulated_pair([], [Object(*p, 20) for p in places])))) == 25


def test_knots_on_a_faint_trail_do_not_pass_and_a_bright_transient_on_it_does():
    pair = simulated_pair([], [Object(0, 0, 60)])
    y, x = np.indices(pair.shape) - (np.reshape(pair.shape, (2, 1, 1)) - 1) / 2
    along, across = 0.8 * x + 0.6 * y, 0.6 * x - 0.8 * y
    trail = 2.2 * SKY_SIGMA * (1 + 0.6 * np.sin(along / 4)) * np.exp(-((across / 1.1) ** 2) / 2)
    result = subtract(
        replace(pair, science=replace(pair.science, image=pair.science.image + trail.astype("f4")))
    )
    assert len(judged(result)) > 5
    (found,) = passed(result)
    assert found["flux"] * NJY == pytest.approx(60, rel=0.15)
