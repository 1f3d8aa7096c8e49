"""The problems of one point of a sweep: generated, or from a user's files."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcs.experiments.config import Case
from torchcs.experiments.keys import field_names
from torchcs.files import StoredProblem
from torchcs.problems import Problem, Sample, whiten
from torchcs.problems.source import check_size, derive_seed

MATRIX_KEYS = {"matrix", "columns", "column_spread", "condition", "correlation", "blur_width"}
# Bounds on one batch: the entries of its matrices, and of its signals. In float32 they take 128 and 8 MB.
MATRIX_ENTRIES, SIGNAL_ENTRIES = 2**25, 2**21


@dataclass(frozen=True)
class Trials:
    """A batch of trials. One trial is one signal with its snapshots, or all the blocks of one picture.

    Attributes:
        A: A matrix, one for each signal, or an operator.
        y: ``(signals, m)``.
        x: ``(signals, n)``, if known.
        hints: What a method can be told.
        truth: ``(trials, ...)``, what an answer is scored against, if known.
        finish: Takes an estimate of x to the form of ``truth``.
    """

    A: Any
    y: Tensor
    x: Tensor | None
    hints: dict[str, Any]
    truth: Tensor | None
    finish: Callable[[Tensor], Tensor] = lambda x: x

    def __len__(self) -> int:
        return len(self.y if self.truth is None else self.truth)


class Task:
    """Generated problems. Trial i depends on the seed and i alone: not on the batch, the method or the process."""

    def __init__(self, case: Case, point: Mapping[str, Any]) -> None:
        self.case, self.dtype = case, getattr(torch, case.dtype)
        self.settings = case.problem | {key: value for key, value in point.items() if key in field_names(Problem)}
        self.problem = self._describe()

    def batches(self, tuning: bool = False) -> Iterator[Trials]:
        """The trials, or the separate ones for tuning. Each call draws the same ones afresh."""
        numbers = range(self.case.tuning_trials if tuning else self.case.trials)
        size = self._batch_size()
        period = self.case.matrix_period if self._shares_matrix() else len(numbers)
        for group in (numbers[start : start + period] for start in numbers[::period]):
            for start in range(0, len(group), size):
                yield _precondition(self._draw(group[start : start + size], tuning), self.case.precondition)

    def example_hints(self) -> dict[str, Any]:
        """What methods can be told about these problems, with values that serve to check a call."""
        hints = self._hints(torch.ones(1, 1), torch.ones(1))
        # These changes of variables leave no one noise level, and no one alphabet.
        lost = {"rows": "noise_std", "columns": "alphabet"}.get(self.case.precondition or "")
        return {name: value for name, value in hints.items() if value is not None and name != lost}

    def check_size(self) -> None:
        """Raise a ``MemoryError`` if one batch cannot be drawn."""
        count = min(self._batch_size(), max(self.case.trials, self.case.tuning_trials))
        m, n = self.problem.m, self.problem.n
        for shape in ((self._matrices_drawn(count), m, n), (count, max(m, n))):
            check_size(shape, self.problem.complex)

    def identity(self) -> Any:
        """What sets these problems apart from those of other points."""
        return self.problem

    def _describe(self) -> Problem:
        return Problem(**self.settings)

    def _batch_size(self) -> int:
        m, n = self.problem.m, self.problem.n
        most = SIGNAL_ENTRIES // max(m, n) if self._shares_matrix() else MATRIX_ENTRIES // (m * n)
        return self.case.batch_size or max(most // (self.problem.snapshots or 1), 1)

    def _shares_matrix(self) -> bool:
        """Whether the trials of a batch have one matrix."""
        return self.case.matrix_period > 1

    def _matrices_drawn(self, count: int) -> int:
        return 1 if self._shares_matrix() else count

    def _seed(self, number: int, tuning: bool) -> int:
        return derive_seed(self.case.seed, int(tuning), number)

    def _matrix_seed(self, number: int, tuning: bool) -> int:
        """Trials that share a matrix take that of the first among them."""
        case = self.case
        return case.seed if case.shared_matrix else self._seed(number - number % case.trials_per_matrix, tuning)

    def _matrix(self, seed: int) -> Tensor:
        return self.problem.draw_matrix(seed, dtype=self.dtype, device=self.case.device)

    def _draw(self, numbers: range, tuning: bool) -> Trials:
        shared = self._matrix(self._matrix_seed(numbers[0], tuning)) if self._shares_matrix() else None
        seeds = [self._seed(number, tuning) for number in numbers]
        samples = [self.problem.draw(1, seed, A=self._matrix(seed) if shared is None else shared) for seed in seeds]
        return self._join(samples, torch.stack([sample.A for sample in samples]) if shared is None else shared)

    def _join(self, samples: list[Sample], A: Any) -> Trials:
        x, y, noise_std = (torch.cat(part) for part in list(zip(*samples, strict=True))[1:])
        A = A.reshape(len(y), 1, *A.shape[-2:]) if y.ndim == 3 and len(A.shape) > 2 else A  # for all its snapshots
        return Trials(A.to(y.dtype), y, x, self._hints(x, noise_std), x)

    def _hints(self, x: Tensor | None, noise_std: Tensor | None) -> dict[str, Any]:
        problem = self.problem
        counts = None if x is None else x.count_nonzero(-1).clamp(min=1)
        counts = counts[:, :1] if counts is not None and counts.ndim == 2 else counts  # snapshots share it
        noise_varies = problem.snr_db is not None or isinstance(problem.noise_std, tuple)
        return {
            "sparsity": counts if isinstance(problem.sparsity, tuple | None) else problem.sparsity,
            "noise_std": noise_std if noise_varies else problem.noise_std or 0.0,
            "alphabet": None if problem.alphabet is None else tuple(sorted({0.0, *problem.alphabet})),
        }

    def _refuse(self, keys: set[str], reason: str) -> None:
        """A key with no effect would give a table that does not show what its config says."""
        defaults = Problem()
        for key in sorted(keys & self.settings.keys()):
            if key in self.case.sweep or self.settings[key] != getattr(defaults, key):
                raise ValueError(f"The problem key {key!r} has no effect, because {reason}.")


class StoredTask(Task):
    """A user's matrix. Signals and noise are generated unless the files hold them too."""

    def __init__(self, case: Case, point: Mapping[str, Any], stored: StoredProblem) -> None:
        self.stored = stored
        super().__init__(case, point)
        self._refuse(MATRIX_KEYS, "the matrix comes from a file")
        if stored.x is not None or stored.y is not None:
            keys = {"signal", "density", "tail", "unit_norm", "complex", "snapshots"}
            self._refuse(keys, "the signals come from a file")
        if stored.x is not None:
            self._refuse({"sparsity"}, "the signals come from a file")
        if stored.y is not None:
            self._refuse({"noise", "snr_db", "outlier_rate", "outlier_ratio", "alpha"}, "y comes from a file")
            if "noise_std" in case.sweep:
                self._refuse({"noise_std"}, "y comes from a file")

    def example_hints(self) -> dict[str, Any]:
        hints = super().example_hints()
        if self.stored.y is not None and isinstance(self.problem.noise_std, tuple | None):
            hints.pop("noise_std", None)
        if not self.case.has_truth and isinstance(self.problem.sparsity, tuple | None):
            del hints["sparsity"]
        return hints

    def _describe(self) -> Problem:
        m, n = self.stored.A.shape[-2:]
        problem = replace(Problem(m=m, n=n, complex=self.stored.A.is_complex()), **self.settings)
        if problem.m > m or problem.n != n:
            raise ValueError(f"The problem asks for m={problem.m} and n={problem.n}, but the file's A is {m}×{n}.")
        return problem

    def _shares_matrix(self) -> bool:
        return self.stored.A.ndim == 2

    def _matrices_drawn(self, count: int) -> int:
        return 0

    def _draw(self, numbers: range, tuning: bool) -> Trials:
        # Tuning takes stored problems from the end, and the trials from the start.
        places = [-1 - number if tuning else number for number in numbers]
        A, m, device = self.stored.A, self.problem.m, self.case.device
        A = A if A.ndim == 2 else A[places]
        A = (A if m == A.shape[-2] else A.index_select(-2, torch.arange(m, device=A.device))).to(device)
        x = None if self.stored.x is None else self.stored.x[places].to(device)
        if self.stored.y is not None:
            return Trials(A, self.stored.y[places, :m].to(device), x, self._hints(x, None), x)
        samples = []
        for row, number in enumerate(numbers):
            matrix, seed = A if A.ndim == 2 else A[row], self._seed(number, tuning)
            drawn = self.problem.draw(1, seed, A=matrix) if x is None else self.problem.measure(matrix, x[[row]], seed)
            samples.append(drawn)
        return self._join(samples, A)


def _precondition(trials: Trials, kind: str | None) -> Trials:
    if kind is None:
        return trials
    A = trials.A.to_dense()
    if kind == "rows":
        A, y = whiten(A, trials.y)
        return replace(trials, A=A, y=y)
    norms = A.norm(dim=-2)
    norms = torch.where(norms > 0, norms, 1)
    x = None if trials.x is None else trials.x * norms
    return replace(trials, A=A / norms.unsqueeze(-2), x=x, finish=lambda estimate: trials.finish(estimate / norms))
