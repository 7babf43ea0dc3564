"""Where Matplotlib draws."""

from typing import Any, NamedTuple

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


class Canvas(NamedTuple):
    """The user's `size` or `given` figure, if there is one."""

    size: tuple[float, float] | None = None
    given: Any = None

    def figure(self, height: float = 3.6, width: float = 10) -> Any:
        if self.given is not None:
            return self.given
        figure = Figure(figsize=self.size or (width, height), layout="constrained")
        FigureCanvasAgg(figure)
        return figure
