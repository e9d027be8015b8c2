"""The mirror changes between the epochs. The kernel must follow it, and leave the transients alone."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    CAMERA,
    NJY,
    expose,
    flux_of,
    forced,
    galaxies,
    lattice,
    passed,
    pixels,
    rng,
    subtract,
)
from scipy import ndimage
from threadpoolctl import threadpool_limits

from sfftcore import backend
from sfftcore.image import Pair
from sfftcore.simulate.scene import Object

HOSTS = [Object(*at, 20_000, 0.15, 0.8, n, 0.15) for n, at in enumerate(lattice(2.4, 2.4))]
DRIFT_NM = 80


def drifted(new=()):
    return Pair(expose(HOSTS, 0, 1), expose([*HOSTS, *new], 37, 2, drift_nm=DRIFT_NM))


def distances(source):
    x, y = pixels([source])
    rows, columns = np.indices(CAMERA.shape)
    return np.hypot(columns - x, rows - y)


def test_the_others_teach_the_kernel_the_rings_of_a_galaxy_that_it_never_sees():
    pair, radius = drifted(), distances(HOSTS[4])
    fitted, plain = (subtract(pair, radius > 38, kernel={"form": f}) for f in ("bspline", "none"))
    # These rings lie beyond the half-width. Their 650 pixels give an rms to 3%.
    rings = (radius > 5) & (radius < 15)
    before, after = (np.sqrt(np.mean(each.snr[rings] ** 2)) for each in (plain, fitted))
    assert after < 1.2 < before / 1.2


@pytest.mark.parametrize("arcsec", [0, 0.25])
def test_a_transient_on_or_beside_the_brightest_nucleus_keeps_its_flux(arcsec):
    new = Object(HOSTS[4].east + arcsec, HOSTS[4].north, 250)
    result = subtract(drifted([new]))
    flux, error = flux_of(result, new)
    assert len(passed(result)) == 1 and error < 25
    # The drift has taken light from the core of every point, which the listed PSF does not know.
    assert result.record.point_scale < 0.98
    assert flux / result.record.point_scale == pytest.approx(250, abs=3 * error)


def test_a_ghost_beside_every_galaxy_is_the_kernels_and_no_transient():
    ghosts = [replace(h, east=h.east + 0.25, flux_njy=0.003 * h.flux_njy) for h in HOSTS]
    pair = Pair(expose(HOSTS, 0, 1), expose(HOSTS + ghosts, 37, 2))
    fitted, plain = subtract(pair), subtract(pair, kernel={"form": "none"})
    left, whole = (forced(each, *pixels(ghosts))[0].mean() for each in (fitted, plain))
    # The prior keeps the kernel from taking all of a pattern that is this sharp.
    assert len(passed(fitted)) == 0 and abs(left) < whole / 3


def test_a_sharp_speckle_beside_every_star_is_the_kernels_and_a_transient_beside_one_stays():
    stars = [Object(*at, 30_000) for at in lattice(2.4, 2.4)]
    speckles = [replace(star, east=star.east + 0.5, flux_njy=300) for star in stars]
    new = Object(stars[4].east, stars[4].north + 0.5, 300)
    result = subtract(Pair(expose(stars, 0, 1), expose([*stars, *speckles, new], 37, 2)))
    (found,) = passed(result)
    assert (found["x"], found["y"]) == pytest.approx(np.ravel(pixels([new])), abs=0.5)
    assert abs(forced(result, *pixels(speckles))[0].mean()) < 300 / 3


def test_in_a_crowd_light_that_the_detector_spreads_far_along_its_rows_is_matched():
    stars = [Object(*at, 3000) for at in rng().uniform(-3.6, 3.6, (120, 2))]
    reference, science = expose(stars, 0, 1), expose(stars, 37, 2)
    light = expose(stars, 37, 2, sigma=1e-5).image
    # Each star has an arm at 32 to 35 pixels, which is 15 FWHM.
    arms = sum(np.roll(light, step, axis=1) for step in range(32, 36)) * np.float32(1.5e-3)
    pair = Pair(reference, replace(science, image=science.image + arms))
    fitted, plain = subtract(pair), subtract(pair, kernel={"form": "none"})
    on_arms = arms > arms.max() / 4
    assert plain.snr[on_arms].mean() > 3
    assert abs(fitted.snr[on_arms].mean()) < plain.snr[on_arms].mean() / 3


def test_protect_variables_decides_whether_changed_points_are_fitted():
    new = Object(HOSTS[4].east, HOSTS[4].north, 150)
    pair = Pair(expose(HOSTS[3:6], 0, 1), expose([*HOSTS[3:6], new], 37, 2))
    fits = [subtract(pair, kernel={"protect_variables": each}).fit for each in (True, False)]
    assert [fit.variables for fit in fits] == [1, 0]


def test_one_galaxy_leaves_the_kernel_near_the_identity():
    (galaxy,) = alone = [Object(0.5, 0.3, 3000, 0.25, 0.7, 0.4, 0.05)]
    result = subtract(Pair(expose(alone, 0, 1), expose(alone, 37, 2, drift_nm=20)))
    for x, y in np.ravel(pixels([galaxy])), (10, 10):
        (kernel,) = result.fit.kernel.at(np.array([x]), np.array([y]))
        gains = np.fft.fft2(np.fft.ifftshift(result.fit.with_wings(kernel)))
        assert abs(gains - 1).max() < 0.1


@pytest.mark.parametrize("form", ["polynomial", "bspline", "entangled"])
def test_each_form_of_the_scale_follows_a_gradient_of_sensitivity(form):
    reference, science = expose(HOSTS, 0, 1), expose(HOSTS, 37, 2)
    x = np.arange(CAMERA.shape[1])
    science = replace(science, image=science.image * np.float32(1 + 1e-4 * x))
    fit = subtract(Pair(reference, science), kernel={"scale": {"form": form}}).fit
    x, y = pixels(HOSTS)
    assert fit.kernel.at(x, y).sum(axis=(1, 2)) == pytest.approx(1 + 1e-4 * x, abs=0.003)


def test_in_a_mosaic_of_two_rolls_the_errors_allow_for_a_wide_part_that_turns():
    reference = expose(HOSTS, 0, 1)
    left, right = (expose(HOSTS, roll, 2, drift_nm=DRIFT_NM) for roll in (37, 67))
    image = np.where(np.arange(CAMERA.shape[1]) < 165, left.image, right.image)
    variances = []
    for rolls in [(37, 1)], [(37, 0.65), (67, 0.35)]:
        details = replace(left.details, record=replace(left.record, rolls=rolls))
        science = replace(left, image=image, details=details)
        result = subtract(Pair(reference, science))
        variances.append(result.fit.flux_variance.sum())
    assert variances[1] > 2 * variances[0] and len(passed(result)) == 0


@pytest.mark.parametrize(("wavelength", "smoothing"), [(5, 0), (2, 1.2)])
def test_a_reference_without_fine_noise_leaves_the_kernel_calm(wavelength, smoothing):
    """Either the science's wide PSF takes that noise off in the cross-convolution, or it never had any."""
    objects = galaxies()
    reference = expose(objects, 0, 1)
    image, psf = (ndimage.gaussian_filter(a, smoothing) for a in (reference.image, reference.psf))
    science = expose(objects, 37, 2, wavelength=wavelength)
    fit = subtract(Pair(replace(reference, image=image, psf=psf), science)).fit
    (kernel,) = fit.kernel.at(np.array([128.0]), np.array([120.0]))
    assert (kernel**2).sum() + (fit.wings**2).sum() < 1.5


def test_the_kernel_does_not_depend_on_the_number_of_threads():
    pair, kernels = drifted(), []
    for threads in 1, 2:
        with threadpool_limits(threads):
            kernels.append(subtract(pair, device=backend.cpu(threads)).fit.kernel.pixels)
    np.testing.assert_array_equal(*kernels)


def test_after_a_large_drift_flux_sys_follows_the_lost_light_and_not_the_hosts():
    hosts = [replace(host, size_arcsec=0.06) for host in HOSTS]
    new = [Object(host.east + 0.15, host.north, 400) for host in hosts[:3]]
    result = subtract(Pair(expose(hosts, 0, 1), expose(hosts + new, 37, 2, drift_nm=160)))
    found = passed(result)
    found = found[found["flux"] * NJY > 100]  # So large a drift can also leave speckles of 10 nJy.
    lost = 1 - found["flux"] * NJY / 400
    stated = found["flux_sys"] / found["flux"]
    assert len(found) == 3
    # Either epoch may be to blame, so about half of the lost share is stated.
    assert (stated > lost / 3).all() and (stated < lost).all()
