"""The labels of a result's terms: a value of each variable, and the by-groups among them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from ..expressions.labels import is_number, make_unique
from .names import find_variable

MINUS = " \0 "  # between the sides of a difference, which a ratio prints as /
UNNAMED = ""  # the variable of terms that have only their names
ANY = "."  # the label of a variable that does not apply to a term


@dataclass(frozen=True)
class TermGrid:
    """`labels` gives each term its label on every variable, and `levels` those labels' order.

    Terms are compared within each combination of the variables `by`. A nested variable has
    `parents`. For a variable of contrasts, `printed` has each label as emmeans prints it.
    `aliases` gives the variables that other names stand for, as factor(x) does for x.
    """

    labels: dict[str, list[str]]
    levels: dict[str, list[str]]
    by: tuple[str, ...] = ()
    parents: Mapping[str, Sequence[str]] = field(default_factory=dict)
    printed: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Self:
        return cls({UNNAMED: list(names)}, {UNNAMED: list(names)})

    def __len__(self) -> int:
        return max(map(len, self.labels.values()), default=1)

    @property
    def variables(self) -> list[str]:
        return [name for name in self.labels if name != UNNAMED]

    @property
    def compared(self) -> list[str]:
        return [name for name in self.labels if name not in self.by]

    def find(self, given: Iterable[object]) -> list[str]:
        """Give the variables that some names stand for."""
        known = {k: meant for k, meant in self.aliases.items() if set(meant) <= self.labels.keys()}
        known |= {name: [name] for name in self.variables}
        return list(
            {variable: None for name in given for variable in known[find_variable(name, known)]}
        )

    def keys(self, variables: Sequence[str]) -> list[tuple[str, ...]]:
        """Give each term's labels on some variables."""
        return [tuple(self.labels[name][term] for name in variables) for term in range(len(self))]

    def groups(self, by: Sequence[str]) -> dict[tuple[str, ...], list[int]]:
        """List the terms of each combination of `by`, in the order that they first occur."""
        groups: dict[tuple[str, ...], list[int]] = {}
        for term, key in enumerate(self.keys(by)):
            groups.setdefault(key, []).append(term)
        return groups

    def own_names(self, variables: Sequence[str]) -> list[str]:
        return [" ".join(key) or "overall" for key in self.keys(variables)]

    def printed_names(self, variables: Sequence[str], *, prefix_numbers: bool) -> list[str]:
        """Name the terms as emmeans does, which in a contrast writes the level 8 as age8."""
        spellings = [
            self.printed.get(name)
            or {
                label: name * (prefix_numbers and all(map(is_number, self.levels[name]))) + label
                for label in self.levels[name]
            }
            for name in variables
        ]
        return [
            " ".join(spelled[label] for spelled, label in zip(spellings, key, strict=True))
            or "overall"
            for key in self.keys(variables)
        ]

    def within(self, term: str, key: Sequence[str]) -> str:
        """Add a by-group, given by its `key`, to a name."""
        group = ", ".join(
            f"{name} = {label.replace(MINUS, ' - ')}"
            for name, label in zip(self.by, key, strict=True)
            if label != ANY
        )
        return f"{term} | {group}" if group else term

    def names(self, minus: str | None = None) -> list[str]:
        """Name each term for tables or, given the sign to print in differences, for summaries."""
        names = self.own_names(self.compared)
        if minus is not None:
            printed = self.printed_names(self.compared, prefix_numbers=False)
            names = [name.replace(MINUS, f" {minus} ") for name in printed]
        return make_unique(list(map(self.within, names, self.keys(self.by))))
