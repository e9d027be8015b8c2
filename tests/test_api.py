import numpy as np
import pytest
from helpers import CAMERA, NJY, QUICK, SKY_SIGMA, TRANSIENT

import sfftcore


def test_two_arrays_subtract_in_a_notebook(pair):
    reference = sfftcore.Frame(pair.reference.image.astype(">f8"), 0.005, 3 * pair.reference.psf)
    result = sfftcore.subtract(reference, pair.science, **QUICK)
    y, x = np.unravel_index(result.score.argmax(), result.score.shape)
    assert (x, y) == pytest.approx(CAMERA.pixel(TRANSIENT.east, TRANSIENT.north), abs=0.6)
    assert (result.score * result.flux_error)[y, x] * NJY == pytest.approx(80, rel=0.15)
    assert result.kernel.at(100, 50).sum() == pytest.approx(1, abs=0.02)
    assert np.median(abs(result.snr)) == pytest.approx(0.6745, abs=0.02)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"image": np.ones((30, 30))}, {}, "science: the image has shape"),
        ({"psf": np.zeros((5, 5))}, {}, "science: the PSF holds no point source"),
        ({}, {"kernal": {}}, 'Did you mean "kernel"'),
        ({}, {"align": {"refine": False}}, "only the workflow"),
    ],
)
def test_bad_arguments_are_named(pair, change, settings, message):
    parts = {name: getattr(pair.science, name) for name in ("image", "error", "psf")}
    with pytest.raises(sfftcore.InputError, match=message):
        sfftcore.subtract(pair.reference, sfftcore.Frame(**{**parts, **change}), **settings)


def test_a_program_written_for_the_first_release_runs(pair):
    reference, science = (
        sfftcore.Frame(frame.image, frame.error, frame.psf)
        for frame in (pair.reference, pair.science)
    )
    mask = (reference.image > 2 * reference.sky_sigma) & reference.valid
    result = sfftcore.subtract(reference, science, mask, preset="paper", **QUICK)
    assert isinstance(result, sfftcore.Difference) and np.array_equal(result.mask, mask)
    for name in ("image", "error", "snr", "score", "flux_error"):
        assert getattr(result, name).shape == reference.shape
    assert result.psf.sum() == pytest.approx(1)
    assert result.kernel.at([100, 20], 200).shape == (2, 9, 9)
    deep = sfftcore.coadd([reference, science], **QUICK)
    assert isinstance(deep, sfftcore.Coadd) and (deep.epochs == 2).all()
    assert 0.8 < np.median(deep.error) / (SKY_SIGMA / np.sqrt(2)) < 1.02
    assert deep.image.sum() == pytest.approx((reference.image + science.image).sum() / 2, rel=0.01)
    assert deep.psf.sum() == pytest.approx(1)


def test_a_solve_that_is_cut_short_raises_with_its_figures(pair):
    kernel = {"half_width": 4, "max_iterations": 1, "tolerance": 1e-6, "knot_spacing": 64}
    with pytest.raises(sfftcore.SurveyError) as caught:
        sfftcore.subtract(pair.reference, pair.science, preset="paper", kernel=kernel)
    assert isinstance(caught.value, sfftcore.ConvergenceError)
    assert caught.value.iterations == 1 and caught.value.error > caught.value.limit
