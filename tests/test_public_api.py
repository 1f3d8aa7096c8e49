"""What has been released keeps working. Run this file to print the present list."""

import enum
import importlib
import inspect
import re
from pathlib import Path

import torchcs
from torchcs.algorithms.admm.step import GeneralADMM
from torchcs.training.stream import Stream

PINNED = Path(__file__).with_name("public_api.txt")
PARTS = ["layers", "penalties", "operators", "strategies", "problems", "metrics", "files", "imaging"]
MODULES = ["torchcs", *(f"torchcs.{part}" for part in [*PARTS, "training", "experiments", "testing", "sklearn"])]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def is_own_and_public(kind, key, member):
    if key.startswith("_") or not (inspect.isfunction(member) or isinstance(member, property)):
        return False
    if key == "forward":
        return member.__doc__ is not None
    bases = [base for base in kind.__mro__[1:] if base not in (Stream, GeneralADMM)]  # not exported, so not listed
    return kind is not torchcs.BaseSolver and not any(hasattr(base, key) for base in bases)


def describe(name, value):
    if isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value) and not issubclass(value, Exception):
        yield name + signature(value)
        for key, member in ((vars(GeneralADMM) if value is torchcs.layers.ADMM else {}) | vars(value)).items():
            if is_own_and_public(value, key, member):
                yield f"{name}.{key}{signature(member) if inspect.isfunction(member) else ''}"
    else:
        yield name + (signature(value) if inspect.isfunction(value) else "")


def public_api():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, method in sorted(torchcs.methods().items()):
        for maker, options in (("make_solver", method.options), ("make_unrolled", method.network_options)):
            if options:
                yield f"{maker}({name!r}, {', '.join(f'{key}={value!r}' for key, value in options.items())})"


def test_exported_names_and_signatures_are_the_pinned_ones():
    assert list(public_api()) == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    print(*public_api(), sep="\n")
