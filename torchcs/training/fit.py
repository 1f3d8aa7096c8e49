"""One call that trains a network."""

import contextlib
import dataclasses
import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn

from torchcs.base.checks import check_count, check_flag
from torchcs.core.unrolled import Unrolled
from torchcs.problems import Problem
from torchcs.training.callbacks import Bar, KeepBest, Log, Seeded
from torchcs.training.data import RecoveryData
from torchcs.training.folders import locked
from torchcs.training.loaders import Loaders, Source, as_data
from torchcs.training.module import Loss, MakeScheduler, RecoveryModule
from torchcs.training.pictures.data import PictureData
from torchcs.training.pictures.module import PictureModule
from torchcs.training.resuming import Resumable
from torchcs.training.sources import Given
from torchcs.training.stream import Stream

TRAINER_DEFAULTS: dict[str, Any] = {
    "devices": 1,
    "max_steps": 500,
    "max_epochs": -1,
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": -1,
}


@dataclasses.dataclass(frozen=True)
class Run:
    """What happened in training.

    Attributes:
        steps: The optimiser's steps, with those before a resume.
        best_step: The step whose weights the network now has; 0 if none did better than the start.
        seconds: This process's CPU time in them.
        log: For each epoch: ``step``, ``depth``, ``lr``, ``train_loss``, ``validation_loss`` and ``validation_db``.
        is_first_process: False on the other ranks of a distributed run, which should print and write nothing.
        matrix: The learned A, if there is one. From `train_pictures` it is ``(m, block²)``.
    """

    steps: int
    best_step: int
    seconds: float
    log: list[dict[str, Any]]
    is_first_process: bool
    matrix: Tensor | None = None

    def __str__(self) -> str:
        return (
            f"{self.steps} steps in {self.seconds:.0f} s of CPU time. The weights are those of step {self.best_step}."
        )


def train(
    network: nn.Module,
    data: RecoveryData | Problem | Source,
    steps: int = 500,
    *,
    lr: float = 0.03,
    loss: Loss = "pooled-db",
    layer_steps: int = 0,
    patience: int | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    A: Given = None,
    validation: Source | None = None,
    optimizer: Callable[[list[nn.Parameter]], Any] | None = None,
    scheduler: MakeScheduler | None = None,
    noise_std: float | None = None,
    learn_matrix: bool = False,
    seed: int = 0,
    **trainer: Any,
) -> Run:
    """Train a network in place. It ends with the weights that validated best.

    Args:
        network: From `make_unrolled`, or any module that takes the operator A and y to x.
        data: A problem to generate data from, a `RecoveryData`, or a ``Dataset`` or ``DataLoader`` of ``(y, x)``,
            ``(A, y, x)`` or ``(y,)``. A ``Dataset`` is shuffled into batches of 128.
        steps: The number of optimiser steps.
        lr: See `RecoveryModule`.
        loss: See `RecoveryModule`.
        layer_steps: See `RecoveryModule`.
        patience: Stop after this many validations without a better loss.
        out: A folder for ``network.pt``, ``metrics.csv`` and ``last.ckpt``. By default nothing is written.
        resume: Continue the run in ``out``, if there is one.
        progress: Show a progress bar.
        A: The matrix, for a problem or for batches without one.
        validation: For a ``Dataset`` or ``DataLoader``, another one, which is scored every 50 steps. Without it,
            the network ends with its last weights.
        optimizer: See `RecoveryModule`.
        scheduler: See `RecoveryModule`.
        noise_std: See `RecoveryModule`.
        learn_matrix: Also learn A, with its Frobenius norm fixed. It is returned as ``matrix``, and goes to
            ``matrix.npy``.
        seed: Decides the training batches and the network's own randomness, but not A or the held-out signals.
        **trainer: For Lightning's ``Trainer``, such as ``devices=2`` or ``max_time={"seconds": 15}``.

    Examples:
        >>> import torchcs
        >>> net = torchcs.make_unrolled("admm-mcp", depth=2)
        >>> train(net, Problem(m=10, n=20, snr_db=30), steps=3, progress=False).steps
        3
    """
    source = as_data(data, A, validation)
    options: Any = {"optimizer": optimizer, "scheduler": scheduler, "noise_std": noise_std}
    matrix = starting_matrix(source) if check_flag("learn_matrix", learn_matrix) else None
    module = RecoveryModule(network, lr=lr, loss=loss, layer_steps=layer_steps, matrix=matrix, **options)
    return _train(module, source.seeded(seed), steps, patience, out, resume, progress, trainer)


def train_pictures(
    network: Unrolled,
    data: PictureData,
    steps: int = 300,
    *,
    lr: float = 0.0003,
    sampling_ratio: float | None = None,
    block: int = 32,
    patience: int | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    **trainer: Any,
) -> Run:
    """Train or fine-tune a network for pictures in place. It ends with the weights that validated best.

    Args:
        network: ``make_unrolled("learned")`` or ``make_unrolled("ista-net-plus")``.
        data: The pictures, and how they are measured.
        steps: The number of optimiser steps.
        lr: The highest learning rate. The default suits fine-tuning.
        sampling_ratio: Also learn a matrix that measures blocks at this ratio. It is returned as ``matrix``.
        block: The side of those blocks.
        patience: As for `train`.
        out: As for `train`. A learned matrix goes to ``matrix.npy``.
        resume: As for `train`.
        progress: Show a progress bar.
        **trainer: For Lightning's ``Trainer``, such as ``precision="bf16-mixed"`` or ``devices=2``.
    """
    if not isinstance(data, PictureData):
        raise TypeError(f"data must be a PictureData, but got a {type(data).__name__}.")
    module = PictureModule(network, lr=lr, sampling_ratio=sampling_ratio, block=block)
    return _train(module, data, steps, patience, out, resume, progress, trainer)


def _train(
    module: RecoveryModule,
    data: Stream,
    steps: int,
    patience: int | None,
    out: str | os.PathLike[str] | None,
    resume: bool,
    progress: bool,
    trainer: dict[str, Any],
) -> Run:
    if check_flag("resume", resume) and out is None:
        raise ValueError("resume=True needs the folder of the run. Give out.")
    folder = None if out is None else Path(out).expanduser()
    settings = TRAINER_DEFAULTS | {"max_steps": check_count("steps", steps)} | trainer
    with quiet_lightning(), locked(folder if is_first_process() else None):
        return fit(module, data, settings, folder, patience=patience, progress=progress, resume=resume)


def starting_matrix(data: RecoveryData | Loaders) -> Tensor:
    """The matrix from which a learned one starts."""
    if data.A is None or data.A.batch_shape:
        raise ValueError("learn_matrix needs one matrix for all signals to start from. Give it as A.")
    return data.A.to_dense()


def is_first_process() -> bool:
    """Whether this is the rank that writes, as the launchers tell it before there is a ``Trainer``."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "JSM_NAMESPACE_RANK")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def on_device(device: torch.device) -> dict[str, Any]:
    """The ``Trainer``'s arguments for this device. Without an index, they leave the number of devices open."""
    numbered = device.type == "cuda" and device.index is not None
    return {"accelerator": device.type} | ({"devices": [device.index]} if numbered else {})


def trainer_settings(given: dict[str, Any], folder: Path | None, ours: Any, progress: bool) -> dict[str, Any]:
    """The user's arguments for the ``Trainer``, with our callbacks."""
    check_count("max_steps", given["max_steps"])  # the learning rate falls to zero there
    own = given.get("callbacks") or []
    callbacks = [*(own if isinstance(own, list | tuple) else [own]), *(ours or ())]
    progress = check_flag("progress", progress) and given.get("enable_progress_bar") is not False
    if progress and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(Bar())
    if (given["devices"], given.get("num_nodes", 1)) == (1, 1) and TorchElasticEnvironment.detect():
        # Each process that torchrun started would otherwise train alone, and all would write the same files.
        local, world = (int(os.environ.get(name, 1)) for name in ("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
        given = given | {"devices": local, "num_nodes": world // local}
    if given.get("accelerator", "auto") == "auto" and MPSAccelerator.is_available():
        given = given | {"accelerator": "cpu"}  # nothing has been tested on MPS, so it is used only on request
    return given | {
        "callbacks": callbacks,
        "enable_progress_bar": progress,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "default_root_dir": given.get("default_root_dir") or folder,
    }


def fit(
    module: RecoveryModule,
    data: Stream,
    settings: dict[str, Any],
    folder: Path | None,
    *,
    patience: int | None,
    progress: bool,
    resume: bool,
    fresh: bool = False,
    more_files: Sequence[str] = (),
    builder: dict[str, Any] | None = None,
) -> Run:
    """Train with these arguments of the ``Trainer``, and save the network. The caller holds the folder's lock."""
    if data.validation is None:
        if patience is not None:
            raise ValueError("patience counts validations. Give validation.")
        settings = settings | {"limit_val_batches": 0}
    best, log = KeepBest(patience), Log()
    files = None if folder is None else Resumable(folder, log, more_files, builder)
    trainer = Trainer(**trainer_settings(settings, folder, [Seeded(), best, log, *filter(None, [files])], progress))
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise ValueError("Spawned or forked processes do not hand back their log. Use strategy='ddp', from a script.")
    with isolate_rng():
        start = None if files is None else files.prepare(module, data, resume, fresh)
        trainer.fit(module, datamodule=data, ckpt_path=start, weights_only=True)
        if files is not None and trainer.is_global_zero:
            files.finish(module)
    matrix = module.sampling_matrix()
    matrix = None if matrix is None else matrix.detach().cpu()
    kept = trainer.global_step if best.weights is None else best.step
    return Run(trainer.global_step, kept, log.seconds, log.rows, trainer.is_global_zero, matrix)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's notices, and let its mistakes and interruptions arrive as ordinary exceptions."""
    with contextlib.ExitStack() as stack:
        for name in ("lightning.pytorch", "lightning.fabric"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".*LeafSpec.*")  # Lightning's use of a deprecated name in torch
        if threading.current_thread() is threading.main_thread():  # after Ctrl-C, Lightning would ignore it for good
            stack.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        try:
            yield
        except MisconfigurationException as error:
            raise ValueError(str(error)) from None
        except SystemExit as error:
            if isinstance(error, SIGTERMException) or isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
