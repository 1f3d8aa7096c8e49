import itertools

import pytest
import torch

import torchcs
from torchcs.algorithms.madmm.layer import MADMM
from torchcs.base.alphabets import nearest
from torchcs.problems import Problem, localisation_error, whiten
from torchcs.testing import check_promise

TERNARY = (-1, 0, 1)


def paper_problem(m, alphabet=TERNARY, count=100, snr_db=None):
    return Problem(m=m, n=100, sparsity=10, alphabet=alphabet, snr_db=snr_db).draw(count, seed=4)


def recovered(found, x):
    return torch.isclose(found, x, rtol=1e-4, atol=0).all(-1)


def rate(found, x):
    return recovered(found, x).float().mean()


@pytest.mark.parametrize(
    ("method", "q", "m", "snr_db", "least"),
    [
        ("madmm", 1, 30, None, 0.5),
        ("madmm", 1, 35, None, 0.8),
        ("madmm", 1, 40, 15, 0.81),
        ("madmm", 5, 30, None, 0.7),
        ("madmm-r", 1, 30, None, 0.78),
        ("madmm-r", 1, 35, None, 0.96),
    ],
)
@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_rate_of_exact_recovery_in_other_units(method, q, m, snr_db, least):
    A, x, y, _ = paper_problem(m, tuple(range(-q, q + 1)), 40 if method == "madmm-r" else 100, snr_db)
    alphabet = [0.003 * value for value in range(-q, q + 1)]
    result = torchcs.recover(200 * A, 0.6 * y, method=method, alphabet=alphabet, max_iter=800)
    assert rate(result.x, 0.003 * x) >= least


def test_steps_follow_the_equations():
    A, _, y, _ = paper_problem(30, count=1)
    A, y, lam, rho = A.double(), y[0].double(), 0.2, 0.7
    z = dual = torch.zeros(100).double()
    for _ in range(10):
        x = torch.linalg.solve(A.T @ A + (rho - lam) * torch.eye(100).double(), A.T @ y + rho * z - dual)
        z = torch.nn.functional.softshrink(x + dual / rho, lam / rho).clamp(-1, 1)
        dual = dual + rho * (x - z)
    torch.testing.assert_close(torchcs.Unrolled(MADMM(TERNARY, lam=lam, rho=rho), 10)(A, y), z)


def test_unrounded_answer_is_stationary_even_where_it_is_wrong():
    A, x, y, _ = paper_problem(25, count=20)
    z = torchcs.recover(A, y, method="madmm", alphabet=TERNARY, lam=0.05, rounded=False).x
    gradient = (z @ A.T - y) @ A - 0.05 * z
    assert not recovered(z.round(), x).all()
    assert (torch.nn.functional.softshrink(z - gradient, 0.05).clamp(-1, 1) - z).abs().max() < 1e-3


@pytest.mark.parametrize("alphabet", [(0, 1), (0, 0.5, 1, 1.5), (-4, -2, 0, 2, 4)])
def test_other_alphabets_are_recovered_without_bias(alphabet):
    A, x, y, _ = paper_problem(50, alphabet, count=8)
    result = torchcs.recover(A, y, method="madmm", alphabet=alphabet)
    assert torch.equal(result.x, x)
    assert result.info["rounding_error"].max() < 1e-3


def test_without_an_alphabet_each_signal_has_its_own_amplitude():
    A, x, y, _ = paper_problem(50, count=6)
    amplitudes = torch.logspace(-3, 3, 6)[:, None]
    assert recovered(torchcs.recover(A, amplitudes * y, method="madmm").x, amplitudes * x).all()


def test_real_symbols_are_recovered_from_complex_measurements():
    A, x, y, _ = Problem(m=24, n=100, sparsity=10, alphabet=TERNARY, complex=True).draw(8, seed=0)
    assert torch.equal(torchcs.recover(A, y, method="madmm", alphabet=TERNARY).x, x)


@pytest.mark.parametrize("snr_db", [None, 30])
def test_check_tells_right_answers_from_wrong_ones(snr_db):
    A, x, y, noise_std = paper_problem(28, count=60, snr_db=snr_db)
    result = torchcs.recover(A, y, method="madmm", alphabet=TERNARY, noise_std=noise_std)
    assert 0.1 < rate(result.x, x) < 0.9
    assert torch.equal(result.info["exact"], recovered(result.x, x))


def test_targets_are_localised():
    problem = Problem(m=20, n=100, matrix="localisation", sparsity=4, alphabet=(0, 1))
    A, x, y, _ = problem.draw(30, seed=1, A=problem.draw_matrix(1, count=30))
    result = torchcs.recover(*whiten(A, y), method="madmm", alphabet=(0, 1), rounded=False)
    assert localisation_error(result.x, x).mean() < 0.5


@pytest.mark.parametrize("q", [1, 3])
def test_eigenvalue_test_is_sharp_for_one_entry(q):
    # For A = 1 the objective is (x − q)²/2 + λ·x²/2 at each symbol x, and q beats q − 1 only if λ < 1/(2q − 1).
    for lam in (0.9 / (2 * q - 1), 1.1 / (2 * q - 1)):
        best = min(range(q + 1), key=lambda x: (x - q) ** 2 + lam * x**2)
        least = MADMM(range(-q, q + 1), lam=lam).eigenvalue_test(torch.ones(1, 1), torch.tensor([True]))
        assert (least > 0) == (best == q)


def test_signals_that_pass_the_eigenvalue_test_are_global_minima():
    A, lam = Problem(m=3, n=4).draw_matrix(2, dtype=torch.float64), 0.05
    signals = torch.tensor(list(itertools.product(TERNARY, repeat=4))).double()
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, 9).double()] * 4)
    objective = torch.cdist(signals @ A.T, points @ A.T) ** 2 / 2 + lam * (points.abs() - points**2 / 2).sum(-1)
    minimal = (points[objective.argmin(-1)] == signals).all(-1)
    passed = MADMM(TERNARY, lam=lam).eigenvalue_test(A, signals != 0) > 0
    assert passed.sum() > 1
    assert minimal[passed].all()
    assert not minimal.all()


@pytest.mark.parametrize("support", [[0, 2, 1], torch.tensor([0, 2, 1]), torch.tensor([True])])
def test_eigenvalue_test_wants_a_mask(support):
    with pytest.raises(ValueError, match="support must be a Boolean tensor"):
        MADMM(TERNARY).eigenvalue_test(torch.eye(3), support)


@pytest.mark.parametrize("alphabet", [(-1, 1), (0, 1, 3), (1, 2, 3), (-1, 0, 1, 2), (-2, -1, 0), (-3, -1, 1, 3)])
def test_alphabet_that_is_no_lattice_is_refused(alphabet):
    with pytest.raises(ValueError, match="alphabet must be d·"):
        torchcs.make_solver("madmm", alphabet=alphabet)


@pytest.mark.parametrize("alphabet", ["01", 3, (1, 1), (0, float("nan")), (0, 1j)])
def test_alphabet_that_is_no_set_of_numbers_is_refused(alphabet):
    with pytest.raises((TypeError, ValueError), match="alphabet"):
        torchcs.make_solver("madmm", alphabet=alphabet)


def test_rho_must_exceed_lam():
    with pytest.raises(ValueError, match="rho must exceed lam"):
        torchcs.make_solver("madmm", lam=[0.1, 2.0], rho=1.0)


def test_nearest_agrees_with_brute_force():
    x, symbols = 3 * torch.randn(200, generator=torch.Generator().manual_seed(0)), (-2.0, 0.0, 0.5, 4.0)
    table = torch.tensor(symbols)
    assert torch.equal(nearest(x, symbols), table[(x[:, None] - table).abs().argmin(-1)])


@pytest.mark.parametrize("promise", ["free_of_units", "degenerate_problems", "finite_gradients", "stays_on_device"])
def test_layer_with_an_alphabet_keeps_promise(promise):
    check_promise(promise, MADMM(range(-2, 3)), fixed_amplitudes=True)


@pytest.mark.parametrize(("alphabet", "tied"), [(TERNARY, False), (TERNARY, True), (None, False)])
def test_short_training_improves_the_network(alphabet, tied, train_briefly):
    problem = Problem(m=30, n=50, sparsity=4, alphabet=TERNARY, snr_db=20)
    before, after = train_briefly(torchcs.make_unrolled("madmm", 6, alphabet=alphabet, tied=tied), problem)
    assert after < before - 3


def test_stopping_early_for_rounding_changes_no_answer():
    A, _, y, _ = Problem(m=40, n=100, sparsity=10, alphabet=(-1, 0, 1)).draw(20, seed=0)
    early, full = (torchcs.recover(A, y, "madmm", alphabet=(-1, 0, 1), **own) for own in ({}, {"tol": 1e-5}))
    assert torch.equal(early.x, full.x)
    assert 1.2 * early.iterations.median() < full.iterations.median()


@pytest.mark.parametrize(("m", "most_work"), [(30, 1.5), (60, 0.8)])
def test_the_quick_pass_loses_no_answers_and_saves_work_on_easy_signals(m, most_work):
    A, x, y, _ = Problem(m=m, n=100, sparsity=10, alphabet=(-1, 0, 1), snr_db=30).draw(40, seed=0)
    solver = torchcs.make_solver("madmm", alphabet=(-1, 0, 1))
    quick = solver(A, y)
    solver.solver = solver.solver.sure
    careful = solver(A, y)
    assert (quick.x == x).all(-1).sum() >= (careful.x == x).all(-1).sum() - 1 > 10
    assert quick.info["total_iterations"].sum() < most_work * careful.iterations.sum()
