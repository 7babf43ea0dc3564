"""Named sets. Each instance of a part has names and numbers of its own."""

from dataclasses import dataclass, field

import numpy as np

from idvrl_fem.mesh.formats.abaqus.cards import Card, words
from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.limits import MAX_CELLS


@dataclass
class Scope:
    """An instance, or with an empty name, the assembly or a model that has none."""

    name: str
    offset: int


@dataclass
class Sets:
    """`members` and `spelled` are keyed by the scope's name, and the set's without case."""

    scopes: dict[str, Scope]
    members: dict[tuple[str, str], Ints] = field(default_factory=dict)
    spelled: dict[tuple[str, str], str] = field(default_factory=dict)

    def add(self, scope: Scope, name: str, members: Ints) -> None:
        key = (scope.name, name.casefold())
        self.spelled.setdefault(key, name)
        self.members[key] = np.union1d(self.members.get(key, members[:0]), members)

    def find(self, scope: Scope, word: str) -> Ints:
        """What a word such as `7`, `Top` or `Part-1.Top` stands for."""
        if word.isdigit():
            return np.array([scope.offset + int(word)])
        if (key := (scope.name, word.casefold())) in self.members:
            return self.members[key]
        first, _, rest = word.partition(".")
        if rest:  # The first word is an instance, or else the assembly.
            return self.find(self.scopes.get(first.casefold(), scope), rest)
        if len(found := [key for key in self.members if key[1] == word.casefold()]) == 1:
            return self.members[found[0]]
        raise InputError(unknown_name("set", word, self.spelled.values()))

    def listed(self, scope: Scope, card: Card) -> Ints:
        if instance := card.options.get("INSTANCE"):
            if instance.casefold() not in self.scopes:
                raise InputError(unknown_name("instance", instance, self.scopes))
            scope = self.scopes[instance.casefold()]
        parts: list[Ints]
        if "GENERATE" in card.options:
            ranges = [_range(row) for row in card.rows()]
            if sum(map(len, ranges)) > 2 * MAX_CELLS:
                raise InputError(f"a set generates more than {2 * MAX_CELLS:,} members")
            parts = [scope.offset + np.arange(it.start, it.stop, it.step) for it in ranges]
        else:
            listed = dict.fromkeys(words(card.body))
            parts = [scope.offset + np.array([int(word) for word in listed if word.isdigit()], int)]
            parts += [self.find(scope, word) for word in listed if not word.isdigit()]
        return np.concatenate([np.empty(0, dtype=int), *parts])


def _range(row: list[str]) -> range:
    first, last, step = (*map(int, row), 1)[:3] if len(row) > 1 else (int(row[0]),) * 3
    if step < 1:
        raise InputError(f"a set generates an impossible range: {', '.join(row)}")
    return range(first, last + 1, step)
