"""The quadrature rule of each integral, as the library would choose it for the whole form."""

from typing import Any

import ufl

from idvrl_fem.forms.library import Library


def _measure(integral: Any) -> tuple[Any, ...]:
    return integral.integral_type(), integral.subdomain_id(), str(integral.metadata())


def with_fixed_rules(library: Library, form: Any, like: Any = None) -> Any:
    """A library picks a rule for the sum of all terms on a measure. Each part must keep that.

    With `like`, the rules are those of that form.
    """
    groups: dict[Any, list[Any]] = {}
    for it in (form if like is None else like).integrals():
        groups.setdefault(_measure(it), []).append(it)
    degrees = {key: library.quadrature_degree(group) for key, group in groups.items()}
    return ufl.Form(
        [
            it
            if (degree := degrees.get(_measure(it))) is None
            else it.reconstruct(metadata=it.metadata() | {"quadrature_degree": degree})
            for it in form.integrals()
        ]
    )
