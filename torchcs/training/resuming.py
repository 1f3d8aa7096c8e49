"""What a run writes, and the check that a resumed run is the same run."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor

from torchcs.base.numerics import as_pairs, norm
from torchcs.files import atomic_path, check_writable, write_array
from torchcs.training.callbacks import Log
from torchcs.training.checkpoints import KEY, NETWORK_FILE, RESUME_FILE, read_checkpoint, write_record
from torchcs.training.folders import LOG_FILE, MATRIX_FILE, SETTINGS, earlier_files, refuse_to_replace
from torchcs.training.matrices import fingerprint, is_bound
from torchcs.training.module import RecoveryModule
from torchcs.training.stream import Stream

_ADDED_IN_VERSION_2 = ("contents", "builder")
_ROUNDING = 1e-5  # by which the same data may differ from one machine to another
_CHUNK = 2**20  # entries


class Resumable(Checkpoint):
    """Replaces one checkpoint after each epoch, so that a run killed at any moment leaves a whole one.

    The checkpoint lists the run's files, and is written before any of them. So none is ever there without its owner.

    Args:
        folder: Where the run is.
        log: Its log.
        more: The names of further files that belong to the run.
        builder: The function that made the network, with its arguments, if a config named one.
    """

    def __init__(self, folder: Path, log: Log, more: Sequence[str], builder: dict[str, Any] | None) -> None:
        self.folder, self.log_of_run, self.files = folder, log, [NETWORK_FILE, LOG_FILE, *more]
        self.notes: dict[str, Any] = {} if builder is None else {"builder": builder}
        self.settings: dict[str, Any] = {}
        self.stale: list[str] = []

    def prepare(self, module: RecoveryModule, data: Stream, resume: bool, fresh: bool) -> Path | None:
        """The checkpoint to resume from, if there is one. Raises if the run would harm what the folder holds."""
        path, earlier = check_writable(self.folder / RESUME_FILE), earlier_files(self.folder, fresh)
        self.settings = _settings(module, data) | self.notes
        start = path if resume and not fresh and path.exists() else None
        if start is not None:
            self._check_same(read_checkpoint(path))
        elif earlier and not fresh:
            raise FileExistsError(f"{self.folder} holds an earlier run. Pass resume=True, or give another folder.")
        self.files += [MATRIX_FILE] * (module.sampling_matrix() is not None)
        refuse_to_replace(self.folder, [RESUME_FILE, *self.files], earlier)
        self.stale = earlier if fresh else []
        self.notes["files"] = sorted({*self.files, *([] if fresh else earlier)})
        if (A := getattr(data, "A", None)) is not None and not A.batch_shape and is_bound(module.network, A):
            self.notes["trained_on"] = fingerprint(A)
        return start

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:  # every rank has to call it, but only the first one writes
            trainer.save_checkpoint(self.folder / RESUME_FILE, weights_only=False)
            return
        while self.stale:  # only now, so that a run that fails at once costs nothing
            (self.folder / self.stale.pop(0)).unlink(missing_ok=True)
        with atomic_path(self.folder / RESUME_FILE) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)
        self.log_of_run.write(self.folder / LOG_FILE)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[SETTINGS], checkpoint[KEY] = self.settings, checkpoint.get(KEY, {}) | self.notes

    def finish(self, module: RecoveryModule) -> None:
        """Write the network that the run ended with."""
        record = module._record() | self.notes
        write_record(record, self.folder / NETWORK_FILE)
        self.log_of_run.write(self.folder / LOG_FILE)
        if "learned_matrix" in record:
            write_array(self.folder / MATRIX_FILE, record["learned_matrix"])

    def _check_same(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get(SETTINGS)
        if stored is None:
            raise ValueError(f"{self.folder / RESUME_FILE} holds a network, but not a run that could be resumed.")
        for name in self.settings | stored:
            old, new = stored.get(name), self.settings.get(name)
            if not (_same(old, new) or (old is None and name in _ADDED_IN_VERSION_2 and "contents" not in stored)):
                other = "data" if name == "contents" else name
                change = f"other {other}" if isinstance(new, Tensor | list) else f"{name}={old}, not {new}"
                raise ValueError(
                    f"{self.folder} holds a run with {change}. Give another folder as out, or let torchcs train "
                    "--fresh replace that run."
                )


def _settings(module: RecoveryModule, data: Stream) -> dict[str, Any]:
    """What a resumed run must share with its beginning. Lightning would keep the old lr in silence."""
    method, options = getattr(module.network, "recipe", None) or (type(module.network).__name__, {})
    norms = [norm(sample).flatten().cpu().double() for sample in data.samples()]
    return {
        "method": method,
        "depth": getattr(module.network, "depth", None),
        "options": {name: str(value) for name, value in options.items() if name != "checkpoint"},
        **module.hparams,
        **{name: _describe(name, function, module) for name, function in module._functions.items()},
        "seed": data.seed,
        "training seed": data.training_seed or None,
        "batch_size": data.batch_size,
        "data": torch.cat(norms) if norms else None,
        "contents": _sketch(data._contents()),
        "weights": [[name, *parameter.shape] for name, parameter in module.named_parameters()],
    }


def _describe(name: str, function: Callable[..., Any], module: RecoveryModule) -> str:
    """A function by its name. The optimiser also by its settings, which the checkpoint's would replace in silence."""
    if name != "optimizer":
        return getattr(function, "__name__", type(function).__name__)
    made = function([parameter for parameter in module.parameters() if parameter.requires_grad])
    made = made["optimizer"] if isinstance(made, dict) else made[0] if isinstance(made, tuple | list) else made
    defaults = getattr(made, "defaults", {})
    main = [f"{key}={defaults[key]}" for key in ("lr", "momentum", "betas", "weight_decay") if key in defaults]
    return f"{type(made).__name__}({', '.join(main)})"


def _sketch(tensors: Sequence[Tensor]) -> Tensor:
    """Each tensor's norm, and three random sums of its entries. They see any change of order, but not rounding."""
    generator, sketch = torch.Generator().manual_seed(0), torch.zeros(len(tensors), 4, dtype=torch.float64)
    for row, tensor in zip(sketch, tensors, strict=True):
        for chunk in as_pairs(tensor.detach().flatten()).split(_CHUNK):
            values = chunk.cpu().double().nan_to_num()
            row[0] = row[0].hypot(values.norm())
            row[1:] += (torch.rand(3, len(values), generator=generator, dtype=torch.float64) - 0.5) @ values
    return sketch


def _same(old: Any, new: Any) -> bool:
    if not (isinstance(old, Tensor) and isinstance(new, Tensor)):
        return not isinstance(old, Tensor) and not isinstance(new, Tensor) and bool(old == new)
    scale = new[:, :1] if new.ndim == 2 else new
    return old.shape == new.shape and bool(((old - new).abs() <= _ROUNDING * scale).all())
