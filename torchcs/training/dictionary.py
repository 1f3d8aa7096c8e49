"""Learning a dictionary in which signals are sparse."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcs.api import make_solver
from torchcs.base.checks import check_count, check_flag, check_number
from torchcs.base.numerics import full_precision, nonzero, norm
from torchcs.base.progress import progress_bar
from torchcs.core.problem.arrays import as_tensor

_FORGETTING = 10  # after t steps, the last t/10 or so count: early codes belong to a dictionary that is long gone
_UPDATES = 5  # gradient steps on the atoms for each batch
_PATIENCE = 20  # an atom is replaced once this many signals for each atom have gone by without using it


@torch.no_grad()
def learn_dictionary(
    signals: Any,
    atoms: int,
    *,
    lam: float | None = None,
    steps: int = 500,
    batch_size: int = 512,
    nonnegative: bool = False,
    start: Any = None,
    seed: int = 0,
    progress: bool = False,
) -> Any:
    """The matrix D with unit columns that minimises the signals' mean of minₓ ½‖Dx − y‖² + λ‖x‖₁, or a local minimum.

    Each step solves the Lasso for a random batch, adds the codes to the running sums Σxxᴴ and Σyxᴴ, and moves the atoms
    to fit those. An atom that no signal uses is replaced by a signal that is fitted badly. This is Algorithm 1 of
    Mairal, Bach, Ponce and Sapiro, Online Learning for Matrix Factorization and Sparse Coding, JMLR, 2010, but all
    atoms move at once.

    Args:
        signals: ``(..., m)``, real or complex. Take the mean out of picture patches first.
        atoms: The number of columns.
        lam: λ, in the units of the signals. By default their root mean square entry, and less if m is below 16.
        steps: The number of batches after which the atoms move.
        batch_size: The signals in each.
        nonnegative: Both the atoms and the codes are at least 0.
        start: ``(m, atoms)``, a dictionary to go on from. By default, some of the signals.
        seed: The source of the batches and of the first atoms.
        progress: Show a progress bar, with the objective of the last batch.

    Returns:
        ``(m, atoms)`` on the device and in the precision of the signals: a tensor if they are one, else a NumPy array.

    Examples:
        >>> signals = torch.tensor([[3.0, 4.0], [6.0, 8.0], [1.5, 2.0]])
        >>> learn_dictionary(signals, 1, steps=2)
        tensor([[0.6000],
                [0.8000]])
    """
    Y = _checked("signals", signals)
    Y = Y.reshape(-1, Y.shape[-1])
    (count, m), atoms, steps = Y.shape, check_count("atoms", atoms), check_count("steps", steps)
    size = min(check_count("batch_size", batch_size), count)
    if check_flag("nonnegative", nonnegative) and Y.is_complex():
        raise ValueError("nonnegative=True needs real signals, but these are complex.")
    if not (largest := float(norm(Y).max())):
        raise ValueError("The signals are all zero.")
    typical = largest * float((norm(Y) / largest).square().mean().sqrt())
    lam = typical / math.sqrt(max(m, 16)) if lam is None else check_number("lam", lam, 0)
    if lam >= largest:
        raise ValueError(
            f"With lam={lam:g} every code is zero. It must be below the longest signal's norm, {largest:g}."
        )

    generator = torch.Generator().manual_seed(check_count("seed", seed, 0))
    D = _first_atoms(Y, atoms, start, nonnegative, generator)
    patience = min(_PATIENCE * atoms, 2 * count)
    # A given start may be better than what a few batches would make of it, so it moves only once many are summed.
    settling = 0 if start is None else math.ceil(patience / size)
    lasso = make_solver("lasso", lam=lam / typical, nonnegative=nonnegative, tol=1e-3)
    gram, targets, idle = Y.new_zeros(atoms, atoms), torch.zeros_like(D), Y.new_zeros(atoms, 1, dtype=torch.long)
    with (
        full_precision(Y.device),
        progress_bar(range(settling + steps), desc="Dictionary", disable=not progress) as bar,
    ):
        for step, rows in zip(bar, _batches(count, size, generator), strict=False):
            y = Y[rows.to(Y.device)] / typical
            x = lasso(D.T, y).x
            keep = 1 if step < settling else (1 - 1 / (step + 1 + _FORGETTING * settling)) ** _FORGETTING
            gram, targets = gram.addmm(x.mH, x, beta=keep), targets.addmm(x.mH, y, beta=keep)
            idle = (idle + size) * ~x.any(0)[:, None]
            misfit = norm(y - x @ D)[:, 0]
            if progress:
                objective = typical * (typical * misfit.square().mean() / 2 + lam * x.abs().sum(1).mean())
                bar.set_postfix(objective=float(objective), refresh=False)
            if step >= settling:
                D = _fitted(D, gram, targets, nonnegative)
                D, replaced = _renewed(D, idle >= patience, y[misfit.topk(min(atoms, size)).indices], nonnegative)
                gram, targets, idle = gram * ~(replaced | replaced.T), targets * ~replaced, idle * ~replaced
    D = D.T.contiguous()
    return D if isinstance(signals, Tensor) else D.numpy(force=True)


# Below, the atoms are the rows of D.


def _fitted(D: Tensor, gram: Tensor, targets: Tensor, nonnegative: bool) -> Tensor:
    """Projected gradient steps on Σ‖y − xD‖², each atom's as long as Gershgorin's bound on the scaled Σxxᴴ allows."""
    scales = gram.diagonal().real.sqrt()[:, None]
    curvature = nonzero(scales * (gram.abs() @ (1 / nonzero(scales))))
    for _ in range(_UPDATES):
        D = _unit(D + targets.addmm(gram, D, alpha=-1) / curvature, D, nonnegative)
    return D


def _renewed(D: Tensor, unused: Tensor, worst: Tensor, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """The atoms with these signals in place of the unused ones, as far as they reach, and which were replaced."""
    turn = unused.cumsum(0) - 1
    replaced = unused & (turn < len(worst))
    return _unit(worst[turn[:, 0].clamp(0, len(worst) - 1)].where(replaced, D), D, nonnegative), replaced


def _unit(rows: Tensor, otherwise: Tensor, nonnegative: bool) -> Tensor:
    """The nearest allowed atoms. A row that has none gives way to that of ``otherwise``."""
    rows = rows.relu() if nonnegative else rows
    lengths = norm(rows)
    return (rows / nonzero(lengths)).where(lengths > 0, otherwise)


def _first_atoms(Y: Tensor, atoms: int, start: Any, nonnegative: bool, generator: torch.Generator) -> Tensor:
    """The start's columns or random signals, and noise where those are zero or too few."""
    noise = torch.randn(atoms, Y.shape[1], generator=generator, dtype=Y.dtype, device="cpu").to(Y.device)
    noise = (noise.abs() if nonnegative else noise) / norm(noise)
    if start is None:
        rows = Y[torch.randperm(len(Y), generator=generator, device="cpu")[:atoms].to(Y.device)]
        return _unit(torch.cat([rows, noise[len(rows) :]]), noise, nonnegative)
    start = _checked("start", start)
    if start.shape != noise.T.shape:
        raise ValueError(f"start must have the shape {tuple(noise.T.shape)}, but got {tuple(start.shape)}.")
    if start.is_complex() and not Y.is_complex():
        raise ValueError("start is complex, but the signals are real.")
    return _unit(start.T.to(Y), noise, nonnegative)


def _batches(count: int, size: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Indices that go through the signals in a new random order each time."""
    while True:
        yield from torch.randperm(count, generator=generator, device="cpu")[: count - count % size].split(size)


def _checked(name: str, values: Any) -> Tensor:
    values = as_tensor(name, values)
    if not isinstance(values, Tensor) or values.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor or array, but got {values!r:.60}.")
    if values.ndim < 2 or not values.numel():
        raise ValueError(f"{name} must have at least two dimensions and no empty one, but got {tuple(values.shape)}.")
    if not values.isfinite().all():
        raise ValueError(f"{name} has NaN or infinity.")
    return values.to(torch.promote_types(values.dtype, torch.float32))
