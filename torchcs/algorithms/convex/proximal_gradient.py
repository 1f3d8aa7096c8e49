"""The proximal gradient iteration behind ``ista`` and ``fista``."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcs.algorithms.parts import blend
from torchcs.base.checks import check_flag, check_number
from torchcs.base.numerics import column, dot, nonzero, peak, relative
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import falling, nesterov
from torchcs.core.base_solver import BaseSolver
from torchcs.core.defaults import default_lam
from torchcs.core.layer import Layer
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.methods.registry import register
from torchcs.core.options import Option
from torchcs.core.problem.terms import OF_PENALTY, OF_SUPPORT
from torchcs.operators import Operator
from torchcs.penalties import L1
from torchcs.penalties.base import check_shrinkage

_TEST_THRESHOLD = 0.01  # over max|x|, that of the step which tests optimality; a round choice
# Left free, training takes steps that suit the typical signal, and diverge on a slightly denser one.
_STABLE_STEP, _STABLE_ACCELERATED_STEP, _MOST_MOMENTUM = 2.0, 4 / 3, 1.2
_FIRST_LAM, _LAST_LAM = 20.0, 3.0  # a network's start, over the default λ, which suits thousands of iterations


class ProximalGradientState(NamedTuple):
    x: Tensor
    previous: Tensor
    y: Tensor
    lam: Tensor
    t: Tensor  # the term of Nesterov's sequence


class ProximalGradient(Layer[ProximalGradientState]):
    """One proximal gradient step for ½‖Ax − y‖² + P_λ(x).

    ```text
    z = x + w·(x − x_before)
    x = prox(z − s·Aᴴ(Az − y), λ, step = s)
    ```

    Args:
        penalty: P. A module that has only a ``shrink`` gets the threshold s·λ.
        lam: λ. By default the weight whose threshold is a hundredth of max|Aᴴy|/c².
        step: s, as a fraction of 1/‖A‖².
        accelerate: Take w from Nesterov's sequence. Otherwise w = 0.
        learn: Among ``lam``, ``step``, ``momentum`` if accelerated, and the penalty's shape.
        restart: Restart the sequence whenever a step turns back. Without that, this is Beck and Teboulle's eq. 4.1–4.3.
    """

    iterates: tuple[str, ...] = ("x", "previous")
    max_iter = 20_000
    tolerances = (1e-5, 1e-9)
    restart = True
    data_loss = "squared"

    def __init__(
        self,
        penalty: nn.Module,
        *,
        lam: Option = None,
        step: float = 1.0,
        accelerate: bool = False,
        learn: Learn = False,
        restart: bool = True,
    ) -> None:
        super().__init__(lam=lam)
        self.penalty: Any = check_shrinkage(penalty)
        self.lam_gain, self.step = Bounded(), Bounded(check_number("step", step, 0))
        self.momentum_gain = Bounded() if check_flag("accelerate", accelerate) else None
        self.restart = check_flag("restart", restart)
        self.learn(learn)

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ProximalGradientState:
        x = y.new_zeros(y.shape[0], A.shape[1]) if x0 is None else x0
        lam = self.given.column("lam", y) if "lam" in self.given else default_lam(A, y, self.penalty)
        # From t = 0 the first two steps have no momentum, as in the paper.
        return ProximalGradientState(x, x, y, lam, column(1.0 if self.restart else 0.0, y))

    def forward(self, state: ProximalGradientState, A: Operator) -> ProximalGradientState:
        step = self._step(A, state.lam)
        if self.momentum_gain is None:
            return state._replace(x=self._descend(state.x, state, A, step), previous=state.x)
        t, momentum = nesterov(state.t)
        z = blend(state.x, state.previous, -self.momentum_gain(t) * momentum)
        x = self._descend(z, state, A, step)
        if self.restart:  # O'Donoghue and Candès's gradient test
            t = t.masked_fill(dot((z - x).detach(), (x - state.x).detach()) > 0, 1)
        return state._replace(x=x, previous=state.x, t=t)

    def residual(self, before: ProximalGradientState, after: ProximalGradientState, A: Operator) -> Tensor:
        """How far a further step would move x, which is zero only at a stationary point."""
        step = self._step(A, after.lam)
        if getattr(self.penalty, "convex", False):
            # Every step has the same fixed points. A long one keeps a small λ from hiding a violation.
            long = _TEST_THRESHOLD * peak(after.x) / nonzero(after.lam) * after.lam.sign()
            step = torch.maximum(long, 1 / nonzero(A.column_energy()))
        return relative(self._descend(after.x, after, A, step) - after.x, after.x)[:, 0]

    def _step(self, A: Operator, like: Tensor) -> Tensor:
        return self.step(like) / A._derived("lipschitz", lambda A: nonzero(A.norm()).square())

    def _descend(self, z: Tensor, state: ProximalGradientState, A: Operator, step: Tensor) -> Tensor:
        v, lam = A.add_adjoint(z, step * A.misfit(z, state.y)), self.lam_gain(step) * state.lam
        return self.penalty.prox(v, lam, step) if hasattr(self.penalty, "prox") else self.penalty.shrink(v, step * lam)


class TrainableGradient(ProximalGradient):
    """A network's layer: a factor on λ starts at ``lam_gain``, and training cannot leave the stable steps."""

    def __init__(self, penalty: L1, lam: Option, step: float, accelerate: bool, lam_gain: float) -> None:
        super().__init__(penalty, lam=lam, step=step, accelerate=accelerate)
        stable = _STABLE_ACCELERATED_STEP if accelerate else _STABLE_STEP
        self.lam_gain, self.step = Bounded(lam_gain), Bounded(step, high=stable if step < stable else math.inf)
        self.momentum_gain = Bounded(high=_MOST_MOMENTUM) if accelerate else None


@register("ista")
class ISTARecipe(Recipe):
    summary = "The Lasso, by iterative soft thresholding"
    objective = "½‖Ax − y‖² + λ‖x‖₁"
    citation = Paper(
        "Daubechies, Ingrid and Defrise, Michel and De Mol, Christine",
        "An Iterative Thresholding Algorithm for Linear Inverse Problems with a Sparsity Constraint",
        "Communications on Pure and Applied Mathematics",
        2004,
    )
    honours = (*OF_PENALTY, *OF_SUPPORT)
    network_options = "tied learn lam step terms"
    accelerate = False

    lam: Option = None
    step: float = 1.0
    published: bool = False

    def solver(self, solve: Solve) -> BaseSolver:
        penalty, restart = L1(**self.terms.of_penalty), not self.published
        return solve(
            ProximalGradient(penalty, lam=self.lam, step=self.step, accelerate=self.accelerate, restart=restart)
        )

    def layer(self, index: int, depth: int) -> ProximalGradient:
        lam_gain = falling(_FIRST_LAM, _LAST_LAM, index, depth) if self.lam is None else 1.0
        return TrainableGradient(L1(**self.terms.of_penalty), self.lam, self.step, self.accelerate, lam_gain)


@register("fista")
class FISTARecipe(ISTARecipe):
    summary = "The Lasso, by soft thresholding with restarted momentum"
    citation = Paper(
        "Beck, Amir and Teboulle, Marc",
        "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear Inverse Problems",
        "SIAM Journal on Imaging Sciences",
        2009,
    )
    departures = (
        "The momentum restarts whenever a step turns back, as O'Donoghue and Candès (2015) propose, which stops the "
        "oscillation near the answer.",
    )
    accelerate = True
