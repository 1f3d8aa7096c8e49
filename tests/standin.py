"""A device that stands in for a GPU: its tensors have real values, refuse to mix with the CPU's, and count their cost.

    with standin.watching() as costs:
        x = torchcs.recover(A.to(standin.DEVICE), y.to(standin.DEVICE)).x

It has no sparse layouts. It rests on an experimental function of torch, so it exists only for the tested version.
"""

import contextlib
import dataclasses
import functools

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

AVAILABLE = torch.__version__.startswith("2.13.")
DEVICE = "standin:0"

aten = torch.ops.aten
FACTORIES = ["empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "eye", "eye.m"]
FACTORIES += ["linspace", "_efficientzerotensor"]
FREE = {aten.empty, aten.empty_strided, aten.empty_like, aten.new_empty, aten.new_empty_strided, aten._unsafe_view}
PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
CHECKED_ON_THE_HOST = {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd, aten.linalg_pinv}
DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
DOUBLE = (torch.float64, torch.complex128)


@dataclasses.dataclass
class Costs:
    """What a GPU would pay for. None of it depends on a clock."""

    launches: int = 0
    waits: int = 0  # for a value, for a shape that depends on values, or for a copy to or from the host
    multiplications: int = 0  # in matrix products
    double_multiplications: int = 0
    calls: set = dataclasses.field(default_factory=set)  # each operation, with the dtypes that it took and gave

    @property
    def double_share(self):
        return self.double_multiplications / self.multiplications


_costs = Costs()


@contextlib.contextmanager
def watching():
    """Make the device usable, and count from zero."""
    global _costs
    _register()
    _costs = Costs()
    with torch.autograd.set_multithreading_enabled(False):  # autograd has no thread for this device
        yield _costs
    _costs = Costs()


class OnDevice(torch.Tensor):
    """Says that it is on the device, and keeps its entries in a tensor on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, entries):
        layout = {"strides": entries.stride(), "storage_offset": entries.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, entries.shape, dtype=entries.dtype, device=DEVICE, **layout)
        if entries.is_conj():
            torch._C._set_conj(tensor, True)
        if entries.is_neg():
            torch._C._set_neg(tensor, True)
        tensor.entries = entries
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        result = _execute(operation, *args, **(kwargs or {}))
        aliases = operation.is_view or operation._schema.is_mutable
        return return_and_correct_aliasing(operation, args, kwargs or {}, result) if aliases else result

    def __repr__(self):
        return f"OnDevice({self.entries})"

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("NumPy cannot read a tensor on the device. Call .cpu() first.")
        return self.cpu().numpy(force=True)


def _each(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    return type(value)(_each(function, part) for part in value) if type(value) in (list, tuple) else value


def _execute(operation, *args, **kwargs):
    kind, here, elsewhere = operation.overloadpacket, [], []

    def entries(tensor):
        (here if isinstance(tensor, OnDevice) else elsewhere).append(tensor)
        return getattr(tensor, "entries", tensor)

    plain, options = _each(entries, args), {name: _each(entries, value) for name, value in kwargs.items()}
    uploads = bool(elsewhere) and (kind is aten.copy_ or any(tensor.ndim for tensor in elsewhere))
    if uploads and not (kind is aten.copy_ or (kind in INDEXING and isinstance(args[0], OnDevice))):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} also got the CPU's.")
    target = options.get("device")
    if target is not None:
        options["device"] = "cpu"
    if kind is aten._to_copy and target is not None and target.type == "cpu":
        _costs.waits += 1
        return operation(*plain, **options)
    result = (torch.zeros if kind is aten._efficientzerotensor else operation)(*plain, **options)
    outputs = []
    wrapped = _each(lambda tensor: outputs.append(tensor) or OnDevice(tensor), result)
    _costs.waits += uploads or _needs_values(operation, plain, options)
    _costs.calls.add((operation, frozenset(tensor.dtype for tensor in here + outputs)))
    _costs.launches += not (operation.is_view or kind in FREE)
    if kind in PRODUCTS:
        count = result.numel() * plain[-2].shape[-1] * (4 if result.is_complex() else 1)
        _costs.multiplications += count
        _costs.double_multiplications += count * (result.dtype in DOUBLE)
    return wrapped


def _needs_values(operation, args, options):
    kind = operation.overloadpacket
    if kind in INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    if kind is aten.repeat_interleave:
        return options.get("output_size") is None
    return kind in CHECKED_ON_THE_HOST or not DATA_DEPENDENT.isdisjoint(operation.tags)


class _Backend(backend_registration._DummyBackendModule if AVAILABLE else object):
    def is_available(self):
        return False  # or the rest of torch would take it for this machine's accelerator


@functools.cache
def _register():
    """This cannot be undone, so the tests that need it run last. The library has to stay alive."""
    backend_registration._setup_privateuseone_for_python_backend("standin", _Backend())
    library = torch.library.Library("aten", "IMPL")
    for name in FACTORIES:
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        library.impl(name, functools.partial(_execute, operation), "PrivateUse1")

    def upload(source, target, non_blocking=False):  # torch.tensor gets here without passing the tensor's own class
        _execute(aten.copy_.default, target, source)
        return target

    library.impl("_copy_from", upload, "PrivateUse1")
    return library
