"""What a user knows about x and about the noise, as one frozen value."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchcs.base.checks import check_flag, has_values
from torchcs.core.options import Option
from torchcs.core.problem.arrays import as_tensor
from torchcs.penalties.base import Weights
from torchcs.penalties.bounds import Bounds
from torchcs.penalties.group import Groups


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a problem. In a `Batch` they are those that no step has dealt with yet.

    Attributes:
        weights: A factor on each coefficient's penalty, ``(n,)`` or ``(..., n)``. 0 frees it, and infinity excludes it.
        nonnegative: x ≥ 0.
        bounds: ``(lower, upper)``, each a number or ``(n,)``, possibly infinite.
        l2: Adds l2/2·‖x‖² to the objective. A number, or one for each signal.
        total: Σx. A number, or one for each signal.
        joint: The signals along y's second-last dimension share one support.
        groups: A label for each coefficient, or a block length. A group is zero or not as a whole.
        real: x is real, though A and y are complex.
        observed: A Boolean mask of y's shape. The other entries are ignored, and may be NaN.
        variances: The noise's, ``(m,)`` or of y's shape. ``lam`` and ``noise_std`` belong to the whitened problem.
        covariance: The noise's, ``(m, m)``. Likewise.
        poisson: y holds counts whose mean is Ax. Likewise.
        given: Those of the above that say something, by name.
    """

    weights: Weights = None
    nonnegative: bool = False
    bounds: Bounds = None
    l2: Option = 0.0
    total: Any = None
    joint: bool = False
    groups: Groups = None
    real: bool = False
    observed: Any = None
    variances: Any = None
    covariance: Any = None
    poisson: bool = False

    def __post_init__(self) -> None:
        given = {name: value for name, unsaid in UNSAID.items() if not is_default(value := getattr(self, name), unsaid)}
        object.__setattr__(self, "given", given)

    if TYPE_CHECKING:
        given: dict[str, Any] = dataclasses.field(init=False)

    @property
    def of_penalty(self) -> dict[str, Any]:
        """The terms that a penalty's constructor takes, as in ``MCP(gamma, **terms.of_penalty)``."""
        return {name: value for name, value in self.given.items() if name in OF_PENALTY}

    @property
    def grouped(self) -> bool:
        """Whether the penalty will act on the norms of groups."""
        return self.joint or self.groups is not None

    def replace(self, **changes: Any) -> "Terms":
        """The terms with other values for some."""
        return Terms(**self.given | changes)

    def without(self, *names: str) -> "Terms":
        """The terms that remain once these are dealt with."""
        return Terms(**{name: value for name, value in self.given.items() if name not in names})

    def select(self, rows: Tensor) -> "Terms":
        """The terms of these rows of a flat batch."""
        own = [name for name, shared in _SHARED_NDIM.items() if name in self.given and self.given[name].ndim > shared]
        return self.replace(**{name: self.given[name][rows] for name in own}) if own else self


UNSAID: dict[str, Any] = {field.name: field.default for field in dataclasses.fields(Terms)}
"""Each term's value where the user says nothing."""

OF_PENALTY = ("weights", "nonnegative", "bounds", "l2")
OF_SUPPORT = ("joint", "groups")
OF_MEASUREMENTS = ("real", "observed", "variances", "covariance", "poisson")
"""These change only A and y, so every method honours them, unless it owns matrices that were made for one A."""

_NOISES = ("variances", "covariance", "poisson")
_SHARED_NDIM = {"observed": 1, "variances": 1, "covariance": 2, "total": 0}  # a further dimension is the batch's


def is_default(value: Any, default: Any) -> bool:
    """Whether an option has its default, without comparing arrays."""
    return value is default or ({type(value), type(default)} <= {int, float, str} and value == default)


def checked_terms(options: Mapping[str, Any]) -> Terms:
    """The terms among these options. A penalty checks its own, and what depends on a shape waits for the call."""
    given = {name: value for name, value in options.items() if name in UNSAID and not is_default(value, UNSAID[name])}
    for name, value in given.items():
        if UNSAID[name] is False:
            given[name] = check_flag(name, value)
        elif name in _SHARED_NDIM:
            given[name] = as_mask(value) if name == "observed" else _as_numbers(name, value)
    terms = Terms(**given)
    if len(noises := [name for name in _NOISES if name in terms.given]) > 1:
        raise ValueError(f"Give only one of variances, covariance and poisson, but got {' and '.join(noises)}.")
    for first in OF_SUPPORT:
        for second in ("bounds", "total"):
            if first in terms.given and second in terms.given:
                spelled = "joint=True" if first == "joint" else first
                raise ValueError(f"{spelled} cannot be combined with {second}. It does take nonnegative=True.")
    return terms


def as_mask(observed: Any) -> Tensor:
    """A Boolean tensor, from one or from zeros and ones."""
    mask = as_tensor("observed", observed)
    if not isinstance(mask, Tensor) or mask.ndim == 0:
        raise TypeError(f"observed must be a Boolean mask of y's shape, but got {observed!r}.")
    if mask.dtype != torch.bool and has_values(mask) and not bool(((mask == 0) | (mask == 1)).all()):
        raise ValueError("observed must be a mask of True and False, or of 1 and 0, but holds other values.")
    return mask if mask.dtype == torch.bool else mask != 0


def _as_numbers(name: str, value: Any) -> Tensor:
    numbers = as_tensor(name, value)
    if not isinstance(numbers, Tensor) or isinstance(value, bool) or (numbers.is_complex() and name != "covariance"):
        raise TypeError(f"{name} must be real numbers, but got {value!r}.")
    return numbers if numbers.layout == torch.strided else numbers.to_dense()


class Restatement(nn.Module):
    """Holds the terms of a solver or a network, so that their tensors follow it to a device."""

    def __init__(self, terms: Terms) -> None:
        super().__init__()
        for name, value in terms.given.items():
            if name in _SHARED_NDIM and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value, persistent=False)
            elif name in _SHARED_NDIM:
                self.register_parameter(name, value)
            else:  # the penalties own these
                object.__setattr__(self, name, value)

    @property
    def terms(self) -> Terms:
        """The terms, as they are now."""
        held: dict[str, Any] = vars(self) | self._buffers | self._parameters
        return Terms(**{name: held[name] for name in UNSAID if name in held})

    def extra_repr(self) -> str:
        return ", ".join(self.terms.given)


NO_TERMS = Terms()


def terms_in(modules: Iterable[nn.Module]) -> Terms:
    """The terms of a call. Those of the measurements hold for all of it, also from inside a strategy."""
    found = NO_TERMS
    for terms in [module.terms for module in modules if type(module) is Restatement]:
        for name in _SHARED_NDIM.keys() & found.given.keys() & terms.given.keys():
            if not torch.equal(found.given[name], terms.given[name]):
                raise ValueError(f"The solvers inside one strategy must have the same {name}.")
        found = terms if found is NO_TERMS else found.replace(**terms.given)
    return found
