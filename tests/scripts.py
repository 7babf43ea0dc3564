"""What a user's script needs of a library, so that a test is written once for both."""

import runpy
from types import SimpleNamespace

import numpy as np

import idvrl_fem as iv
from tests.helpers import QUIET, ROOT

NO_NOISE = iv.Noise(rho=np.inf)


def values_at_nodes(function, nodes):
    """Imported late, because it needs UFL, and tests are also collected where that is absent."""
    from idvrl_fem.forms import functions

    return functions.values_at_nodes(function, nodes)


class Kit:
    """Meshes are the unit square, whose sides x = 0, x = 1, y = 0 and y = 1 are 1 to 4."""

    def scalar(self, degree=1, n=4):
        space = self.space(self.square(n), ("P", degree))
        x = self.ufl.SpatialCoordinate(space.ufl_domain())
        return space, self.function(space), self.function(space), self.test(space), x

    def steps(self, F, u, u_old, bcs, count, before=lambda step: None):
        """The script's own loop. It gives u after each step."""
        solve, found = self.solver(F, u, bcs), []
        for step in range(count):
            before(step)
            solve()
            self.assign(u_old, u)
            found.append(self.copy(u))
        return found


class Firedrake(Kit):
    def __init__(self):
        from idvrl_fem.spaces.firedrake_import import firedrake

        self.fd = self.ufl = firedrake
        self.function, self.test = firedrake.Function, firedrake.TestFunction
        self.trial, self.to_library = firedrake.TrialFunction, iv.to_firedrake

    def square(self, n):
        return self.fd.UnitSquareMesh(n, n, diagonal="right")

    def space(self, mesh, *elements):
        spaces = [
            (self.fd.VectorFunctionSpace if shape else self.fd.FunctionSpace)(mesh, family, degree)
            for family, degree, *shape in elements
        ]
        return self.fd.MixedFunctionSpace(spaces) if spaces[1:] else spaces[0]

    def constant(self, space, value):
        return self.fd.Constant(value)

    def set(self, constant, value):
        constant.assign(value)

    def interpolate(self, function, expression):
        return function.interpolate(expression)

    def ds(self, space):
        return self.fd.ds

    def bc(self, space, value, side):
        return self.fd.DirichletBC(space, value, side)

    def assign(self, function, other):
        function.assign(other)

    def copy(self, function):
        return function.copy(deepcopy=True)

    def solver(self, F, u, bcs):
        options = {"snes_rtol": 1e-11, "snes_atol": 1e-13, "mat_type": "aij", "pc_type": "svd"}
        problem = self.fd.NonlinearVariationalProblem(F, u, bcs=bcs)
        return self.fd.NonlinearVariationalSolver(problem, solver_parameters=options).solve


class Dolfinx(Kit):
    def __init__(self):
        import ufl

        from idvrl_fem.spaces.dolfinx_import import JIT, MPI, basix, dolfinx

        self.ufl, self.fem, self.mesh, self.basix = ufl, dolfinx.fem, dolfinx.mesh, basix
        self.function, self.test, self.trial = (
            self.fem.Function,
            ufl.TestFunction,
            ufl.TrialFunction,
        )
        self.comm, self.jit, self.to_library = MPI.COMM_SELF, JIT, iv.to_dolfinx

    def square(self, n):
        return self.mesh.create_unit_square(self.comm, n, n)

    def space(self, mesh, *elements):
        parts = [
            self.basix.ufl.element(family, mesh.basix_cell(), degree, shape=tuple(shape) or None)
            for family, degree, *shape in elements
        ]
        return self.fem.functionspace(
            mesh, self.basix.ufl.mixed_element(parts) if parts[1:] else parts[0]
        )

    def constant(self, space, value):
        return self.fem.Constant(space.mesh, np.array(value, dtype=float))

    def set(self, constant, value):
        constant.value = value

    def interpolate(self, function, expression):
        points = function.function_space.element.interpolation_points
        function.interpolate(self.fem.Expression(expression, points, jit_options=self.jit))
        return function

    def _side(self, mesh, side):
        axis, end = divmod(side - 1, 2)
        return self.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[axis], end))

    def ds(self, space):
        sides = [self._side(space.mesh, it) for it in (1, 2, 3, 4)]
        facets, values = np.concatenate(sides), np.repeat(np.intc([1, 2, 3, 4]), len(sides[0]))
        tags = self.mesh.meshtags(space.mesh, 1, np.sort(facets), values[np.argsort(facets)])
        return self.ufl.Measure("ds", space.mesh, subdomain_data=tags)

    def bc(self, space, value, side):
        """An expression gives a pair, as `from_ufl` takes it."""
        dofs = self.fem.locate_dofs_topological(space, 1, self._side(space.mesh, side))
        if isinstance(value, float | self.fem.Constant):
            return self.fem.dirichletbc(value, dofs, space)
        return self.fem.dirichletbc(self.function(space), dofs), value

    def assign(self, function, other):
        function.x.array[:] = other.x.array

    def copy(self, function):
        return function.copy()

    def solver(self, F, u, bcs):
        from dolfinx.fem.petsc import NonlinearProblem

        pairs = [it for it in bcs if isinstance(it, tuple)]
        options = {"snes_rtol": 1e-11, "snes_atol": 1e-12, "snes_stol": 1e-13, "pc_type": "lu"}
        options |= {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
        options |= {"mat_mumps_icntl_24": 1, "snes_error_if_not_converged": True}
        problem = NonlinearProblem(
            F,
            u,
            bcs=[it[0] if isinstance(it, tuple) else it for it in bcs],
            petsc_options_prefix=f"own{id(F)}_",
            petsc_options=options,
            jit_options=self.jit,
        )

        def solve():
            for bc, expression in pairs:
                own = self.interpolate(self.function(u.function_space), expression)
                bc.g.x.array[:] = own.x.array
            problem.solve()

        return solve


def example(path):
    return SimpleNamespace(**runpy.run_path(f"{ROOT}/examples/{path}.py"))


def posed(F, u, **more):
    task = {"actuators": [1.0], "targets": [iv.Target(value=0.0)], "noise": NO_NOISE}
    return iv.from_ufl(F, u, **(task | {"duration": 0.4, "time_step": 0.1} | more))


def simulated(problem, controller=None, **more):
    found = iv.simulate(problem, controller, verbose=False, **more)
    assert not [it for it in found.warnings if "assembles it" in it]
    return found


def distance(found, functions, field=None):
    """From the script's own steps, as a share of how far those move."""
    own = np.array([values_at_nodes(it, found.nodes) for it in functions])
    ours = found.field(field)
    return np.abs(ours[1:] - own).max() / np.abs(own - ours[0]).max()


def trained(problem, **more):
    return iv.train(problem, **(QUIET | more))
