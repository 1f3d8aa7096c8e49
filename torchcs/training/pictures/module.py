"""The Lightning module for networks that recover pictures."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcs.algorithms.pictures.learned_layer import LearnedPrior, LearnedState
from torchcs.algorithms.pictures.planes import for_pictures, is_picture_network
from torchcs.base.checks import check_count, check_number
from torchcs.base.numerics import full_precision, squared
from torchcs.core.unrolled import Unrolled
from torchcs.operators import DCT, Operator
from torchcs.training.module import RecoveryModule
from torchcs.training.pictures.data import Crops
from torchcs.training.pictures.instruments import blockwise
from torchcs.training.pictures.soap import SOAP

# Round choices.
ERROR_FLOOR = 5e-5  # added to a crop's mean squared error, so that crops beyond 43 dB do not draw the effort
FROM_START = 0.35  # the share of the steps whose window begins at the first layer
WARM_UP, DECAY = 50, 0.75  # the steps in which the rate rises, and the share of all in which it falls to zero
WEIGHT_DECAY = 0.02

SYMMETRY_WEIGHT = 0.01  # γ of the ISTA-Net paper


class PictureModule(RecoveryModule):
    """Trains ``learned`` with SOAP on the error in dB, or ``ista-net-plus`` with Adam on the loss of its paper.

    Its ``validation_db`` is the mean over the crops of their squared error in dB, which is minus the PSNR.

    Args:
        network: From `make_unrolled`.
        lr: The highest learning rate.
        window: For learned, the successive layers through which a step backpropagates. They begin at a random layer.
        sampling_ratio: Also learn a matrix with orthonormal rows, which measures each block at this ratio in place
            of the data's operators.
        block: The side of those blocks.
    """

    network: Unrolled

    def __init__(
        self,
        network: nn.Module,
        *,
        lr: float = 0.0003,
        window: int = 8,
        sampling_ratio: float | None = None,
        block: int = 32,
    ) -> None:
        if not is_picture_network(network):
            raise TypeError("Pictures train make_unrolled('learned') or 'ista-net-plus', but got another network.")
        super().__init__(network, lr=lr)
        self.window, self.block = min(check_count("window", window), network.depth), check_count("block", block, 2)
        self.rows = None if sampling_ratio is None else nn.Parameter(_lowest_frequencies(sampling_ratio, block))
        self.hparams.update(window=window, sampling_ratio=sampling_ratio, block=block)

    def sampling_matrix(self) -> Tensor | None:
        """The learned ``(m, block²)`` matrix, if there is one."""
        if self.rows is None:
            return None
        with full_precision(self.rows.device):
            factor = torch.linalg.cholesky(self.rows @ self.rows.T)
            return torch.linalg.solve_triangular(factor, self.rows, upper=False)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        A, y, x, shape, noise_std = self._measured(batch)
        errors = squared(for_pictures(self.network, shape, noise_std)(A, y) - x).mean(-1)
        self._held_out.append(errors)

    def configure_optimizers(self) -> Any:
        layer = self.network.layers[0]
        if not isinstance(layer, LearnedPrior):
            return super().configure_optimizers()
        filters = [layer.prior.analysis, layer.prior.synthesis]
        weights = [part for name, part in self.named_parameters() if name.endswith("weight")]
        others = [part for part in self.parameters() if part not in {*filters, *weights}]
        groups = [{"params": weights, "weight_decay": WEIGHT_DECAY}, {"params": filters, "lr": self.lr / 2}]
        optimizer, steps = SOAP([*groups, {"params": others}], self.lr), self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(0, min(1, (step + 1) / WARM_UP, (1 - step / steps) / DECAY))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _training_loss(self, batch: Crops) -> Tensor:
        kind = batch.y.device.type
        precision = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        with full_precision(batch.y.device):
            batch, first = self._measured(batch), self.network.layers[0]
            if isinstance(first, LearnedPrior):
                return self._window_loss(_TrainingLayer(first, batch, precision), batch)
            layers: Any = for_pictures(self.network, batch.shape, batch.noise_std).layers
            state = layers[0].start(batch.A, batch.y)
            for layer in layers:
                state = layer(state, batch.A)
            return squared(state.x - batch.x).mean() + SYMMETRY_WEIGHT * state.asymmetry.mean()

    def _window_loss(self, layer: LearnedPrior, batch: Crops) -> Tensor:
        """Truncated backpropagation. The layers share their weights, so a window of them teaches all."""
        random, spare = np.random.default_rng([self.global_step, self.global_rank]), self.network.depth - self.window
        skipped = 0 if random.random() < FROM_START else math.ceil(spare * random.random() ** 2)
        state, losses = layer.start(batch.A, batch.y), []
        for index in range(-skipped, self.window):
            with torch.set_grad_enabled(index >= 0):
                state = layer(state, batch.A)
            if index >= max(0, self.window - 2):
                losses.append(_decibels(squared(layer.estimate(state) - batch.x).mean(-1) + ERROR_FLOOR))
        return torch.stack(losses).mean()

    def _measured(self, batch: Crops) -> Crops:
        """The batch as the learned matrix measures it, if there is one."""
        if (matrix := self.sampling_matrix()) is None:
            return batch
        channels, height, width = batch.shape
        if height != width or height % self.block:
            raise ValueError(
                f"To learn a matrix, the crops must be squares of whole blocks of {self.block}×{self.block}, but they "
                f"are {height}×{width}. Set data.side to a multiple of model.block."
            )
        # The phase and the random noise of a batch belong to the operator that the matrix replaces.
        x = batch.x.abs() if batch.x.is_complex() else batch.x
        noise_std = self.trainer.datamodule.noise_std or 0.0  # type: ignore[attr-defined]
        A = blockwise(matrix, height, channels)
        y, generator = A(x), torch.Generator().manual_seed(self.global_step if self.training else 0)
        return Crops(A, y + noise_std * torch.randn(y.shape, generator=generator).to(y), x, batch.shape, noise_std)

    def _log_held_out(self, stage: str) -> None:
        errors, self._held_out = torch.cat(self._held_out), []
        self.log(f"{stage}_loss", _decibels(errors + ERROR_FLOOR), sync_dist=True)
        self.log(f"{stage}_db", _decibels(errors.clamp(min=1e-12)), sync_dist=True, prog_bar=True)


class _TrainingLayer(LearnedPrior):
    """The layer for one batch. It is cheaper to train, and each layer answers for its own estimate."""

    def __init__(self, layer: LearnedPrior, batch: Crops, precision: torch.dtype | None) -> None:
        super().__init__(layer.prior, batch.shape, noise_std=batch.noise_std)
        self.precision = precision

    def start(self, A: Operator, y: Tensor, x0: Tensor | None = None) -> LearnedState:
        state = super().start(A, y, x0)
        return state._replace(memory=state.memory.to(dtype=self.precision))  # which sets that of the U-Net

    def _levels(self, correction: Tensor, factor: Tensor, noise: Tensor) -> Tensor:
        return super()._levels(correction, factor, noise).detach()

    def _share_of_newest(self, index: int) -> float:
        return 1.0


def _decibels(errors: Tensor) -> Tensor:
    return 10 * errors.log10().mean()


def _lowest_frequencies(ratio: float, block: int) -> Tensor:
    """The rows of the DCT with which a learned matrix starts. They are nearly the principal components of blocks."""
    count = math.floor(check_number("sampling_ratio", ratio, 1 / block**2, 1, closed=True) * block**2)
    squares = torch.arange(block) ** 2
    return DCT((block, block), (squares[:, None] + squares).flatten().argsort(stable=True)[:count]).to_dense()
