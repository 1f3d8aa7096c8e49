import numpy as np
import pytest
import scipy.signal
import torch

import torchcs
from torchcs import ConvergenceWarning, recover
from torchcs.algorithms.auto import prepare
from torchcs.algorithms.bayesian.subsets.regression import Regression
from torchcs.problems import FAMILIES, Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

BLUR = np.exp(-((np.arange(80)[:, None] - np.arange(80)) ** 2) / 8) / 5
PEAKS = np.bincount([15, 40, 60], [2000, 300, 60], 80)


def errors(result, x):
    return np.linalg.norm(result.x - x, axis=-1) / np.linalg.norm(x, axis=-1)


def coloured(A, x, size):
    noise = scipy.signal.lfilter([1], [1, -0.95], np.random.default_rng(0).standard_normal((len(x), len(A))))
    return x @ A.T + size * (x @ A.T).std() * noise / noise.std()


def test_told_nothing_about_counts_it_is_not_sure_of_a_wrong_answer_and_names_the_noise():
    with pytest.warns(ConvergenceWarning, match="grows with the signal.*poisson=True") as caught:
        result = recover(BLUR, np.random.default_rng(0).poisson(BLUR @ PEAKS + 0.5, (4, 80)) - 0.5)
    assert not result.info["white_noise"].any() and "measure more" not in str(caught[0].message)
    assert (errors(result, PEAKS) < 3 * result.info["expected_error"])[result.converged].all()


def test_counts_of_zero_do_not_pass_for_proof_that_there_is_no_noise():
    A = np.tril(0.95 ** (np.arange(40)[:, None] - np.arange(40)))
    y = np.random.default_rng(0).poisson(A[:, [22, 30]] @ [60, 40], (3, 40))
    result, x = recover(A, y), np.bincount([22, 30], [60, 40], 40)
    assert (errors(result, x) < 5 * result.info["expected_error"]).all() and not result.info["white_noise"].all()
    assert recover(2 * np.eye(40), y).converged.all()


def test_told_of_counts_it_nears_the_oracle_though_most_rows_have_none():
    y, weights = np.random.default_rng(0).poisson(BLUR @ PEAKS, (4, 80)), np.maximum(BLUR @ PEAKS, 1) ** -0.5
    oracle = np.linalg.lstsq(BLUR[:, PEAKS > 0] * weights[:, None], (y * weights).T)[0].T
    result = recover(BLUR, y, poisson=True)
    assert result.converged.all() and (result.info["noise_std"] == 1).all()
    assert np.median(np.linalg.norm(result.x - PEAKS, axis=1) / np.linalg.norm(oracle - PEAKS[PEAKS > 0], axis=1)) < 1.2


def test_the_expected_error_covers_the_tones_that_correlated_noise_adds():
    A, x, white, _ = (np.asarray(part) for part in FAMILIES["tones and clicks"].draw(6, 0))
    result = recover(A, coloured(A, x, 0.1))
    assert result.info["white_noise"].sum() <= 1
    assert 0.5 < np.median(errors(result, x) / result.info["expected_error"]) < 2
    assert recover(A, white).info["white_noise"].all()


def test_the_sources_of_an_antenna_array_are_not_taken_for_correlated_noise():
    A, _, y, _ = FAMILIES["antennas"].draw(6, 0)
    assert recover(A, y).info["white_noise"].all()


def test_correlated_noise_that_a_random_matrix_does_not_mind_raises_no_alarm():
    A, x, _, _ = (np.asarray(part) for part in Problem(m=80, n=160, sparsity=8).draw(6, 0))
    result = recover(A, coloured(A, x, 0.05))
    assert result.converged.all() and np.median(result.info["expected_error"] / errors(result, x)) < 2


@pytest.mark.parametrize("twins", [False, True])
def test_an_exact_fit_that_other_columns_give_too_is_unreliable(twins):
    pools = torch.tensor([[1.0, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]])  # two samples or the other two
    others = torch.rand(20, 30, generator=torch.Generator().manual_seed(0))
    A = torch.block_diag(pools[:, [0, 1, 1, 2]] if twins else pools, others)
    x = torch.zeros(34).index_put((torch.tensor([0, 1, 2]),), torch.tensor([3.0, 2.0, 0.0 if twins else 1.5]))
    assert recover(A, A @ x).status == torchcs.Status.UNRELIABLE


def test_single_precision_beside_a_large_baseline_loses_no_spike():
    problem = Problem(m=100, n=100, sparsity=6, matrix="decay", blur_width=30.0, signal="spikes", baseline=3e5)
    A, x, y, _ = problem.draw(3, 0)
    assert (recover(A, y).x - x)[:, 1:].abs().max() < 0.1


def test_the_outliers_of_a_tall_matrix_get_no_columns(monkeypatch):
    random, columns = np.random.default_rng(0), Regression.columns
    A = random.normal(size=(2000, 5)).cumsum(1)
    y = A[:, 0] + random.normal(size=2000) * np.where(np.arange(2000) % 10, 0.1, 50)

    def few_columns(problem, indices):
        assert indices.shape[-1] < 20
        return columns(problem, indices)

    monkeypatch.setattr(prepare, "_MOST_SET_ASIDE", 20_000)
    monkeypatch.setattr(Regression, "columns", few_columns)
    result = recover(A, y)
    assert errors(result, np.eye(5)[0]) < 0.01 and result.info["outliers"][::10].mean() > 0.95
