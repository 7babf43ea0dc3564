"""Fonts of this machine for the letters that Matplotlib's own lacks, such as Chinese ones."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from idvrl_fem.runtime.log import Log

_log = Log(__name__)


def _lacking(font: str, letters: frozenset[str]) -> frozenset[str]:
    with suppress(RuntimeError, OSError):  # Not every font file can be read.
        if (opened := FT2Font(font)).scalable:
            return frozenset(it for it in letters if not opened.get_char_index(ord(it)))
    return letters


def own_font() -> str:
    return font_manager.findfont("DejaVu Sans")


def fonts_for(text: str) -> list[str]:
    """Their files, the most useful first."""
    return _covering(frozenset(it for it in text if not it.isascii() and it.isprintable()))


@cache
def _covering(letters: frozenset[str]) -> list[str]:
    letters, found = letters and _lacking(own_font(), letters), list[str]()
    # Of a family's files, the regular one mostly has the shortest name.
    fonts = font_manager.findSystemFonts() if letters else []
    fonts.sort(key=lambda it: ("regular" not in it.lower(), len(Path(it).name), it))
    fonts = [it for it in fonts if "lastresort" not in it.lower()]  # It has a box for each letter.
    while letters and fonts:
        best = min(fonts, key=lambda it: len(_lacking(it, letters)))
        if (left := _lacking(best, letters)) == letters:
            break
        letters, found = left, [*found, best]
    if letters:
        _log.info(
            "No font here has '%s', so pictures show boxes. Install one, such as Noto Sans CJK.",
            "".join(sorted(letters)[:8]),
        )
    return found


def families_for(text: str) -> list[str]:
    """Matplotlib's list of fonts may be older than they are."""
    known = {it.fname for it in font_manager.fontManager.ttflist}
    for font in set(fonts_for(text)) - known:
        font_manager.fontManager.addfont(font)
    return [FT2Font(font).family_name for font in fonts_for(text)]
