"""Find the library that a user's object comes from."""

from typing import Any

from idvrl_fem.forms.library import Library


def library_of(given: Any) -> Library | None:
    packages = {it.__module__.partition(".")[0] for it in type(given).__mro__}
    if "firedrake" in packages:
        from idvrl_fem.forms.firedrake.adapter import Firedrake

        return Firedrake()
    if "dolfinx" in packages:
        from idvrl_fem.forms.dolfinx.adapter import Dolfinx

        return Dolfinx()
    return None
