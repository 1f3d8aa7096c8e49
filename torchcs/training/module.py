"""The Lightning module."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from torchcs.algorithms.learned.matrices import origin_of
from torchcs.api import recover
from torchcs.base.checks import check_choice, check_count, check_number
from torchcs.base.numerics import has_double
from torchcs.core.result import ConvergenceWarning, Result
from torchcs.core.unrolled import Unrolled
from torchcs.operators import Dense, Operator
from torchcs.training import checkpoints
from torchcs.training.loaders import as_examples
from torchcs.training.losses import LOSSES, SELF_SUPERVISED, errors_and_powers, pooled_db, splitting, sure
from torchcs.training.matrices import LearnedMatrix
from torchcs.training.sources import Examples

Loss = str | Callable[[Tensor, Tensor], Tensor]
MakeOptimizer = Callable[[Iterable], Optimizer]
MakeScheduler = Callable[[Optimizer], LRScheduler]

_MANY_STEPS = 10  # with a gradient that is not finite. Fewer are taken for batches that overflowed.


class RecoveryModule(LightningModule):
    """Trains a network on batches ``(A, y, x)``, by default with Adam at a rate that falls along a cosine.

    It logs ``train_loss``, ``validation_loss`` and, where there is an x, the pooled NMSE ``validation_db``. Unless the
    trainer says otherwise, gradients are clipped to a norm of 1.

    Args:
        network: Any module that takes the operator A and y to an estimate or a result.
        lr: Adam's first learning rate.
        loss: pooled-db (the NMSE of the batch in dB), mean-db (the mean of each signal's), mse, or a function of the
            estimate and x. Or, without x: splitting (the error in measurements that the network is not shown), or sure
            (Stein's unbiased risk estimate, for Gaussian noise of one level).
        layer_steps: Grow the network by one layer for this many steps each: the new layer alone for half of them,
            and then with those before it. The remaining steps train all layers. 0 trains end to end at once.
        optimizer: In place of Adam and its cosine, a function from the parameters to an optimiser, or to an optimiser
            and its scheduler.
        scheduler: A function from the optimiser to a scheduler, which steps with it. ``ReduceLROnPlateau`` steps after
            each validation.
        noise_std: For sure. By default `recover` estimates it from the first batch.
        matrix: Also learn A, from this start. It measures each x again, with the noise that the batch has.
    """

    def __init__(
        self,
        network: nn.Module,
        *,
        lr: float = 0.03,
        loss: Loss = "pooled-db",
        layer_steps: int = 0,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        noise_std: float | None = None,
        matrix: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be a module, such as make_unrolled('admm-mcp'), but got {network!r}.")
        if not callable(loss):
            check_choice("loss", loss, [*LOSSES, *SELF_SUPERVISED])
        for name, value, example in (("optimizer", optimizer, "SGD(p, 0.1)"), ("scheduler", scheduler, "StepLR(p, 9)")):
            if not (value is None or callable(value)):
                raise TypeError(f"{name} must be a function that makes one, such as lambda p: {example}.")
        if noise_std is not None and loss != "sure":
            raise ValueError("noise_std serves only loss='sure'. The noise of generated data is set in their Problem.")
        if matrix is not None and (loss in SELF_SUPERVISED or origin_of(network) is not None):
            raise ValueError("Learning A needs a loss on the true x, and a network without matrices, such as admm-mcp.")
        self.network, self.lr, self.loss = network, check_number("lr", lr, 0), loss
        self.layer_steps = check_count("layer_steps", layer_steps, 0)
        self.noise_std = None if noise_std is None else check_number("noise_std", noise_std, 0)
        self.learned_matrix = None if matrix is None else LearnedMatrix(matrix)
        if layer_steps and not isinstance(network, Unrolled):
            raise TypeError(f"layer_steps needs an Unrolled network, but got a {type(network).__name__}.")
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError("The network has nothing to learn. Make it with learn=True, or with names in learn.")
        self.growing_steps: int = layer_steps * network.depth if isinstance(network, Unrolled) else 0
        plain = {"lr": self.lr, "loss": loss, "layer_steps": self.layer_steps, "noise_std": self.noise_std}
        given = {name: value for name, value in plain.items() if isinstance(value, str | int | float)}
        self.save_hyperparameters(given, logger=False)
        functions = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        self._functions: dict[str, Any] = {name: value for name, value in functions.items() if callable(value)}
        self._held_out: list[Tensor] = []
        self._errors: list[Tensor] = []
        self._failures: Any = 0  # for each parameter, the steps whose gradient was not finite
        self._steps, self._warned = 0, False

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Any:
        """As Lightning's. Give ``network`` if `make_unrolled` did not build it, and any function of your own again."""
        path = Path(checkpoint_path).expanduser()
        record = checkpoints.read_record(path)
        if "network" not in options:
            if "method" not in record:
                raise ValueError(f"{path} is from a model that make_unrolled did not build. Give it as network.")
            options["network"] = checkpoints.load_network(path)
        if lost := [name for name in record.get("functions", []) if name not in options]:
            warnings.warn(
                f"{path} holds no code. To train on as before, give {' and '.join(lost)} again.", stacklevel=2
            )
        defaults: Any = {"weights_only": True, "matrix": record.get("learned_matrix")}
        return super().load_from_checkpoint(path, *args, **defaults | options)

    def forward(self, A: Tensor | Operator, y: Tensor, **options: Any) -> Tensor:
        answer = self.network(A, y, **options)
        return answer.x if isinstance(answer, Result) else answer

    def sampling_matrix(self) -> Tensor | None:
        """The learned ``(m, n)`` matrix, if there is one."""
        return None if self.learned_matrix is None else self.learned_matrix()

    def growing_depth(self, step: int) -> int | None:
        """The number of layers in training at this step, or None once all are."""
        return step // self.layer_steps + 1 if step < self.growing_steps else None

    def setup(self, stage: str) -> None:
        """Options that came from lists are stored in double precision, which MPS would refuse."""
        if not has_double(self.trainer.strategy.root_device):
            self.float()

    def on_fit_start(self) -> None:
        if 0 <= self.trainer.max_steps < self.growing_steps:
            raise ValueError(
                f"Growing the network takes depth × layer_steps = {self.growing_steps} steps, "
                f"but max_steps is {self.trainer.max_steps}. Raise it, or lower layer_steps."
            )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self._training_loss(batch)
        self.log("train_loss", loss, batch_size=len(batch[1]), prog_bar=True)
        if self.trainer.world_size > 1 or not loss.requires_grad:
            # DDP waits for every gradient, but the last layer's dual update and layers yet to grow have none.
            loss = loss + 0 * sum(parameter.flatten()[:1].real.sum() for parameter in self.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        parameters, waiting = _parameters_of(optimizer), self._waiting()
        for parameter in parameters:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)  # as under DDP
        sizes = torch.stack(torch._foreach_norm([parameter.grad for parameter in parameters]))
        self._failures, self._steps = self._failures + (~sizes.isfinite()).int(), self._steps + 1
        for parameter in parameters:
            # One overflowing batch must not ruin the run. A zero gradient would still let momentum move a parameter.
            moves = parameter.requires_grad and parameter not in waiting
            parameter.grad = parameter.grad.nan_to_num_(0, 0, 0) if moves else None

    def on_train_start(self) -> None:
        self._failures, self._steps = 0, 0

    def on_train_epoch_end(self) -> None:
        if not self._steps:
            return
        failures = dict(zip(_parameters_of(self.trainer.optimizers[0]), self._failures.tolist(), strict=True))
        counts = {name: failures.get(parameter, 0) for name, parameter in self.named_parameters()}
        failing = [name for name, count in counts.items() if count >= min(_MANY_STEPS, max(self._steps, 2))]
        if failing and not self._warned:
            # NaN flows backwards, so the last parameters are the nearest to its source.
            self._warned, names = True, [name.removeprefix("network.") for name in reversed(failing)]
            warnings.warn(
                f"The gradient of {', '.join(names[:4])}{f' and {len(names) - 4} more' * (len(names) > 4)} was NaN or "
                f"infinite in {counts[failing[-1]]} of {self._steps} steps, which therefore taught nothing. Look for a "
                "root, a logarithm or a division at 0, also in the branch that torch.where does not take.",
                stacklevel=1,
            )

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        made = self._functions.get("optimizer", functools.partial(torch.optim.Adam, lr=self.lr, foreach=True))(
            parameters
        )
        if isinstance(made, dict):  # in Lightning's own form
            return made
        optimizer, scheduler = made if isinstance(made, tuple | list) and len(made) == 2 else (made, None)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must return an optimiser, or one and its scheduler, but returned {made!r}.")
        if "scheduler" in self._functions:
            scheduler = self._functions["scheduler"](optimizer)
        elif "optimizer" not in self._functions:
            start, span = self.growing_steps, self.trainer.estimated_stepping_batches - self.growing_steps
            scheduler = LambdaLR(optimizer, lambda step: _cosine(max(step - start, 0) / span if span > 0 else 0))
        if scheduler is None:
            return optimizer
        when = {"monitor": "validation_loss"} if isinstance(scheduler, ReduceLROnPlateau) else {"interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **when}}

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        A, y, x = examples = self._examples(batch)
        estimate = None if x is None else self(A, y)
        generator = torch.Generator().manual_seed(batch_idx)  # every validation asks the same questions
        self._held_out.append(self._terms(examples, self, generator, estimate))
        if estimate is not None and x is not None:
            self._errors.append(errors_and_powers(estimate, x).flatten(1))

    def on_validation_epoch_end(self) -> None:
        self._log_held_out("validation")

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_held_out("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoint.get(checkpoints.KEY, {}) | self._record()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.noise_std = self.noise_std or checkpoint.get(checkpoints.KEY, {}).get("noise_std")

    def _record(self) -> dict[str, Any]:
        """What both ``network.pt`` and a checkpoint tell of the network."""
        record, matrix = checkpoints.pack(self.network), self.sampling_matrix()
        if "method" in record and not self._rebuilds:
            del record["method"]
        record |= {"functions": list(self._functions), "noise_std": self.noise_std}
        return record if matrix is None else record | {"learned_matrix": matrix.detach().cpu()}

    @functools.cached_property
    def _rebuilds(self) -> bool:
        return checkpoints.rebuilds(checkpoints.pack(self.network), self.network)

    def _examples(self, batch: Any) -> Examples:
        examples, matrix = batch if isinstance(batch, Examples) else as_examples(batch), self.sampling_matrix()
        if examples.x is None and self.loss not in SELF_SUPERVISED:
            raise ValueError("This loss needs the true x. Give x with y, or use the loss 'splitting' or 'sure'.")
        return examples if matrix is None else examples.measured_by(Dense(matrix))

    def _training_loss(self, batch: Any) -> Tensor:
        depth = self.growing_depth(self.global_step)
        network = self if depth is None else functools.partial(self, depth=depth)
        return self._pooled(self._terms(self._examples(batch), network))

    def _terms(
        self, examples: Examples, network: Any, generator: torch.Generator | None = None, estimate: Tensor | None = None
    ) -> Tensor:
        """``(2, signals)``, which `_pooled` takes to the loss, also for several batches together."""
        A, y, x = examples
        if self.loss == "splitting":
            return splitting(network, A, y, generator).flatten(1)
        if self.loss == "sure":
            self.noise_std = _noise_level(A, y) if self.noise_std is None else self.noise_std
            return sure(network, A, y, self.noise_std, generator).flatten(1)
        estimate = network(A, y) if estimate is None else estimate
        if callable(self.loss):
            return self.loss(estimate, x).mean().expand(2, len(y))
        if estimate.shape != x.shape:
            raise ValueError(f"The network returned the shape {tuple(estimate.shape)}, but x has {tuple(x.shape)}.")
        return errors_and_powers(estimate, x).flatten(1)

    def _pooled(self, terms: Tensor) -> Tensor:
        return terms[0].mean() if callable(self.loss) else LOSSES.get(self.loss, pooled_db)(*terms)

    def _log_held_out(self, stage: str) -> None:
        terms, errors, self._held_out, self._errors = self._held_out, self._errors, [], []
        if not terms:
            raise ValueError(f"The {stage} data hold no batch.")
        self.log(f"{stage}_loss", self._pooled(torch.cat(terms, -1)), sync_dist=True)
        if errors:
            self.log(f"{stage}_db", pooled_db(*torch.cat(errors, -1)), sync_dist=True, prog_bar=True)

    def _waiting(self) -> set[nn.Parameter]:
        """The parameters of a growing network that this step leaves alone."""
        depth, part = self.growing_depth(self.global_step), self.network
        if depth is None or not isinstance(part, Unrolled) or part.tied:
            return set()
        alone = self.global_step % self.layer_steps < self.layer_steps // 2
        earlier, new = set(part.layers[: depth - 1].parameters()), set(part.layers[depth - 1].parameters())
        return set(part.layers.parameters()) - (new - earlier if alone else new | earlier)


def _parameters_of(optimizer: Optimizer) -> list[Any]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def _cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * min(progress, 1))) / 2


def _noise_level(A: Operator, y: Tensor) -> float:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return float(recover(A, y).info["noise_std"].nanmedian())
