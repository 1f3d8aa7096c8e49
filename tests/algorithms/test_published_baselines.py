"""Each published form against its algorithm written out in NumPy, iterate by iterate."""

import itertools

import numpy as np
import pytest
import torch
from scipy.stats import norm as normal

from torchcs import Unrolled, make_solver, make_unrolled, recover

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
M, N, K = 40, 80, 9
length = np.linalg.norm


def problem(unit=True, circular=False):
    rng = np.random.default_rng(3)
    A = rng.standard_normal((M, N)) + (1j * rng.standard_normal((M, N)) if circular else 0)
    A /= length(A, axis=0) if unit else length(A) / N**0.5
    x = np.zeros(N)
    x[rng.choice(N, K, replace=False)] = rng.standard_normal(K)
    return A, A @ x + 0.02 * rng.standard_normal(M)


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def largest(v, count):
    return [index for index in np.argsort(-abs(v))[:count] if v[index]]


def fit(A, y, support):
    x, support = np.zeros(N, A.dtype), sorted(set(support))
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def ista(A, y, lam):
    x, L = np.zeros(N), length(A, 2) ** 2
    while True:
        yield (x := soft(x - A.T @ (A @ x - y) / L, lam / L))


def fista(A, y, lam):
    x, z, t, L = np.zeros(N), np.zeros(N), 1, length(A, 2) ** 2
    while True:
        before, x = x, soft(z - A.T @ (A @ z - y) / L, lam / L)
        t_before, t = t, (1 + np.sqrt(1 + 4 * t**2)) / 2
        z = x + (t_before - 1) / t * (x - before)
        yield x


def lasso(A, y, lam, rho=1.0):
    z = u = np.zeros(N)
    while True:
        x = np.linalg.solve(A.T @ A + rho * np.eye(N), A.T @ y + rho * (z - u))
        z = soft(x + u, lam / rho)
        u = u + x - z
        yield z


def bpdn(A, y, noise_std):
    z = u = np.zeros(N)
    rho = N**0.5 / length(np.linalg.pinv(A) @ y)
    while True:
        r, low, high = y - A @ (z - u), -40.0, 40.0
        for _ in range(60):  # bisect the multiplier of the projection on the ball
            w = np.linalg.solve(A @ A.T + np.exp(middle := (low + high) / 2) * np.eye(M), r)
            low, high = (middle, high) if np.exp(middle) * length(w) < noise_std * M**0.5 else (low, middle)
        x = z - u + A.T @ w
        z = soft(x + u, 1 / rho)
        u = u + x - z
        yield z


def bp(A, y):
    return bpdn(A, y, 0.0)


def gomp(A, y, sparsity, atoms=4, support=()):
    x = fit(A, y, support)
    for _ in range(sparsity):
        support = [*support, *largest(A.conj().T @ (y - A @ x), atoms)]
        yield (x := fit(A, y, support))


def omp(A, y, sparsity):
    return gomp(A, y, sparsity, atoms=1)


def promp(A, y, threshold):
    return gomp(A, y, 10, atoms=1, support=np.flatnonzero(N / M * abs(np.linalg.pinv(A) @ y) >= threshold))


def cosamp(A, y, sparsity):
    x = np.zeros(N)
    while True:
        b = fit(A, y, [*np.flatnonzero(x), *largest(A.conj().T @ (y - A @ x), 2 * sparsity)])
        yield (x := b * np.isin(np.arange(N), largest(b, sparsity)))


def htp(A, y, sparsity):
    x = np.zeros(N)
    while True:
        yield (x := fit(A, y, largest(x + A.conj().T @ (y - A @ x), sparsity)))


def l1_transition():
    z = np.arange(1, 500) / 100
    risk = (1 + z**2) * normal.cdf(-z) - z * normal.pdf(z)
    rho = (1 - 2 * N / M * risk) / (1 + z**2 - 2 * risk)
    return z[rho.argmax()], rho.max()


def amp(A, y):
    x, z, alpha = np.zeros(N), y, l1_transition()[0]
    while True:
        x = soft(x + A.T @ z, alpha * length(z) / M**0.5)
        z = y - A @ x + z * np.count_nonzero(x) / M
        yield x


def em_gm_amp(A, y):
    lam, psi, omega = M / N * l1_transition()[1], y @ y / (101 * M), np.full((4, 1), 0.25)
    phi = np.arange(1, 5)[:, None] / 2 * (y @ y - M * psi) / (length(A) ** 2 * lam)
    x, mu_x, s = np.zeros(N), np.full(N, lam * np.sum(omega * phi)), np.zeros(M)
    while True:
        for _ in range(20):
            mu_p = A**2 @ mu_x
            p = A @ x - mu_p * s
            z, mu_z = p + mu_p / (mu_p + psi) * (y - p), mu_p * psi / (mu_p + psi)
            s, mu_r = (z - p) / mu_p, 1 / (A.T**2 @ ((1 - mu_z / mu_p) / mu_p))
            r = x + mu_r * (A.T @ s)
            beta = lam * omega * normal.pdf(r, 0, np.sqrt(phi + mu_r))
            shares = beta / (beta.sum(0) + (1 - lam) * normal.pdf(r, 0, np.sqrt(mu_r)))
            nu = 1 / (1 / mu_r + 1 / phi)
            gamma = nu * r / mu_r
            before, x = x, np.sum(shares * gamma, 0)
            mu_x = np.sum(shares * (nu + gamma**2), 0) - x**2
            yield x
            if length(x - before) ** 2 < 1e-5 * length(x) ** 2:
                break
        counts = shares.sum(1, keepdims=True)
        lam, omega, psi = counts.sum() / N, counts / counts.sum(), np.mean((y - z) ** 2 + mu_z)
        phi = np.sum(shares * (gamma**2 + nu), 1, keepdims=True) / counts


def vamp(A, y):
    beta, mu, theta, s = M / (2 * N), 0.0, M / (y @ y), np.linalg.svd(A)[1]
    tau = y @ y / (length(A) ** 2 * beta)
    r2, gamma2 = np.zeros(N), 1 / (beta * tau)
    while True:
        Q = np.linalg.inv(theta * A.T @ A + gamma2 * np.eye(N))
        x2, eta2 = Q @ (theta * A.T @ y + gamma2 * r2), N / np.trace(Q)
        gamma1 = eta2 - gamma2
        r1 = (eta2 * x2 - gamma2 * r2) / gamma1
        theta = M / (length(y - A @ x2) ** 2 + np.sum(s**2 / (theta * s**2 + gamma2)))
        slab = beta * normal.pdf(r1, mu, np.sqrt(tau + 1 / gamma1))
        pi, nu = slab / (slab + (1 - beta) * normal.pdf(r1, 0, gamma1**-0.5)), 1 / (gamma1 + 1 / tau)
        means = nu * (gamma1 * r1 + mu / tau)
        yield (x1 := pi * means)
        eta1 = 1 / np.mean(pi * (nu + means**2) - x1**2)
        gamma2 = eta1 - gamma1
        r2 = (eta1 * x1 - gamma1 * r1) / gamma2
        beta, mu = pi.mean(), x1.sum() / pi.sum()
        tau = np.sum(pi * ((means - mu) ** 2 + nu)) / pi.sum()


CASES = [
    (ista, {"lam": 0.05}, 10),
    (fista, {"lam": 0.05}, 80),
    (lasso, {"lam": 0.05}, 10),
    (lasso, {"lam": 0.05, "rho": 0.3}, 10),
    (bp, {}, 10),
    (bpdn, {"noise_std": 0.02}, 10),
    (omp, {"sparsity": K}, K),
    (gomp, {"sparsity": 5}, 5),
    (promp, {"threshold": 0.8}, 8),
    (cosamp, {"sparsity": K}, 5),
    (cosamp, {"sparsity": 16}, 3),
    (htp, {"sparsity": K}, 3),
    (amp, {}, 15),
    (em_gm_amp, {}, 30),
    (vamp, {}, 10),
]


@pytest.mark.parametrize(("reference", "options", "steps"), CASES, ids=lambda value: getattr(value, "__name__", ""))
def test_solver_and_network_follow_the_algorithm(reference, options, steps):
    name, (A, y) = reference.__name__.replace("_", "-"), problem(unit=False)
    wanted = np.stack(list(itertools.islice(reference(A, y, **options), steps)))
    # One step more, since a history ends with the answer, and PROMP's answer is rounded.
    found = recover(A, y, name, published=True, history=True, max_iter=steps + 1, tol=0.0, **options).history.x
    np.testing.assert_allclose(found[:steps], wanted, atol=2e-6)
    layer = next(
        part.layer for part in make_solver(name, published=True, **options).modules() if hasattr(part, "layer")
    )
    network = Unrolled(layer, steps)(torch.from_numpy(A), torch.from_numpy(y), history=True)
    np.testing.assert_allclose(network, wanted, atol=2e-6)


@pytest.mark.parametrize("reference", [omp, gomp, cosamp, htp])
def test_greedy_methods_end_where_their_algorithms_do_on_complex_data(reference):
    A, y = problem(unit=False, circular=True)
    *_, wanted = itertools.islice(reference(A, y, 8), 50)
    result = recover(A, y, reference.__name__, sparsity=8, published=True)
    assert result.converged
    np.testing.assert_allclose(result.x, wanted, atol=1e-7)


def test_simultaneous_omp_sums_the_magnitudes():
    y = np.array([[3.0, 2.0], [0.0, 2.0]])  # the first column has the larger norm, and the second the larger sum
    for published, chosen in ((False, [True, False]), (True, [False, True])):
        assert recover(np.eye(2), y, "omp", sparsity=1, joint=True, published=published).x.any(0).tolist() == chosen


def test_admm_stops_by_its_primal_and_dual_residuals():
    A, y = problem()
    z = u = np.zeros(N)
    for count, after in enumerate(lasso(A, y, 0.05), 1):
        x = np.linalg.solve(A.T @ A + np.eye(N), A.T @ y + z - u)
        before, z, u, floor = z, after, u + x - after, 1e-6 * length(np.linalg.pinv(A) @ y)
        if length(x - z) <= floor + 1e-4 * max(length(x), length(z)) and length(z - before) <= floor + 1e-4 * length(u):
            assert recover(A, y, "lasso", lam=0.05, published=True, check_every=1).iterations == count
            return


@pytest.mark.parametrize("name", ["lista", "lista-cp"])
def test_untrained_lista_is_ista(name):
    A, y = problem()
    found = make_unrolled(name, 5, torch.from_numpy(A), published=True)(*map(torch.from_numpy, (A, y)), history=True)
    np.testing.assert_allclose(found.detach(), list(itertools.islice(ista(A, y, 0.4), 5)), atol=1e-9)


@pytest.mark.parametrize("name", ["lista-cpss", "alista"])
def test_support_selection_leaves_the_largest_entries_unshrunk(name):
    A, y = problem()
    W, threshold, x = A / length(A, 2) ** 2, 0.4 / length(A, 2) ** 2, np.zeros(N)
    if name == "alista":
        W = np.linalg.solve(A @ A.T, A)
        W = W / np.sum(W * A, 0)
    net = make_unrolled(name, 5, torch.from_numpy(A), published=True)
    for layer, found in enumerate(net(*map(torch.from_numpy, (A, y)), history=True).detach(), 1):
        v = x + W.T @ (y - A @ x)
        passing = np.isin(np.arange(N), largest(v, round(0.012 * layer * N))) & (abs(v) > threshold)
        np.testing.assert_allclose(found, x := np.where(passing, v, soft(v, threshold)), atol=1e-9)


@pytest.mark.parametrize("betas", [[1.0] * 5, [0.8, 1.3, 0.9, 1.2, 1.1]])
def test_lamp_is_amp_with_a_regularised_inverse_and_the_last_layers_scale_in_its_onsager_term(betas):
    A, y = problem()
    B, x, v, slope = A.T @ np.linalg.inv(A @ A.T + np.eye(M)), np.zeros(N), np.zeros(M), 0
    net = make_unrolled("lamp", 5, torch.from_numpy(A), published=True).double()
    for layer, beta in zip(net.layers, betas, strict=True):
        layer.step.raw.data.fill_(np.log(beta))
    for found, beta in zip(net(*map(torch.from_numpy, (A, y)), history=True).detach(), betas, strict=True):
        v = y - A @ x + N / M * slope * v
        x = beta * soft(x + N / np.trace(A @ B) * B @ v, length(v) / M**0.5)
        slope = beta * np.mean(x != 0)  # the mean derivative of the shrinkage that gave x
        np.testing.assert_allclose(found, x, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("amp", {"damping": 0.5}),
        ("vamp", {"outliers": True}),
        ("em-gm-amp", {"nonnegative": True}),
        ("lasso", {"backend": "numba"}),
        ("omp", {"backend": "numba"}),
        ("promp", {"sparsity": 3}),
    ],
)
def test_options_beyond_the_paper_are_refused(name, options):
    with pytest.raises(ValueError, match=r"[Pp]ublished"):
        recover(*problem(), name, published=True, **options)
