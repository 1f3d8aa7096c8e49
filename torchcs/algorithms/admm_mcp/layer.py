"""The ADMM iteration behind ``admm-mcp``, ``lasso`` and their relatives."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcs.algorithms.admm_mcp.rules import ADMMState, Rule, choose_rule, is_one, residuals, scaled
from torchcs.algorithms.parts import blend, with_threshold_parts
from torchcs.base.checks import check_number
from torchcs.base.numerics import as_real, column, nonzero, norm
from torchcs.base.parameters import Bounded, Learn
from torchcs.base.schedules import extended
from torchcs.core.layer import Layer
from torchcs.core.options import Option
from torchcs.operators import Operator


class ADMM(Layer[ADMMState]):
    """One ADMM step for ½‖Ax − y‖² + P_λ(x), with the scaled dual variable d.

    ```text
    x = argmin ½‖Ax − y‖² + ρ/2·‖x − (u − d)‖²      eq. 23
    u = prox(x + d, λ, step = 1/ρ)                  eq. 28 to 30
        or shrink(x + d, θ)                         eq. 31
    d = d + x − u                                   eq. 24
    ```

    The equations are those of Wang, Shi, Leung and So, ADMM-MCP Framework for Sparse Recovery with Global
    Convergence, arXiv:1805.00681, 2018.

    The estimate is u. Give at most one of ``lam``, ``threshold`` and ``sparsity``. With none, a convex penalty takes
    λ = max|Aᴴy|/100. For any other the threshold follows the remaining error, which is the rule that trains best:
    θ = (floor·‖A†y‖ + tracking·‖A†(y − Au)‖)/√m.

    Args:
        penalty: P, or any module with a ``shrink`` unless ``lam`` is given.
        lam: λ. A non-convex penalty reaches it by continuation from above.
        threshold: A fixed θ.
        sparsity: θ is set in each iteration so that this many entries pass.
        rho: A fixed ρ. By default each signal has its own, which the rule moves.
        relaxation: x is replaced by u + relaxation·(x − u) in the last two lines. By default 1.7 for a convex penalty
            with ``lam``, and otherwise 1.
        learn: Among ``lam``, which also stands for a ``threshold`` or for its terms ``floor`` and ``tracking``;
            ``rho``; ``keep`` and ``step``, the factors in d = keep·d + step·(x − u); and the penalty's shape.
        rule: For the package's own recipes: what sets θ and moves ρ, in place of the rule that the options choose.
    """

    data_loss = "squared"

    def __init__(
        self,
        penalty: nn.Module,
        *,
        lam: Option = None,
        threshold: Option = None,
        sparsity: Option = None,
        rho: Option = None,
        relaxation: float | None = None,
        learn: Learn = False,
        rule: Rule | None = None,
    ) -> None:
        super().__init__(lam=lam, threshold=threshold, sparsity=sparsity, rho=rho)
        chosen = choose_rule(penalty, self.given)  # which also checks the options
        self.penalty, self.rule = penalty, chosen if rule is None else rule
        self.relaxation = self.rule.relaxation if relaxation is None else check_number("relaxation", relaxation, 0, 2)
        self.max_iter, self.tolerances = self.rule.max_iter, self.rule.tolerances
        self.rho_gain, self.keep, self.step = Bounded(), Bounded(self.rule.keep), Bounded()
        self.learn(learn)

    @property
    def iterates(self) -> tuple[str, ...]:  # type: ignore[override]
        """The fields that a fixed point determines."""
        return ("u", "dual", "misfit") if self.rule.reads_misfit else ("u", "dual")

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ADMMState:
        R, b, zeros = A.reduced(), A.reduce(y), y.new_zeros(y.shape[0], A.shape[1])
        dual, energy = torch.zeros_like(b) if self._is_reduced(R) else zeros, nonzero(column(A.column_energy(), y))
        state = ADMMState(zeros if x0 is None else x0, dual, b, energy, column(1.0, y))
        state = self.rule.start(state, A, self.penalty, self.given, warm=x0 is not None)
        if self.rule.reads_misfit:
            state = extended(state, misfit=b if x0 is None else R.misfit(state.u, b))
        if "rho" in self.given:
            state = state._replace(rho=self.given.column("rho", y))
        return state if x0 is None else state._replace(dual=self.rule.warm_dual(state, R, self.penalty))

    def forward(self, state: ADMMState, A: Operator) -> ADMMState:
        R, rho = A.reduced(), scaled(state.rho, self.rho_gain(state.rho))
        after = (self._reduced_step if self._is_reduced(R) else self._full_step)(state, rho, R)
        after = self.rule.advance(state, after, A)
        return after._replace(rho=state.rho) if "rho" in self.given else after

    def _full_step(self, state: Any, rho: Tensor, R: Operator) -> ADMMState:
        d = state.dual / state.rho
        x = blend(state.u, self.fit(state.u - d, state, rho, R), self.relaxation)  # eq. 23
        v = x + d
        u = self.rule.shrink(v, state, rho, R, self.penalty, self.given)  # eq. 28 to 31
        keep, step = self.keep(rho), self.step(rho)
        d = v - u if is_one(keep) and is_one(step) else keep * d + scaled(x - u, step)  # eq. 24
        state = state._replace(u=u, dual=state.rho * d)
        return state._replace(misfit=R.misfit(u, state.b)) if self.rule.reads_misfit else state

    def _reduced_step(self, state: Any, rho: Tensor, R: Operator) -> ADMMState:
        """The same step with Rd in place of d, so that its two products give the misfit b − Ru as well."""
        assert R.row_energy is not None
        curvature = rho + as_real(R.row_energy, rho)
        c = torch.addcdiv(state.misfit, state.dual, state.rho) / curvature  # eq. 23: x = u − d + Rᴴc
        u = self.rule.shrink(R.add_adjoint(state.u, c), state, rho, R, self.penalty, self.given)  # eq. 31
        misfit = R.misfit(u, state.b)
        gap = torch.addcmul(misfit, rho, c, value=-1)  # R(x − u), since b − Rx = ρc
        dual = torch.addcmul(scaled(state.dual, self.keep(rho)), scaled(state.rho, self.step(rho)), gap)  # eq. 24
        return state._replace(u=u, dual=dual, misfit=misfit)

    def _is_reduced(self, R: Operator) -> bool:
        plain = self.relaxation == 1 and type(self).fit is ADMM.fit
        return R.row_energy is not None and plain and self.rule.reads_misfit

    def fit(self, v: Tensor, state: ADMMState, rho: Tensor, R: Operator) -> Tensor:
        """The data term's prox at v, with the reduced operator R."""
        return R.ridge(v, state.b, rho, guess=state.u)

    def estimate(self, state: ADMMState) -> Tensor:
        return state.u

    def residual(self, before: ADMMState, after: ADMMState, A: Operator) -> Tensor:
        """The primal and the dual residual, which both vanish only at a stationary point."""
        size, (primal, dual), d = norm(after.u), residuals(before, after), norm(after.dual) / before.rho
        if self._is_reduced(A.reduced()):  # from the units of Rd to those of d
            primal, d = (value / nonzero(A.norm()) for value in (primal, d))
        size = nonzero(torch.where(size > 0, size, d))
        return torch.maximum(torch.maximum(primal, dual) / size, self.rule.unfinished(before, after, dual, size))[:, 0]

    def report(self, state: ADMMState, A: Operator) -> dict[str, Tensor]:
        return self.rule.report(state, self.penalty)

    def learn(self, learn: Learn = True) -> Self:
        parts = self.rule.threshold_parts
        return super().learn(with_threshold_parts(learn, parts) if parts else learn)
