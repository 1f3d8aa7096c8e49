"""A method's one declaration, from which its solver, its network and its published form follow."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torchcs.base.checks import check_count, check_flag
from torchcs.base.parameters import Learn
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.problem.terms import OF_SUPPORT, UNSAID, checked_terms, is_default
from torchcs.core.solver import Grad, Solver
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator

SHRINKAGE_TERMS = ("weights", "nonnegative", *OF_SUPPORT)
"""What a method honours if its step is a shrinkage that it builds with ``**self.terms.of_penalty``."""


@dataclasses.dataclass(frozen=True)
class Solve:
    """The options that every method takes. A recipe gets it first, and makes its solvers with it."""

    tol: float | None = None
    max_iter: int | None = None
    grad: Grad = None
    learn: Learn = False
    check_every: int | None = None
    check_finite: bool = True
    compile: bool = False

    def __call__(
        self, layer: Layer[Any], *, tol: float | None = None, max_iter: int | None = None, kind: Any = Solver
    ) -> Any:
        """The solver that gives the answer. The user's ``tol`` and ``max_iter`` override the recipe's."""
        tol, max_iter = tol if self.tol is None else self.tol, max_iter if self.max_iter is None else self.max_iter
        return self._solver(layer.learn(self.learn), tol, max_iter, self.grad, kind)

    def stage(self, layer: Layer[Any], *, tol: float | None = None, max_iter: int | None = None) -> Solver:
        """A solver for a warm start or a trial. It keeps its own tolerance, and the user can only shorten it."""
        max_iter = max_iter or layer.max_iter
        if self.max_iter is not None:
            max_iter = min(max_iter, check_count("max_iter", self.max_iter))
        # A fixed point does not depend on its start, so only unrolling differentiates a stage.
        return self._solver(layer, tol, max_iter, "unroll" if self.grad == "unroll" else None)

    def _solver(
        self, layer: Layer[Any], tol: float | None, max_iter: int | None, grad: Grad, kind: Any = Solver
    ) -> Any:
        shared = {name: getattr(self, name) for name in ("check_every", "check_finite", "compile")}
        return kind(layer, tol=tol, max_iter=max_iter, grad=grad, **shared)


class Default:
    """An option's default, and other ones for the ``network`` or the ``published`` form."""

    def __init__(self, usual: Any, **forms: Any) -> None:
        self.usual, self.forms = usual, forms


def default(usual: Any, **forms: Any) -> Any:
    """As in ``cooling: float = default(0.9, published=0.5)``."""
    return Default(usual, **forms)


class Recipe:
    """A method. Its annotated attributes are its options, and `register` gives it a name.

    It defines `solver`, and for a network `layer` or `network`. An instance holds the options of one call.

    Attributes:
        summary: One line.
        objective: What it minimises, or what it does instead.
        citation: Its paper.
        departures: One sentence for each way in which the default differs from the paper, with what that gains.
        honours: The terms about x that it can honour. Any other is refused by name.
        published_lacks: The options and terms that ``published=True`` refuses.
        network_options: The names of those that its network takes, in order. "terms" stands for the penalty's.
        terms: What the user knows about the problem.
        given: The options that the user gave.
    """

    summary: str
    objective: str
    citation: Paper | str
    departures: tuple[str, ...] = ()
    honours: tuple[str, ...] = ()
    published_lacks: tuple[str, ...] = ()
    network_options: str = ""

    tied: bool = False
    learn: Learn = True
    published: bool = False

    def __init__(self, *, for_network: bool = False, **options: Any) -> None:
        self.given, self.terms, self.for_network = options, checked_terms(options), for_network
        published = check_flag("published", options.get("published", False))
        vars(self).update(self.defaults(*["network"] * for_network, *["published"] * published), **options)
        for name in self.published_lacks if published else ():
            usual = UNSAID[name] if name in UNSAID else getattr(type(self), name)
            allowed = [usual.usual, *usual.forms.values()] if isinstance(usual, Default) else [usual]
            if name in options and not any(is_default(options[name], value) for value in allowed):
                raise ValueError(f"The published form has no {name}. Leave out either {name} or published=True.")

    @classmethod
    def defaults(cls, *forms: str) -> dict[str, Any]:
        """The defaults that depend on the form. The last of these forms that has one counts."""
        varying = {name: value for kind in reversed(cls.__mro__) for name, value in vars(kind).items()}
        return {
            name: next((value.forms[form] for form in reversed(forms) if form in value.forms), value.usual)
            for name, value in varying.items()
            if isinstance(value, Default)
        }

    def options(self, *names: str) -> dict[str, Any]:
        """These options, to hand on to a constructor that knows them by the same names."""
        return {name: getattr(self, name) for name in names}

    def solver(self, solve: Solve) -> BaseSolver:
        """The method as a solver."""
        raise NotImplementedError

    def layer(self, index: int, depth: int) -> Layer[Any]:
        """The network's layer at this place."""
        raise NotImplementedError

    def network(self, depth: int, A: Operator | None) -> Unrolled:
        """The method as a network. One that makes its matrices from A overrides this, and calls `stack`."""
        return self.stack(lambda index: self.layer(index, depth), depth)

    def stack(self, layer: Callable[[int], Layer[Any]], depth: int, learn: Learn | None = None) -> Unrolled:
        """The network of ``layer(0)``, ``layer(1)`` and so on. A tied one repeats the last."""
        learn = self.learn if learn is None else learn
        if check_flag("tied", self.tied):
            return Unrolled(layer(depth - 1).learn(learn), depth, tied=True)
        return Unrolled([layer(index).learn(learn) for index in range(depth)])
