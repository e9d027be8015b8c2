from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    CAMERA,
    CPU,
    NJY,
    SKY_SIGMA,
    expose,
    flux_of,
    galaxies,
    judged,
    lattice,
    passed,
    rng,
    subtract,
)
from scipy import ndimage

from sfftcore.difference.decorrelate import Subtraction, difference
from sfftcore.image import Frame, Pair
from sfftcore.simulate.scene import Object
from sfftcore.survey.settings import in_memory

HOST = Object(-1.6, 1.5, 9000, 0.2, 0.7, 0.4, 0.12)
STAR = Object(2.1, 2.0, 5000)


def mismatched(old=(), new=()):
    """The science PSF is blurrier than the listed one, and varies."""
    objects = [*galaxies(2), HOST]
    return Pair(
        expose([*objects, *old], 0, 1), expose([*objects, *new], 37, 2, defocus=0.1, blur=0.3)
    )


def test_the_papers_kernel_fits_a_nuclear_transient_away_and_ours_does_not():
    nuclear = Object(HOST.east, HOST.north, 400)
    pair = Pair(expose([*galaxies(2), HOST], 0, 1), expose([*galaxies(2), HOST, nuclear], 37, 2))
    paper, best = (
        subtract(pair, preset=preset, kernel={"half_width": 7}) for preset in ("paper", "best")
    )
    assert flux_of(paper, nuclear)[0] < 0.7 * 400
    assert flux_of(best, nuclear)[0] == pytest.approx(400, rel=0.05)
    assert len(passed(best)) == 1


def test_the_chosen_strength_is_free_of_the_flux_unit():
    pair = mismatched()
    scaled = Pair(
        *(Frame(f.image * 1000, f.error * 1000, f.psf) for f in (pair.reference, pair.science))
    )
    one, other = subtract(pair), subtract(scaled)
    assert one.fit.regularization == pytest.approx(other.fit.regularization, rel=1e-4)
    np.testing.assert_allclose(other.snr, one.snr, atol=0.02)


@pytest.mark.parametrize(("preset", "objective"), [("best", "whitened"), ("paper", "paper")])
def test_the_chosen_strength_predicts_a_noiseless_twin_better_than_extreme_ones(preset, objective):
    objects = [*galaxies(2), HOST]
    twin = Pair(
        expose(objects, 0, 1, sigma=1e-6), expose(objects, 37, 2, sigma=1e-6, defocus=0.1, blur=0.3)
    )

    def left(strength):
        kernel = {"regularization": strength, "objective": objective}
        fit = subtract(pair, preset=preset, kernel=kernel).fit
        image = difference(
            Subtraction(twin, fit, in_memory({"decorrelation": {"floor": 1e-3}}).decorrelation), CPU
        )
        return fit.regularization, image[20:-20, 20:-20].var()

    pair = mismatched()
    chosen, least = left("cross_validate")
    assert least < 0.8 * left(chosen * 1e4)[1]
    # The paper's halves are whole islands, which a stiff kernel predicts best when they are few.
    assert preset == "paper" or least < left(chosen / 1e3)[1]


def test_faint_galaxies_show_a_blur_without_the_bias_of_the_references_noise():
    random = rng(4)
    places = np.mgrid[-3.3:3.4:0.95, -3.2:3.3:0.9].reshape(2, -1).T
    objects = [Object(*p + random.uniform(0, 0.1, 2), 250, 0.05) for p in places]
    reference, clean = expose(objects, 0, 1), expose(objects, 0, 2, sigma=1e-7)
    noise = reference.error * random.normal(size=clean.shape).astype("f4")
    blurred = ndimage.convolve(clean.image, np.outer(*[[0.18, 0.64, 0.18]] * 2))
    science = replace(reference, image=blurred + noise)
    fit = subtract(Pair(reference, science), kernel={"form": "polynomial", "degree": 0}).fit
    (kernel,) = fit.kernel.at(np.array([128.0]), np.array([120.0]))
    kernel = fit.with_wings(kernel)
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    for wave in (0.6, 1.0):  # Radians per pixel.
        found = (kernel.sum(axis=0) + kernel.sum(axis=1)) @ np.cos(wave * offsets) / 2
        assert 1 - found == pytest.approx(0.36 * (1 - np.cos(wave)), rel=0.12)


def test_a_transient_that_outshines_the_field_leaves_the_scale_at_one():
    host = Object(0.5, 0.3, 900, 0.25)
    supernova = Object(0.56, 0.34, 20_000)
    result = subtract(Pair(expose([host], 0, 1), expose([host, supernova], 37, 2)))
    assert result.fit.kernel.at(np.array([128.0]), np.array([120.0])).sum() == pytest.approx(
        1, abs=0.03
    )
    assert flux_of(result, supernova)[0] == pytest.approx(20_000, rel=0.02)


def test_bright_nuclei_that_all_change_neither_bend_the_kernel_nor_raise_the_mismatch():
    places = np.mgrid[-2.7:3:1.8, -2.4:3:2.4].reshape(2, -1).T.tolist()
    hosts = [Object(*place, 5000, 0.2, 0.7, n, 0.12) for n, place in enumerate(places)]
    changes = [Object(*place, 100 + 15 * n) for n, place in enumerate(places)]
    hosts += [Object(east, north, 600, 0.05) for east in (-1.8, 0, 1.8) for north in (-1.2, 1.2)]
    result = subtract(Pair(expose(hosts, 0, 1), expose([*hosts, *changes], 37, 2)))
    assert len(passed(result)) == len(changes)
    kept = [flux_of(result, each)[0] / each.flux_njy for each in changes]
    assert np.median(kept) == pytest.approx(1, abs=0.05)
    assert result.record.mismatch_fraction < 0.02


@pytest.mark.parametrize(("fwhms", "share"), [(3, 0.01), (1.2, 0.2)])
def test_a_transient_beside_a_star_that_moved_is_found_and_measured(fwhms, share):
    star = replace(STAR, flux_njy=100 / share)
    new = Object(star.east + fwhms * 0.066, star.north, 100)
    moved = replace(star, north=star.north + 0.001)
    result = subtract(
        Pair(expose([*galaxies(2), star], 0, 1), expose([*galaxies(2), moved, new], 37, 2))
    )
    found = judged(result)[0]
    assert len(passed(result)) <= 1 and found["reliability"] > (0.5 if fwhms > 2 else 0.05)
    assert (found["x"], found["y"]) == pytest.approx(CAMERA.pixel(new.east, new.north), abs=0.3)
    assert found["flux"] * NJY == pytest.approx(100, rel=0.1)


def test_a_star_that_has_moved_a_little_does_not_pass_and_its_change_of_flux_is_kept():
    moved = replace(STAR, east=STAR.east + 0.006)
    still, brighter = (
        subtract(mismatched([STAR], [replace(moved, flux_njy=flux)])) for flux in (5000, 7000)
    )
    assert len(passed(still)) == 0
    assert flux_of(brighter, STAR)[0] == pytest.approx(
        2000, rel=0.2
    )  # Its PSF is not the listed one.


def test_a_listed_psf_that_is_too_wide_is_the_kernels_error_and_no_change_of_every_core():
    objects = [Object(*place, 1500, 0.1, 0.7, n, 0.15) for n, place in enumerate(lattice(1.5))]
    reference, science = expose(objects, 0, 1), expose(objects, 37, 2)
    result = subtract(
        Pair(replace(reference, psf=ndimage.gaussian_filter(reference.psf, 0.6)), science)
    )
    assert result.fit.scale == pytest.approx(1, abs=0.03)
    assert result.record.sources_left == 0 and len(passed(result)) == 0


def test_a_bright_reference_source_that_fades_does_not_pull_the_scale_of_a_few_stars():
    stars = [Object(*place, 3000) for place in lattice(2.5, 2.5)[:5]]
    host, images = (
        Object(2.4, 2.4, 4000, 0.2),
        [Object(2.4 + 0.12 * np.cos(n), 2.4 + 0.12 * np.sin(n), 900) for n in (0, 1.6, 3.2, 4.8)],
    )
    result = subtract(
        Pair(
            expose([*stars, host, *images], 0, 1, sigma=4 * SKY_SIGMA),
            expose([*stars, host], 37, 2),
        )
    )
    assert result.fit.scale == pytest.approx(1, abs=0.03)
    assert passed(result)["flux"] * NJY == pytest.approx([-900] * 4, rel=0.06)


@pytest.mark.parametrize(
    ("flux", "ratio", "neighbours"), [(3e3, 0.7, 3), (3e4, 0.7, 30), (3e5, 1.1, 30)]
)
def test_a_star_that_outshines_the_field_and_varies_is_no_change_of_the_scale(
    flux, ratio, neighbours
):
    # Only neighbours that show a change of 30% themselves can tell the scale from the star.
    constant = [replace(g, flux_njy=max(g.flux_njy, 100)) for g in galaxies()[:neighbours]]
    constant.append(replace(STAR, flux_njy=flux / 50))
    star = Object(0.4, -0.3, flux)
    varied = replace(star, flux_njy=ratio * flux)
    result = subtract(Pair(expose([*constant, star], 0, 1), expose([*constant, varied], 37, 2)))
    # Three faint neighbours give the scale to 1%, and thirty to 0.3%.
    assert result.fit.scale == pytest.approx(1, abs=0.03 if neighbours == 3 else 0.01)
    change, error = flux_of(result, star)
    assert change == pytest.approx((ratio - 1) * flux, abs=3 * error)
    assert abs(change) > 5 * error


@pytest.mark.parametrize(("count", "nominal"), [(1, True), (3, False)])
def test_one_star_gives_the_scale_if_the_calibration_is_nominal_and_else_three_do(count, nominal):
    stars = [Object(*place, 3000) for place in lattice(1.5)[::4][:count]]
    science = expose(stars, 37, 2)
    details = replace(science.details, record=replace(science.record, nominal_calibration=nominal))
    science = replace(
        science, image=0.7 * science.image, error=0.7 * science.error, details=details
    )
    result = subtract(Pair(expose(stars, 0, 1), science))
    assert result.fit.scale == pytest.approx(0.7, abs=0.01)
    assert len(passed(result)) == 0
