"""Users' text: decoded as editors really save it, and printed safely."""

import codecs
import re
from collections.abc import Iterable, Mapping

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_KANA = re.compile("[\u3000-\u30ff℃]")


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's alternating zeros, gives away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:16:2], data[1:16:2]
    if len(odd) == 8 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 8 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def encoding_of(data: bytes) -> str:
    """Unmarked text is UTF-8, despite a stray byte, if most of its other letters are."""
    if encoding := marked_encoding(data):
        return encoding
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if "\ufffd" in text and _is_japanese(data):
        return "cp932"
    return "utf-8" if 2 * text.count("\ufffd") < max(beyond_ascii, 1) else "cp1252"


def _is_japanese(data: bytes) -> bool:
    """An accent and the next letter can pass for a kanji, but mostly for a rare one, and alone."""
    try:
        runs = re.findall(r"[^\x00-\x7f]+", data.decode("cp932"))
    except UnicodeDecodeError:
        return False
    letters = "".join(runs)[:10_000]
    common = sum(0x81 <= letter.encode("cp932", "replace")[0] <= 0x98 for letter in letters)
    return 4 * common >= 3 * len(letters) and (
        max(map(len, runs)) > 1 or _KANA.search(letters) is not None
    )


def decode(data: bytes) -> str:
    """Text with Unix line ends."""
    text = data.decode(encoding_of(data), errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def printable(text: str) -> str:
    """Users' names must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def number(value: float | None) -> str:
    if value is None or value != value:
        return "not known"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def place(point: Iterable[float]) -> str:
    return ", ".join(f"{axis} = {value:.6g}" for axis, value in zip("xyz", point, strict=False))


def percent(share: float) -> str:
    """Never 0% for what is not nothing, and never a long row of digits."""
    if not abs(share) < 10:
        return "over 1000%" if share > 0 else "under -1000%" if share < 0 else "not known"
    return f"{float(f'{100 * share:.2g}' if abs(share) < 1 else round(100 * share)):g}%"


def with_unit(label: str, units: Mapping[str, str] | None, key: str | None = None) -> str:
    """By default, the label is the name that has the unit."""
    unit = (units or {}).get(key or label)
    return f"{label} [{unit}]" if unit else label
