import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from sklearn.linear_model import orthogonal_mp

from torchcs import Solver, Status, make_solver, operators, recover
from torchcs.algorithms.greedy.matching_pursuit import MatchingPursuit
from torchcs.problems import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")

COUNT = 12
MATRICES = {
    "gaussian": {},
    "noiseless": {"noise_std": 0.0},
    "tall": {"m": 120},
    "coherent": {"matrix": "coherent"},
    "badly scaled": {"column_spread": 1e4},
}
OPTIONS = [
    {},
    {"sparsity": 6},
    {"sparsity": list(range(1, COUNT + 1))},
    {"noise_std": 0.01},
    {"noise_std": np.geomspace(0.003, 3, COUNT)},
    {"sparsity": 5, "noise_std": 0.1},
    {"max_iter": 4},
    {"max_iter": 7, "noise_std": 0.0, "tol": 0.0},
    {"tol": 0.3},
    {"tol": 0.3, "check_every": 1, "sparsity": 6},
    {"tol": 2.0, "check_every": 3},
]


def draw(count=COUNT, dtype=torch.float64, **description):
    problem = Problem(**{"m": 40, "n": 100, "sparsity": 6, "noise_std": 0.01, "columns": "unit", **description})
    A, _, y, _ = problem.draw(count, 1, A=problem.draw_matrix(0, dtype=dtype))
    return A, y


def both(A, y, **options):
    return [recover(A, y, "omp", backend=backend, **options) for backend in ("numba", "torch")]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options))
@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernel_gives_the_layers_result(dtype, matrix, options):
    A, y = draw(dtype=dtype, **MATRICES[matrix])
    A[:, 3], y[0] = 0, 0
    kernel, layer = both(A, y, **options)
    assert torch.equal(kernel.status, layer.status) and torch.equal(kernel.iterations, layer.iterations)
    close = {"rtol": 0, "atol": 1e-4 if dtype == torch.float32 else 1e-10}
    torch.testing.assert_close(kernel.residual, layer.residual, **close)
    scale = A.norm(dim=0) / y.norm(dim=1, keepdim=True).clamp(min=1e-9)
    torch.testing.assert_close(kernel.x * scale, layer.x * scale, **close)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dependent_columns_end_in_the_least_squares_fit(dtype):
    A, y = draw(dtype=dtype, n=10)
    result = recover(torch.cat([A, 2 * A, 0 * A], 1), y, "omp", noise_std=0.0, backend="numba")
    assert result.converged.all() and (result.x.count_nonzero(-1) == 10).all()
    torch.testing.assert_close(result.x[:, :10] + 2 * result.x[:, 10:20], y @ A.pinverse().T)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_on_a_blur_the_fit_is_as_good_as_the_layers(dtype):
    places = torch.arange(100, dtype=dtype)
    A = (-((places[:, None] - places) / 4).square() / 2).exp()
    y = Problem(m=1, n=100, sparsity=4).draw(COUNT, 0).x.to(dtype) @ A.T
    kernel, layer = ((result.x @ A.T - y).norm(dim=1) for result in both(A, y, sparsity=10))
    assert (kernel <= 1.01 * layer + 1e-5).all()


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_an_exact_fit_that_single_precision_cannot_reach_does_not_diverge(backend):
    A = torch.randn(60, 150, generator=torch.Generator().manual_seed(0)) + 5
    y = Problem(m=1, n=150, sparsity=5).draw(200, 0).x @ A.T
    x = recover(A, y, "omp", noise_std=0.0, backend=backend).x
    assert ((x @ A.T - y).norm(dim=1) < 1e-3 * y.norm(dim=1)).all()


@pytest.mark.parametrize(("count", "n"), [(1, 400), (30, 400), (2, 100_000)])
def test_it_agrees_with_scikit_learn_and_forms_the_gram_matrix_only_for_many_signals(count, n):
    A, y = draw(count, n=n)
    operator = operators.Dense(A)
    found = recover(operator, y, "omp", sparsity=9, backend="numba").x
    wanted = orthogonal_mp(A.numpy(), y.numpy().T, n_nonzero_coefs=9).T.reshape(count, n)
    torch.testing.assert_close(found, torch.from_numpy(wanted))
    assert ("unit_gram" in operator._cache) == (count == 30)


def test_the_solver_is_still_the_layers():
    solver = make_solver("omp", sparsity=3)
    assert isinstance(solver, Solver) and type(solver.layer) is MatchingPursuit
    assert list(solver.state_dict()) == list(Solver(MatchingPursuit(sparsity=3)).state_dict())


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda A: A * (1 + 1j), {}, "complex"),
        (lambda A: A.expand(COUNT, -1, -1), {}, "one dense matrix"),
        (None, {"grad": "unroll"}, "gradients"),
        (None, {"history": True}, "history"),
        (None, {"x0": torch.zeros(100)}, "warm start"),
    ],
)
def test_what_the_kernel_cannot_do_goes_to_the_layer_or_is_named(change, options, words):
    A, y = draw()
    A = change(A) if change else A
    assert torch.equal(recover(A, y, "omp", **options).x, recover(A, y, "omp", backend="torch", **options).x)
    with pytest.raises(ValueError, match=words):
        recover(A, y, "omp", backend="numba", **options)


def test_a_row_of_nan_is_marked_and_progress_reaches_the_end(capsys):
    A, y = draw(3000)
    y[1, 0] = torch.nan
    result = recover(A, y, "omp", backend="numba", check_finite=False, progress=True)
    assert result.status[1] == Status.INVALID_INPUT and result.converged.sum() == 2999
    assert "3000/3000" in capsys.readouterr().err


def test_threads_of_its_own_or_of_the_user_change_nothing(monkeypatch):
    A, y = draw(3000)
    solver, operator = make_solver("omp", sparsity=8, backend="numba"), operators.Dense(A)
    wanted = solver(A, y).x
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with ThreadPoolExecutor(3) as pool:
        assert all(torch.equal(result.x, wanted) for result in pool.map(solver, [operator] * 3, [y] * 3))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_data_loaders_run_the_kernel_after_their_parent_has(monkeypatch):
    A, y = draw(3000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    solver = make_solver("omp", sparsity=8, backend="numba")
    wanted = solver(A, y).x
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
    loader = torch.utils.data.DataLoader([y], collate_fn=lambda rows: solver(A, rows[0]).x.tolist(), **options)
    assert list(loader) == [wanted.tolist()]


WITHOUT_NUMBA = """
import pathlib, sys, torchcs
pathlib.Path("numba.py").write_text("raise OSError('LLVM is missing')")
sys.path.insert(0, ".")
problem = [[1, 0, 1], [0, 1, 1]], [2, 2]
print(torchcs.recover(*problem, "omp").x.round(6), torchcs.recover(*problem, "lasso", lam=0.002).x.round(3))
torchcs.recover(*problem, "omp", backend="numba")
"""

WITHOUT_CACHE = """
import pathlib, sys
source = "from torchcs.core.compiled.backend import kernel\\n@kernel\\ndef twice(v): return 2 * v"
pathlib.Path("mine.py").write_text(source)
pathlib.Path("__pycache__").touch()
sys.path.insert(0, ".")
import mine
print(mine.twice(21), len(mine.twice.signatures))

pathlib.Path("__pycache__").unlink()
again = mine.kernel(mine.twice.py_func)
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))  # as on a full disk
print(again(21), len(list(pathlib.Path().rglob("*.nbc"))))
"""


def run(code, folder, **environment):
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name} | environment
    return subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)


def test_without_numba_the_layers_answer(tmp_path):
    done = run(WITHOUT_NUMBA, tmp_path)
    assert done.stdout == "[0. 0. 2.] [0.    0.    1.999]\n"
    assert "ValueError: backend='numba' cannot be used, because Numba cannot be imported (LLVM" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="blocks the places where Linux keeps the cache")
def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    blocked = str(tmp_path / "__pycache__")  # a file, which not even root can use as a directory
    done = run(WITHOUT_CACHE, tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert done.stdout == "42 1\n42 0\n", done.stderr


@pytest.mark.parametrize("options", [{}, {"sparsity": 5}, {"noise_std": 0.02}])
def test_masks_are_left_to_the_kernel_and_give_the_answers_of_their_rows(options):
    A, _, y, _ = Problem(m=40, n=60, sparsity=4, snr_db=30, column_spread=10).draw(6, 0)
    observed = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.7
    A[:, 0] *= ~observed[0]  # the first signal sees nothing of this column
    found = recover(A, y.where(observed, torch.nan), "omp", observed=observed, backend="numba", **options).x
    for x, row, kept in zip(found, y, observed, strict=True):
        torch.testing.assert_close(
            x, recover(A[kept], row[kept], "omp", backend="torch", **options).x, atol=1e-4, rtol=0
        )
