"""One way to call every kind of method: a name, a trained network, the oracle, or a user's callable."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchcs.api import make_solver, methods
from torchcs.base.alphabets import nearest
from torchcs.base.checks import unknown_name
from torchcs.core.base_solver import BaseSolver
from torchcs.core.result import Result, total_iterations
from torchcs.core.unrolled import Unrolled
from torchcs.experiments.builders import DEFAULT_DEPTH, build, is_builder, is_import_path
from torchcs.experiments.imports import import_callable, resolve_import
from torchcs.experiments.method import Method
from torchcs.experiments.oracle import oracle
from torchcs.experiments.tasks import Trials
from torchcs.files.configs import file_digest, locate, require
from torchcs.operators import Dense, as_operator
from torchcs.training.checkpoints import NETWORK_FILE, load_network, read_record
from torchcs.training.matrices import differs, trained_on

Callback = Callable[[Tensor], None] | None


class Answer(NamedTuple):
    x: Tensor
    iterations: Tensor | None = None
    converged: Tensor | None = None


class LoadedMethod:
    """A method that is ready to run.

    Attributes:
        method: Its entry in the config, with absolute paths.
        digests: Hashes of the files that its behaviour depends on.
    """

    extra_names: tuple[str, ...] = ()

    def __init__(self, method: Method, base: Path) -> None:
        self.start = None if method.start is None else LoadedMethod(method.start, base)
        self.function: Any = None
        self.digests: list[str | None] = [] if self.start is None else list(self.start.digests)
        self.builder: Any = None
        self.record: dict[str, Any] = {}
        target, checkpoint = method.method, method.checkpoint
        if callable(target):
            self.function = target
        elif method.is_oracle:
            self.function = oracle
        elif target is not None and is_import_path(target):
            target = resolve_import(target, base)
            self.function, digest = import_callable(target, base)
            self.digests.append(digest)
        elif target is not None and target not in (*methods(), *self.extra_names):
            raise ValueError(unknown_name("method", target, [*methods(), *self.extra_names, "oracle"]))
        if checkpoint is not None:
            checkpoint = self._load(checkpoint, target, base)
        elif is_builder(self.function):
            self.builder = self.function
        self.method: Method = replace(
            method, method=target, checkpoint=checkpoint, start=self.start and self.start.method
        )

    def meets_other_matrix(self, A: Any) -> bool | None:
        """Whether its weights were trained for another A. None for a method that is bound to none."""
        known = trained_on(self.function, self.record) if isinstance(self.function, nn.Module) else None
        return None if known is None else differs(known, as_operator(A))

    def takes(self, option: str) -> bool:
        if self.function is None:
            return option in methods()[self.method.method].options
        signature = self._signature()
        kinds = [] if signature is None else [parameter.kind for parameter in signature.parameters.values()]
        return signature is None or option in signature.parameters or inspect.Parameter.VAR_KEYWORD in kinds

    def check(self, hints: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        """Raise now if a call with these hints and options could not work."""
        method = self.method
        for name in [*method.tell, *(["alphabet"] if method.round else [])]:
            if name not in hints:
                raise ValueError(f"it needs the problem's {name}, and this problem has none to give.")
        if self.start is not None:
            self.start.check(hints, {})
        self._check_options(self._options(hints, options))

    def prepare(self, trials: Trials, options: Mapping[str, Any]) -> None:
        """Let a builder make its module for these trials, with the stored weights. That is no part of its time."""
        if self.start is not None:
            self.start.prepare(trials, {})
        if self.builder is None:
            return
        stored = self.record.get("builder") or {"depth": self.record.get("depth", DEFAULT_DEPTH), "options": {}}
        options = {"depth": stored["depth"], **stored["options"], **self._options(trials.hints, options)}
        A = as_operator(trials.A)
        A = Dense(A.to_dense().flatten(end_dim=-3)[0]) if A.batch_shape else A
        module = build(self.builder, options.pop("depth"), A, options).eval()
        self.function = module if self.method.checkpoint is None else load_network(self.method.checkpoint, into=module)

    def solve(self, trials: Trials, options: Mapping[str, Any], on_iterate: Callback = None) -> Answer:
        """Recover the trials' signals. ``on_iterate`` receives each iterate, from methods that show them."""
        first = None if self.start is None else self.start.solve(trials, {}, on_iterate)
        answer = self._answer(trials, self._options(trials.hints, options) | self._warm(first and first.x), on_iterate)
        if answer.x.shape != (expected := (*trials.y.shape[:-1], trials.A.shape[-1])):
            raise ValueError(f"Its answers have shape {tuple(answer.x.shape)}, but {expected} was expected.")
        if first is not None and first.iterations is not None and answer.iterations is not None:
            answer = answer._replace(iterations=answer.iterations + first.iterations)
        if self.method.round:  # Rounding must not hide an answer that is not finite.
            return answer._replace(x=nearest(answer.x, trials.hints["alphabet"]).where(answer.x.isfinite(), answer.x))
        return answer

    def _load(self, checkpoint: Any, target: Any, base: Path) -> str:
        """Read the checkpoint, and return its absolute path."""
        if isinstance(checkpoint, str | Path) and locate(Path(checkpoint) / NETWORK_FILE, base):
            checkpoint = Path(checkpoint) / NETWORK_FILE
        checkpoint = require("checkpoint", checkpoint, base)
        self.record = read_record(Path(checkpoint))
        self.digests.append(file_digest(checkpoint))
        if target is None or target == self.record.get("method"):
            self.function = load_network(checkpoint).eval()
        elif isinstance(self.function, nn.Module):
            self.function = load_network(checkpoint, into=copy.deepcopy(self.function)).eval()
        elif self.function is None or self.function is oracle:
            raise ValueError(
                f"{checkpoint} holds no {target} network. Leave out method, or name the function that builds it."
            )
        else:
            self.builder = self.function
        return checkpoint

    def _check_options(self, options: dict[str, Any]) -> None:
        if self.function is None:
            make_solver(self.method.method, **options)
        elif self.builder is not None:
            inspect.signature(self.builder).bind_partial(
                None, **{key: options[key] for key in options.keys() - {"depth"}}
            )
        elif (signature := self._signature()) is not None:
            signature.bind(*[None] * (3 if self.function is oracle else 2), **options, **self._warm(True))

    def _answer(self, trials: Trials, options: dict[str, Any], on_iterate: Callback) -> Answer:
        if self.function is oracle:
            assert trials.x is not None
            return Answer(oracle(trials.A, trials.y, trials.x, **options))
        if self.builder is not None:
            return _run_network(self.function, trials, self._warm(options.get("x0")), on_iterate)
        if isinstance(self.function, Unrolled) or (self.record and not isinstance(self.function, BaseSolver)):
            return _run_network(self.function, trials, options, on_iterate)
        if not (self.function is None or isinstance(self.function, BaseSolver)):
            return self._call(trials, options)
        warm = self._warm(options.pop("x0", None))
        solver = make_solver(self.method.method, **options) if self.function is None else self.function
        callback = None if on_iterate is None else lambda step: on_iterate(step.x)
        with torch.no_grad():
            return _as_answer(solver.to(trials.y.device)(trials.A, trials.y, callback=callback, **warm), trials.y)

    def _options(self, hints: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
        return {**self.method.options, **{name: hints[name] for name in self.method.tell}, **options}

    def _warm(self, x0: Any) -> dict[str, Any]:
        return {} if self.start is None else {"x0": x0}

    def _signature(self) -> inspect.Signature | None:
        function = self.builder or self.function
        try:
            return inspect.signature(function.forward if isinstance(function, nn.Module) else function)
        except ValueError:  # Compiled functions may have none.
            return None

    def _call(self, trials: Trials, options: dict[str, Any]) -> Answer:
        """A user's callable gets copies, so that it cannot change what the other methods see."""

        def give(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            return value.to_dense().numpy(force=True).copy() if self.method.numpy else value.clone()

        def call(A: Any, y: Tensor, options: dict[str, Any]) -> Answer:
            returned = self.function(give(A), give(y), **{name: give(value) for name, value in options.items()})
            return _as_answer(returned, y)

        batched = self.method.batched
        if batched or (batched is None and isinstance(self.function, nn.Module)):
            return call(trials.A, trials.y, options)
        answers = []
        varying = [name for name in ("sparsity", "noise_std") if getattr(options.get(name), "ndim", 0)]
        for row, y in enumerate(trials.y):
            own = {name: options[name][row].item() for name in varying}
            own |= {"x0": options["x0"][row]} if self.start is not None else {}
            A = trials.A if len(trials.A.shape) == 2 else trials.A.flatten(end_dim=-3)[row]
            answers.append(call(A, y, options | own))
        x, *reports = (
            None if any(p is None for p in parts) else torch.stack(parts) for parts in zip(*answers, strict=True)
        )
        assert x is not None
        return Answer(x, *reports)


def _run_network(network: nn.Module, trials: Trials, options: dict[str, Any], on_iterate: Callback) -> Answer:
    """As in training, A is an operator."""
    network, A = network.to(trials.y.device), as_operator(trials.A).to(dtype=trials.y.dtype)
    with torch.no_grad():
        if not isinstance(network, Unrolled):
            return _as_answer(network(A, trials.y, **options), trials.y)
        x = network(A, trials.y, history=on_iterate is not None, **options)
    if on_iterate is not None:
        for estimate in x:
            on_iterate(estimate)
        x = x[-1]
    return Answer(x, torch.full((len(x),), options.get("depth") or network.depth))


def _as_answer(returned: Any, y: Tensor) -> Answer:
    """An estimate, or anything with one as ``x``, such as a `Result` or SciPy's ``OptimizeResult``."""
    x = getattr(returned, "x", returned)
    if not isinstance(x, Tensor | np.ndarray | list):
        raise TypeError(f"It must return the estimate, or an object that has it as x, but returned {type(x).__name__}.")
    x = x.detach() if isinstance(x, Tensor) else torch.from_numpy(np.array(x))
    iterations = total_iterations(returned) if isinstance(returned, Result) else getattr(returned, "iterations", None)
    reports = (iterations, getattr(returned, "converged", None))
    each = (None if report is None else torch.as_tensor(report).expand(y.shape[:-1]) for report in reports)
    return Answer(x.to(y.device, y.dtype), *each)
