"""Batched sparse recovery and unrolled networks in PyTorch."""

from torchcs import layers, metrics, operators, penalties, problems, strategies
from torchcs.api import make_solver, make_unrolled, methods, recover
from torchcs.base.aliases import old_module
from torchcs.base.parameters import Bounded
from torchcs.base.version import __version__
from torchcs.core.base_solver import BaseSolver
from torchcs.core.layer import Layer
from torchcs.core.methods.registry import Method
from torchcs.core.observer import Step
from torchcs.core.result import ConvergenceWarning, History, Result, Status
from torchcs.core.solver import Solver
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Operator
from torchcs.paths import path
from torchcs.training.checkpoints import load_network, save_network
from torchcs.training.dictionary import learn_dictionary

__all__ = [
    "BaseSolver",
    "Bounded",
    "ConvergenceWarning",
    "History",
    "Layer",
    "Method",
    "Operator",
    "Result",
    "Solver",
    "Status",
    "Step",
    "Unrolled",
    "__version__",
    "layers",
    "learn_dictionary",
    "load_network",
    "make_solver",
    "make_unrolled",
    "methods",
    "metrics",
    "operators",
    "path",
    "penalties",
    "problems",
    "recover",
    "save_network",
    "strategies",
]

__getattr__ = old_module
