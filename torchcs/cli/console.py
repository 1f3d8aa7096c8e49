"""Printing on any console. A pipe on Windows has a code page such as cp1252, which holds no Greek letters."""

import codecs
import contextlib
import io
import re
import sys
import unicodedata
from collections.abc import Iterator

SPELLINGS = {"‖": "||", "−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+/-", "≤": "<=", "≥": ">=", "≠": "!="}
SPELLINGS |= {"†": "*", "‡": "#", "∞": "inf", "√": "sqrt", "Σ": "sum ", "⁄": "/", "²": "^2", "→": "->", "≈": "~"}


def report(kind: str, *sentences: object) -> None:
    """Print an error or a warning on one line."""
    print(f"torchcs: {kind}:", *(word for text in sentences for word in str(text).split()), file=sys.stderr)


@contextlib.contextmanager
def any_character() -> Iterator[None]:
    """Meanwhile, a character that the console lacks is spelled out in ASCII."""
    streams = [(stream, stream.errors) for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    for stream, _ in streams:
        stream.reconfigure(errors="torchcs.spell")
    try:
        yield
    finally:
        for stream, errors in streams:
            with contextlib.suppress(OSError):  # This flushes, and the reader of a pipe may have left.
                stream.reconfigure(errors=errors)


def _spell(character: str) -> str:
    if character.isascii() or character in SPELLINGS:
        return SPELLINGS.get(character, character)
    if unicodedata.combining(character):
        return ""
    if (parts := unicodedata.normalize("NFKD", character)) != character:
        return "".join(map(_spell, parts))
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return name if greek[1] == "SMALL" else name.title()
    return character.encode("ascii", "backslashreplace").decode()


def _replace(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


codecs.register_error("torchcs.spell", _replace)
