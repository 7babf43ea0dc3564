"""What we need of a finite-element library, beyond UFL."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from idvrl_fem.forms.system import Kernel
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.spaces.native.geometry import Geometry, Nodes

# It gives its values anew on each call, from what its Functions and Constants then hold.
Evaluator = Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class Condition:
    """The coefficients `rows` are held at the UFL expression `value`.

    `evaluator` takes such an expression to its values at those rows.
    """

    rows: Ints
    value: Any
    evaluator: Callable[[Any], Evaluator]


class Library(ABC):
    """A space's coefficients are numbered subspace by subspace, in all arrays and matrices."""

    engine: ClassVar[str]

    # Functions and Constants.

    @abstractmethod
    def is_function(self, given: Any) -> bool: ...

    @abstractmethod
    def is_constant(self, given: Any) -> bool:
        """Whether it has one value for the whole mesh."""

    @abstractmethod
    def function(self, space: Any) -> Any: ...

    @abstractmethod
    def constant(self, space: Any, value: float | Floats) -> Any: ...

    @abstractmethod
    def copy(self, function: Any) -> Any: ...

    @abstractmethod
    def flat(self, function: Any) -> Floats: ...

    @abstractmethod
    def set_flat(self, function: Any, values: Floats) -> Any: ...

    @abstractmethod
    def from_array(self, space: Any, values: Floats) -> Floats:
        """From the library's own order of coefficients to ours."""

    @abstractmethod
    def value(self, constant: Any) -> Floats: ...

    @abstractmethod
    def assign(self, constant: Any, value: float) -> None: ...

    @abstractmethod
    def name(self, function: Any) -> str | None:
        """The one that the user gave it."""

    @abstractmethod
    def is_view(self, function: Any, of: Any) -> bool:
        """Whether it is a part of that Function, and shares its data."""

    # Spaces.

    @abstractmethod
    def size(self, space: Any) -> int: ...

    @abstractmethod
    def subspaces(self, space: Any) -> list[Any]:
        """Each as a space of its own. It refuses those that are no fields on the cells."""

    @abstractmethod
    def position(self, part: Any, space: Any) -> int | None:
        """Which of the space's subspaces it was taken as, if any."""

    @abstractmethod
    def product(self, spaces: Sequence[Any]) -> Any: ...

    @abstractmethod
    def argument(self, space: Any, number: int) -> Any:
        """0 is the test function, and 1 the trial function."""

    @abstractmethod
    def title(self, element: Any) -> str:
        """Such as P2."""

    @abstractmethod
    def coordinates(self, space: Any) -> Floats:
        """The mesh's own array, which may be written to."""

    @abstractmethod
    def geometry(self, space: Any, forms: Sequence[Any] = (), tags: Any = ()) -> Geometry:
        """With the markers of the mesh, of the forms' measures and of `tags`."""

    @abstractmethod
    def lift(self, subspace: Any, geometry: Any, nodes: Nodes) -> list[Sparse]:
        """For each component, from coefficients to the values at each cell's nodes in turn."""

    @abstractmethod
    def mass_and_root(self, subspace: Any, geometry: Geometry) -> tuple[Sparse, Sparse]:
        """M, and a sparse R with R Rᵀ = M."""

    # Forms.

    @abstractmethod
    def form_and_load(self, given: Any, space: Any) -> tuple[Any, Floats]:
        """A residual or a functional as a `ufl.Form`, less a load that is already assembled."""

    @abstractmethod
    def assembled_operator(self, operator: Any) -> Any:
        """A Function with the value of an `interpolate` that stands in a form."""

    @abstractmethod
    def conditions(self, bcs: Sequence[Any], space: Any, known: Sequence[Any]) -> list[Condition]:
        """A value that is one of the Constants `known` must come back as that object."""

    @abstractmethod
    def quadrature_degree(self, integrals: list[Any]) -> Any:
        """The one that their sum would get. None leaves the choice to the library."""

    @abstractmethod
    def interpolator(self, expression: Any, space: Any) -> Evaluator: ...

    @abstractmethod
    def assembler(self, form: Any) -> Evaluator:
        """Of a linear form, or of a functional as one row."""

    @abstractmethod
    def matrix(self, form: Any) -> Sparse:
        """It keeps the zeros of the pattern."""

    @abstractmethod
    def vectorised(
        self, form: Any, state: Any, rate: Any, numbers: Sequence[Any], usual: Floats
    ) -> Kernel:
        """From the library's generated C. The Constants `numbers` are the rows of that batch."""
