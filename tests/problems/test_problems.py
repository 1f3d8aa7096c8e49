import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchcs.problems import FAMILIES, Problem, localisation_error, whiten
from torchcs.problems.problem import MATRICES


def noise_of(problem, count=400):
    A, x, y, level = problem.draw(count, A=problem.draw_matrix(dtype=torch.float64))
    return y - x @ A.mT, level, x @ A.mT


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("matrix", MATRICES)
def test_a_seed_means_one_problem_in_every_precision_and_leaves_the_global_generator(matrix, is_complex):
    problem = Problem(m=6, n=16, matrix=matrix, sparsity=3, snr_db=20, complex=is_complex)
    before = torch.get_rng_state()
    single, double = (
        problem.draw(4, 1, A=problem.draw_matrix(1, count=4, dtype=dtype)) for dtype in (torch.float32, torch.float64)
    )
    assert single.y.dtype == (torch.complex64 if is_complex else torch.float32)
    for low, high in zip(single, double, strict=True):
        torch.testing.assert_close(low, high.to(low.dtype), rtol=1e-4, atol=1e-4)
    assert not torch.equal(problem.draw(4, 2).x, single.x)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_generator_gives_fresh_signals_for_the_given_matrix():
    generator, A = torch.Generator().manual_seed(0), torch.eye(5, 9, dtype=torch.float64)
    first, second = (Problem(sparsity=2).draw(3, generator, A=A) for _ in range(2))
    assert torch.equal(first.y, first.x[:, :5]) and first.x.shape == (3, 9)
    assert not torch.equal(first.x, second.x)


def test_one_seed_does_not_repeat_the_matrix_in_the_signals():
    A, x, _, _ = Problem(m=40, n=50, density=1).draw(40, 3)
    assert abs(np.corrcoef(A.flatten(), x.flatten())[0, 1]) < 0.1


def test_a_draw_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(MemoryError, match="1000000×100000000 random numbers"):
        Problem(m=10**6, n=10**8).draw_matrix()
    with pytest.raises(MemoryError, match="the batch smaller"):
        Problem(m=2, n=4).draw(10**14)


def test_matrices_have_their_stated_form():
    def draw(**options):
        return Problem(m=60, n=100, **options).draw_matrix(dtype=torch.float64)

    assert stats.kstest(draw(columns="raw").flatten(), "norm").pvalue > 0.01
    torch.testing.assert_close(draw(columns="unit").norm(dim=0), torch.ones(100).double())
    assert draw(matrix="sign").unique().tolist() == pytest.approx([-(60**-0.5), 60**-0.5])
    assert draw(matrix="binary").unique().tolist() == [0, 1]
    rows = draw(matrix="orthonormal", complex=True)
    torch.testing.assert_close(rows @ rows.mH, torch.eye(60, dtype=rows.dtype))
    assert np.linalg.cond(draw(matrix="conditioned", condition=30)) == pytest.approx(30)
    assert np.corrcoef(draw(matrix="coherent", correlation=0.8).T).diagonal(2).mean() == pytest.approx(0.64, abs=0.04)
    first = draw(matrix="blur", blur_width=3)[0]
    assert first[3] / first[0] == pytest.approx(math.exp(-0.5))
    norms = draw(columns="unit", column_spread=10).norm(dim=0)
    assert 0.1 <= norms.min() < 0.15 and 7 < norms.max() <= 10


def test_signals_have_their_stated_form():
    def draw(**options):
        return Problem(m=2, n=50, **options).draw(400).x

    sparse = draw(sparsity=7, unit_norm=True)
    assert sparse.count_nonzero(1).unique().tolist() == [7]
    torch.testing.assert_close(sparse.norm(dim=1), torch.ones(400))
    assert stats.chisquare(sparse.count_nonzero(0)).pvalue > 0.01
    assert (draw() != 0).float().mean() == pytest.approx(0.1, abs=0.01)
    letters = draw(alphabet=[-2, 0, 5], sparsity=4)
    assert letters.unique().tolist() == [-2, 0, 5] and letters.count_nonzero() == 1600
    assert draw(signal="nonnegative").min() == 0
    assert stats.kstest(draw(signal="compressible", tail=0.7).abs().flatten(), stats.lomax(0.7).cdf).pvalue > 0.01


@pytest.mark.parametrize("options", [{}, {"noise": "mixture"}, {"complex": True}])
def test_noise_has_the_stated_power(options):
    noise, level, clean = noise_of(Problem(m=100, n=30, sparsity=5, snr_db=20, **options))
    assert (noise.abs() / level[:, None]).square().mean() == pytest.approx(1, abs=0.06)
    torch.testing.assert_close(level, 0.1 * clean.abs().square().mean(1).sqrt())


def test_mixture_noise_follows_its_two_gaussians():
    noise, *_ = noise_of(Problem(m=20, n=5, noise="mixture", noise_std=math.sqrt(100.9)))
    fit = stats.kstest(noise.flatten(), lambda t: 0.9 * stats.norm.cdf(t) + 0.1 * stats.norm.cdf(t / 1000**0.5))
    assert fit.pvalue > 0.01


@pytest.mark.parametrize("alpha", [0.6, 1, 1.5, 2])
def test_stable_noise_has_its_characteristic_function(alpha):
    noise, *_ = noise_of(Problem(m=100, n=5, noise="stable", alpha=alpha, noise_std=0.5))
    for frequency in (0.5, 2, 4):
        assert (frequency * noise).cos().mean() == pytest.approx(math.exp(-((0.5 * frequency) ** alpha)), abs=0.015)


@pytest.mark.parametrize("is_complex", [False, True])
def test_whitening_keeps_the_solutions_and_drops_a_repeated_row(is_complex):
    problem = Problem(m=5, n=9, sparsity=2, complex=is_complex)
    A = problem.draw_matrix(dtype=torch.float64)
    A, x, y, _ = problem.draw(3, A=torch.cat([A, A[:1]]))
    rows, white = whiten(A, y)
    torch.testing.assert_close(x @ rows.mT, white)
    torch.testing.assert_close(rows @ rows.mH, torch.diag(torch.tensor([1, 1, 1, 1, 1, 0])).to(A.dtype))


def test_localisation_error_is_the_best_pairing_of_cells():
    problem = Problem(m=10, n=100, matrix="localisation", sparsity=4, alphabet=(0, 1))
    truth, estimate = problem.draw(5, 0).x, problem.draw(5, 1).x
    for true, found, error in zip(truth, estimate, localisation_error(estimate, truth), strict=True):
        true, found = ([divmod(int(cell), 10) for cell in row.nonzero()] for row in (true, found))
        best = min(sum(map(math.dist, true, order)) for order in itertools.permutations(found))
        assert error == pytest.approx(2 * best / 4)


def test_signal_strength_falls_with_distance_as_the_path_loss_says():
    A = Problem(m=2000, n=1, matrix="localisation").draw_matrix()
    distance = np.hypot(*np.meshgrid(*[np.linspace(-9.95, 9.95, 200)] * 2))
    loss = np.where(distance <= 8, 40.2 + 20 * np.log10(distance), 58.5 + 33 * np.log10(distance / 8))
    assert A.mean() == pytest.approx(-loss.mean(), abs=0.4)
    assert A.var() == pytest.approx(loss.var() + (loss**2).mean() * 10**-2.5, rel=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matrix": "gausian"}, "Did you mean 'gaussian'"),
        ({"n": 10, "sparsity": 11}, "at most n=10"),
        ({"sparsity": 1, "density": 0.1}, "not both"),
        ({"snr_db": 1, "noise_std": 0.1}, "not both"),
        ({"noise": "stable", "snr_db": 10}, "no finite power"),
        ({"noise": "mixture"}, "needs a strength"),
        ({"alphabet": [0]}, "non-zero"),
        ({"matrix": "localisation", "n": 50}, "square number"),
        ({"m": 2.5}, "whole number"),
    ],
)
def test_an_impossible_problem_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(**options)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_is_seeded_and_has_its_stated_sparsity(name):
    problem = FAMILIES[name]
    (A, x, y, _), again, other = (problem.draw(2, seed) for seed in (0, 0, 1))
    assert A.shape == (problem.m, problem.n) and torch.equal(y, again.y) and not torch.equal(x, other.x)
    assert (x.count_nonzero(-1) == (problem.sparsity or problem.n)).all()


def test_faulty_rows_repeat_their_noise_or_have_none():
    A, _, y, _ = Problem(m=10, n=20, dead_rows=2, repeated_rows=3, noise_std=1.0).draw(2, 0)
    for rows in (A, y.T):
        assert not rows[:2].any() and rows[2:].all() and torch.equal(rows[7:], rows[4:7])


def test_ranges_are_drawn_for_each_signal_and_reach_both_ends():
    A, x, y, noise_std = Problem(m=400, n=30, sparsity=[2, 5], snr_db=(10, 40)).draw(300)
    assert x.count_nonzero(-1).unique().tolist() == [2, 3, 4, 5] and x.any(0).all()
    noise = y - x @ A.T
    snr_db = 20 * ((x @ A.T).norm(dim=-1) / noise.norm(dim=-1)).log10()
    assert snr_db.quantile(torch.tensor([0, 0.5, 1])).tolist() == pytest.approx([10, 25, 40], abs=2)
    assert torch.allclose(noise.std(-1), noise_std, rtol=0.15)
    _, x, _, noise_std = Problem(m=5, n=2000, density=(0.1, 0.5), noise_std=(1, 2)).draw(200)
    for found, ends in (((x != 0).float().mean(-1), [0.1, 0.5]), (noise_std, [1, 2])):
        assert [*found.aminmax()] == pytest.approx(ends, abs=0.03)


@pytest.mark.parametrize("signal", [{"sparsity": 3}, {"sparsity": (2, 6), "complex": True}, {"density": 0.3}], ids=str)
@pytest.mark.parametrize("matrices", [None, 4])
def test_snapshots_share_their_support_and_their_noise_level(signal, matrices):
    problem = Problem(m=200, n=20, snapshots=4, snr_db=20, **signal)
    A, x, y, noise_std = problem.draw(4, A=problem.draw_matrix(count=matrices))
    assert y.shape == (4, 4, 200) and ((x != 0) == (x[:, :1] != 0)).all() and not torch.equal(x[0] != 0, x[1] != 0)
    assert not torch.equal(x[:, 0], x[:, 1]) and x.is_complex() == problem.complex
    clean = (A @ x[..., None])[..., 0]
    assert torch.allclose(noise_std, 0.1 * clean.abs().square().mean((1, 2)).sqrt()[:, None])
    assert torch.allclose((y - clean).std(-1), noise_std, rtol=0.2)


@pytest.mark.parametrize(
    "given", [{"sparsity": (5, 2)}, {"sparsity": (1, 501)}, {"snr_db": (1, 2, 3)}, {"snapshots": 0}]
)
def test_impossible_range_is_named(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        Problem(**given)
