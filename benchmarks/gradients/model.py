"""A plant as a JAX function, with dense matrices and the rollouts in rows.

In one dimension it is our discrete system itself. On triangles it is that system's Galerkin
projection on the Laplacian's first modes, with the nonlinear term taken at a few points.
"""

import ast
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from idvrl_fem.compute.host import Host
from idvrl_fem.model.formula import FUNCTIONS, OPERATORS, parse
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant

MODES, POINTS = 36, 72
# The nonlinear term sees no larger values. A rollout that would blow up then keeps a gradient.
LARGEST = 7.0


def _value(node: Any, names: Any) -> Any:
    match node:
        case ast.Constant(number):
            return number
        case ast.Name(name):
            return names(name)
        case ast.UnaryOp(sign, operand):
            return OPERATORS[type(sign)](_value(operand, names))
        case ast.BinOp(left, sign, right):
            return OPERATORS[type(sign)](_value(left, names), _value(right, names))
    return getattr(jnp, FUNCTIONS[node.func.id][0])(*(_value(it, names) for it in node.args))


class _AtPoints:
    """What an equation's `source` is given."""

    def __init__(self, model: "Model", state: Any, values: Any) -> None:
        self._model, self._state, self._values = model, state, values

    def read(self, field: str, axis: int | None) -> Any:
        matrix, offset = self._model.scope.unknowns.reading(field, self._model.sampling(axis))
        return self._state @ (matrix @ self._model.basis).T + offset

    def value(self, field: str = "u") -> Any:
        return self.read(field, None).clip(-LARGEST, LARGEST)

    def coefficient(self, formula: str) -> Any:
        rows = self._model.scope.rows
        return _value(
            parse(formula).tree,
            lambda name: self._values[:, rows[name], None] if name in rows else self.value(name),
        )


class Model:
    def __init__(self, plant: Plant) -> None:
        self.plant, dynamics, reach = plant, plant.dynamics, plant.theta * plant.time_step
        terms: Any = dynamics.terms
        self.scope, [self._place], [channel] = terms.scope, terms.places, plant.channels
        self.basis, self._kept, self._spreading = np.eye(plant.size), slice(None), None
        self._projection = self.basis
        if plant.numerics.dimension > 1:
            self._reduce()
        basis = self.basis
        solve = np.linalg.solve(basis.T @ (plant.step_matrix @ basis), basis.T)
        self._solve, testing = (
            solve,
            plant.theta * solve @ (channel.gain[:, None] * channel.testing),
        )
        self._motion, self._load = solve @ (dynamics.rate @ basis), reach * solve @ dynamics.load
        self._push = plant.time_step * (testing @ channel.mass) @ channel.profiles.T
        if dynamics.inputs is not None:
            self._push = self._push + reach * solve @ dynamics.inputs
        root = np.sqrt(plant.time_step / plant.rho) * testing @ channel.root
        sizes, axes = np.linalg.eigh(root @ root.T)
        self.noise_root = axes * np.sqrt(sizes.clip(min=0))
        self.sensing = plant.readings.matrix @ basis
        self._start = self._projection @ self._affine(plant.start.drift, plant.start.state)
        self._targets = [self._quadratic(it) for it in plant.cost.targets]

    def sampling(self, axis: int | None) -> Any:
        return self._place.points.operator(axis).tocsr()[self._kept]

    def _reduce(self) -> None:
        """The points are those of discrete empirical interpolation, by pivoted QR."""
        points, unknowns = self._place.points, self.scope.unknowns
        weights = sparse.diags_array(points.averages.quadrature.weights)
        mass, *slopes = (it.T @ weights @ it for it in map(points.operator, (None, 0, 1)))
        sizes, modes = eigsh(sum(slopes).tocsc(), POINTS, mass.tocsc(), sigma=-1.0, rng=0)
        modes = modes[:, sizes.argsort()]
        at_points = points.operator(None) @ modes
        self._kept = linalg.qr(at_points.T, mode="r", pivoting=True)[1][:POINTS]
        self._spreading = at_points @ np.linalg.inv(at_points[self._kept])
        nodal = [unknowns.extension[unknowns.span(it)] for it in unknowns.fields]
        self.basis = np.hstack([it.T @ modes[:, :MODES] for it in nodal])
        self._projection = np.vstack([(mass @ modes[:, :MODES]).T @ it for it in nodal])

    def _affine(self, of_ranges: Any, constant: Any) -> Any:
        """A matrix on the ranges and a last 1, for a function that is affine in them."""
        count, host = len(self.plant.ranges), Host(np.float64)
        found = np.tile(constant[:, None], count + 1)
        if of_ranges:
            state, values = (host.zeros(it, 32) for it in (self.plant.size, len(self.scope.usual)))
            values[-count:, :count] = np.eye(count)
            found += of_ranges(host)(state, StepContext(0.0, state, values))[:, : count + 1]
        found[:, :-1] -= found[:, -1:]
        return found

    def _quadratic(self, target: Any) -> tuple[Any, Any]:
        """A step's cost is its share times the square of this matrix on [state, ranges, 1]."""
        desired = 0 * target.offset if target.live else target.desired(0.0)
        wanted = self._affine(target.live, desired - target.offset)
        errors = np.hstack([target.reading @ self.basis, -wanted])
        sizes, axes = np.linalg.eigh(errors.T @ (target.mass @ errors))
        root = (axes * np.sqrt(sizes.clip(min=0)))[:, sizes > 1e-10 * sizes[-1]]
        shares = target.shares[np.arange(self.plant.steps).clip(max=len(target.shares) - 1)]
        return root, jnp.asarray(self.plant.time_step * target.weight * shares)

    def start(self, ranges: Any) -> Any:
        return ranges @ self._start[:, :-1].T + self._start[:, -1]

    def _terms(self, state: Any, values: Any) -> Any:
        place, at = self._place, _AtPoints(self, state, values)
        densities = [*(place.equation.source(at) if place.equation else {}).items()]
        densities += [(row, at.coefficient(it)) for row, it in place.sources]
        for term, held, _ in place.terms:  # Transport, beyond what the matrices hold.
            densities += [(term.row, (held - at.coefficient(term.coefficient)) * at.read("u", 0))]
        total = 0.0
        for row, density in densities:
            matrix = (
                self.plant.theta * self.plant.time_step * self._solve @ place.integral((row, None))
            )
            matrix = matrix if self._spreading is None else matrix @ self._spreading
            total += jnp.broadcast_to(density, (len(state), matrix.shape[1])) @ matrix.T
        return total

    def step(self, state: Any, controls: Any, ranges: Any, noise: Any) -> Any:
        values, middle = jnp.hstack([controls, ranges]), state
        linear = state @ self._motion.T + controls @ self._push.T + self._load + noise
        for _ in range(1 if self.plant.theta == 1 else 3):
            middle = linear + self._terms(middle, values)
        return state + (middle - state) / self.plant.theta

    def cost(self, states: Any, controls: Any, ranges: Any) -> Any:
        """Each rollout's objective, for all the steps at once."""
        known = jnp.hstack([ranges, jnp.ones((len(ranges), 1))])
        effort = self.plant.time_step / 2 * (controls @ self.plant.drive.effort) * controls
        size, total = states.shape[2], effort.sum(axis=(0, 2))
        for root, shares in self._targets:
            total += shares @ jnp.square(states @ root[:size] + known @ root[size:]).sum(axis=2)
        return total
