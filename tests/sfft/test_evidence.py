"""The weighted equations and the priors from the evidence, against plain linear algebra."""

import numpy as np
import pytest
from helpers import CPU, rng
from scipy import optimize, signal

from sfftcore.errors import ConvergenceError
from sfftcore.sfft.evidence import Priors, solve_by_evidence
from sfftcore.sfft.weighted import convolved_at, weighted_equations

GROUPS = np.repeat([0, 1, 2], 20)


def problem(seed, sizes, pixels=300):
    """Terms, data and errors. The coefficients of each group have one of the `sizes` as their sigma."""
    random = rng(seed)
    terms = random.normal(size=(len(GROUPS), pixels)).astype("f4")
    sigma = random.lognormal(1, 1, pixels)
    return terms, random.normal(0, np.take(sizes, GROUPS)) @ terms + random.normal(0, sigma), sigma


def solved(terms, data, sigma, pseudo_counts, start=(1, 1, 1), max_iterations=2000):
    priors = Priors(GROUPS, np.array(start, float), np.full(3, pseudo_counts, float))
    equations = weighted_equations([terms], data, sigma, CPU)
    return solve_by_evidence(equations, priors, 1e-5, max_iterations, CPU)


@pytest.mark.parametrize("seed", range(3))
def test_a_convolution_at_some_pixels_is_that_of_the_whole_image(seed):
    random = rng(seed)
    image, shapes = random.normal(size=(30, 41)), random.normal(size=(4, 7, 7))
    shapes *= random.random((7, 7)) < 0.5
    x, y = random.integers(0, 41, 600), random.integers(0, 30, 600)
    expected = [signal.convolve2d(image, shape, "same")[y, x] for shape in shapes]
    np.testing.assert_allclose(convolved_at(image, x, y, shapes, CPU), expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_equations_give_the_weighted_least_squares(seed):
    terms, data, sigma = problem(seed, (1, 1, 1), pixels=9000)
    equations = weighted_equations([terms[:7], terms[7:]], data, sigma, CPU)
    expected = np.linalg.lstsq((terms / sigma).T, data / sigma)[0]
    found = np.linalg.solve(equations.matrix, equations.vector)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_fixed_priors_give_the_mean_and_the_covariance_of_a_gaussian_process():
    terms, data, sigma = problem(0, (1, 0.1, 3))
    posterior = solved(terms, data, sigma, np.nan, start=(1, 0.01, 9))
    prior = np.diag(np.array([1, 0.01, 9])[GROUPS])
    gain = prior @ terms @ np.linalg.inv(terms.T @ prior @ terms + np.diag(sigma**2))
    np.testing.assert_allclose(posterior.coefficients, gain @ data, atol=1e-3)
    covariance = prior - gain @ terms.T @ prior
    np.testing.assert_allclose(posterior.covariance(30), covariance[:30, :30], atol=1e-5)


@pytest.mark.parametrize("start", [1e-3, 1e3])
@pytest.mark.parametrize("seed", range(2))
def test_the_priors_make_the_data_likeliest_from_any_start(seed, start):
    terms, data, sigma = problem(seed, (1, 0.3, 5))

    def surprise(log_variances):
        covariance = terms.T * np.exp(log_variances)[GROUPS] @ terms + np.diag(sigma**2)
        return data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]

    likeliest = np.exp(optimize.minimize(surprise, np.zeros(3)).x)
    assert solved(terms, data, sigma, 0, [start] * 3).variances == pytest.approx(
        likeliest, rel=0.01
    )


def test_a_group_that_the_data_do_not_call_for_is_dropped():
    posterior = solved(*problem(0, (1, 0, 5)), pseudo_counts=6)
    assert not posterior.coefficients[GROUPS == 1].any()
    assert posterior.measured[GROUPS != 1].min() > 0.9


def test_priors_that_have_not_settled_are_an_error():
    with pytest.raises(ConvergenceError):
        solved(*problem(0, (1, 0.3, 5)), pseudo_counts=0, max_iterations=2)
