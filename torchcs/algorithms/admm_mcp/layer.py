"""The layer of ``admm-mcp`` and its relatives."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from torchcs.algorithms.admm.rule import ADMMState, Rule
from torchcs.algorithms.admm.step import GeneralADMM
from torchcs.algorithms.admm_mcp.rules import choose_rule
from torchcs.algorithms.parts import scaled
from torchcs.base.numerics import Scalar, as_real, nonzero
from torchcs.base.parameters import Learn
from torchcs.base.schedules import extended
from torchcs.core.options import Option, PerSignal
from torchcs.operators import Operator


class ADMM(GeneralADMM):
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
        options = {"lam": lam, "threshold": threshold, "sparsity": sparsity}
        chosen = choose_rule(penalty, PerSignal(**options))  # which also checks them
        super().__init__(
            penalty, chosen if rule is None else rule, rho=rho, relaxation=relaxation, column_energy=None, **options
        )
        self.learn(learn)

    @functools.cached_property
    def iterates(self) -> tuple[str, ...]:  # type: ignore[override]
        """The fields that a fixed point determines."""
        return ("u", "dual", "misfit") if self.rule.reads_misfit else ("u", "dual")

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> ADMMState:
        state, R = super().start(A, y, x0), A.reduced()
        if self._is_reduced(R):
            state = state._replace(dual=torch.zeros_like(state.b))
        if not self.rule.reads_misfit:
            return state
        return extended(state, misfit=state.b if x0 is None else R.misfit(state.u, state.b))

    def _stepped(self, state: Any, rho: Tensor, R: Operator) -> Any:
        if self._is_reduced(R):
            return self._reduced_step(state, rho, R)
        state = super()._stepped(state, rho, R)
        return state._replace(misfit=R.misfit(state.u, state.b)) if self.rule.reads_misfit else state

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

    def _dual_unit(self, A: Operator) -> Scalar:
        return 1 / nonzero(A.norm()) if self._is_reduced(A.reduced()) else 1.0
