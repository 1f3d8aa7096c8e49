"""Options of a recovery method on the command line: ``--method ipp --noise-std 0.01``."""

import re
from argparse import SUPPRESS, Action
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace
from torch import Tensor

from torchcs.api import methods
from torchcs.base.checks import unknown_name
from torchcs.chunked.splitting import TRAILING
from torchcs.files import split_source
from torchcs.files.arrays import readings_of
from torchcs.files.config_syntax import NUMBER, parse_number
from torchcs.files.reading import ReadOptions, choose
from torchcs.files.stored import is_zarr

WORDS = {"true": True, "false": False, "none": None, "null": None}
# The variance of a measurement that was not taken may be anything.
ALLOWED = {"weights": ("infinite",), "bounds": ("infinite",), "variances": ("missing", "infinite")}
EPILOG = (
    "Any other --option VALUE goes to the method: a number, true, false, a word, a list such as -1,0,1, or a file of "
    "numbers. Examples are --lam 0.1, --nonnegative, --groups 4, --variances v.npy and --shape 96x96. "
    "`torchcs methods NAME` lists a method's options."
)


class _PlainHelp(DefaultHelpFormatter):
    """Leaves out "default: null", as the help says in words what happens by default."""

    def _get_help_string(self, action: Action) -> str:
        return action.help or ""


def method_parser(command: str, description: str) -> ArgumentParser:
    """The parser of a command that passes options on to a method."""
    return ArgumentParser(
        prog=f"torchcs {command}",
        description=description,
        epilog=EPILOG,
        formatter_class=_PlainHelp,
        exit_on_error=False,
    )


def parse_with_method_options(
    parser: ArgumentParser, arguments: Sequence[str], in_parts: bool = False
) -> tuple[Namespace, dict[str, Any]]:
    """The command's own arguments, and the options that are left for the method.

    With ``in_parts``, a file of an option that may differ between signals keeps its shape, and may stay on the disk.
    """
    own = {flag for action in parser._actions for flag in action.option_strings}
    defaults = [item for method in methods().values() for item in method.options.items() if _flag(item[0]) not in own]
    names = sorted({name for name, _ in defaults})
    for name in names:
        parser.add_argument(_flag(name), dest=name, nargs="?", const="true", default=SUPPRESS, help=SUPPRESS)
    switches = {_flag(name) for name, default in defaults if isinstance(default, bool)} - {"--learn"}
    parsed = parser.parse_args(_tidy(arguments, sorted(own | set(map(_flag, names))), switches))
    return parsed, {
        name: _option(name, parsed[name], in_parts and name in TRAILING) for name in names if name in parsed
    }


def files_of(text: str) -> list[Path]:
    """The files that an option's value names."""
    paths = (split_source(part)[0] for part in [text, *_items(text)])
    return [path for path in paths if path.suffix and path.exists()]


def usable_device(name: str, here: bool = True) -> torch.device:
    """The device that ``--device`` names, if it can compute. Of another machine's, only the name is checked."""
    try:
        torch.zeros(1, device=name).item() if here else torch.device(name)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"The device {name!r} cannot be used: {str(error).splitlines()[0]}") from error
    return torch.device(name)


def _tidy(arguments: Sequence[str], known: list[str], switches: set[str]) -> list[str]:
    """The arguments, spelled so that the parser cannot mistake which value goes with which flag."""
    tidy: list[str] = []
    for argument in arguments:
        flag, equals, value = argument.partition("=")
        before = tidy[-1] if tidy else ""
        if re.match(r"--\w", flag):
            if (flag := _flag(flag[2:])) not in known:
                raise ValueError(unknown_name("option", flag, known))
            tidy.append(flag + equals + value)
        elif re.match(r"-([\d.]|inf\b)", argument, re.IGNORECASE) and before in known:
            tidy[-1] += f"={argument}"  # or -1,0,1 would pass for a flag
        elif before in switches and _names_a_file(argument):
            tidy[-1:] = [f"{before}=true", argument]
        else:
            tidy.append(argument)
    return tidy


def _names_a_file(text: str) -> bool:
    path = split_source(text)[0]
    return path.is_file() or is_zarr(path)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _items(text: str) -> list[str]:
    return [part.strip() for part in text.strip("[]()").split(",") if part.strip()]


def _option(name: str, text: str, in_parts: bool) -> Any:
    if name == "shape":  # 96,96 or 96x96, and one number for a signal of one dimension
        return tuple(map(_value, _items(re.sub("[x×]", ",", text))))
    allow = ALLOWED.get(name, ())
    if in_parts and split_source(text)[0].suffix and _names_a_file(text):
        reading = choose(readings_of(text, ReadOptions(allow=allow, in_parts=True)))
        return reading.stored or reading.values.to_dense()
    value = _value(text, allow)
    in_columns = name == "bounds" and isinstance(value, Tensor) and value.ndim == 2 and len(value) != 2
    return value.T if in_columns else value


def _value(text: str, allow: tuple[str, ...] = ()) -> Any:
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    with suppress(ValueError):
        return parse_number(text) if NUMBER.match(text) else float(text)
    path = split_source(text)[0]
    if "," in text and not path.is_file():
        return tuple(_value(part, allow) for part in _items(text))
    return choose(readings_of(text, ReadOptions(allow=allow))).values.to_dense().squeeze() if path.suffix else text
