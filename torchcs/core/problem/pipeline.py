"""The steps that restate a problem, in their order, so that no method has to know of its terms.

A step gets ``run``, a module and a batch. It restates the problem, hands that to ``run``, and returns the result in
the terms of the problem that it got. So each step undoes itself, and one may also split the batch or solve twice.

Three more steps depend on the method, which takes them itself: `structure.side_by_side` at the outermost strategy that
chooses for a whole group, `standard_form` for a layer that names its loss, and unit columns for message passing.
"""

import functools

from torch import nn

from torchcs.core.batch import Batch, Run
from torchcs.core.problem.masks import on_observed_rows
from torchcs.core.problem.noise import as_counts, whitened
from torchcs.core.problem.real_parts import for_real_x
from torchcs.core.problem.structure import with_group_weights
from torchcs.core.result import Result

STEPS = (
    ("observed", on_observed_rows),
    ("poisson", as_counts),
    ("variances", whitened),
    ("covariance", whitened),
    ("real", for_real_x),
    ("groups", with_group_weights),
)


def solve_restated(run: Run, module: nn.Module, batch: Batch, first: int = 0) -> Result:
    """The result of ``run`` on the plain problem, in the user's terms."""
    for place in range(first, len(STEPS) if batch.terms.given else 0):
        term, step = STEPS[place]
        if term in batch.terms.given:
            return step(functools.partial(solve_restated, run, first=place + 1), module, batch)
    return run(module, batch)
