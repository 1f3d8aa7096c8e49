"""The table of method names, and of the options that each takes."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from torchcs.base.checks import unknown_name
from torchcs.core.methods.papers import Paper
from torchcs.core.methods.recipe import Recipe, Solve
from torchcs.core.problem.terms import OF_MEASUREMENTS, OF_SUPPORT, UNSAID, is_default

AnyRecipe = TypeVar("AnyRecipe", bound=type[Recipe])

SOLVER_OPTIONS = dataclasses.asdict(Solve())
NETWORK_OPTIONS = {"checkpoint": False, "check_finite": True}
_LAST = ("backend", *OF_SUPPORT, "published")


@dataclasses.dataclass(frozen=True)
class Method:
    """What `methods` tells of a name.

    Attributes:
        summary: One line.
        objective: What it minimises, or what it does instead.
        citation: Authors, title, venue and year.
        options: The options of `make_solver` and their defaults. Empty for a method that is only a network.
        network_options: The same for `make_unrolled`. Empty for a method that cannot be unrolled by name.
        departures: How the default departs from the paper, and what that gains. ``published=True`` undoes them.
        bibtex: The citation as a BibTeX entry.
    """

    summary: str
    objective: str
    citation: str
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    network_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    departures: tuple[str, ...] = ()
    bibtex: str = ""


RECIPES: dict[str, type[Recipe]] = {}
DESCRIPTIONS: dict[str, Method] = {}


def register(name: str) -> Callable[[AnyRecipe], AnyRecipe]:
    """Give a `Recipe` a name, by which `recover`, the commands and the comparisons know it."""

    def named(recipe: AnyRecipe) -> AnyRecipe:
        cited = recipe.citation
        bibtex = cited.bibtex() if isinstance(cited, Paper) else ""
        options = _solver_options(recipe), _network_options(recipe)
        RECIPES[name] = recipe
        DESCRIPTIONS[name] = Method(recipe.summary, recipe.objective, str(cited), *options, recipe.departures, bibtex)
        return recipe

    return named


def _solver_options(recipe: type[Recipe]) -> dict[str, Any]:
    if recipe.solver is Recipe.solver:
        return {}
    declared = [
        name for kind in reversed(recipe.__mro__) if kind is not Recipe for name in inspect.get_annotations(kind)
    ]
    return (
        _with_defaults(recipe, [*declared, *recipe.honours]) | SOLVER_OPTIONS | _with_defaults(recipe, OF_MEASUREMENTS)
    )


def _network_options(recipe: type[Recipe]) -> dict[str, Any]:
    if not recipe.network_options:
        return {}
    terms = [name for name in recipe.honours if name != "total"]  # a fixed number of layers cannot make it exact
    names = [name for word in recipe.network_options.split() for name in (terms if word == "terms" else [word])]
    measured = OF_MEASUREMENTS if recipe.solver is not Recipe.solver else ()  # the others own a matrix for one A
    return _with_defaults(recipe, names, "network") | NETWORK_OPTIONS | _with_defaults(recipe, measured)


def _with_defaults(recipe: type[Recipe], names: Iterable[str], *forms: str) -> dict[str, Any]:
    defaults = UNSAID | recipe.defaults(*forms)
    names = sorted(names, key=lambda name: _LAST.index(name) if name in _LAST else -1)
    return {name: defaults[name] if name in defaults else getattr(recipe, name) for name in names}


def describe(name: str) -> Method:
    """The method of this name."""
    if not isinstance(name, str) or name not in DESCRIPTIONS:
        raise ValueError(unknown_name("method", name, DESCRIPTIONS))
    return DESCRIPTIONS[name]


def check_options(name: str, given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    """Raise for an option that the method does not take, and for a term that it cannot honour."""
    for option, value in given.items():
        if option in known or (option in UNSAID and is_default(value, UNSAID[option])):
            continue
        if option not in UNSAID:
            raise ValueError(unknown_name(f"option of {name}:", option, known))
        network = "checkpoint" in known
        able = [
            other for other, its in DESCRIPTIONS.items() if option in (its.network_options if network else its.options)
        ]
        others = f"These can: {', '.join(sorted(able))}." if able else "No network can."
        raise ValueError(
            f"The {'network' if network else 'method'} {name} cannot honour the option {option!r}. {others}"
        )
