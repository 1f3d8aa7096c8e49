"""The source of a method, as a citation and as BibTeX."""

import dataclasses
import re
import unicodedata


@dataclasses.dataclass(frozen=True)
class Paper:
    """A publication.

    Attributes:
        authors: As BibTeX has them: ``"Beck, Amir and Teboulle, Marc"``.
        title: The title.
        venue: The journal, the conference or the archive.
        year: The year of publication.
        conference: Whether the venue is a conference.

    Examples:
        >>> print(Paper("Beck, Amir and Teboulle, Marc", "A Fast Algorithm", "SIAM J. Imaging Sciences", 2009))
        Beck and Teboulle, A Fast Algorithm, SIAM J. Imaging Sciences, 2009
    """

    authors: str
    title: str
    venue: str
    year: int
    conference: bool = False

    def __str__(self) -> str:
        *others, last = self._surnames()
        names = f"{', '.join(others)} and {last}" if others else last
        return f"{names}, {self.title}, {self.venue}, {self.year}"

    def bibtex(self) -> str:
        """The entry, whose key is the first author, the year and the title's first long word."""
        word = next(iter(re.findall(r"\w{4,}", self.title)), "")
        key = re.sub(r"\W", "", unicodedata.normalize("NFKD", f"{self._surnames()[0]}{self.year}{word}"), flags=re.A)
        kind, place = ("inproceedings", "booktitle") if self.conference else ("article", "journal")
        title = re.sub(r"ℓ(\w)", lambda match: rf"$\ell_{unicodedata.normalize('NFKD', match[1])}$", self.title)
        fields = {"author": self.authors, "title": f"{{{title}}}", place: self.venue, "year": str(self.year)}
        lines = (f"  {name} = {{{value}}},\n".replace("&", r"\&") for name, value in fields.items())
        return f"@{kind}{{{key.lower()},\n{''.join(lines)}}}"

    def _surnames(self) -> list[str]:
        return [author.partition(",")[0] for author in self.authors.split(" and ")]
