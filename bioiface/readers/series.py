"""Chooses among the series of a file that holds a whole day's work."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bioiface.base.errors import InputError

_MOST_LISTED = 12


@dataclass(frozen=True)
class Series:
    """One run of a protocol. Patchmaster numbers it, as (group, series); a group is a cell."""

    number: tuple[int, ...]
    name: str = ""

    def __str__(self) -> str:
        return f"{'.'.join(map(str, self.number))} {self.name[:30]}".strip()

    def matches(self, wanted: str) -> bool:
        numbers = wanted.replace("_", ".").split(".")
        if self.number and all(number.isdecimal() for number in numbers):
            return [str(number) for number in self.number[: len(numbers)]] == numbers
        return wanted.casefold() in self.name.casefold()


def chosen_series(path: Path, found: Sequence[Series], wanted: str | None) -> set[Series]:
    """Those that `--series` names, or all. Those of several groups are never taken for one cell."""
    every = list(dict.fromkeys(found))
    names = [name.strip() for name in (wanted or "").split(",")]
    chosen = {each for each in every if wanted is None or any(map(each.matches, names))}
    if every and not chosen:
        problem = f"no series matches --series {wanted}"
    elif len({each.number[:1] for each in chosen if each.number}) > 1:
        problem = "it holds several groups, which may be different cells. Choose with --series"
    else:
        return chosen
    listed = ", ".join(map(str, every[:_MOST_LISTED]))
    raise InputError(
        f"{path}: {problem}. Series: {listed}{', ...' if every[_MOST_LISTED:] else ''}."
    )
