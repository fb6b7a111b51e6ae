"""Kernels on the regions of a graph. They have unit scale, and not a unit diagonal.

W is the graph's weights and D the diagonal of its row sums. Inputs are a column of indices into
`graph.regions`: (..., N, 1) and (..., M, 1) give (..., N, M). `graph` defaults to the data's; "path" links
consecutive periods, for use in time.

Each covariance is U diag(v) U', where only the variances v depend on the parameter. On a large map, solves
with the sparse precision take the place of the dense vectors U.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.distributions import Distribution, Uniform

from torchst.data.graph import Graph
from torchst.errors import DataError, ModelError
from torchst.kernels.base import Correlation
from torchst.kernels.forms import PrecisionForm
from torchst.kernels.precision import Form, Precision, precision_of
from torchst.kernels.spectra import Spectrum, intrinsic_spectrum, laplacian_spectrum, proper_spectrum
from torchst.linalg.dense import safe_root
from torchst.parameters.parameter import Domain, Parameter, double

# Steps of a path for each period with data.
_SPARSEST_PATH = 10
# From this many regions, a sparse precision takes the place of the eigenvectors.
LARGE_MAP = 2500
# Above this share of a covariance's columns, the eigenvectors are cheaper than a solve for each.
_MOST_COLUMNS = 0.2


class GraphKernel(Correlation):
    """A covariance whose eigenvectors do not depend on its parameter.

    A subclass writes `spectrum` and `variances`. If its precision is sparse, it names that as its `form`.

    Args:
        graph: A `Graph`, "path" for consecutive periods, or None for the data's.
        options, parameters: As for `Builtin`.
    """

    form: Form | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass may change the variances, which an inherited precision would not follow.
        cls.form = vars(cls).get("form")

    def __init__(self, graph: Graph | str | None, options: dict[str, Any], **parameters: Any) -> None:
        if not (graph is None or isinstance(graph, Graph) or graph == "path"):
            raise ModelError(f"graph must be an st.Graph or 'path', not {graph!r}.")
        super().__init__(options, **parameters)
        self.stationary_in_time = False
        self._given = graph
        # Region i has the input first + i * step. Only a path in time changes these.
        self._first = 0.0
        self._step = 1.0
        self.graph = graph if isinstance(graph, Graph) else None

    def spectrum(self, graph: Graph) -> Spectrum:
        """The vectors U (n, n) of a graph, and the eigenvalues (n,) from which their variances follow."""
        raise NotImplementedError

    def variances(self, eigenvalues: Tensor, *parameter: Tensor) -> Tensor:
        """Each vector's variance v, (..., n), from the eigenvalues and the kernel's parameter, if any."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        return {"graph": self._given.to_table() if isinstance(self._given, Graph) else self._given}

    def use_graph(self, graph: Graph) -> None:
        """Learn which regions the data's indices stand for, and refuse a graph of other regions."""
        if self._given is None:
            self.graph = graph
        elif isinstance(self._given, Graph) and self._given.regions != graph.regions:
            # Each call names the regions that one graph has and the other lacks.
            self._given.index(graph.regions)
            graph.index(self._given.regions)

    def adapt(self, x: Tensor) -> None:
        """For "path": link all steps from the first of the times x (N, 1) to the last."""
        if self._given != "path":
            return
        times = x.unique()
        self._first = float(times[0])
        self._step = float(times.diff().min()) if len(times) > 1 else 1.0
        steps = range(round(float(times[-1] - times[0]) / self._step) + 1)
        if len(steps) > _SPARSEST_PATH * len(times):
            raise DataError(
                f"{type(self).__name__}('path') needs evenly spaced periods. Number them 1, 2, ..."
            )
        self.graph = Graph.from_edges(pairwise(steps), steps)

    def default_prior(self, name: str, x: Tensor) -> Distribution:
        """Uniform on (0, 1)."""
        return Uniform(double(0, x.device), double(1, x.device))

    def regions(self, like: Tensor) -> Tensor:
        """The inputs (n, 1) of all regions, with the dtype and device of `like`."""
        places = torch.arange(len(self._graph()), dtype=like.dtype, device=like.device)
        return self._first + self._step * places[:, None]

    @property
    def sparse(self) -> bool:
        """Whether it works through its sparse precision, and not its eigenvectors."""
        return self.form is not None and self._is_large()

    @property
    def broadcasts(self) -> bool:  # type: ignore[override]
        """Whether other parameter values in every row are cheap. With solves, each takes a factorisation."""
        return not self.sparse

    def on_map(self, device: torch.device) -> Precision:
        """The sparse algebra of a kernel that has a `form`."""
        return precision_of(self._graph(), self.form, device)

    def loadings(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors at the regions x, (..., N, n), and their eigenvalues."""
        vectors, eigenvalues = self.spectrum(self._graph())
        return vectors.to(x)[self.index(x)], eigenvalues.to(x)

    def index(self, x: Tensor) -> Tensor:
        """The places (..., N) of the inputs among the regions."""
        size = len(self._graph())
        if x.shape[-1] != 1:
            raise ModelError(
                f"{type(self).__name__} is a factor, as in Separable({type(self).__name__}(), Constant())."
            )
        place = (x.detach()[..., 0] - self._first) / self._step
        index = place.round()
        is_region = ((place - index).abs() < 1e-6) & (index >= 0) & (index < size)
        if not is_region.all():
            raise DataError(
                f"{type(self).__name__} takes steps of {self._step:g} from {self._first:g} to "
                f"{self._first + self._step * (size - 1):g}: it has no value outside its graph."
            )
        return index.long()

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        """From the parameter to U diag(v) U' between the regions x1 (..., N, 1) and x2 (..., M, 1)."""
        if self.sparse and (solved := self._by_solves(x1, x2)):
            return solved
        left, eigenvalues = self.loadings(x1)
        right, _ = self.loadings(x2)
        if not self.domains:
            matrix = left * self.variances(eigenvalues) @ right.mT
            return lambda: matrix
        return lambda **parameter: left * self.variances(eigenvalues, *parameter.values()) @ right.mT

    def _by_solves(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor] | None:
        """A diagonal, or a few columns, from the sparse precision. None if too many are wanted."""
        precision = self.on_map(x1.device)
        rows = self.index(x1)[..., None]
        columns = self.index(x2)[..., None, :]
        is_diagonal = rows.equal(columns) and rows.shape[-2] == 1
        # The covariance is symmetric, so the side with fewer regions is the one that is solved for.
        if rows.unique().numel() < columns.unique().numel():
            rows, columns = columns, rows
        distinct, column = columns.unique(return_inverse=True)
        if not is_diagonal and len(distinct) > _MOST_COLUMNS * precision.size:
            return None

        def evaluate(**parameter: Tensor) -> Tensor:
            # An ICAR has no parameter, and a dependence of 1.
            dependence = next(iter(parameter.values()), x1.new_ones(())).double()
            member = torch.arange(dependence.numel(), device=dependence.device).view(dependence.shape)
            if is_diagonal:
                return precision.variances(dependence.flatten())[member, rows].to(x1)
            units = dependence.new_zeros(len(distinct), precision.size).scatter_(1, distinct[:, None], 1.0)
            solved = precision.covariance_times(dependence.flatten(), units[None])
            return solved[member, column, rows].to(x1)

        return evaluate

    def _is_large(self) -> bool:
        return self.graph is not None and len(self.graph) >= LARGE_MAP

    def _graph(self) -> Graph:
        if self.graph is None:
            raise ModelError(
                f"{type(self).__name__} needs a graph: give graph= to st.Data and use it as the space "
                "factor, or give it 'path' in time."
            )
        return self.graph


class CAR(GraphKernel):
    """The proper conditional autoregression, with precision D - alpha W. An island has D = 1.

    Args:
        graph: A `Graph`, "path" for consecutive periods, or None for the data's.
        alpha: Its starting value. It lies in (-1, 1), and its default prior on (0, 1).
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> pair = Graph.from_edges([("a", "b")])
        >>> regions = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> CAR(pair, alpha=0.5)(regions).to_dense().round(decimals=3).tolist()
        [[1.333, 0.667], [0.667, 1.333]]
    """

    form = "CAR"

    def __init__(
        self, graph: Graph | str | None = None, *, alpha: float | None = None, **options: Any
    ) -> None:
        super().__init__(graph, options, alpha=(alpha, 0.5, Domain(-1.0, 1.0)))

    def spectrum(self, graph: Graph) -> Spectrum:
        """The eigenvalues of D^-1/2 W D^-1/2, and its eigenvectors times D^-1/2."""
        return proper_spectrum(graph)

    def variances(self, eigenvalues: Tensor, *parameter: Tensor) -> Tensor:
        """1 / (1 - alpha eigenvalue)."""
        return (1 - parameter[0] * eigenvalues).reciprocal()

    def precision(self, x: Tensor) -> PrecisionForm:
        """D - alpha W, for inputs x (N, 1)."""
        return self.on_map(x.device).as_form(self.index(x), "alpha")


class Leroux(GraphKernel):
    """Precision rho (D - W) + (1 - rho) I: independent regions at rho = 0, and nearly an `ICAR` close to 1.

    Args:
        graph: A `Graph`, "path" for consecutive periods, or None for the data's.
        rho: Its starting value, in [0, 1).
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> pair = Graph.from_edges([("a", "b")])
        >>> regions = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> Leroux(pair, rho=0.8)(regions).to_dense().round(decimals=3).tolist()
        [[2.778, 2.222], [2.222, 2.778]]
    """

    form = "Leroux"

    def __init__(self, graph: Graph | str | None = None, *, rho: float | None = None, **options: Any) -> None:
        super().__init__(graph, options, rho=(rho, 0.5, Domain(0.0, 1.0, "[)")))

    def spectrum(self, graph: Graph) -> Spectrum:
        """That of D - W."""
        return laplacian_spectrum(graph)

    def variances(self, eigenvalues: Tensor, *parameter: Tensor) -> Tensor:
        """1 / (1 - rho + rho eigenvalue)."""
        return (1 + parameter[0] * (eigenvalues - 1)).reciprocal()

    def precision(self, x: Tensor) -> PrecisionForm:
        """rho (D - W) + (1 - rho) I, for inputs x (N, 1)."""
        return self.on_map(x.device).as_form(self.index(x), "rho")


class ICAR(GraphKernel):
    """The intrinsic autoregression, with precision D - W.

    The sum over each connected component is exactly zero. An island is independent N(0, 1).

    Args:
        graph: A `Graph`, "path" for consecutive periods, or None for the data's.
        options: `batch_shape` and `active_dims`, as in GPyTorch.

    Example:
        >>> pair = Graph.from_edges([("a", "b")])
        >>> regions = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> ICAR(pair)(regions).to_dense().round(decimals=3).tolist()
        [[0.25, -0.25], [-0.25, 0.25]]
    """

    form = "ICAR"

    def __init__(self, graph: Graph | str | None = None, **options: Any) -> None:
        super().__init__(graph, options)

    def spectrum(self, graph: Graph) -> Spectrum:
        """That of the covariance."""
        return intrinsic_spectrum(graph, scaled=False)

    def variances(self, eigenvalues: Tensor, *parameter: Tensor) -> Tensor:
        """The eigenvalues themselves."""
        return eigenvalues

    def precision(self, x: Tensor) -> PrecisionForm:
        """D - W with a sum of zero in each component, for inputs x (N, 1)."""
        return self.on_map(x.device).as_form(self.index(x), None)


class BYM2(GraphKernel):
    """Covariance (1 - rho) I + rho K, so that rho is the share of the variance that is spatial.

    K is the `ICAR`'s covariance, scaled so that the variances in each component have a geometric mean of 1
    (Sørbye and Rue 2014).

    Args:
        graph: A `Graph`, "path" for consecutive periods, or None for the data's.
        rho: Its starting value, in [0, 1].
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> pair = Graph.from_edges([("a", "b")])
        >>> regions = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> BYM2(pair, rho=0.25)(regions).to_dense().round(decimals=3).tolist()
        [[1.0, -0.25], [-0.25, 1.0]]
    """

    def __init__(self, graph: Graph | str | None = None, *, rho: float | None = None, **options: Any) -> None:
        super().__init__(graph, options, rho=(rho, 0.5, Domain(0.0, 1.0, "[]")))

    def spectrum(self, graph: Graph) -> Spectrum:
        """That of K."""
        return intrinsic_spectrum(graph, scaled=True)

    def variances(self, eigenvalues: Tensor, *parameter: Tensor) -> Tensor:
        """1 - rho + rho eigenvalue."""
        return 1 + parameter[0] * (eigenvalues - 1)

    def parameter(self, name: str, full_name: str, x: Tensor) -> Parameter:
        """With K's eigenvalues on request, for a penalised-complexity prior."""
        return replace(super().parameter(name, full_name, x), spectrum=self._eigenvalues)

    def _eigenvalues(self) -> Tensor:
        return self.spectrum(self._graph())[1]

    @property
    def sparse(self) -> bool:
        """Whether it works through the ICAR's precision. A subclass with other variances cannot."""
        return type(self).variances is BYM2.variances and self._is_large()

    def on_map(self, device: torch.device) -> Precision:
        """The sparse algebra of its ICAR, before scaling."""
        return precision_of(self._graph(), "ICAR", device)

    def precision(self, x: Tensor) -> list[PrecisionForm]:
        """Two processes that add up to it at inputs x (N, 1): white noise, and the scaled ICAR."""
        regions = self.index(x)
        structured = self.on_map(x.device).scaled_form(regions)
        ones = x.new_ones(1, structured.size)
        no_edges = structured.edges[:, :0]
        independent = PrecisionForm(structured.size, no_edges, lambda values: (ones, ones[:, :0]), regions)
        return [
            replace(independent, scale=lambda values: safe_root(1 - values["rho"])),
            replace(structured, scale=lambda values: safe_root(values["rho"])),
        ]

    def _by_solves(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor] | None:
        intrinsic = super()._by_solves(x1, x2)
        if intrinsic is None:
            return None
        rows = self.index(x1)[..., None]
        columns = self.index(x2)[..., None, :]
        structured = intrinsic() / self.on_map(x1.device).typical_variances[rows]
        return lambda rho: (1 - rho) * (rows == columns) + rho * structured


def is_spectral(kernel: Kernel) -> bool:
    """Whether a kernel is a `GraphKernel` whose matrix is still U diag(v) U', so that U may be used."""
    return (
        isinstance(kernel, GraphKernel)
        and type(kernel).forward is GraphKernel.forward
        and kernel.active_dims is None
    )
