"""The errors that users are meant to see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in a file, an option or a problem. The message names the cause."""


class DivergenceError(RuntimeError):
    """Training cannot go on, because the rollouts or the policy blew up."""


def unknown_name(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `what`, and offer the nearest one."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
    choices = ", ".join(list(by_folded.values())[:30]) or "none"
    return f"unknown {what} '{name}'.{hint} Choices: {choices}"
