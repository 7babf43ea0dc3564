"""The keywords of an input file, each with its options and data lines."""

import re
from typing import NamedTuple

import numpy as np

from idvrl_fem.mesh.formats.includes import Includes
from idvrl_fem.mesh.formats.numbers import parse_numbers
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError

_INCLUDE = re.compile(
    r"(?mi)^[ \t]*\*[ \t]*INCLUDE\b[^=]{0,80}?INPUT[ \t]*=(?P<name>\"[^\"\n]*\"|[^,\n]*).*"
)
_COMMENT = re.compile(r"(?m)^[ \t]*\*\*.*\n?")
_WORD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
_WITH_MESH_DATA = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")


class Card(NamedTuple):
    """The keyword and the options' keys are in capitals, without blanks."""

    keyword: str
    options: dict[str, str]
    body: str

    def option(self, key: str) -> str:
        return self.options.get(key, "").upper()

    def name(self, key: str = "NAME") -> str:
        if not self.options.get(key):
            raise InputError(f"*{self.keyword} lacks {key}=")
        return self.options[key]

    def rows(self) -> list[list[str]]:
        return [row for line in self.body.splitlines() if (row := words(line))]

    def table(self, width: int) -> Floats:
        """The first numbers of each line. A missing one is zero."""
        lines = [line.split(",")[:width] for line in self.body.splitlines() if line.strip(", \t")]
        filled = (
            word.strip() or "0" for row in lines for word in (*row, *[""] * (width - len(row)))
        )
        values = parse_numbers(" ".join(filled))
        if len(values) != width * len(lines):
            raise InputError(f"the numbers under *{self.keyword} must be separated by commas")
        return np.reshape(values, (len(lines), width))


def words(text: str) -> list[str]:
    return [word for part in _WORD.findall(text) if (word := part.strip().replace('"', ""))]


def read_cards(source: Source) -> list[Card]:
    includes, cards = Includes(source), []
    text = _COMMENT.sub("", includes.expand(source.text, _INCLUDE))
    for chunk in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        header, _, body = chunk.partition("\n")
        while header.rstrip().endswith(",") and "=" in body.partition("\n")[0]:
            more, _, body = body.partition("\n")
            header += more
        keyword, *parts = words(header) or [""]
        pairs = (part.partition("=") for part in parts)
        card = Card(_plain(keyword), {_plain(key): value.strip() for key, _, value in pairs}, body)
        if card.keyword in _WITH_MESH_DATA:
            if "INPUT" in card.options:
                card = card._replace(body=_COMMENT.sub("", includes.text(card.options["INPUT"])))
            if used := re.search(r"<\w+>", card.body):
                raise InputError(f"*PARAMETER is not read: put the value in place of {used[0]}")
        cards.append(card)
    return cards


def _plain(word: str) -> str:
    return "".join(word.upper().split())
