"""The published forms against their papers, written out in NumPy."""

import numpy as np
import pytest
import torch

from torchcs import make_solver, make_unrolled, recover
from torchcs.problems import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
NOISE = 0.01
PROBLEM = Problem(m=20, n=40, columns="raw", sparsity=4, noise_std=NOISE)
A, _, (Y,), _ = (part.numpy() for part in PROBLEM.draw(1, 1, A=PROBLEM.draw_matrix(0, dtype=torch.float64)))
INVERSE = np.linalg.pinv(A)


def scad(v, threshold, a):
    size = np.abs(v)
    middle = ((a - 1) * size - a * threshold) / (a - 2)
    pieces = np.where(size <= 2 * threshold, np.maximum(size - threshold, 0), middle)
    return np.sign(v) * np.where(size > a * threshold, size, pieces)


def project(v):
    return v + INVERSE @ (Y - A @ v)


def algorithm_1(a=25.0, momentum=0.95, x_relaxation=1.0, z_relaxation=1.0):
    x = z = before = INVERSE @ Y
    alpha = 3 * np.abs(x).max()
    for _ in range(300):
        for _ in range(3):
            z = scad(z + z_relaxation * (x + momentum * (x - before) - z), z_relaxation * alpha, a)
            before, x = x, project(x + x_relaxation * (z - x))
            yield x
        alpha *= 0.9


def algorithm_2(threshold):
    before, x = 0.0, INVERSE @ Y
    sigma = 3 * np.abs(x).max()
    while sigma > threshold:
        for _ in range(3):
            ahead = x + 0.95 * (x - before)
            gradient = 2 * ahead / sigma**2 * np.exp(-(ahead**2) / sigma**2)
            before, x = x, project(ahead - sigma**2 / 2 * gradient)
            yield x
        sigma *= 0.9


def smoothed_l0(threshold=None, cooling=0.5, noise_std=0.0):
    x = INVERSE @ Y
    sigma = 2 * np.abs(x).max()
    last = threshold or 1e-6 * sigma
    while sigma > last:
        for _ in range(3):
            x = x - 2 * x * np.exp(-(x**2) / sigma**2)
            if np.linalg.norm(A @ x - Y) > noise_std * len(Y) ** 0.5:
                x = project(x)
            yield x
        sigma *= cooling


@pytest.mark.parametrize(
    ("name", "paper", "options"),
    [
        ("ipp", algorithm_1, {}),
        ("ipp", algorithm_1, {"a": 5.0, "momentum": 0.8, "x_relaxation": 0.7, "z_relaxation": 0.4}),
        ("imp-isp", algorithm_2, {"threshold": 0.05}),
        ("sl0", smoothed_l0, {}),
        ("sl0", smoothed_l0, {"cooling": 0.9, "threshold": 0.05}),  # the default's own number, when given, counts
        ("rsl0", smoothed_l0, {"noise_std": 3 * NOISE}),
    ],
)
def test_every_iterate_and_the_stop_are_the_papers(name, paper, options):
    result = recover(A, Y, name, published=True, history=True, **options)
    assert result.converged
    np.testing.assert_allclose(result.history.x, list(paper(**options)), atol=1e-7)


def test_given_schedule_takes_the_same_steps_and_stops_sooner():
    options = {"noise_std": NOISE, "cooling": 0.9, "history": True}
    published, default = (recover(A, Y, "ipp", published=flag, **options) for flag in (True, False))
    assert default.converged and default.iterations < published.iterations
    np.testing.assert_allclose(default.history.x, published.history.x[: default.iterations], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"noise_std": NOISE}])
@pytest.mark.parametrize("name", ["ipp", "imp-isp"])
def test_untrained_network_is_the_solver_stopped_early(name, options):
    data = torch.tensor(A), torch.tensor(Y)
    net = make_unrolled(name, 50, published=True, **options)
    torch.testing.assert_close(net(*data), make_solver(name, published=True, max_iter=50, **options)(*data).x)


@pytest.mark.parametrize("name", ["sl0", "rsl0"])
def test_published_sl0_has_no_weights(name):
    with pytest.raises(ValueError, match="no weights"):
        make_solver(name, published=True, weights=[1.0, 2.0])
