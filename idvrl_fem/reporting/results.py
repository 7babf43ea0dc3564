"""What a run and a simulation give their user: fields, statistics, grids and pictures."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from idvrl_fem.reporting import grids
from idvrl_fem.reporting.dataset import Dataset
from idvrl_fem.reporting.older_runs import completed
from idvrl_fem.reporting.pictures.wishes import Wishes
from idvrl_fem.reporting.summary_page import summary_page
from idvrl_fem.runs import folder
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.run import StoredRun, result_file, summary_so_far
from idvrl_fem.runs.storage import read_arrays
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError

if TYPE_CHECKING:
    import pyvista


class Result(ABC):
    """All places are in the mesh file's coordinates. `name` is by default the first field."""

    @abstractmethod
    def _dataset(self) -> Dataset: ...

    def _training(self) -> tuple[dict[str, Any], Curve]:
        """The summary and the learning curve."""
        raise InputError("only a run has this picture, and not a simulation")

    @property
    def nodes(self) -> Floats:
        return self._dataset().arrays["nodes"].copy()

    @property
    def times(self) -> Floats:
        """At which the fields are stored."""
        return self._dataset().arrays["times"].copy()

    def _values(self, name: str | None, controlled: bool, statistic: str) -> Floats:
        dataset = self._dataset()
        return dataset.values(dataset.case(controlled), name, statistic).astype(float)

    def field(self, name: str | None = None, *, controlled: bool = True) -> Floats:
        """One rollout, shaped (times, nodes)."""
        return self._values(name, controlled, "")

    def field_mean(self, name: str | None = None, *, controlled: bool = True) -> Floats:
        """Over the rollouts, shaped as `field`."""
        return self._values(name, controlled, "mean")

    def field_std(self, name: str | None = None, *, controlled: bool = True) -> Floats:
        """The standard deviation over the rollouts, shaped as `field`."""
        return self._values(name, controlled, "std")

    def fields(self, name: str | None = None, *, controlled: bool = True) -> Floats:
        """Every rollout, shaped (rollouts, times, nodes)."""
        raise InputError(
            "only one rollout was kept. For all, call simulate(problem, run, rollouts=..., "
            "keep_fields=True)"
        )

    def to_pyvista(
        self, t: float | None = None, *, controlled: bool = True
    ) -> "pyvista.UnstructuredGrid":
        """At the stored time nearest to t, by default the last."""
        dataset = self._dataset()
        grid, frame = grids.grid_of(dataset.scene), dataset.frame_at(t)
        for name, values in dataset.point_data(dataset.case(controlled), frame).items():
            grid.point_data[name] = values.astype(float)
        for name, numbers in dataset.cell_data().items():
            grid.cell_data.set_array(numbers, name)
        grid.field_data["TimeValue"] = dataset.scene.times[[frame]]
        return grid

    def markers(self) -> "pyvista.MultiBlock":
        """The blocks `actuators`, `sensors` and `targets`."""
        return grids.marker_blocks(self._dataset().scene.markers)

    def plot(
        self,
        kind: str = "field",
        *,
        file: str | Path | None = None,
        t: float | Sequence[float] | None = None,
        cmap: Any = None,
        clim: Sequence[float] | None = None,
        size: Sequence[float] | None = None,
        name: str | None = None,
        controlled: bool | None = None,
        figure: Any = None,
    ) -> Any:
        """Returns the Matplotlib figure or the PyVista plotter. The suffix of `file` is its format.

        `size` is in inches. By default a run shows the `controlled` case beside the other. With a
        Matplotlib `figure` or subfigure, it draws into that.
        """
        files = [] if file is None else [Path(file)]
        return drawn(self, kind, Wishes(files, t, cmap, clim, size, name, controlled, figure))()


def all_fields(result: Result, controlled: bool) -> Floats:
    """One rollout, shaped (times, fields, nodes)."""
    dataset = result._dataset()
    return dataset.arrays[dataset.case(controlled)]


def drawn(result: Result, kind: str, wishes: Wishes) -> Callable[[], Any]:
    """Write the files. What it returns gives the figure, or builds the plotter."""
    from idvrl_fem.reporting.pictures import drawing  # Matplotlib is slow to import.

    return drawing.draw(kind, result._dataset, result._training, wishes)


class Saved(Result):
    """The results in the folder `path`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def _dataset(self) -> Dataset:
        return Dataset.load(self.path)


class Run(StoredRun, Result):
    """A run folder. It is self-contained, so it may be moved, and its mesh file may be gone."""

    def _dataset(self) -> Dataset:
        if self._record.get("problem") is None:
            raise InputError(f"{self.path}: a run on your own simulator has no fields")
        # The files are read again only if the run has been replaced.
        status = result_file(self, folder.FIELDS).stat()
        stamp = status.st_mtime_ns, status.st_size, status.st_ino
        if (read := vars(self).get("_read")) is None or read[0] != stamp:
            read = self._read = stamp, completed(Dataset.load(self.path), self)
        dataset: Dataset = read[1]
        return dataset

    def _repr_html_(self) -> str | None:
        """For a notebook. An unfinished run shows its plain name."""
        summary = summary_so_far(self)
        return summary_page(summary, self.path) if summary else None

    def _training(self) -> tuple[dict[str, Any], Curve]:
        return self.summary, Curve.stored(read_arrays(result_file(self, folder.POLICY))[0])


def opened(path: Path) -> Result:
    """A run's folder, or a simulation's."""
    is_simulation = (path / folder.FIELDS).exists() and not (path / folder.RECORD).exists()
    return Saved(path) if is_simulation else Run(path)
