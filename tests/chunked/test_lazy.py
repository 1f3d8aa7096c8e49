import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import torch
import xarray as xr

import torchcs
from torchcs.chunked.job import Job
from torchcs.chunked.splitting import TRAILING, chunk_indices, chunk_shape
from torchcs.core.options import PerSignal

rng = np.random.default_rng(0)
A = rng.normal(size=(12, 20))
X = rng.normal(size=(3, 5, 20)) * (rng.random((3, 5, 20)) < 0.1)
Y = X @ A.T + 0.01 * rng.normal(size=(3, 5, 12))
OMP = {"method": "omp", "sparsity": 2, "backend": "torch"}


def assert_same(lazy, wanted):
    assert isinstance(lazy.x, da.Array) and isinstance(lazy.converged, da.Array)
    found = lazy.compute()
    assert found.info.keys() == wanted.info.keys()
    for name in ("x", "status", "iterations", *wanted.info):
        promised, values, right = (getattr(each, name, each.info.get(name)) for each in (lazy, found, wanted))
        assert (promised.shape, promised.dtype) == (values.shape, values.dtype) == (right.shape, right.dtype), name
        assert np.array_equal(values, right) or np.allclose(values, right, atol=1e-6), name


@pytest.mark.parametrize(
    ("y", "chunks"),
    [(Y, (2, 3, 5)), (Y, (3, 5, 1)), (Y[0], ((2, 0, 3), 12)), (Y[0, 0], 5), (Y[:0], -1), (Y.round().astype(int), 3)],
)
def test_any_chunks_give_the_answers_of_one_call(y, chunks):
    assert_same(torchcs.recover(A, da.from_array(y, chunks), **OMP), torchcs.recover(A, y, **OMP))


@pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
def test_an_xarray_gets_all_that_auto_finds():
    y = xr.DataArray(Y[0], dims=("pixel", "band")).chunk(pixel=3)
    assert_same(torchcs.recover(A, y, max_iter=30), torchcs.recover(A, Y[0], max_iter=30))


def test_chunks_of_unknown_size_and_other_kinds_of_matrix():
    y = da.from_array(Y[0], 2)
    wanted = torchcs.recover(A, Y[0][Y[0, :, 0] > 0], **OMP)
    for matrix in (
        scipy.sparse.csr_array(A),
        torch.tensor(A),
        torchcs.operators.Dense(torch.tensor(A)),
        da.from_array(A),
    ):
        assert_same(torchcs.recover(matrix, y[y[:, 0] > 0], **OMP), wanted)


def test_what_differs_between_signals_follows_their_chunks():
    rng = np.random.default_rng(1)
    matrices = A * rng.uniform(1, 2, (5, 1, 1))
    options = {"lam": rng.uniform(0.1, 1, (3, 1)), "weights": rng.uniform(1, 2, (5, 20)), "x0": X}
    options["observed"] = rng.random(Y.shape) < 0.9
    lazy = options | {"observed": da.from_array(options["observed"], 4), "lam": options["lam"].tolist()}
    wanted = torchcs.recover(matrices, Y, "fista", **options)
    assert_same(torchcs.recover(matrices, da.from_array(Y, (2, 3, 5)), "fista", **lazy), wanted)


def test_joint_groups_stay_whole():
    options = {"lam": np.array([[0.5], [1], [2]]), "joint": True}
    wanted = torchcs.recover(A, Y, "fista", **options)
    assert_same(torchcs.recover(A, da.from_array(Y, 2), "fista", **options), wanted)


def test_nothing_is_read_until_asked_and_each_chunk_is_solved_once(monkeypatch):
    read, solved, solve = [], [], Job.solve
    y = da.from_array(Y[0], (2, 12)).map_blocks(lambda block: read.append(1) or block, meta=Y[0, :0])
    result = torchcs.recover(A, y, **OMP)
    monkeypatch.setattr(Job, "solve", lambda *given: solved.append(1) or solve(*given))
    assert not read
    dask.compute(result.x, result.converged, result.iterations)
    assert len(read) == len(solved) == 3


def test_mistakes_raise_at_once_and_a_bad_row_has_its_place_in_the_whole():
    y = Y.copy()
    y[2, 4, 0] = np.nan
    y = da.from_array(y, 2)
    for options, message in [({"lam": np.ones(4)}, r"lam must .* \(3, 5\)"), ({"lamb": 1}, "Did you mean 'lam'")]:
        with pytest.raises((ValueError, TypeError), match=message):
            torchcs.recover(A, y, "fista", **options)
    with pytest.raises(ValueError, match=r"NaN or infinity in row \(2, 4\)"):
        torchcs.recover(A, y, **OMP).x.compute()
    status = torchcs.recover(A, y, check_finite=False, **OMP).status.compute()
    assert np.argwhere(status == torchcs.Status.INVALID_INPUT).tolist() == [[2, 4]]


def test_the_table_has_every_option_with_a_value_for_each_signal():
    for name, method in torchcs.methods().items():
        if method.options and name not in ("pnp", "learned"):
            parts = [part for part in torchcs.make_solver(name).modules() if isinstance(part, PerSignal)]
            assert {option for part in parts for option in part.names} & method.options.keys() <= TRAILING.keys(), name


@pytest.mark.parametrize(
    ("most", "joint", "stored", "shape"),
    [
        (250, False, None, (2, 100)),
        (30, False, None, (1, 30)),
        (30, True, None, (1, 100)),
        (250, False, (8, 8), (8, 24)),
    ],
)
def test_chunks_cover_the_batch_once_and_follow_those_of_the_file(most, joint, stored, shape):
    assert chunk_shape((45, 100), most, joint, stored) == shape
    visits = np.zeros((45, 100))
    for index in chunk_indices((45, 100), shape):
        visits[index] += 1
    assert (visits == 1).all()
