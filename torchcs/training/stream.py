"""Batches that depend only on the seed, the step and the rank, so that a resumed run continues exactly."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchcs.base.checks import check_count


class Stream(LightningDataModule, ABC):
    """Training data that can make the batch of any step."""

    validation: Any = None
    training_seed = 0
    """Decides the training batches, and nothing else."""

    def __init__(self, batch_size: int, steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.batch_size, self.seed = check_count("batch_size", batch_size), check_count("seed", seed, 0)
        self.steps_per_epoch = check_count("steps_per_epoch", steps_per_epoch)

    @abstractmethod
    def batch(self, index: int, rank: int = 0, ranks: int = 1) -> Any:
        """One rank's training batch of this number."""

    @abstractmethod
    def samples(self) -> Sequence[Tensor]:
        """Some of the data, by which a resumed run tells that they are the same."""

    def _contents(self) -> Sequence[Tensor]:
        """As much of the data as can be read quickly, for the same purpose."""
        return self.samples()

    def seeded(self, training_seed: int) -> Self:
        """The same problem and held-out signals, with other training batches."""
        other = copy.copy(self)
        other.training_seed = check_count("seed", training_seed, 0)
        return other

    def train_dataloader(self) -> "Epoch":
        return Epoch(self)


class Epoch:
    """The batches from the trainer's present step to its next validation.

    It has no length, so Lightning validates after its last batch, also where ``max_steps`` cuts an epoch short.
    """

    def __init__(self, data: Stream) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Any]:
        trainer, steps = self.data.trainer, self.data.steps_per_epoch
        if trainer is None:
            yield from map(self.data.batch, range(steps))
            return
        start, batches = trainer.global_step, trainer.accumulate_grad_batches
        stop = (start // steps + 1) * steps
        if trainer.max_steps > start:
            stop = min(stop, trainer.max_steps)
        for index in range(start * batches, stop * batches):
            yield self.data.batch(index, trainer.global_rank, trainer.world_size)


class Held:
    """Fixed batches, the same on every rank. Lightning would take a plain list for a list of loaders."""

    def __init__(self, batches: Sequence[Any]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)
