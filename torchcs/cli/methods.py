"""``torchcs methods``: list the methods, or describe one."""

import textwrap
from argparse import ArgumentParser
from collections.abc import Sequence

from torchcs.api import methods
from torchcs.base.checks import unknown_name
from torchcs.core.methods.registry import Method


def main(arguments: Sequence[str]) -> None:
    """Print every method's name and summary, or all about one method."""
    parser = ArgumentParser(prog="torchcs methods", description="List the methods, or describe one.")
    parser.add_argument("name", nargs="?", help="the method to describe")
    parser.add_argument("--bibtex", action="store_true", help="print its source as BibTeX; without a name, all sources")
    given, known = parser.parse_args(arguments), methods()
    if given.name is not None and given.name not in known:
        raise ValueError(unknown_name("method", given.name, known))
    if given.name is None and given.bibtex:
        print("\n\n".join(dict.fromkeys(method.bibtex for method in known.values() if method.bibtex)))
    elif given.name is None:
        print("\n".join(f"{name:15}{_uses(method):17}{method.summary}" for name, method in known.items()))
    elif not given.bibtex:
        _describe(given.name, known[given.name])
    elif known[given.name].bibtex:
        print(known[given.name].bibtex)
    else:
        raise ValueError(f"{given.name} has no paper of its own. Its source: {known[given.name].citation}")


def _describe(name: str, method: Method) -> None:
    print(f"{name}: {method.summary}\n\nObjective: {method.objective}\nSource: {method.citation}")
    if method.departures:
        undone = ", unless published=True" * ("published" in {**method.options, **method.network_options})
        print(f"\nDepartures from the paper{undone}:")
        for departure in method.departures:
            print(textwrap.fill(departure, 100, initial_indent="  - ", subsequent_indent="    "))
    for title, options in (("Options", method.options), ("Network options", method.network_options)):
        if options:
            print(f"\n{title}, with their defaults (None follows the data):")
            print("\n".join(f"  {option} = {default!r}" for option, default in options.items()))


def _uses(method: Method) -> str:
    return ", ".join(
        use for use, options in (("solver", method.options), ("network", method.network_options)) if options
    )
