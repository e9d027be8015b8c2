"""The solver against plain least squares, written with none of its code."""

import numpy as np
import pytest
from helpers import CPU, rng
from scipy.interpolate import BSpline
from scipy.signal import convolve2d

from sfftcore import backend
from sfftcore.errors import ConvergenceError
from sfftcore.settings import Variation
from sfftcore.sfft import normal, penalty, solver
from sfftcore.sfft.basis import Basis
from sfftcore.sfft.kernel import Model
from sfftcore.sfft.operator import Modes, Operator

W = 2
SIDE = 2 * W + 1
POLY = [
    Variation(form="polynomial", degree=degree, knot_spacing=0, knots=None) for degree in range(3)
]
SPLINE = Variation(form="bspline", degree=2, knot_spacing=20, knots=None)
GIVEN = Variation(form="bspline", degree=1, knot_spacing=0, knots={"x": [9.3, 30], "y": [22]})


def functions(variation, shape):
    y, x = np.indices(shape)
    if variation.form == "polynomial":
        powers = [
            (i, j) for i in range(variation.degree + 1) for j in range(variation.degree + 1 - i)
        ]
        return np.array([(y / shape[0]) ** i * (x / shape[1]) ** j for i, j in powers])

    def along(n, name):
        if variation.knots:
            inner = variation.knots[name]
        else:
            inner = np.linspace(-0.5, n - 0.5, round(n / variation.knot_spacing) + 1)[1:-1]
        k = variation.degree
        return BSpline.design_matrix(
            np.arange(n), [-0.5] * (k + 1) + list(inner) + [n - 0.5] * (k + 1), k
        ).toarray()

    return np.einsum("yi,xj->ijyx", along(shape[0], "y"), along(shape[1], "x")).reshape(-1, *shape)


def curvature(center_rows):
    rows = []
    for y, x in np.ndindex(SIDE, SIDE):
        row = np.zeros((SIDE, SIDE))
        for v, u in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if 0 <= v < SIDE and 0 <= u < SIDE:
                row[y, x] += 1
                row[v, u] -= 1
        rows.append(row.ravel() * (center_rows or abs(y - W) + abs(x - W) > 1))
    return np.array(rows)


def least_squares(reference, science, mask, variations, strength, center_rows, weights):
    """The kernel at every pixel, and the background."""
    shape, deltas = reference.shape, np.eye(SIDE**2).reshape(-1, SIDE, SIDE)
    center = deltas[SIDE**2 // 2]
    kernel, scale, background = (v and functions(v, shape) for v in variations)
    shapes = deltas if scale is None else np.delete(deltas - center, SIDE**2 // 2, axis=0)
    terms = [(f, k) for f in kernel for k in shapes] + [
        (f, center) for f in (() if scale is None else scale)
    ]
    columns = [convolve2d(f * reference * mask, k) for f, k in terms] + [
        np.pad(f * mask, W) for f in background
    ]
    design = np.array(columns).reshape(len(columns), -1).T
    spatial = np.array([f.ravel() for f, _ in terms])
    curved = np.array([k.ravel() for _, k in terms]) @ curvature(center_rows).T
    gram = (spatial * weights.ravel() / weights.mean()) @ spatial.T * (curved @ curved.T)
    matrix = design.T @ design + 2 * strength * np.pad(gram, (0, len(background)))
    solution = np.linalg.solve(matrix, design.T @ np.pad(science * mask, W).ravel())
    kernels = np.einsum(
        "t,tp,tk->pk", solution[: len(terms)], spatial, [k.ravel() for _, k in terms]
    )
    return kernels.reshape(-1, SIDE, SIDE), np.tensordot(solution[len(terms) :], background, 1)


def model_of(variations, shape, half_width=W):
    return Model(half_width, *(v and Basis.of(v, shape) for v in variations))


def iterate(matrix, vector, prior, stop=solver.Stop(1e-18, 2000)):  # noqa: B008
    return solver.ConjugateGradients(Operator(matrix, CPU), Modes.of(matrix, prior, CPU)).solve(
        vector, prior, stop
    )[0]


def everywhere(kernel, shape):
    y, x = np.indices(shape).reshape(2, -1)
    return kernel.at(x, y)


@pytest.mark.parametrize(
    ("variations", "shape", "strength", "center_rows", "weighted"),
    [
        ((POLY[2], POLY[1], POLY[0]), (37, 43), 0, False, False),
        ((POLY[1], None, POLY[2]), (41, 30), 0.01, True, False),
        ((SPLINE, POLY[2], POLY[0]), (47, 59), 0.01, False, False),
        ((SPLINE, POLY[1], GIVEN), (43, 41), 0.03, True, True),
        ((SPLINE, None, SPLINE), (40, 61), 0.01, False, True),
        ((GIVEN, SPLINE, POLY[1]), (53, 44), 0.02, True, False),
        ((POLY[1], GIVEN, POLY[0]), (31, 367), 0.02, False, False),
    ],
)
def test_both_solvers_match_plain_least_squares(variations, shape, strength, center_rows, weighted):
    random = rng(shape)
    reference = random.exponential(size=shape) ** 2
    science = 1.1 * convolve2d(reference, random.dirichlet(np.ones(9)).reshape(3, 3), "same")
    science += random.normal(0.2, 0.3, shape)
    mask = random.uniform(size=shape) < 0.8
    weights = (
        random.uniform(0.1, 3, shape) * np.linspace(1, 5, shape[1]) if weighted else np.ones(shape)
    )
    kernels, background = least_squares(
        reference, science, mask, variations, strength, center_rows, weights
    )

    model = model_of(variations, shape)
    matrix, vector = normal.normal_equations(model, reference, science, mask, CPU)
    prior = penalty.tikhonov(model, strength, center_rows, weights if weighted else None)
    for found in (solver.solve_dense(matrix, vector, prior, CPU), iterate(matrix, vector, prior)):
        np.testing.assert_allclose(everywhere(found, shape), kernels, atol=1e-6)
        np.testing.assert_allclose(found.background(), background, atol=1e-6)


@pytest.mark.parametrize("variation", [POLY[2], SPLINE, GIVEN])
def test_known_kernel_scale_and_background_come_back_from_noiseless_images(variation):
    random, shape = rng(4), (61, 67)
    reference = np.pad(random.exponential(size=(61 - 2 * W, 67 - 2 * W)) ** 2, W)
    spatial = functions(variation, shape)
    pixels = random.normal(0, 0.05, (len(spatial), SIDE, SIDE))
    pixels -= pixels.mean(axis=(1, 2), keepdims=True)
    scale = np.tensordot([1.05, 0.1, -0.07], functions(POLY[1], shape), 1)
    background = np.tensordot([0.3, -0.2, 0.1], functions(POLY[1], shape), 1)
    science = scale * reference + background
    science += sum(
        convolve2d(f * reference, k, "same") for f, k in zip(spatial, pixels, strict=True)
    )

    model = model_of((variation, POLY[1], POLY[1]), shape)
    system = normal.normal_equations(model, reference, science, np.ones(shape, bool), CPU)
    found = iterate(*system, penalty.tikhonov(model, 0, False))
    truth = np.tensordot(spatial.reshape(len(spatial), -1).T, pixels, 1)
    truth[:, W, W] += scale.ravel()
    np.testing.assert_allclose(everywhere(found, shape), truth, atol=1e-6)
    np.testing.assert_allclose(found.background(), background, atol=1e-6)
    np.testing.assert_allclose(found.apply(reference, CPU) + found.background(), science, atol=1e-6)


def small_problem(seed=0, shape=(90, 170)):
    random = rng(seed)
    reference, science = random.exponential(size=(2, *shape))
    mask = np.kron(random.uniform(size=(9, 17)) < 0.4, np.ones((10, 10))) > 0
    return model_of((SPLINE, POLY[1], POLY[0]), shape), reference, science, mask


def test_a_solve_that_does_not_converge_is_an_error():
    model, *images = small_problem()
    system = normal.normal_equations(model, *images, CPU)
    with pytest.raises(ConvergenceError, match="max_iterations") as caught:
        iterate(*system, penalty.tikhonov(model, 1e-3, False), solver.Stop(1e-18, 3))
    assert caught.value.error > caught.value.limit


@pytest.mark.parametrize("max_iterations", [2, 500])
def test_an_unpenalised_polynomial_is_iterated_or_else_factored(max_iterations):
    _, *images = small_problem()
    model = model_of((POLY[2], None, POLY[0]), images[0].shape, half_width=9)
    system = (*normal.normal_equations(model, *images, CPU), penalty.tikhonov(model, 0, False))
    found, iterations = solver.solve(*system, solver.Stop(1e-12, max_iterations), CPU)
    assert (iterations == 0) == (max_iterations == 2)
    np.testing.assert_allclose(found.pixels, solver.solve_dense(*system, CPU).pixels, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_quadratic_form_equals_the_residual_of_the_images(seed):
    model, reference, science, mask = small_problem(seed)
    matrix, vector = normal.normal_equations(model, reference, science, mask, backend.cpu(2))
    kernel = iterate(matrix, vector, penalty.tikhonov(model, 1.0, True), solver.Stop(1e-3, 500))
    fitted = kernel.apply(np.pad(reference * mask, W), CPU, pad=W) + np.pad(
        kernel.background() * mask, W
    )
    direct = ((np.pad(science * mask, W) - fitted) ** 2).sum()
    assert Operator(matrix, CPU).residual(kernel, vector) == pytest.approx(direct, rel=1e-9)
