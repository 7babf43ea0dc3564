"""The quadrature rule of each integral, as Firedrake would choose it for the user's whole form."""

from typing import Any

import numpy as np
import ufl
from tsfc.ufl_utils import compute_form_data

from idvrl_fem.spaces.firedrake_import import firedrake as fd


def _measure(integral: Any) -> tuple[Any, ...]:
    return integral.integral_type(), integral.subdomain_id(), str(integral.metadata())


def _degree(group: list[Any]) -> Any:
    """None leaves the choice to Firedrake."""
    asked = dict(fd.parameters["form_compiler"]) | group[0].metadata()
    if asked.get("quadrature_degree", "auto") != "auto":
        return asked["quadrature_degree"]
    form = ufl.Form(group)
    if any("Quadrature" in it.ufl_element().family() for it in form.coefficients()):
        return None
    integrals = (it for data in compute_form_data(form).integral_data for it in data.integrals)
    degree = max((it.metadata()["estimated_polynomial_degree"] for it in integrals), default=None)
    most = asked.get("max_quadrature_degree")
    return most if most is not None and degree is not None and np.max(degree) > most else degree


def with_fixed_rules(form: Any, like: Any = None) -> Any:
    """Firedrake picks a rule for the sum of all terms on a measure. Each part must keep that.

    With `like`, the rules are those of that form.
    """
    groups: dict[Any, list[Any]] = {}
    for it in (form if like is None else like).integrals():
        groups.setdefault(_measure(it), []).append(it)
    degrees = {key: _degree(group) for key, group in groups.items()}
    return ufl.Form(
        [
            it
            if (degree := degrees.get(_measure(it))) is None
            else it.reconstruct(metadata=it.metadata() | {"quadrature_degree": degree})
            for it in form.integrals()
        ]
    )
