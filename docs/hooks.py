"""Adds the page of departures, which is made from the registry, to the manual as MkDocs builds it."""

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import torchcs

INTRODUCTION = """# Departures from the papers

Read this page before you put a method's name in a table. Many defaults here improve on their papers, so they are not
what a reader of that paper expects. `published=True` runs the paper's own iteration, constants, start and stopping
rule, and `torchcs compare` marks each row that departs from them. The page of each method says what we chose where the
paper leaves something open.

`torchcs methods NAME` prints the same list for one method, and `--bibtex` prints its citation."""


def section(name: str, method: torchcs.Method) -> str:
    offered = "published" in {**method.options, **method.network_options}
    if method.departures:
        departures = "\n".join(f"- {departure}" for departure in method.departures)
        body = departures if offered else f"It has no published form here.\n\n{departures}"
    else:
        body = "The default is the published form." if offered else "It makes no claim to be a paper's own form."
    return f"## `{name}`\n\n{method.citation.rstrip('.')}.\n\n{body}".replace("*", r"\*")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    page = "\n\n".join([INTRODUCTION, *(section(name, method) for name, method in torchcs.methods().items())])
    files.append(File.generated(config, "methods/departures.md", content=page))
    return files
