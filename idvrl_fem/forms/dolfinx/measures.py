"""The cells and facets that DOLFINx's measures stand for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces import dolfinx_arrays as arrays
from idvrl_fem.spaces.dolfinx_import import dolfinx

_log = Log(__name__)
EVERYWHERE = "everywhere"


def markers_of(integral: Any) -> tuple[Any, ...]:
    marker = integral.subdomain_id()
    return marker if isinstance(marker, tuple) else (marker,)


def tags_of(forms: Sequence[Any], more: Any) -> list[Any]:
    more = list(more) if isinstance(more, list | tuple) else [more]
    if not all(isinstance(it, dolfinx.mesh.MeshTags) for it in more):
        raise InputError("tags must be MeshTags of cells or facets, or a list of those")
    own = (it.subdomain_data() for form in forms for it in form.integrals())
    found = [*(it for it in own if isinstance(it, dolfinx.mesh.MeshTags)), *more]
    return list({id(it): it for it in found}.values())


def with_shared_tags(form: Any, mesh: Any) -> Any:
    """DOLFINx gives a measure's tags to all integrals of its kind. Each part must keep them."""
    if any(it is not mesh.ufl_domain() for it in ufl.domain.extract_domains(form)):
        raise InputError("a form on several meshes is not supported")
    shared: dict[str, Any] = {}
    for it in form.integrals():
        data = it.subdomain_data()
        if data is not None and shared.setdefault(it.integral_type(), data) is not data:
            raise InputError(f"all {it.integral_type()} measures must have the same subdomain_data")
    integrals = [
        it.reconstruct(subdomain_data=shared.get(it.integral_type())) for it in form.integrals()
    ]
    marked = {
        (it.integral_type(), marker): it.subdomain_data()
        for it in integrals
        for marker in markers_of(it)
        if marker != EVERYWHERE
    }
    for (kind, marker), data in marked.items():
        if kind != "vertex" and not len(entities_of(mesh, kind, marker, data)[0]):
            _log.warning(
                "no %s has the tag %s in its measure's subdomain_data, so that integral is zero",
                *(kind.replace("_", " "), marker),
            )
    return ufl.Form(integrals)


def entities_of(mesh: Any, kind: str, marker: Any, data: Any) -> tuple[Ints, Ints]:
    """Their cells, and their numbers among the sides of each. An inner facet has two columns."""
    topology, columns = mesh.topology, 1 + (kind == "interior_facet")
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise NotImplementedError(f"it has a {kind} integral")
    dimension = topology.dim - (kind != "cell")
    topology.create_entities(dimension)
    if marker == EVERYWHERE:
        found = np.arange(topology.index_map(dimension).size_local)
    elif isinstance(data, dolfinx.mesh.MeshTags):
        found = np.asarray(data.find(marker), dtype=int)
    else:  # The user has listed them.
        found = np.asarray(dict(data or ()).get(marker, ()), dtype=int)
        if kind != "cell":
            cells, sides = found.reshape(-1, columns, 2).transpose(2, 0, 1)
            return cells, sides
    if kind == "cell":
        return found[:, None], 0 * found[:, None]
    cells, sides = arrays.sides_of(mesh, found)
    is_kept = (cells[:, 0] != cells[:, 1]) == (columns == 2)
    return cells[is_kept, :columns], sides[is_kept, :columns]
