from dataclasses import replace

import numpy as np
import pytest
from helpers import CAMERA, CPU, QUICK, SKY_SIGMA, expose, galaxies, rng
from scipy import ndimage

import sfftcore
from sfftcore.difference import coaddition as stacking
from sfftcore.image import Frame
from sfftcore.psf import measure
from sfftcore.simulate.scene import Object
from sfftcore.survey.settings import in_memory

OPTIONS = in_memory({}).decorrelation


def depth(error, psf):
    """The magnitude limit of a point source in white noise, up to a constant."""
    return -2.5 * np.log10(np.median(error) / np.sqrt((psf**2).sum()))


def test_two_epochs_give_the_papers_equations_25_and_26():
    frames = [
        expose(galaxies(), roll, n, sigma=sigma)
        for n, (roll, sigma) in enumerate([(0, 0.005), (37, 0.008)])
    ]
    frames = [Frame(f.image, np.full(f.shape, f.sky_sigma, "f4"), f.psf) for f in frames]
    kernel = np.array([[0, 0.05, 0], [0.1, 0.8, 0.02], [0, 0.03, 0]])

    def spectrum(stamp):
        return np.fft.fft2(
            np.roll(np.pad(stamp, (0, 512 - len(stamp))), -(len(stamp) // 2), (0, 1))
        )

    (r, p_r, w_r), (s, p_s, w_s) = (
        (np.fft.fft2(f.image, (512, 512)), spectrum(f.psf), f.sky_sigma**-2) for f in frames
    )
    power = w_s * abs(p_r) ** 2 + w_r * abs(p_s * spectrum(kernel)) ** 2
    q = np.sqrt(power[0, 0] / np.maximum(power, 1e-5 * power[0, 0])) / (w_r + w_s)
    expected = np.fft.ifft2((w_s * s * p_r + w_r * r * p_s * spectrum(kernel)) * q).real[:240, :256]

    epochs = [
        stacking.Epoch(frames[0], None),
        stacking.Epoch(frames[1], lambda x, y: np.tile(kernel, (len(x), 1, 1))),
    ]
    found = stacking.coadd(epochs, OPTIONS, CPU)
    assert ((found.image - expected) / found.error)[20:-20, 20:-20].std() < 0.1


def test_eight_epochs_gain_their_depth_with_a_sharp_psf_and_true_errors():
    star = Object(0.62, -0.87, 3000)
    frames = [expose([*galaxies(), star], 47 * n, n) for n in range(8)]
    result = sfftcore.coadd(frames, preset="paper", **QUICK)
    assert depth(result.error, result.psf) - depth(frames[0].error, frames[0].psf) == pytest.approx(
        1.13, abs=0.05
    )
    assert measure.fwhm(result.psf) == pytest.approx(measure.fwhm(frames[0].psf), rel=0.05)
    mean = np.mean([frame.image for frame in frames], axis=0)
    blank = (
        np.abs(np.mean([expose([*galaxies(), star], 0, 9, sigma=1e-5).image], axis=0))
        < 0.1 * SKY_SIGMA
    )
    assert (result.image / result.error)[blank].std() == pytest.approx(1, abs=0.05)
    x, y = (round(v) for v in CAMERA.pixel(star.east, star.north))
    around = np.s_[y - 20 : y + 21, x - 20 : x + 21]
    assert result.image[around].sum() == pytest.approx(mean[around].sum(), rel=0.01)


def test_the_coadd_covers_the_union_and_follows_each_epochs_depth():
    frames = [
        expose(galaxies(), 40 * n, n, sigma=sigma) for n, sigma in enumerate([0.005, 0.015, 0.005])
    ]
    frames[0].image[:, 150:] = frames[2].image[:, 60:] = np.nan
    for frame in frames:
        frame.image[:20] = np.nan
    result = sfftcore.coadd(frames, **QUICK)
    assert [result.epochs[100, x] for x in (30, 100, 200)] == [3, 2, 1]
    assert np.isnan(result.image[:20]).all() and np.isfinite(result.image[20:]).all()
    errors = [np.median(result.error[30:, x - 20 : x + 20]) for x in (30, 105, 200)]
    expected = (
        np.array([2 / 0.005**2 + 1 / 0.015**2, 1 / 0.005**2 + 1 / 0.015**2, 1 / 0.015**2]) ** -0.5
    )
    np.testing.assert_allclose(errors / expected, errors[0] / expected[0], rtol=0.04)


def test_epochs_whose_skies_differ_leave_no_step_at_an_edge():
    frames = [expose(galaxies(), 40 * n, n) for n in range(2)]
    frames[1].image[:, 128:] = np.nan
    alike = sfftcore.coadd(frames, **QUICK)
    brighter = replace(frames[1], image=frames[1].image + 10 * SKY_SIGMA)
    change = sfftcore.coadd([frames[0], brighter], **QUICK).image - alike.image
    step = np.median(change[:, :120]) - np.median(change[:, 136:])
    assert abs(step) < 0.03 * SKY_SIGMA


def test_the_errors_hold_when_correlated_noise_is_smoothed_to_match_a_blurrier_epoch():
    random, frames = rng(0), []
    for wavelength, sigma in ((2.0, SKY_SIGMA), (4.0, 3 * SKY_SIGMA)):
        noise = ndimage.gaussian_filter(random.normal(size=CAMERA.shape), 0.6)
        psf = expose([], 0, 0, wavelength=wavelength).psf
        frames.append(Frame(sigma * noise / noise.std(), sigma, psf))
    result = sfftcore.coadd(frames, **QUICK)
    assert (result.image / result.error).std() == pytest.approx(1, abs=0.04)
