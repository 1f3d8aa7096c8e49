"""The ADMM iteration for a squared error and any penalty."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcs.algorithms.admm.rule import ADMMState, Rule, residuals
from torchcs.algorithms.parts import blend, is_one, scaled, with_threshold_parts
from torchcs.base.checks import check_number
from torchcs.base.numerics import Scalar, column, nonzero, norm
from torchcs.base.parameters import Bounded, Learn
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator


class GeneralADMM(Layer[ADMMState]):
    """One ADMM step for ½‖Ax − y‖² + P_λ(x), with the scaled dual variable d. The estimate is u.

    ```text
    x = argmin ½‖Ax − y‖² + ρ/2·‖x − (u − d)‖²      eq. 3.5
    u = prox(x + d, λ, step = 1/ρ)                  eq. 3.6, or the rule's own shrinkage
    d = d + x − u                                   eq. 3.7
    ```

    Boyd, Parikh, Chu, Peleato and Eckstein, Distributed Optimization and Statistical Learning via the Alternating
    Direction Method of Multipliers, Foundations and Trends in Machine Learning, 2011. `layers.ADMM` has the arguments.
    """

    iterates = ("u", "dual")
    data_loss = "squared"

    def __init__(
        self, penalty: nn.Module, rule: Rule, *, rho: Option = None, relaxation: float | None = None, **options: Option
    ) -> None:
        super().__init__(**options, rho=rho)
        self.penalty, self.rule = penalty, rule
        self.relaxation = rule.relaxation if relaxation is None else check_number("relaxation", relaxation, 0, 2)
        self.max_iter, self.tolerances = rule.max_iter, rule.tolerances
        self.rho_gain, self.keep, self.step = Bounded(), Bounded(rule.keep), Bounded()

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ADMMState:
        zeros, energy = y.new_zeros(y.shape[0], A.shape[1]), nonzero(column(A.column_energy(), y))
        state = ADMMState(zeros if x0 is None else x0, zeros, A.reduce(y), energy, column(1.0, y))
        state = self.rule.start(state, A, self.penalty, self.given, warm=x0 is not None)
        if "rho" in self.given:
            state = state._replace(rho=self.given.column("rho", y))
        return state if x0 is None else state._replace(dual=self.rule.warm_dual(state, A.reduced(), self.penalty))

    def forward(self, state: ADMMState, A: Operator) -> ADMMState:
        rho = scaled(state.rho, self.rho_gain(state.rho))
        after = self.rule.advance(state, self._stepped(state, rho, A.reduced()), A)
        return after._replace(rho=state.rho) if "rho" in self.given else after

    def _stepped(self, state: Any, rho: Tensor, R: Operator) -> Any:
        d = state.dual / state.rho
        x = blend(state.u, self.fit(state.u - d, state, rho, R), self.relaxation)  # eq. 3.5
        v = x + d
        u = self.rule.shrink(v, state, rho, R, self.penalty, self.given)  # eq. 3.6
        keep, step = self.keep(rho), self.step(rho)
        d = v - u if is_one(keep) and is_one(step) else keep * d + scaled(x - u, step)  # eq. 3.7
        return state._replace(u=u, dual=state.rho * d)

    def fit(self, v: Tensor, state: ADMMState, rho: Tensor, R: Operator) -> Tensor:
        """The data term's prox at v, with the reduced operator R."""
        return R.ridge(v, state.b, rho, guess=state.u)

    def estimate(self, state: ADMMState) -> Tensor:
        return state.u

    def residual(self, before: ADMMState, after: ADMMState, A: Operator) -> Tensor:
        """The primal and the dual residual, which both vanish only at a stationary point."""
        size, (primal, dual), unit = norm(after.u), residuals(before, after), self._dual_unit(A)
        size = nonzero(torch.where(size > 0, size, scaled(norm(after.dual) / before.rho, unit)))
        largest = torch.maximum(scaled(primal, unit), dual)
        return torch.maximum(largest / size, self.rule.unfinished(before, after, dual, size))[:, 0]

    def _dual_unit(self, A: Operator) -> Scalar:
        """The factor that takes the norm of the stored dual to that of ρd."""
        return 1.0

    def report(self, state: ADMMState, A: Operator) -> dict[str, Tensor]:
        return self.rule.report(state, self.penalty)

    def learn(self, learn: Learn = True) -> Self:
        parts = self.rule.threshold_parts
        return super().learn(with_threshold_parts(learn, parts) if parts else learn)
