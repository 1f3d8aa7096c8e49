"""What follows a run: the best network, the log, the seed and the progress bar."""

import copy
import math
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar

from torchcs.base.checks import check_count
from torchcs.base.progress import progress_bar
from torchcs.files import write_text
from torchcs.files.tables import format_table
from torchcs.problems.source import derive_seed


class KeepBest(Callback):
    """Ends a run with the weights that validated best, and ends it early once they stop improving.

    Unlike Lightning's ``EarlyStopping``, it waits for a growing network, and keeps the weights in the same checkpoint
    as the rest of the run.
    """

    def __init__(self, patience: int | None = None) -> None:
        self.patience = math.inf if patience is None else check_count("patience", patience)
        self.loss, self.step, self.waited = math.inf, 0, 0
        self.weights: dict[str, Any] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= self.waited >= self.patience  # a resumed run may have stopped already

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        # The sanity check scores the starting weights, so training never leaves a network worse than it found it.
        if trainer.state.fn != "fit" or (trainer.sanity_checking and trainer.num_sanity_val_steps != math.inf):
            return
        loss = float(trainer.callback_metrics["validation_loss"])  # the same on every rank
        if 0 < trainer.global_step < pl_module.growing_steps:
            return
        self.waited += 1
        if loss < self.loss:
            self.loss, self.step, self.waited = loss, trainer.global_step, 0
            self.weights = copy.deepcopy(dict(pl_module.state_dict()))
        if not math.isfinite(loss):
            message = f"Training diverged by step {trainer.global_step}. Lower lr, or set layer_steps."
            if self.weights is None:
                raise ValueError(message)
            warnings.warn(f"{message} The network of step {self.step} is kept.", stacklevel=1)
        trainer.should_stop |= self.waited >= self.patience or not math.isfinite(loss)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.weights is not None:
            pl_module.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("loss", "step", "waited", "weights")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


class Log(Callback):
    """One row for each epoch. They travel in the checkpoint, whereas ``CSVLogger`` deletes its file on resuming."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.rows: list[dict[str, Any]] = []
        self._losses: list[torch.Tensor] = []
        self._clock, self._rate = 0.0, 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock = time.process_time()

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        self._rate = optimizer.param_groups[0]["lr"]

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:
        self._losses.append(outputs["loss"] * trainer.accumulate_grad_batches)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not self._losses:
            return
        loss, step = trainer.strategy.reduce(torch.stack(self._losses).mean()), trainer.global_step
        depth = pl_module.growing_depth(step - 1) or getattr(pl_module.network, "depth", None)
        row = {"step": step, "depth": depth, "lr": self._rate, "train_loss": float(loss)}
        for name in ("validation_loss", "validation_db"):
            row[name] = float(trainer.callback_metrics[name]) if name in trainer.callback_metrics else None
        self.rows.append(row)
        self._losses, before, self._clock = [], self._clock, time.process_time()
        self.seconds += self._clock - before

    def write(self, path: Path) -> None:
        if self.rows:
            table = format_table(list(self.rows[0]), [list(row.values()) for row in self.rows], style="csv")
            write_text(path, table + "\n")

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


class Seeded(Callback):
    """Seeds each step, so that dropout and the losses' masks differ between ranks and repeat in a resumed run."""

    def on_train_batch_start(self, trainer: Any, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step * trainer.accumulate_grad_batches + batch_idx % trainer.accumulate_grad_batches
        seed = derive_seed(trainer.datamodule.training_seed, step, trainer.global_rank)
        # On a CPU, torch.manual_seed spends milliseconds on noting the seed for devices that are not in use.
        (torch.default_generator.manual_seed if pl_module.device.type == "cpu" else torch.manual_seed)(seed)


class Bar(ProgressBar):
    """One bar for the whole run, in place of one for each epoch."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.max_steps if trainer.max_steps > 0 else None
        self._bar = progress_bar(
            desc="training",
            total=total,
            initial=trainer.global_step,
            unit="step",
            disable=not self._enabled,
            mininterval=0.5,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if "validation_db" in trainer.callback_metrics:
            self._bar.set_postfix_str(f"{trainer.callback_metrics['validation_db']:.1f} dB", refresh=False)

    def teardown(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    on_exception = teardown
