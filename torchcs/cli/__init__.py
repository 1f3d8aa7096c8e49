"""The ``torchcs`` command. Each subcommand is the module of its name, with a ``main(arguments)``."""

import functools
import importlib
import os
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Sequence

from torchcs.base.checks import unknown_name
from torchcs.base.memory import keep_freed_memory
from torchcs.base.version import __version__
from torchcs.cli.console import any_character, report

__all__ = ["main"]

COMMANDS = {
    "demo": "recover a photograph and train a small network",
    "methods": "list the methods, or describe one",
    "recover": "recover x from files that hold A and y",
    "image": "measure a picture and recover it",
    "compare": "compare methods, and write tables and figures",
    "train": "train an unrolled network",
    "check": "test this installation on a device, and print a report",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. A user's mistake prints one line."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print("usage: torchcs COMMAND [--help | options]\n")
        print("\n".join(f"  {name:9}{summary}" for name, summary in COMMANDS.items()))
        return 0
    if command == "--version":
        print(__version__)
        return 0
    keep_freed_memory()
    warn_once = functools.cache(functools.partial(report, "warning"))  # not again for each chunk
    with any_character(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        try:
            if command not in COMMANDS:
                raise ValueError(unknown_name("command", command, COMMANDS))
            code = importlib.import_module(f"{__name__}.{command}").main(rest)
            print(end="", flush=True)
        except BrokenPipeError:  # The output went to a program such as `head`, which has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, TypeError, OSError, MemoryError, ImportError, ArgumentError) as error:
            report("error", str(error) or type(error).__name__, *getattr(error, "__notes__", ()))
            return 2
        except KeyboardInterrupt as error:
            report("error", ". ".join(["interrupted", *getattr(error, "__notes__", ())]))
            return 130
    return code or 0
