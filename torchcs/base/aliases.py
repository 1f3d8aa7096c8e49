"""The module paths of earlier versions, which users' programs, configs and pickles name."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module, and the modules that now hold its contents.
MOVED = {
    "algorithms.convex.yall1": ["algorithms.lqla_admm.yall1"],
    "alphabets": ["base.alphabets"],
    "checkpoints": ["training.checkpoints"],
    "checks": ["base.checks"],
    "core.arrays": ["core.problem.arrays"],
    "core.free_columns": ["core.problem.free_columns"],
    "core.functional": ["core.gradients.functional"],
    "core.implicit": ["core.gradients.implicit"],
    "core.inputs": ["core.problem.inputs"],
    "core.kernels": ["core.compiled.backend", "core.compiled.threads"],
    "core.networks": ["algorithms.parts"],
    "core.papers": ["core.methods.papers"],
    "core.registry": ["core.methods.registry"],
    "core.restatement": ["core.problem.terms"],
    "core.simd": ["core.compiled.simd"],
    "core.standard_form": ["core.problem.standard_form"],
    "core.units": ["core.problem.precision"],
    "core.weights": ["core.problem.weights"],
    "experiments.contestants": ["experiments.calling"],
    "experiments.genie": ["experiments.oracle"],
    "experiments.sources": ["files.configs", "files.config_syntax"],
    "layers.admm": ["algorithms.admm_mcp.layer"],
    "layers.admm_rules": ["algorithms.admm_mcp.rules"],
    "layers.baselines": ["algorithms"],
    "layers.baselines.amp": ["algorithms.bayesian.amp", "algorithms.bayesian.em_gm_amp"],
    "layers.baselines.basis_pursuit": ["algorithms.convex.basis_pursuit"],
    "layers.baselines.greedy": ["algorithms.greedy.matching_pursuit", "algorithms.greedy.promp"],
    "layers.baselines.hard_thresholding": ["algorithms.nonconvex.hard_thresholding"],
    "layers.baselines.message_passing": ["algorithms.bayesian.message_passing"],
    "layers.baselines.noise": ["core.defaults"],
    "layers.baselines.priors": ["algorithms.bayesian.priors"],
    "layers.baselines.reweighted": ["algorithms.nonconvex.reweighted"],
    "layers.baselines.robust_vamp": ["algorithms.bayesian.vamp.outliers"],
    "layers.baselines.successive": ["algorithms.nonconvex.successive"],
    "layers.baselines.support": ["algorithms.greedy.support"],
    "layers.baselines.vamp": ["algorithms.bayesian.vamp.layer"],
    "layers.baselines.zap": ["algorithms.nonconvex.zap"],
    "layers.defaults": ["core.defaults"],
    "layers.halpern": ["base.schedules"],
    "layers.ipp": ["algorithms.ipp.layer"],
    "layers.lca_admm": ["algorithms.lca_admm.layer"],
    "layers.lca_schedules": ["algorithms.lca_admm.schedules"],
    "layers.learned": ["algorithms.learned"],
    "layers.learned.base": ["algorithms.learned.base"],
    "layers.learned.hyperlista": ["algorithms.learned.hyperlista"],
    "layers.learned.lamp": ["algorithms.learned.lamp"],
    "layers.learned.lista": ["algorithms.learned.lista"],
    "layers.learned.matrices": ["algorithms.learned.matrices"],
    "layers.lqla_admm": ["algorithms.lqla_admm.layer"],
    "layers.madmm": ["algorithms.madmm.layer"],
    "layers.matched_admm": ["algorithms.convex.matched_admm"],
    "layers.proximal_gradient": ["algorithms.convex.proximal_gradient"],
    "layers.stepwise": ["algorithms.auto.solver"],
    "layers.yall1": ["algorithms.lqla_admm.yall1"],
    "memory": ["base.memory"],
    "numerics": ["base.numerics"],
    "parameters": ["base.parameters"],
    "plotting": ["files.plotting"],
    "recipes": ["api"],
    "recipes.admm": ["algorithms.admm_mcp.methods", "algorithms.convex.lasso"],
    "recipes.auto": ["algorithms.auto.methods"],
    "recipes.basis_pursuit": ["algorithms.convex.basis_pursuit"],
    "recipes.choices": ["penalties.names"],
    "recipes.factory": ["api"],
    "recipes.gradient": ["algorithms.convex.proximal_gradient"],
    "recipes.greedy": ["algorithms.greedy.omp"],
    "recipes.ipp": ["algorithms.ipp.methods"],
    "recipes.lca_admm": ["algorithms.lca_admm.methods"],
    "recipes.learned": ["algorithms.learned.lista"],
    "recipes.lqla_admm": ["algorithms.lqla_admm.methods"],
    "recipes.madmm": ["algorithms.madmm.methods"],
    "recipes.message_passing": [
        "algorithms.bayesian.vamp.methods",
        "algorithms.bayesian.amp",
        "algorithms.bayesian.em_gm_amp",
    ],
    "recipes.networks": ["algorithms.parts"],
    "recipes.nonconvex": ["algorithms.nonconvex.hard_thresholding"],
    "recipes.one_call": ["api"],
    "recipes.registry": ["core.methods.registry"],
    "strategies.auto": ["algorithms.auto.solver"],
    "strategies.contest": ["algorithms.auto.verdict"],
    "strategies.evidence": ["algorithms.auto.ridge"],
    "strategies.judge": ["algorithms.auto.solver"],
    "strategies.robust_choice": ["algorithms.lqla_admm.selection"],
    "strategies.similar_columns": ["algorithms.auto.prepare"],
    "strategies.support_search": ["algorithms.auto.solver"],
    "tables": ["files.tables"],
    "training.baselines": ["experiments.baselines"],
    "training.figures": ["experiments.scores"],
    "training.report": ["experiments.networks", "experiments.scores"],
    "version": ["base.version"],
}
# An old module's name for something, and its name now.
RENAMED: dict[str, str] = {
    "experiments.contestants.Contestant": "LoadedMethod",
    "experiments.genie.genie": "oracle",
    "layers.stepwise.Stepwise": "Retired",
    "strategies.judge.Judge": "Retired",
    "strategies.support_search.SupportSearch": "Retired",
}


class _Aliases(MetaPathFinder, Loader):
    """Imports an old path as a module that holds the contents of its new homes."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        return ModuleSpec(fullname, self, is_package=True) if package == "torchcs" and old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("torchcs.")
        homes = [importlib.import_module(f"torchcs.{new}") for new in MOVED[old]]
        names = {name: value for home in reversed(homes) for name, value in vars(home).items()}
        for former, name in RENAMED.items():
            if former.rpartition(".")[0] == old:
                names[former.rpartition(".")[2]] = names[name]
        vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def old_module(name: str) -> ModuleType:
    """``torchcs.checkpoints`` and its like, for programs that reach them as attributes."""
    if name not in MOVED:
        raise AttributeError(f"module 'torchcs' has no attribute {name!r}")
    return importlib.import_module(f"torchcs.{name}")


sys.meta_path.append(_Aliases())
