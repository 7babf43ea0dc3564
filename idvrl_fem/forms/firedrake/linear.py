"""A bilinear form as a model. On plain P1 and P2 it becomes arrays, which a run folder can hold."""

from typing import Any

import numpy as np
import ufl

from idvrl_fem.forms.firedrake.adapter import Firedrake
from idvrl_fem.forms.layout import Layout
from idvrl_fem.forms.model import Model, listed
from idvrl_fem.forms.posing import pose
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.forms.system import System
from idvrl_fem.forms.variables import Variables, without_operators
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.skfem_space import SkfemSpace
from idvrl_fem.spaces.space import matching_nodes


def _is_plain(space: Any) -> bool:
    element, shape = space.ufl_element(), space.mesh().coordinates.ufl_element()
    families = element.family(), shape.family(), shape.degree(), space.value_shape
    return families == ("Lagrange", "Lagrange", 1, ()) and element.degree() <= 2


def pose_linear(
    space: Any, form: Any, actuators: Any, bcs: Any, start: Any, source: float | str, **more: Any
) -> FormProblem:
    arguments = form.arguments() if isinstance(form, fd.Form) else ()
    if len(arguments) != 2 or any(it.function_space() != space for it in arguments):
        raise InputError(
            "the form must hold a TrialFunction and a TestFunction of the function space"
        )
    if source != 0 and space.value_shape:
        raise InputError("a source formula needs a scalar space. Use from_ufl")
    library, is_plain = Firedrake(), len(space) == 1 and _is_plain(space)
    conditions = library.conditions(listed(bcs), space, ())
    if is_plain:  # The same functions, with values at points as their coefficients.
        space = fd.FunctionSpace(space.mesh(), "CG", space.ufl_element().degree())
        conditions = [library.condition(it, space, it.function_arg, space) for it in listed(bcs)]
    layout, u, test = Layout(library, space), fd.Function(space), fd.TestFunction(space)
    if isinstance(start, int | float):
        start = fd.Constant(np.full(space.value_shape, float(start)))
    variables = Variables(library, library.set_flat(u, library.interpolator(start, space)()))
    residual = ufl.replace(
        without_operators(library, form), dict(zip(arguments, (test, variables.state), strict=True))
    )
    residual += fd.inner(variables.rate, test) * fd.dx
    model = Model(variables, residual, np.zeros(space.dim()), conditions)
    problem = pose(model, layout, actuators, None, **more)
    problem = problem.replace(equation=problem.equation.replace(extra_source=source))
    return _on_our_nodes(problem, layout) if is_plain else problem


def _on_our_nodes(problem: FormProblem, layout: Layout) -> FormProblem:
    system, theirs = problem.system, layout.geometry.nodes(layout.degree, True)
    assert system is not None
    space, places = SkfemSpace(problem.mesh, layout.degree), np.empty_like(theirs.points)
    places[theirs.raw] = theirs.points[theirs.cells]
    order = np.argsort(matching_nodes(space.nodes, space.cell_nodes, places, theirs.raw))
    vectors = (
        part[..., order] for part in (system.load, system.start, system.held, system.profiles)
    )
    nodal = System.nodal(space, system.stiffness[order][:, order], *vectors)
    return problem.replace(
        system=nodal, training=problem.training.replace(degree=layout.degree)
    ).signed()
