from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    CAMERA,
    CPU,
    NJY,
    SKY_SIGMA,
    TRANSIENT,
    expose,
    flux_of,
    galaxies,
    passed,
    rng,
    simulated_pair,
    subtract,
)
from scipy.signal import fftconvolve
from threadpoolctl import threadpool_limits

from sfftcore import backend, stats
from sfftcore.fourier import convolve
from sfftcore.image import DQ, Frame, Pair
from sfftcore.psf import measure
from sfftcore.simulate.scene import Object

PRESETS = pytest.mark.parametrize("preset", ["paper", "best"])


def gaussian(sigma_y, sigma_x):
    y, x = np.mgrid[-7:8, -7:8]
    psf = np.exp(-((y / sigma_y) ** 2 + (x / sigma_x) ** 2) / 2)
    return psf / psf.sum()


@pytest.fixture(scope="module")
def white_pair():
    """White noise on sources, through PSFs that have power at all frequencies."""
    random = rng(3)
    scene = fftconvolve(
        (random.uniform(size=(331, 293)) < 0.001) * 300.0, gaussian(1.5, 1.5), "same"
    )
    frames = [
        Frame(
            (fftconvolve(scene, psf, "same") + random.normal(0, sigma, scene.shape)).astype("f4"),
            np.full(scene.shape, sigma, "f4"),
            psf,
        )
        for psf, sigma in ((gaussian(0.5, 0.7), 0.1), (gaussian(0.65, 0.45), 0.17))
    ]
    return Pair(*frames)


@pytest.mark.parametrize("pad", [0, 3, 40])
def test_convolution_equals_the_direct_one_and_does_not_wrap(pad):
    random = rng(pad)
    image, stamp = random.normal(size=(23, 37)), random.normal(size=(31, 31))
    np.testing.assert_allclose(
        convolve(image, stamp, CPU, pad), fftconvolve(np.pad(image, pad), stamp, "same"), atol=1e-10
    )


@PRESETS
def test_white_noise_comes_out_white_and_of_unit_width(white_pair, preset):
    result = subtract(white_pair, preset=preset, noise={"calibrate": False})
    snr = result.snr
    assert snr.std() == pytest.approx(1, abs=0.03)
    assert abs(np.corrcoef(snr[1:].ravel(), snr[:-1].ravel())[0, 1]) < 0.03
    assert abs(np.corrcoef(snr[:, 1:].ravel(), snr[:, :-1].ravel())[0, 1]) < 0.03
    # No seam: every row and column has the width that its few hundred pixels allow.
    snr = snr[3:-3, 3:-3]  # The rim is flagged NEAR_MISSING.
    assert max(abs(snr.std(axis=0) - 1).max(), abs(snr.std(axis=1) - 1).max()) < 0.17


def test_monte_carlo_and_exact_errors_agree_within_the_sampling_error(pair):
    exact = subtract(pair, preset="paper").planes["ERR"]
    ratio = (
        subtract(pair, preset="paper", noise={"method": "montecarlo", "samples": 128}).planes["ERR"]
        / exact
    )
    assert ratio.mean() == pytest.approx(1, abs=0.004)
    assert ratio.std() == pytest.approx((2 * 128) ** -0.5, rel=0.05)


def test_the_error_map_is_the_scatter_of_noise_sent_through_the_whole_chain(pair):
    from sfftcore.difference.decorrelate import Subtraction, difference
    from sfftcore.survey.settings import in_memory

    result, random = subtract(pair, preset="paper"), rng(0)
    samples = []
    for _ in range(12):
        noise = [
            replace(f, image=f.error * random.normal(size=f.shape).astype("f4"))
            for f in (pair.reference, pair.science)
        ]
        samples.append(
            difference(Subtraction(Pair(*noise), result.fit, in_memory({}).decorrelation), CPU)
        )
    snr = np.array(samples) / result.planes["ERR"]
    assert snr.std() == pytest.approx(1, abs=0.01)
    assert snr[:, pair.science.error > 1.5 * SKY_SIGMA].std() == pytest.approx(1, abs=0.05)


def test_the_seed_decides_the_samples_and_the_thread_count_does_not(pair):
    def error(seed, threads):
        noise = {"method": "montecarlo", "samples": 4}
        return subtract(
            pair, device=backend.cpu(threads), preset="paper", noise=noise, seed=seed
        ).planes["ERR"]

    np.testing.assert_allclose(error(1, 1), error(1, 2), rtol=1e-5)
    assert not np.allclose(error(1, 1), error(2, 1), rtol=0.01)


@PRESETS
def test_thread_counts_agree_within_a_thousandth_of_a_sigma(pair, preset):
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(
                subtract(pair, device=backend.cpu(threads), preset=preset, kernel={"half_width": 8})
            )
    assert (
        abs((results[0].planes["SCI"] - results[1].planes["SCI"]) / results[0].planes["ERR"]).max()
        < 1e-3
    )


@PRESETS
def test_a_hostless_transient_keeps_its_flux(preset):
    bright = replace(TRANSIENT, flux_njy=3000)
    result = subtract(simulated_pair(new=[bright]), preset=preset)
    assert flux_of(result)[0] == pytest.approx(3000, rel=0.01)
    x, y = (round(v) for v in CAMERA.pixel(bright.east, bright.north))
    share = measure.core(result.small["PSF"], 20).sum()
    assert result.planes["SCI"][
        y - 20 : y + 21, x - 20 : x + 21
    ].sum() * NJY / share == pytest.approx(3000, rel=0.02)


def test_the_mask_holds_constant_sources_and_drops_those_that_changed():
    steady, flaring = Object(-2, 2, 900, 0.1), Object(2, 2, 200, 0.1)
    mask = subtract(
        simulated_pair([steady, flaring], [TRANSIENT, replace(flaring, flux_njy=600)]),
        preset="paper",
    ).mask
    inside = [
        mask[tuple(round(v) for v in CAMERA.pixel(o.east, o.north))[::-1]]
        for o in (steady, flaring, TRANSIENT)
    ]
    assert inside == [True, False, False]
    assert mask.mean() < 0.03


def test_a_wrong_zero_point_does_not_change_which_sources_the_mask_drops():
    steady, flaring = (
        [Object(east, -2, 900, 0.1) for east in np.linspace(-3, 3, 7)],
        Object(2, 2, 600, 0.1),
    )
    fading = replace(flaring, east=-2)
    before = expose([*steady, flaring, fading], 0, 1)
    after = expose([*steady, replace(flaring, flux_njy=2000), replace(fading, flux_njy=350)], 37, 2)
    pair = Pair(before, replace(after, image=3 * after.image, error=3 * after.error))
    mask = subtract(pair, preset="paper").mask
    pixels = [
        np.rint(CAMERA.pixel(o.east, o.north)).astype(int) for o in (*steady, fading, flaring)
    ]
    assert [mask[y, x] for x, y in pixels] == [True] * 8 + [False]


@PRESETS
def test_the_blurrier_noisier_image_can_be_the_reference_and_swapping_flips_the_flux(preset):
    blurry = expose(galaxies(), 0, 1, sigma=3 * SKY_SIGMA, wavelength=3.2)
    sharp = expose([*galaxies(), replace(TRANSIENT, flux_njy=600)], 37, 2)
    forward, backward = (
        flux_of(subtract(Pair(*frames), preset=preset))
        for frames in ((blurry, sharp), (sharp, blurry))
    )
    assert forward[0] == pytest.approx(600, rel=0.03)
    # The reference's source goes through the kernel. No star pins the paper's there: it scatters by 5%.
    assert backward[0] == pytest.approx(-600, rel=0.03 if preset == "best" else 3 * 0.05)


@PRESETS
@pytest.mark.parametrize("count", [0, 4])
def test_a_frame_with_a_handful_of_sources_or_none_is_right_and_flagged(preset, count):
    result = subtract(simulated_pair(galaxies(5, count)), preset=preset, kernel={"half_width": 11})
    flux, error = flux_of(result)
    assert abs(flux - TRANSIENT.flux_njy) < 3 * error < 8
    assert (result.planes["DQ"] & DQ.FEW_SOURCES).all()
    assert len(passed(result)) == 1


@PRESETS
def test_a_saturated_star_with_a_nan_core_is_flagged_and_spoils_nothing_else(preset):
    star = Object(-2.0, 1.7, 60_000)
    pair = simulated_pair([*galaxies(), star])
    for frame, limit in ((pair.reference, 15), (pair.science, 25)):
        frame.image[frame.image > limit] = np.nan
    result = subtract(pair, preset=preset)
    x, y = CAMERA.pixel(star.east, star.north)
    assert result.planes["DQ"][round(y), round(x) + 4] & DQ.SATURATED
    assert flux_of(result)[0] == pytest.approx(TRANSIENT.flux_njy, rel=0.06)
    far = np.hypot(*(np.indices(pair.shape) - np.array([y, x])[:, None, None])) > 45
    assert (result.snr)[far & result.mask].std() < 1.15


@pytest.mark.parametrize("ceiling", [5, np.inf])
def test_a_star_is_saturated_if_its_top_is_clipped_flat(ceiling):
    star = Object(-2.0, 1.7, 60_000)
    pair = simulated_pair([*galaxies(), star])
    np.minimum(pair.science.image, ceiling, out=pair.science.image)
    x, y = CAMERA.pixel(star.east, star.north)
    quality = subtract(pair, kernel={"form": "none"}).planes["DQ"]
    assert bool(quality[round(y), round(x)] & DQ.SATURATED) == (ceiling == 5)


def test_a_threefold_change_of_depth_shows_in_the_errors_and_not_in_the_snr():
    sigma = np.where(np.arange(256) < 128, SKY_SIGMA, 3 * SKY_SIGMA) * np.ones((240, 1))
    result = subtract(
        Pair(expose(galaxies(), 0, 1), expose([*galaxies(), TRANSIENT], 37, 2, sigma=sigma))
    )
    for side in (np.s_[:, :120], np.s_[:, 136:]):
        assert stats.robust_sigma((result.snr)[side]) == pytest.approx(1, abs=0.04)
        assert stats.robust_sigma(result.planes["SCORE"][side]) == pytest.approx(1, abs=0.06)
    assert np.median(result.planes["ERR"][:, 140:]) / np.median(
        result.planes["ERR"][:, :116]
    ) == pytest.approx(5**0.5, rel=0.05)


@PRESETS
def test_an_image_less_itself_is_empty(pair, preset):
    result = subtract(Pair(pair.science, pair.science), preset=preset)
    assert abs(result.snr).max() < 0.5
    assert len(result.small["PEAKS"]) == 0


def test_one_pixel_with_a_vast_error_spoils_no_others(pair):
    error = pair.science.error.copy()
    error[100, 60] *= 1e7
    plain, spoilt = (
        subtract(Pair(pair.reference, replace(pair.science, error=each)))
        for each in (pair.science.error, error)
    )
    far = np.hypot(*(np.indices(pair.shape) - np.array([100, 60])[:, None, None])) > 60
    ratio = (spoilt.planes["FLUX_ERR"] / plain.planes["FLUX_ERR"])[far]
    assert np.quantile(abs(ratio - 1), 0.99) < 0.1
