"""torchcs and the other libraries, each behind one interface: ``prepare(task, setting)(y)`` returns x.

``prepare`` does the work that depends on A alone. Each library gets its data in the form that suits it, and may answer
with a sparse matrix: no conversion is timed.
"""

import dataclasses
import functools
import importlib.util
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchcs
from torchcs.operators import as_operator

Solve = Callable[[np.ndarray], Any]

_WIDE = 10_000  # columns beyond which nobody forms the Gram matrix


@dataclasses.dataclass(frozen=True)
class Task:
    """Problems on the CPU. ``wanted`` is the exact solution of a Lasso, and otherwise the true x."""

    method: str
    options: dict[str, Any]
    A: Any
    y: Tensor
    wanted: Tensor
    device: str
    from_numpy: bool
    _copies: dict[torch.dtype, np.ndarray] = dataclasses.field(default_factory=dict)

    def columns(self, dtype: torch.dtype = torch.float64) -> np.ndarray:
        """A in Fortran order."""
        if dtype not in self._copies:
            self._copies[dtype] = np.asfortranarray(self.A.to(dtype).numpy())
        return self._copies[dtype]


def _has_matrix(task: Task) -> bool:
    return isinstance(task.A, Tensor)


def _has_gram(task: Task) -> bool:
    return _has_matrix(task) and task.A.shape[1] <= _WIDE


@dataclasses.dataclass(frozen=True)
class Entry:
    """One library's way to do a task. Its settings run from the cheapest to the most accurate."""

    library: str
    module: str
    prepare: Callable[[Task, Any], Solve]
    settings: Sequence[Any] = (None,)
    batched: bool = False  # if not, it solves one signal after another on one thread
    suits: Callable[[Task], bool] = _has_matrix

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.module) is not None


def ours(task: Task, _: None) -> Solve:
    if task.from_numpy:
        A = task.A.numpy()
        return lambda y: torchcs.recover(A, y[0], task.method, **task.options).x[None]
    A = task.A.to(task.device)
    return lambda y: torchcs.recover(A, torch.from_numpy(y).to(task.device), task.method, **task.options).x


def spams_lars(task: Task, dtype: torch.dtype, gram: bool) -> Solve:
    import spams

    A = task.columns(dtype)
    # Through torch, since NumPy's own threads would go on spinning beside those of SPAMS.
    matrix = torch.from_numpy(A)
    Q = (matrix.T @ matrix).numpy().T if gram else None
    options = {"lambda1": task.options["lam"], "mode": 2, "numThreads": torch.get_num_threads()}

    def solve(y: np.ndarray) -> Any:
        y = y.astype(A.dtype, copy=False)
        matrices = {"Q": Q, "q": (torch.from_numpy(y) @ matrix).numpy().T} if gram else {"D": A}
        return spams.lasso(y.T, **matrices, **options).T

    return solve


def spams_omp(task: Task, _: None) -> Solve:
    import spams

    # In single precision it stops at random unless eps is given.
    options = {"L": task.options["sparsity"], "eps": 0.0, "numThreads": torch.get_num_threads()}
    return lambda y: spams.omp(y.T, task.columns(task.y.dtype), **options).T


def _each(solve: Callable[[np.ndarray], np.ndarray], dtype: Any = np.float64) -> Solve:
    return lambda y: [solve(row) for row in y.astype(dtype, copy=False)]


def sklearn_path(task: Task, tol: float) -> Solve:
    from sklearn.linear_model import lasso_path

    A = task.columns()
    gram = np.ascontiguousarray(A.T @ A) if _has_gram(task) else False
    # Coordinate descent is faster along a short path of falling λ than from a cold start.
    alphas = np.array([10, 3, 1]) * task.options["lam"] / len(A)
    options = {"alphas": alphas, "precompute": gram, "check_input": False, "copy_X": False, "max_iter": 100_000}
    return _each(lambda y: lasso_path(A, y, Xy=None if gram is False else y @ A, tol=tol, **options)[1][:, -1])


def sklearn_fit(task: Task, tol: float) -> Solve:
    from sklearn.linear_model import Lasso

    A = task.columns()
    return _each(lambda y: Lasso(task.options["lam"] / len(A), fit_intercept=False, tol=tol).fit(A, y).coef_)


def sklearn_omp(task: Task, _: None) -> Solve:
    from sklearn.linear_model import orthogonal_mp_gram

    A = task.A.numpy()
    gram = A.T @ A
    return _each(lambda y: orthogonal_mp_gram(gram, y @ A, n_nonzero_coefs=task.options["sparsity"]), A.dtype)


def celer_lasso(task: Task, tol: float) -> Solve:
    from celer import celer_path

    A = task.columns()
    alphas = [task.options["lam"] / len(A)]  # its working sets make a path no faster
    return _each(lambda y: celer_path(A, y, "lasso", alphas=alphas, tol=tol, prune=True)[1][:, -1])


def adelie_lasso(task: Task, tol: float) -> Solve:
    import adelie

    A, lam = task.columns(), task.options["lam"]
    matrix, options = adelie.matrix.dense(A), {"intercept": False, "early_exit": False, "progress_bar": False}

    def solve(y: np.ndarray) -> np.ndarray:
        # Its screening needs a path from the largest λ. Steps of 3 halve the time of a single leap.
        steps = max(1, math.ceil(math.log(max(abs(y @ A).max(), lam) / lam, 3)))
        path = lam / len(A) * 3.0 ** np.arange(steps - 1, -1, -1)
        return adelie.grpnet(matrix, adelie.glm.gaussian(y), lmda_path=path, tol=tol, **options).betas[-1].toarray()[0]

    return _each(solve)


def skglm_lasso(task: Task, tol: float) -> Solve:
    return _anderson(task.columns(), task.options["lam"], None, tol)


def skglm_mcp(task: Task, setting: tuple[float, float]) -> Solve:
    return _anderson(task.columns(), *setting, 1e-2)


def _anderson(A: np.ndarray, lam: float, gamma: float | None, tol: float) -> Solve:
    from skglm.datafits import Quadratic
    from skglm.penalties import L1, MCPenalty
    from skglm.solvers import AndersonCD

    m = len(A)  # its data term is divided by m
    penalty = L1(lam / m) if gamma is None else MCPenalty(lam / m, gamma * m)
    return _each(lambda y: AndersonCD(tol=tol * lam / m, fit_intercept=False).solve(A, y, Quadratic(), penalty)[0])


def spgl1_lasso(task: Task, tol: float) -> Solve:
    """It bounds ‖x‖₁ where the others weigh it, so it is told the norm of each exact solution."""
    from spgl1 import spg_lasso

    A, norms = task.columns(), task.wanted.abs().sum(-1).tolist()
    options = {"opt_tol": tol, "iter_lim": 10_000}
    return lambda y: [spg_lasso(A, row, size, **options)[0] for row, size in zip(y.astype(float), norms, strict=False)]


def deepinv_fista(task: Task, iterations: int) -> Solve:
    from deepinv.optim import L2, L1Prior, optim_builder
    from deepinv.physics import LinearPhysics

    A = as_operator(task.A).to(task.device)
    physics = LinearPhysics(A=lambda x, **_: A(x), A_adjoint=lambda r, **_: A.adjoint(r))
    steps = {"stepsize": 1 / float(A.norm()) ** 2, "lambda": task.options["lam"], "a": 3}
    model = optim_builder("FISTA", max_iter=iterations, params_algo=steps, data_fidelity=L2(), prior=L1Prior())
    return lambda y: model(torch.from_numpy(y).to(task.device), physics)


def _paper(method: str, **options: Any) -> Entry:
    def prepare(task: Task, _: None) -> Solve:
        return ours(dataclasses.replace(task, method=method, options=options), None)

    label = ", ".join([method, *(f"{name}={value}" for name, value in options.items())])
    return Entry(label, "torchcs", prepare, batched=True)


def _spams_told(task: Task, lam: float) -> Solve:
    return spams_lars(dataclasses.replace(task, options={"lam": lam}), torch.float32, gram=True)


_SPAMS_TOLD = Entry("SPAMS", "spams", _spams_told, (0.01, 0.03, 0.1), batched=True)
_SKGLM_TOLD = Entry("skglm", "skglm", skglm_mcp, [(lam, g) for lam in (0.01, 0.015, 0.02) for g in (3, 5, 10)])
TORCHCS = Entry("torchcs", "torchcs", ours, batched=True, suits=lambda _: True)
_TOLERANCES = [10.0**-power for power in range(2, 13)]
_PRECISIONS = (torch.float32, torch.float64)
_ITERATIONS = [round(25 * 1.25**step) for step in range(22)]
PEERS = {
    "lasso": [
        Entry("SPAMS", "spams", functools.partial(spams_lars, gram=False), _PRECISIONS, batched=True),
        Entry("SPAMS", "spams", functools.partial(spams_lars, gram=True), _PRECISIONS, batched=True, suits=_has_gram),
        Entry("scikit-learn", "sklearn", sklearn_path, _TOLERANCES),
        Entry("Lasso.fit", "sklearn", sklearn_fit, _TOLERANCES, suits=lambda task: task.from_numpy),
        Entry("celer", "celer", celer_lasso, _TOLERANCES),
        Entry("adelie", "adelie", adelie_lasso, _TOLERANCES[2:]),
        Entry("skglm", "skglm", skglm_lasso, [0.1, *_TOLERANCES]),
        Entry("spgl1", "spgl1", spgl1_lasso, _TOLERANCES, suits=_has_gram),
        Entry("deepinv", "deepinv", deepinv_fista, _ITERATIONS, batched=True, suits=lambda _: True),
    ],
    "gaussian": [
        _SPAMS_TOLD,
        _SKGLM_TOLD,
        *map(_paper, ("admm-mcp", "ipp", "lca-admm", "auto")),
        _paper("admm-mcp", lam=0.015),
        _paper("lasso", lam=0.01),
    ],
    "outliers": [_SPAMS_TOLD, _paper("lqla-admm")],
    "ternary": [_SPAMS_TOLD, _paper("madmm", alphabet=(-1, 0, 1))],
    "omp": [Entry("SPAMS", "spams", spams_omp, batched=True), Entry("scikit-learn", "sklearn", sklearn_omp)],
}
