"""Choose among the files of an archive, or the tables of a file that holds several."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from jaxpanel.data.columns import folded
from jaxpanel.errors import DataError, listing, not_among

_NO_TABLE = re.compile(
    r"\.(pdf|docx?|odt|rtf|pptx?|html?|md|rst|tex|bib|xml|xsd|json|ya?ml|png|jpe?g|gif|svg|log"
    r"|smcl|do|ado|dct|r|rmd|py|ipynb|m|sas|sps|sas7bcat)$"
)
_ABOUT_DATA = re.compile(
    r"(?<![a-z])(read.?me|meta.?data|code.?book|data.?dictionary|documentation|changelog)(?![a-z])"
    r"|^(licen[cs]e|copying|citation|notes|terms.of.use)(\.txt)?$"
)


class Member(NamedTuple):
    """What is left of the option `member`, and the path through the archives opened so far."""

    name: str | None
    inside: str = ""

    def several(self, names: Collection[str], holder: str) -> DataError:
        """The error for a choice that only the user can make."""
        return DataError(
            f"{holder} holds {listing(names, 20)}, and any could be the data. Choose one with "
            f'member=, such as "{self.inside}{next(iter(names))}".'
        )

    def into(self, name: str, rest: str | None = None) -> "Member":
        """The choice within the named file."""
        return Member(rest, f"{self.inside}{name}/")

    def check_used(self, holder: str) -> None:
        """Refuse a choice where there is nothing to choose."""
        if self.name is not None:
            raise DataError(
                f"{holder} holds one table, so there is no member {self.name!r}. member= is for "
                "archives, R workspaces and SAS libraries; a workbook takes sheet=."
            )


def choose_table(
    tables: Mapping[str, Collection[str]], member: Member, wanted: Sequence[str], holder: str
) -> str:
    """The given table; or else the only one, or the only one with the wanted columns."""
    if member.name is not None:
        if member.name not in tables:
            raise DataError(f"{holder}: {not_among(member.name, tables, 'table')}")
        return member.name
    keys = set(map(folded, wanted))
    found = [name for name, columns in tables.items() if keys <= set(map(folded, columns))]
    if len(found := found or list(tables)) > 1:
        raise member.several(found, holder)
    return found[0]


def is_clutter(name: str) -> bool:
    """Whether a file is one that an operating system adds to a folder."""
    path = PurePosixPath(name)
    return "__MACOSX" in name or path.name.startswith(("._", ".DS_Store", "Thumbs.db", "~$"))


def may_be_data(name: str) -> bool:
    """Whether a file's name is not that of a document, a program or a description of data."""
    own = PurePosixPath(name.lower()).name
    return not (own.startswith(".") or _NO_TABLE.search(own) or _ABOUT_DATA.search(own))


def named_file(names: Sequence[str], member: Member, holder: str) -> tuple[str, Member]:
    """The file that `member` names, with or without its folders. A slash leads into that file."""
    given = str(member.name)
    parts = given.split("/")
    for end in range(len(parts), 0, -1):
        own, rest = "/".join(parts[:end]), "/".join(parts[end:])
        found = [n for n in names if n == own] or [n for n in names if n.endswith(f"/{own}")]
        if len(found) > 1:
            raise member.several(found, holder)
        if found:
            return found[0], member.into(found[0], rest or None)
    raise DataError(f"{holder}: {not_among(given, names, 'member')}")
