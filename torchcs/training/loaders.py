"""Training data from a user's ``Dataset`` or ``DataLoader``."""

import itertools
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, TensorDataset

from torchcs.operators import Dense, Operator, as_operator
from torchcs.problems import Problem
from torchcs.problems.source import derive_seed
from torchcs.training.data import RecoveryData
from torchcs.training.matrices import fingerprint
from torchcs.training.sources import Examples, Given, for_snapshots, given_operator
from torchcs.training.stream import Stream

Source = Dataset[Any] | DataLoader[Any]

_BATCH_SIZE, _STEPS_PER_EPOCH = 128, 50  # as in RecoveryData
_SAMPLED_ITEMS = 256  # by which a resumed run knows a dataset that may be slow to read
_LOADING = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn", "prefetch_factor")


def as_data(data: Any, A: Given, validation: Source | None) -> "RecoveryData | Loaders":
    """Whatever `train` and `evaluate` take as their data."""
    if isinstance(data, Dataset | DataLoader):
        return Loaders(data, A, validation)
    if not isinstance(data, RecoveryData | Problem):
        hint = " Use train_pictures." * isinstance(data, Stream)
        kind = type(data).__name__
        raise TypeError(f"data must be a Problem, a RecoveryData, a Dataset or a DataLoader, but got a {kind}.{hint}")
    if validation is not None or (A is not None and isinstance(data, RecoveryData)):
        name = "A" if validation is None else "validation"
        raise ValueError(f"{name} goes with a Dataset or a DataLoader. A {type(data).__name__} makes its own.")
    return RecoveryData(data, A=A) if isinstance(data, Problem) else data


def as_examples(batch: Any, A: Operator | None = None) -> Examples:
    """A batch ``(y, x)``, ``(A, y, x)`` or ``(y,)``, in the precision of y."""
    parts = [batch] if isinstance(batch, Tensor) else batch
    if not (isinstance(parts, list | tuple) and 1 <= len(parts) <= 3):
        raise TypeError(f"A batch must be (y, x), (A, y, x) or (y,), but got a {type(batch).__name__}.")
    if len(parts) == 3:
        A, parts = as_operator(parts[0]), parts[1:]
    if A is None:
        raise ValueError("Batches of (y, x) or (y,) need their matrix. Give it as A, or use batches of (A, y, x).")
    y, x = (torch.as_tensor(part) if part is not None else None for part in (*parts, None)[:2])
    assert y is not None
    if y.ndim < 2 or y.shape[-1] != A.shape[0] or (x is not None and x.shape != (*y.shape[:-1], A.shape[1])):
        wanted = f"y of shape (batch, {A.shape[0]}), and after it x of shape (batch, {A.shape[1]})"
        found = " and ".join(str(tuple(part.shape)) for part in (y, x) if part is not None)
        raise ValueError(f"For this A a batch must hold {wanted}, but got {found}.")
    is_complex = A.dtype.is_complex or (x is not None and x.is_complex())
    dtype = torch.promote_types(y.dtype, torch.complex64 if is_complex else torch.float32)
    y, x = y.to(A.device, dtype), None if x is None else x.to(A.device, dtype)
    return Examples(for_snapshots(A.to(dtype=dtype), y), y, x)


class Loaded:
    """A loader's batches as examples."""

    def __init__(self, source: Source, A: Operator | None, name: str, shuffle: bool = False) -> None:
        if not isinstance(source, Dataset | DataLoader):
            raise TypeError(f"{name} must be a Dataset or a DataLoader, but got a {type(source).__name__}.")
        if isinstance(source, Dataset):
            source = DataLoader(source, _BATCH_SIZE, shuffle=shuffle and not isinstance(source, IterableDataset))
        self.loader, self.A, self.name = source, A, name

    def __iter__(self) -> Iterator[Examples]:
        return (as_examples(batch, self.A) for batch in self.loader)

    def gathered(self) -> Examples:
        """All of them at once."""
        with torch.random.fork_rng(devices=[]):  # a DataLoader draws a seed for its workers
            batches = list(self)
        if not batches:
            raise ValueError(f"{self.name} holds no batch.")
        (A, _, x), (matrices, ys, xs) = batches[0], zip(*batches, strict=True)
        if A.batch_shape or not all(torch.equal(fingerprint(other), fingerprint(A)) for other in matrices):
            each = [part.A.to_dense().reshape(-1, *A.shape).expand(part.size, -1, -1) for part in batches]
            A = for_snapshots(Dense(torch.cat(each)), ys[0])
        return Examples(A, torch.cat(ys), None if x is None else torch.cat(xs))

    def _contents(self) -> list[Tensor]:
        """The dataset's length and items, unless two readings differ, as with random augmentation."""
        dataset = self.loader.dataset
        if isinstance(dataset, TensorDataset):
            return list(dataset.tensors)
        if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
            return []
        collate = self.loader.collate_fn if self.loader.batch_sampler else lambda items: items[0]

        def read() -> Tensor:
            places = range(0, len(dataset), max(1, len(dataset) // _SAMPLED_ITEMS))
            items = (as_examples(collate([dataset[place]]), self.A)[1:] for place in places)
            return torch.cat([part.flatten() for item in items for part in item if part is not None])

        length = [torch.tensor([len(dataset)])]
        try:
            with torch.random.fork_rng(devices=[]):
                first, again = read(), read()
        except Exception:  # its items may have other keys. If it is at fault, the first batch says so.
            return length
        return [*length, first] if first.equal(again) else length


class Loaders(Stream):
    """Endless passes through a loader. Their order depends only on the seed, and the ranks take turns."""

    def __init__(self, training: Source, A: Given, validation: Source | None) -> None:
        self.A = None if A is None else given_operator(A)
        self.training = Loaded(training, self.A, "data", shuffle=True)
        self.validation = None if validation is None else Loaded(validation, self.A, "validation")
        super().__init__(self.training.loader.batch_size or 1, _STEPS_PER_EPOCH, 0)
        self._index, self._batches = -2, iter(())
        self._batch: Examples | None = None

    def __str__(self) -> str:  # Lightning's own fails on loaders like these
        return f"Batches of a {type(self.training.loader.dataset).__name__}"

    def batch(self, index: int, rank: int = 0, ranks: int = 1) -> Any:
        if index != self._index:  # Lightning asks for the first one twice
            if index != self._index + 1:
                self._batches = self._from(index, rank, ranks)
            self._index, self._batch = index, as_examples(next(self._batches), self.A)
        return self._batch

    def samples(self) -> list[Tensor]:
        return []

    def _contents(self) -> list[Tensor]:
        parts = [part for loaded in (self.training, self.validation) if loaded for part in loaded._contents()]
        return parts if self.A is None else [fingerprint(self.A), *parts]

    def val_dataloader(self) -> Any:
        return self.validation or []

    def _from(self, index: int, rank: int, ranks: int) -> Iterator[Any]:
        loader = self.training.loader
        generator = torch.Generator().manual_seed(derive_seed(self.training_seed, index, rank))
        streams = isinstance(loader.dataset, IterableDataset)
        if streams or any(isinstance(sampler, DistributedSampler) for sampler in _samplers(loader)):
            rank, ranks = 0, 1  # these share out the data themselves
        if streams or type(loader) is not DataLoader or loader.batch_sampler is None:
            return itertools.islice(self._passes(loader), index * ranks + rank, None, ranks)
        # Skipping indices, and not batches, saves loading what is not used.
        order = itertools.islice(self._passes(loader.batch_sampler), index * ranks + rank, None, ranks)
        options = {name: getattr(loader, name) for name in (*_LOADING, "multiprocessing_context")}
        return iter(DataLoader(loader.dataset, batch_sampler=order, generator=generator, **options))

    def _passes(self, batches: Iterable[Any]) -> Iterator[Any]:
        for number in itertools.count():
            for sampler in _samplers(self.training.loader):
                if hasattr(sampler, "set_epoch"):
                    sampler.set_epoch(number)
            with torch.random.fork_rng(devices=[]):  # a sampler shuffles when it is first asked
                torch.default_generator.manual_seed(derive_seed(self.training_seed, number))
                rest = iter(batches)
                first = list(itertools.islice(rest, 1))
            if not first:
                raise ValueError("data holds no batch. It is empty, used up, or smaller than a batch with drop_last.")
            yield from itertools.chain(first, rest)


def _samplers(loader: DataLoader[Any]) -> list[Any]:
    return [loader.sampler, loader.batch_sampler, getattr(loader.batch_sampler, "sampler", None)]
