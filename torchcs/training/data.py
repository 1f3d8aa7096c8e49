"""Training data for sparse recovery: generated problems, or the user's signals."""

import dataclasses

import torch
from torch import Tensor

from torchcs.base.checks import check_count, check_flag, check_number
from torchcs.problems import Problem
from torchcs.problems.source import derive_seed
from torchcs.training.matrices import fingerprint
from torchcs.training.sources import Examples, Given, read_given, split
from torchcs.training.stream import Held, Stream

_TRAINING, _VALIDATION, _TEST, _SPLIT, _ORDER = range(5)  # the random streams of one seed


class RecoveryData(Stream):
    """Batches ``(A, y, x)`` of generated problems, or of your own data with a held-out part.

    Args:
        problem: How to draw whatever is not given: A, the signals and the noise. A given A sets the sizes.
        A: The matrix: a file such as ``A.csv`` or ``data.mat:A``, a tensor, an array or an operator. The attribute of
            this name is always an operator.
        x: Signals to train on. Without y, each step measures them with fresh noise. In memory they can be
            ``(signals, snapshots, n)``.
        y: Their measurements. The losses splitting and sure need no x.
        test_x: Signals for the final comparison only.
        test_y: Their measurements, if y is given.
        signals: Whether files keep signals in rows or in columns. Needed only if both shapes fit.
        decimal: The decimal mark of text files, if it cannot be told from them.
        labels: Whether text files have labels, as for `read_array`.
        held_out: The share of x that is not trained on: half for validation, and half for the test unless test_x
            is given.
        batch_size: The signals in a step, on each device.
        steps_per_epoch: The steps between two validations.
        validation_size: The number of generated validation signals.
        test_size: The number of generated test signals.
        double: Train in double precision.
        seed: Decides the matrix, the split and the signals. For repeats on the same problem, see `train`.
        drop: Columns of tables to leave out, as for `read_array`.

    Attributes:
        validation: The examples that choose the best network and tune the baselines.
        test: The examples that decide nothing.
    """

    def __init__(
        self,
        problem: Problem = Problem(),  # noqa: B008 (it is frozen, and the command line takes its defaults from it)
        *,
        A: Given = None,
        x: Given = None,
        y: Given = None,
        test_x: Given = None,
        test_y: Given = None,
        signals: str | None = None,
        decimal: str | None = None,
        labels: bool | None = None,
        held_out: float = 0.2,
        batch_size: int = 128,
        steps_per_epoch: int = 50,
        validation_size: int = 256,
        test_size: int = 512,
        double: bool = False,
        seed: int = 0,
        drop: list[str | int] | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, but got {type(problem).__name__}. Pass a matrix as A=.")
        self.problem, self.generated_matrix = problem, A is None
        sizes = check_count("validation_size", validation_size), check_count("test_size", test_size)
        held_out, dtype = check_number("held_out", held_out, 0, 1), torch.float32
        if check_flag("double", double):
            dtype = torch.float64
        if A is None and not (y is None and test_y is None):
            raise ValueError("Measurements y need the A that made them.")
        matrix = problem.draw_matrix(seed, dtype=dtype) if A is None else A
        layout = {"signals": signals, "decimal": decimal, "labels": labels, "drop": drop}
        self.A, own, test = read_given(matrix, (x, y), (test_x, test_y), layout, dtype)

        if problem.snapshots and own is not None and (own.x if own.y is None else own.y).ndim < 3:
            raise ValueError("With snapshots, your own signals must have the shape (signals, snapshots, length).")
        self._pool, validation = None, None
        if own is not None:
            self._pool, validation, test = split(own, test, held_out, self._generator(_SPLIT))
        self.validation = self._examples(validation, sizes[0], self._generator(_VALIDATION))
        self.test = self._examples(test, sizes[1], self._generator(_TEST))

    def __str__(self) -> str:  # Lightning's own fails on loaders like these
        source = "generated" if self._pool is None else self._pool.size
        return f"{self.A}: {source} training, {self.validation.size} validation and {self.test.size} test signals"

    def batch(self, index: int, rank: int = 0, ranks: int = 1) -> Examples:
        """One rank's training batch of this number, for a training loop of your own. Ranks get different signals."""
        pool, repeat = self._pool, [self.training_seed] if self.training_seed else []
        if pool is not None:
            if pool.size < ranks:
                raise ValueError(f"{ranks} devices need at least as many training signals, but there are {pool.size}.")
            order = torch.randperm(pool.size, generator=self._generator(_ORDER, index, *repeat))
            pool = pool.take(order[rank::ranks][: self.batch_size])
        return self._examples(pool, self.batch_size, self._generator(_TRAINING, index, rank, *repeat))

    def samples(self) -> list[Tensor]:
        return [part for part in (*self.batch(0)[1:], *self.validation[1:]) if part is not None]

    def _contents(self) -> list[Tensor]:
        own = () if self._pool is None else self._pool[1:]
        return [fingerprint(self.A), *self.samples(), *(part for part in own if part is not None)]

    def val_dataloader(self) -> Held:
        return Held(self.validation.batches(self.batch_size))

    def test_dataloader(self) -> Held:
        return Held(self.test.batches(self.batch_size))

    def _examples(self, pool: Examples | None, count: int, generator: torch.Generator) -> Examples:
        if pool is not None and pool.y is not None:
            return pool
        if pool is None:
            A, x, y, _ = self.problem.draw(count, generator, A=self.A)
        else:
            problem = dataclasses.replace(self.problem, snapshots=pool.x.shape[1]) if pool.x.ndim == 3 else self.problem
            A, x, y, _ = problem.measure(pool.A, pool.x, generator)
        return Examples(A, y.detach(), x)

    def _generator(self, *stream: int) -> torch.Generator:
        return torch.Generator().manual_seed(derive_seed(self.seed, *stream))
