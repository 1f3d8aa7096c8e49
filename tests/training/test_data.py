import numpy as np
import pytest
import scipy.io
import torch

import torchcs
from torchcs.operators import FunctionPair
from torchcs.problems import Problem
from torchcs.training import RecoveryData, train

PROBLEM = Problem(m=6, n=10, sparsity=2, snr_db=20)
A, X, Y, _ = PROBLEM.draw(40)


def rows(x):
    return {tuple(row) for row in x.tolist()}


def test_generated_signals_differ_between_steps_ranks_and_held_out_parts():
    data = RecoveryData(PROBLEM, batch_size=5, validation_size=5, test_size=5)
    parts = [data.batch(0), data.batch(1), data.batch(0, 1, 2), data.validation, data.test]
    assert len(rows(torch.cat([part.x for part in parts]))) == 25


def test_held_out_signals_are_never_trained_on_and_keep_their_measurements():
    data = RecoveryData(A=A, x=X, y=Y, held_out=0.3, batch_size=10)
    batches = [data.batch(step, rank, 2) for step in range(12) for rank in (0, 1)]
    parts = [rows(torch.cat([batch.x for batch in batches])), rows(data.validation.x), rows(data.test.x)]
    assert [len(part) for part in parts] == [28, 6, 6] and set.union(*parts) == rows(X)
    assert str(data).endswith("28 training, 6 validation and 6 test signals")
    assert not rows(batches[0].x) & rows(batches[1].x)
    for _, y, x in (batches[0], data.validation, data.test):
        assert rows(torch.cat([x, y], 1)) <= rows(torch.cat([X, Y], 1))


def test_signals_alone_get_fresh_noise_at_the_stated_level():
    data = RecoveryData(PROBLEM, A=A, x=X)
    noises = [(y - x @ A.T) / (x @ A.T).norm(dim=1, keepdim=True) for _, y, x in map(data.batch, range(10))]
    assert len(rows(torch.cat(noises))) == 320
    assert torch.cat(noises).square().sum(1).mean() == pytest.approx(0.01, rel=0.1)


def test_files_with_signals_in_columns_equal_arrays(tmp_path):
    scipy.io.savemat(tmp_path / "data.mat", {"A": A.numpy(), "x": X.T.numpy(), "y": Y.T.numpy()})
    found = RecoveryData(**{name: f"{tmp_path / 'data.mat'}:{name}" for name in "Axy"}).test
    wanted = RecoveryData(A=A.numpy(), x=X.numpy(), y=Y).test
    assert torch.equal(found.x, wanted.x) and torch.equal(found.y, wanted.y)


def test_decimal_mark_reaches_the_readers(tmp_path):
    (tmp_path / "x.csv").write_text("1.500;2.000\n3.250;1.000\n")
    given = {"A": torch.eye(2), "test_x": tmp_path / "x.csv", "signals": "rows"}
    assert [RecoveryData(**given, decimal=mark).test.x[0, 0] for mark in ".,"] == [1.5, 1500]


@pytest.mark.parametrize(
    "given",
    [
        {"A": A.to_sparse()},
        {"A": FunctionPair(lambda x: x @ A.T, lambda r: r @ A, (6, 10), cg_steps=6)},
        {"A": PROBLEM.draw_matrix(count=40), "x": X},
        {"A": A, "x": X * np.exp(1j), "double": True},
        {"A": 1e-6 * A, "x": 1e8 * X},
    ],
    ids=["sparse", "functions", "a matrix for each signal", "complex", "other units"],
)
def test_every_kind_of_data_trains(given):
    data = RecoveryData(PROBLEM, batch_size=16, validation_size=16, test_size=4, steps_per_epoch=3, **given)
    log = train(torchcs.make_unrolled("fista", 2), data, 6, lr=0.1, progress=False).log
    assert log[1]["validation_db"] < log[0]["validation_db"] < 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": X, "y": Y}, "need the A"),
        ({"A": A, "test_y": Y}, "Give test_x with test_y"),
        ({"A": A, "x": X, "y": Y[:5]}, "x has 40 signals, but y has 5"),
        ({"A": A, "x": X[:2]}, "none to train on"),
        ({"A": A, "x": X.T}, r"shape \(signals, 10\)"),
        ({"A": A, "x": X.index_fill(0, torch.tensor(3), torch.nan)}, "NaN or infinity in row 3"),
        ({"A": A, "x": 0 * X}, "is zero"),
    ],
)
def test_unusable_data_are_explained(given, message):
    with pytest.raises(ValueError, match=message):
        RecoveryData(**given)


def test_snapshots_stay_together():
    x = X.view(10, 4, 10)
    for matrix in (A, PROBLEM.draw_matrix(count=10)):
        operator, y, found = RecoveryData(A=matrix, x=x, batch_size=3).batch(0)
        assert found.shape == (3, 4, 10) and rows(found.flatten(1)) <= rows(x.flatten(1))
        assert torch.equal(operator(found), y)


def test_training_seed_changes_only_the_batches():
    data = RecoveryData(PROBLEM, A=A, x=X, batch_size=4)
    other = data.seeded(1)
    assert not torch.equal(other.batch(0).x, data.batch(0).x) and torch.equal(other.test.y, data.test.y)
    assert rows(torch.cat([other.batch(step).x for step in range(20)])).isdisjoint(rows(data.test.x))
