"""The parts that every report is made of."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

_SYMBOL = re.compile(r"(?<= )(b|p|T|Q|SE|OR)(?=(?:\(\d+\))? [=<] )")


@dataclass(frozen=True)
class Table:
    """Cells are plain text. `align` has an l or an r for each column."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str


@dataclass(frozen=True)
class Lines:
    """A paragraph whose lines stay apart. It is `attached` if it belongs to the block above.

    What `is_prose` is for a manuscript, and has its statistical symbols in italics.
    """

    lines: Sequence[str]
    attached: bool = False
    is_prose: bool = False

    def runs(self, line: str) -> Iterator[tuple[str, bool]]:
        """Yield the pieces of a line, and whether each is in italics."""
        for place, piece in enumerate(_SYMBOL.split(line) if self.is_prose else [line]):
            yield piece, bool(place % 2)

    def written(self, escape: Callable[[str], str], italics: str) -> Iterator[str]:
        for line in self.lines:
            yield "".join(
                italics.format(piece) if is_symbol else escape(piece)
                for piece, is_symbol in self.runs(line)
            )


def one_line(text: str) -> str:
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text)
