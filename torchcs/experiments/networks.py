"""Trained networks beside the classical solvers, on the test signals."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.base.parameters import bounded_values
from torchcs.base.progress import progress_bar
from torchcs.core.result import Result, total_iterations
from torchcs.core.unrolled import Unrolled
from torchcs.experiments.baselines import Baselines, choose_baselines, solve, tune
from torchcs.experiments.scores import CONVERGED, Report, Score, Trial, mean_score
from torchcs.experiments.scoring import Stopwatch
from torchcs.operators import Dense
from torchcs.problems import Problem
from torchcs.training.data import RecoveryData
from torchcs.training.loaders import Loaders, Source, as_data
from torchcs.training.losses import decibels, errors_and_powers, pooled_db
from torchcs.training.matrices import differs, is_bound, trained_on
from torchcs.training.sources import Examples, Given, given_operator

_BATCH_ENTRIES = 2**18  # of one layer's estimates; a history holds those of all layers


class Trained(NamedTuple):
    """A network, with what is known of its training."""

    network: nn.Module
    seconds: float | None = None
    seed: int | None = None
    matrix: Tensor | None = None


@torch.no_grad()
def evaluate(
    network: nn.Module | Mapping[str, nn.Module | Sequence[nn.Module]],
    data: RecoveryData | Problem | Source,
    baselines: Baselines | None = None,
    *,
    progress: bool = False,
    A: Given = None,
    validation: Source | None = None,
) -> Report:
    """Compare networks with solvers, each stopped at the greatest depth of a network and also run to convergence.

    A solver's ``lam``, ``threshold``, ``noise_std`` or ``strength`` is tuned for each, on the validation signals.

    Args:
        network: Any module that `train` takes. Or a mapping from labels to modules, or to lists with one for each seed.
            A module has a curve in the figure if it takes ``history=True``, as `Unrolled` does.
        data: As for `train`. Of a `RecoveryData` the test signals are used, and of a loader all.
        baselines: Names, each with fixed options or None. By default the networks' own solvers, ``fista`` and ``vamp``.
        progress: Show a progress bar.
        A: As for `train`. With a `RecoveryData`, such as after ``learn_matrix``, it measures the signals again.
        validation: As for `train`. Without it, a loader's solvers are tuned on the test signals.
    """
    groups = _groups(network)
    networks = [entry.network for entries in groups.values() for entry in entries]
    chosen, labelled = choose_baselines(networks, baselines), isinstance(network, Mapping)
    remeasure = A is not None and isinstance(data, RecoveryData)
    source = as_data(data, None if remeasure else A, validation)
    test, tuning = _held_out(source)
    if remeasure:
        test, tuning = (part.measured_by(given_operator(A)) for part in (test, tuning))

    trials = {label: [_try_network(label, entry, test) for entry in entries] for label, entries in groups.items()}
    label, (first, *_) = next(iter(groups.items()))
    movable = isinstance(first.network, Unrolled) and first.matrix is None and not is_bound(first.network, test.A)
    if movable and isinstance(source, RecoveryData) and source.generated_matrix and not (labelled or remeasure):
        other = Dense(source.problem.draw_matrix(source.seed + 1, dtype=test.A.dtype).to(test.A.device))
        moved, name = (
            Examples(other, source.problem.measure(other, test.x, source.seed).y, test.x),
            f"{label}, new matrix",
        )
        trials[name] = [_try_network(name, Trained(entry.network), moved) for entry in groups[label]]

    depths = [depth for part in networks if isinstance(depth := getattr(part, "depth", None), int)]
    runs = [(solver, depth) for solver in chosen for depth in (*sorted(depths)[-1:], None)]
    for solver, depth in progress_bar(runs, desc="baselines", disable=not (progress and runs), leave=False):
        name = solver + " (solver)" * (solver in groups) + CONVERGED * (depth is None)
        try:
            trials[name] = [_try_solver(name, solver, chosen[solver], depth, test, tuning)]
        except (TypeError, ValueError) as error:  # such as vamp with an operator that has no spectrum
            warnings.warn(f"{solver} is left out of the comparison: {error}", stacklevel=3)

    scores = [mean_score(group) for group in trials.values()]
    notes = [
        f"{label} measures with the matrix that it learned." for label in groups if groups[label][0].matrix is not None
    ]
    if any(score.tuned for score in scores):
        notes.append(
            f"Tuned options were chosen with the true x of the {'test' if tuning is test else 'validation'} signals."
        )
    notes += ["Times are CPU time."] * (test.y.device.type == "cpu")
    return Report(scores, _learned(first.network), test.size, trials, tuple(notes), labelled)


def _groups(given: Any) -> dict[str, list[Trained]]:
    if not isinstance(given, Mapping):
        first = given[0] if isinstance(given, list | tuple) and given else given
        recipe = getattr(getattr(first, "network", first) if isinstance(first, Trained) else first, "recipe", None)
        given = {f"unrolled {recipe[0]}" if recipe else "network": given}
    groups = {}
    for label, entries in given.items():
        entries = entries if type(entries) in (list, tuple) else [entries]
        groups[str(label)] = [entry if isinstance(entry, Trained) else Trained(entry) for entry in entries]
        if not (entries and all(isinstance(entry.network, nn.Module) for entry in groups[str(label)])):
            raise TypeError(f"{label} must be a module, or a list with one for each seed, but got {entries!r:.80}.")
    if not groups:
        raise ValueError("There is no network to evaluate.")
    return groups


def _held_out(data: RecoveryData | Loaders) -> tuple[Examples, Examples]:
    """The examples for the table, and those for tuning."""
    if isinstance(data, Loaders):
        test, tuning = data.training.gathered(), data.validation and data.validation.gathered()
    else:
        test, tuning = data.test, data.validation
    if test.x is None:
        raise ValueError("An error can be measured only against the true x, and these test signals have none.")
    return test, test if tuning is None or tuning.x is None else tuning


@contextlib.contextmanager
def _evaluating(network: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _try_network(name: str, trained: Trained, test: Examples) -> Trial:
    network, matrix = trained.network, trained.matrix
    test = test if matrix is None else test.measured_by(Dense(matrix.to(test.A.device)))
    batches, shows_layers = _batches(test), "history" in inspect.signature(network.forward).parameters
    with _evaluating(network):
        network(*test.rows(0, 1)[:2])  # The factorisation of A is no part of the time.
        stopwatch = Stopwatch(test.y.device)
        answers = [network(A, y) for A, y, _ in batches]
        seconds, steps = _seconds(stopwatch) / test.size, []
        for A, y, x in batches if shows_layers else []:
            if isinstance(layers := network(A, y, history=True), Tensor | list | tuple):
                steps.append(errors_and_powers(torch.stack(list(layers)), x))
    estimate = torch.cat([answer.x if isinstance(answer, Result) else answer for answer in answers])
    depth = getattr(network, "depth", None) or math.nan
    score = Score(name, depth, *_summary(errors_and_powers(estimate, test.x)), {}, _curve(steps))
    count, known = sum(parameter.numel() for parameter in network.parameters()), trained_on(network, {})
    count += 0 if matrix is None else matrix.numel()
    return Trial(score, seconds, count, trained.seconds, trained.seed, known is not None and differs(known, test.A))


def _try_solver(
    name: str, solver: str, fixed: dict[str, Any], depth: int | None, test: Examples, tuning: Examples
) -> Trial:
    tuned, batches = tune(solver, fixed, tuning, depth), _batches(test)
    options = fixed | tuned | ({"max_iter": depth} if depth else {})
    solve(solver, options, test.rows(0, 1))  # Nor is the compiling of a kernel.
    stopwatch = Stopwatch(test.y.device)
    results = [solve(solver, options, batch) for batch in batches]
    seconds, steps = _seconds(stopwatch) / test.size, []
    for batch in batches if depth else []:
        steps.append(errors_and_powers(_first_steps(solve(solver, options, batch, history=True), depth), batch.x))
    errors = errors_and_powers(torch.cat([result.x for result in results]), test.x)
    iterations = float(torch.cat([total_iterations(result) for result in results]).float().mean())
    return Trial(Score(name, iterations, *_summary(errors), tuned, _curve(steps)), seconds)


def _seconds(stopwatch: Stopwatch) -> float:
    """CPU time, as for the training, unless another device does the work."""
    wall, cpu = stopwatch.read()
    return float(cpu if stopwatch.device.type == "cpu" else wall)


def _curve(steps: list[Tensor]) -> list[float]:
    """The pooled NMSE of each step, from ``(2, steps, signals, ...)`` for each batch."""
    return [float(pooled_db(*step)) for step in torch.cat(steps, 2).unbind(1)] if steps else []


def _batches(test: Examples) -> list[Examples]:
    return test.batches(max(1, _BATCH_ENTRIES // max(test.x[0].numel(), test.y[0].numel())))


def _first_steps(result: Result, depth: Any) -> Tensor:
    """The estimates of ``depth`` iterations; a solver that finished sooner repeats its last."""
    assert result.history is not None
    steps = result.history.x
    return steps[torch.arange(depth, device=steps.device).clamp(max=len(steps) - 1)]


def _summary(parts: Tensor) -> tuple[float, float]:
    errors, powers = parts
    return float(pooled_db(errors, powers)), float(decibels(errors, powers)[powers > 0].median())


def _learned(network: nn.Module) -> dict[str, list[float]]:
    values: dict[str, list[float]] = {}
    if not isinstance(network, Unrolled):
        return values
    for index in range(network.depth):
        for name, bounded in dict(bounded_values(network.layers[0 if network.tied else index])).items():
            if bounded.raw is not None:
                values.setdefault(name, [torch.nan] * network.depth)[index] = bounded.value
    return values
