import numpy as np
import pytest
import scipy.sparse
import torch
from matplotlib.cbook import get_sample_data

from torchcs import ConvergenceWarning, Status, recover
from torchcs.algorithms.bayesian.subsets import regression
from torchcs.experiments.oracle import oracle
from torchcs.metrics import nmse_db, relative_error
from torchcs.operators import DCT, Adjoint, Compose, FunctionPair, Identity
from torchcs.problems import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
QUICK = {"max_iter": 50}  # on a blur, most iterations go to attempts that lose
BLUR = {"m": 40, "n": 80, "matrix": "blur", "sparsity": 4}


def draw(count=12, A=None, **description):
    return Problem(**{"m": 80, "n": 160, "sparsity": 14, "snr_db": 40, **description}).draw(count, 5, A=A)


def gap(result, A, x, y):
    return (nmse_db(result.x, x) - nmse_db(oracle(A, y, x), x)).median()


@pytest.mark.parametrize(
    ("description", "most"),
    [
        ({}, 0.5),
        ({"snr_db": 20}, 3.0),
        ({"complex": True}, 0.5),
        ({"m": 300}, 0.5),
        ({"matrix": "binary"}, 1.0),
        ({"matrix": "conditioned", "sparsity": 10}, 1.5),
        ({"m": 40, "n": 80, "matrix": "coherent", "correlation": 0.99, "sparsity": 3, "complex": True}, 1.0),
        ({"m": 8, "n": 16, "sparsity": 1}, 0.5),
        (BLUR, 1.0),
    ],
    ids=str,
)
def test_nears_the_oracle_and_does_not_cry_wolf(description, most):
    A, x, y, _ = draw(9, **description)
    result = recover(A, y)
    assert gap(result, A, x, y) < most
    assert result.converged.all()


def test_easy_signals_stay_cheap_and_are_described():
    A, x, y, noise_std = draw(40)
    result = recover(A.numpy(), y.view(4, 10, -1).numpy())
    info = {name: values.reshape(40, *values.shape[2:]) for name, values in result.info.items()}
    assert result.info["method"].shape == (4, 10) and (info["method"] == "vamp").all()
    assert info["total_iterations"].mean() < 30 and not info["outliers"].any()
    assert np.median(info["noise_std"] / noise_std.numpy()) == pytest.approx(1, abs=0.1)
    assert info["support"][x.abs() > 0.05].all() and info["support"][x == 0].mean() < 0.003


@pytest.mark.parametrize("description", [{}, BLUR], ids=["gaussian", "blur"])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
def test_noiseless_data_give_the_exact_support(description, dtype, error):
    A = draw(**description).A.to(dtype)
    _, x, y, _ = draw(3, A, **description, snr_db=None)
    result = recover(A, y, **QUICK)
    assert relative_error(result.x, x).max() < error
    assert torch.equal(result.x != 0, x != 0) and torch.equal(result.info["support"], x != 0)


def test_a_batch_of_easy_and_hopeless_signals_is_sorted():
    A, x, easy, _ = draw(4)
    hopeless = [draw(4, sparsity=k).y for k in (70, 160)]
    noise = torch.randn(4, 80, generator=torch.Generator().manual_seed(0))
    with pytest.warns(ConvergenceWarning, match="12 do not look sparse"):
        result = recover(A, torch.cat([*hopeless, noise, 0 * easy[:1], easy]), **QUICK)
    assert result.status.tolist() == [Status.UNRELIABLE] * 12 + [Status.CONVERGED] * 5
    torch.testing.assert_close(result.x[-4:], recover(A, easy).x, atol=1e-4, rtol=0)
    assert relative_error(result.x[-4:], x).max() < 0.01


@pytest.mark.parametrize("matrix", ["blur", "binary"])
def test_a_dense_signal_is_not_mistaken_for_sparse_where_few_columns_explain_most_of_y(matrix):
    A, x, y, _ = draw(3, m=30, n=60, matrix=matrix, sparsity=60)
    result = recover(A, y, **QUICK)
    assert (result.status == Status.UNRELIABLE).all() and relative_error(result.x, x).max() < 1.1


def test_twin_columns_make_the_answer_unreliable():
    A, _, y, _ = draw(2, m=30, n=40, sparsity=3)
    assert (recover(torch.cat([A, A], 1), y, **QUICK).status == Status.UNRELIABLE).all()


@pytest.mark.parametrize(
    ("A", "x"),
    [
        ([[1, 0, 1], [0, 1, 1]], [0, 0, 2]),
        ([[2]], [1.5]),
        ([[1, 2], [3, 4]], [-4, 4.5]),
        ([[1, 1], [1, 2], [1, 3]], [1, 1]),
        (np.eye(3), [1, 2, 3]),
    ],
)
def test_systems_that_can_be_solved_by_hand(A, x):
    result = recover(A, np.dot(A, x), **QUICK)
    assert result.converged
    np.testing.assert_allclose(result.x, x, atol=1e-9)


@pytest.mark.parametrize("noise", [{"noise": "mixture", "snr_db": 30}, {"noise": "stable", "noise_std": 1e-4}])
def test_70_non_zeros_are_recovered_in_impulsive_noise(noise):
    A, x, y, _ = draw(10, m=200, n=512, matrix="orthonormal", unit_norm=True, sparsity=70, **{"snr_db": None} | noise)
    assert relative_error(recover(A, y).x, x).max() < 0.01


@pytest.mark.parametrize("description", [{}, {"complex": True}, {"matrix": "coherent", "sparsity": 6}], ids=str)
def test_outliers_are_found_unless_ruled_out(description):
    A, x, y, _ = draw(3, **description)
    y[:, [3, 40, 41]] += torch.tensor([1.0, -30.0, 1e6])
    for hint in (None, True):
        result = recover(A, y, outliers=hint, exact_zeros=True, max_iter=100)
        assert result.info["outliers"][:, [3, 40, 41]].all() and result.info["outliers"].sum() <= 12
        assert relative_error(result.x, x).max() < 0.02 and result.converged.all()
    trusting = recover(A, y[:1], outliers=False, max_iter=15)
    assert not trusting.info["outliers"].any() and not trusting.converged.any()


@pytest.mark.parametrize("options", [{}, {"outliers": True}, {"method": "vamp", "outliers": True}], ids=str)
def test_a_large_measurement_that_x_explains_is_no_outlier(options):
    rows = torch.cat([torch.arange(1), 1 + torch.randperm(1023, generator=torch.Generator().manual_seed(0))[:400]])
    A, x = DCT(1024, rows), torch.zeros(1, 1024)
    x[:, :64] = 1 + 0.1 * torch.arange(64.0).square().sin()  # as the coarse wavelets of a picture
    y = Problem(noise="mixture", snr_db=25).measure(A, x).y
    assert relative_error(recover(A, y, **options).x, x) < 0.01


def test_the_peaks_of_a_real_recording_are_not_taken_for_outliers():
    with get_sample_data("eeg.dat") as file:
        eeg = torch.from_numpy(np.fromfile(file).reshape(800, 4).T[[0, 3]]).float()
    rows = torch.randperm(800, generator=torch.Generator().manual_seed(0))[:400]
    result = recover(Compose(Identity(800, rows), Adjoint(DCT(800))), eeg[:, rows])
    assert not result.info["outliers"].any() and (result.status == Status.UNRELIABLE).all()


def test_exact_zeros_are_least_squares_on_the_reported_support():
    A, _, y, _ = draw(snr_db=25, column_spread=2)
    result = recover(A, y, exact_zeros=True)
    assert torch.equal(result.x != 0, result.info["support"])
    torch.testing.assert_close(result.x, oracle(A, y, result.x), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("description", "k"), [({}, 14), (BLUR, 4)], ids=["gaussian", "blur"])
def test_sparsity_bounds_each_signal(description, k):
    A, x, y, _ = draw(3, **description)
    result = recover(A, y, sparsity=[2, k, 2 * k], **QUICK)
    assert result.x[0].count_nonzero() == 2 and result.x[1].count_nonzero() <= k
    assert relative_error(result.x, x)[1:].max() < 0.02


def test_too_small_a_sparsity_shows_in_the_expected_error():
    A, x, y, _ = draw(3)
    result = recover(A, y, sparsity=8)
    torch.testing.assert_close(result.info["expected_error"], relative_error(result.x, x), rtol=0.2, atol=0)


def test_a_known_noise_level_is_used_and_reported():
    y = torch.tensor([1.0, -2.0, 0.5, 3.0]).repeat(2, 1)
    result = recover(torch.eye(4), y, noise_std=[1e-3, 10.0])
    assert result.info["noise_std"].tolist() == pytest.approx([1e-3, 10.0], rel=0.01)
    assert relative_error(result.x[0], y[0]) < 1e-3 and result.status.tolist() == [Status.CONVERGED, Status.UNRELIABLE]


@pytest.mark.parametrize("description", [{"sparsity": 52, "snr_db": None}, BLUR | {"sparsity": 8}], ids=str)
def test_nonnegative_signals(description):
    A, x, y, _ = draw(5, signal="nonnegative", **description)
    result = recover(A, y, nonnegative=True, max_iter=100)
    assert (result.x >= 0).all() and relative_error(result.x, x).median() < 0.02


@pytest.mark.parametrize(
    ("alphabet", "description"),
    [
        ((-1, 0, 1), {"m": 35, "n": 100, "sparsity": 10, "snr_db": None}),
        ((-1, 1), {"m": 80, "n": 100, "sparsity": 100, "snr_db": 25}),
        ((0, 0.3, 5), {"column_spread": 1.5}),
    ],
)
def test_an_alphabet_gives_exact_answers(alphabet, description):
    A, x, y, _ = draw(6, alphabet=alphabet, **description)
    result = recover(A, y, alphabet=alphabet)
    assert torch.equal(result.x, x) and result.converged.all()


@pytest.mark.parametrize(
    ("hints", "words"),
    [
        ({"alphabet": (-1, 1), "sparsity": 1}, "holds 0"),
        ({"outliers": "yes"}, "outliers"),
        ({"exact_zeros": "no"}, "exact_zeros"),
        ({"sparsity": -1}, "sparsity"),
    ],
)
def test_impossible_hints_are_refused(hints, words):
    with pytest.raises((TypeError, ValueError), match=words):
        recover(torch.eye(2), torch.ones(2), **hints)


def test_a_binary_signal_is_recovered_past_the_usual_limit_without_a_hint():
    A, x, y, _ = draw(5, alphabet=(0, 1), sparsity=44)
    result = recover(A, y, **QUICK)
    assert relative_error(result.x, x).median() < 0.02 and "clustered-vamp" in result.info["method"]


def test_a_nearly_dead_column_does_not_magnify_the_noise():
    A, x, _, _ = draw()
    A[:, :8] *= 1e-5
    x[:, :8] = 0
    result = recover(A, Problem(snr_db=40).measure(A, x).y)
    assert relative_error(result.x, x).max() < 0.02 and result.converged.all()


def test_each_column_may_have_its_own_unit():
    A, x, y, _ = draw()
    units = torch.logspace(-3, 3, 160)
    result = recover(A * units, y)
    assert relative_error(result.x * units, x).median() < 0.02 and result.converged.all()


def test_each_signal_may_have_its_own_matrix():
    problems = [draw(1, **BLUR | {"matrix": matrix}) for matrix in ("blur", "gaussian", "coherent")]
    A, x, y = torch.stack([p.A for p in problems]), *(torch.cat([p[i] for p in problems]) for i in (1, 2))
    y[1:, 7] += 10
    result = recover(A, y, **QUICK)
    assert relative_error(result.x, x).max() < 0.02 and result.info["outliers"][:, 7].tolist() == [False, True, True]


def test_a_large_transform_needs_no_matrix():
    A = DCT(8192, torch.randperm(8192, generator=torch.Generator().manual_seed(0))[:3000])
    _, x, y, _ = Problem(n=8192, sparsity=400, snr_db=40).draw(1, A=A)
    assert gap(recover(A, y), A, x, y) < 1


def test_a_large_sparse_matrix_with_unequal_columns():
    generator = np.random.default_rng(0)
    A = scipy.sparse.random_array((1500, 3000), density=0.01, rng=generator, data_sampler=generator.standard_normal)
    A, x = A * np.logspace(-1, 1, 3000), generator.standard_normal(3000) * (generator.random(3000) < 0.03)
    result = recover(A, A @ x, tol=1e-5, outliers=False)
    assert result.converged and relative_error(result.x, x) < 1e-3


def test_a_blur_too_large_to_search_is_answered_by_the_lasso(monkeypatch):
    monkeypatch.setattr(regression, "_STORED", 0)
    matrix, x, y, _ = draw(5, m=150, n=300, matrix="blur", sparsity=8)
    result = recover(FunctionPair(lambda v: v @ matrix.T, lambda r: r @ matrix, (150, 300)), y)
    assert (result.info["method"] == "lasso").sum() >= 3 and relative_error(result.x, x).median() < 0.1


def test_the_history_ends_at_the_answer():
    A, _, y, _ = draw(2, column_spread=3)
    result = recover(A, y, history=True, exact_zeros=True)
    assert torch.equal(result.history.x[-1], result.x)
    assert relative_error(result.history.x[-2], result.x).max() < 0.05
