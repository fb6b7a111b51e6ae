"""The conditionally specified field of several processes (Daniels, Zhou and Zou 2006).

Given all the others, entry i is normal with the mean sum_j C_ij w_j and the variance M_ii. C has a part for
each kind of link: the neighbours' weights, times that kind's eta. The entries are then jointly normal with
the precision M^-1 (I - C), for the etas that keep it positive definite.

A subsite is one process at one site.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from torchst.algebra.fields.field import Field
from torchst.algebra.fields.lattice import LatticeField
from torchst.algebra.reparam.dependence import Dependence
from torchst.algebra.reparam.evidence import Evidence, FieldEvidence
from torchst.algebra.reparam.fitted_lattice import FittedLattice
from torchst.algebra.reparam.space import Block
from torchst.algebra.terms.lattice import MarkovTerm, count_periods
from torchst.algebra.terms.links import KINDS, Links, Places
from torchst.data.data import Data, Rows
from torchst.data.design.design import Design
from torchst.data.design.layout import Layout
from torchst.data.graph import Graph
from torchst.data.graph_series import GraphSeries
from torchst.data.subsites import Subsites
from torchst.distributions import InverseWishart
from torchst.errors import DataError, ModelError, check_choice, check_choices, listing
from torchst.model.effects.spec import WHITE_NOISE, BoundEffect, EffectSpec
from torchst.parameters.parameter import POSITIVE, Covariances, Domain, Parameter, variance_prior

_CHOICES = {"variance": ("common", "process", "matrix"), "dependence": ("common", "process", "site")}


@dataclass(frozen=True, eq=False)
class MarkovField(EffectSpec):
    """An effect with the precision M^-1 (I - C) over processes, sites and periods.

    Args:
        process: The column that names each row's process. Without it there is one.
        links: The kinds of neighbour, each with its parameter `<name>.<kind>.eta`: "space", "time", "cross"
            (other processes at the site), and "lagged_space" and "lagged_cross" (those, one period apart).
        neighbours: Weights in space: "distance" for the inverse distance, or a `Graph` or labelled matrix of
            the sites; or a dict of those by process. The default is the data's graph, or else "distance".
        cutoff: The distance beyond which sites are not neighbours.
        across: A graph of further sites whose different processes are neighbours, such as a monitor and its
            region.
        variance: The conditional variance is "common", by "process", or a "matrix" between a site's
            processes.
        dependence: Each eta is "common", by "process", or by "site".
        site_spread: The prior sd of a site's eta around its process's mean, as a share of eta's bound.
        quality: Whether to divide a subsite's variance and its neighbours' weights by the sum of those
            weights.

    Example:
        >>> import torchst as st
        >>> field = st.MarkovField("pollutant", links=["time", "space"], cutoff=30)
        >>> field.links
        ('space', 'time')
        >>> model = st.Model("log(value) ~ 0 + pollutant", effects={"field": field})
    """

    process: str | None = None
    _: KW_ONLY
    links: Sequence[str] = ("space", "time", "cross")
    neighbours: Any = None
    cutoff: float = math.inf
    across: Any = None
    variance: str = "process"
    dependence: str = "process"
    site_spread: float = 0.1
    quality: bool = False

    is_rough = True

    def __post_init__(self) -> None:
        if not isinstance(self.process, str | None) or not isinstance(self.quality, bool):
            raise ModelError(
                "A MarkovField's `process` is the name of a column, and `quality` is true or false."
            )
        links = tuple(self.links) if isinstance(self.links, list | tuple | set) else (self.links,)
        check_choices("kind of link", links, KINDS)
        for option, choices in _CHOICES.items():
            check_choice(option, getattr(self, option), choices)
        for option in ("cutoff", "site_spread"):
            value = getattr(self, option)
            if not (isinstance(value, int | float) and value > 0):
                raise ModelError(f"{option} must be positive, not {value!r}.")
        object.__setattr__(self, "links", tuple(kind for kind in KINDS if kind in links))
        object.__setattr__(self, "neighbours", _as_graphs(self.neighbours))
        object.__setattr__(self, "across", _as_graphs(self.across))
        if not isinstance(self.across, Graph | None):
            raise ModelError(f"across must be an st.Graph, not {self.across!r}.")

    @property
    def columns(self) -> list[str]:
        """The column of processes, if there is one."""
        return [] if self.process is None else [self.process]

    def labeller(self, data: Data, fitted: Rows) -> Subsites:  # type: ignore[override]
        """What gives each row its process and its site, among those of the data and the graphs."""
        given = self.neighbours.values() if isinstance(self.neighbours, dict) else [self.neighbours]
        graphs = [graph for graph in (*given, self.across, data.graph) if isinstance(graph, Graph)]
        if graphs and data.site is None:
            raise DataError("A graph of neighbours needs named sites: give Data a `site` column.")
        if isinstance(data.graph, GraphSeries):
            raise ModelError("A MarkovField needs regions that are the same in all periods.")
        if self.across and fitted.sites is not None and set(self.across.regions).isdisjoint(fitted.sites):
            raise DataError(
                f"The graph `across` names none of the sites, which are {listing(np.unique(fitted.sites))}."
            )
        return Subsites(self.process, fitted, (region for graph in graphs for region in graph.regions))

    def bind(
        self, name: str, design: Design, support: Layout, share: Tensor, priors: Mapping[str, Any]
    ) -> BoundEffect:
        """The field on its lattice of subsites and periods, with its variance and an eta for each link."""
        known = design.labellers[name]
        assert isinstance(known, Subsites)
        n_processes = len(known.processes)
        fitted = self._lattice(support, name, n_processes)
        links = Links(
            name,
            fitted,
            [_weights(graph, known, design) for graph in self._graphs(known, fitted, design.data)],
            _weights(self.across, known, design),
            self.cutoff,
            self.quality,
            (),
            self.dependence,
            self.variance if n_processes > 1 else "common",
        )
        periods = count_periods(support, name)
        kinds = tuple(kind for kind in self.links if self._has_eta(kind, links, periods))
        links = replace(links, kinds=kinds)
        term = MarkovTerm(
            name,
            WHITE_NOISE,
            links=links,
            origin=float(support.times[0]),
            periods=periods,
            named_sites=len(known.sites),
        )
        etas = [
            Parameter(
                links.key(kind), Domain(), Uniform(-share, share), _axes(links, kind, known), joint=True
            )
            for kind in kinds
        ]
        return _BoundMarkovField(term, [_variance(links, known, share), *etas], priors, self.site_spread)

    def to_table(self) -> dict[str, Any]:
        """Its arguments as plain lists, which the constructor takes too."""
        return {option.name: _as_tables(getattr(self, option.name)) for option in dataclasses.fields(self)}

    def _has_eta(self, kind: str, links: Links, periods: int) -> bool:
        """A link that joins nothing has no parameter. Under a matrix, that links a site's processes."""
        if not len(links.entries(kind)):
            return False
        if kind == "cross":
            return self.variance != "matrix"
        return kind == "space" or periods > 1

    def _lattice(self, rows: Layout, name: str, n_processes: int) -> Places:
        """The subsites with data; or under a matrix, every process at every site with data."""
        pairs = rows.covariates[name].long()  # (N, 2): each row's process and site
        row_site = pairs[:, 1]
        position = rows.positions.new_zeros(int(row_site.max()) + 1, rows.positions.shape[1])
        position[row_site] = rows.positions[rows.site]
        if self.variance == "matrix":
            pairs = torch.cartesian_prod(torch.arange(n_processes, device=rows.device), row_site.unique())
        process, site = pairs.unique(dim=0).unbind(1)
        return Places(process, site, position[site], torch.arange(len(site), device=rows.device))

    def _graphs(self, known: Subsites, fitted: Places, data: Data) -> list[Graph | None]:
        """Each process's graph, or None where its neighbours go by distance."""
        given = self.neighbours
        if not isinstance(given, dict):
            given = dict.fromkeys(known.processes, given)
        check_choices("process in neighbours:", given, known.processes)
        graphs = [data.graph if given.get(process) is None else given[process] for process in known.processes]
        if data.graph is not None and ("distance" in graphs or self.cutoff < math.inf):
            raise ModelError("Neighbours by distance need coordinates, but these data have a graph.")
        for number, graph in enumerate(graphs):
            if isinstance(graph, Graph):
                # This refuses a site that the graph lacks.
                graph.index(known.sites[site] for site in fitted.site[fitted.process == number].tolist())
        return [graph if isinstance(graph, Graph) else None for graph in graphs]


class _BoundMarkovField(BoundEffect):
    term: MarkovTerm

    def __init__(
        self, term: MarkovTerm, parameters: list[Parameter], priors: Mapping[str, Any], site_spread: float
    ) -> None:
        super().__init__(term, parameters)
        self._priors = priors
        self._site_spread = site_spread

    def field(self, support: Layout) -> Field:
        return LatticeField(self.term, support)

    def blocks(self, evidence: Evidence) -> list[Block]:
        links = self.term.links
        keys = [links.key(kind) for kind in links.kinds]
        fixed = [key for key in keys if key in evidence.fixed]
        if len(fixed) == len(keys):
            self.term.check(evidence.fixed)
            return []
        if fixed:
            raise ModelError(
                f"The dependence parameters share one valid region, so fix all of {listing(keys)} or none. "
                "To hold one at zero, leave its kind out of `links`."
            )
        etas = [evidence.parameters[key] for key in keys]
        return [Dependence(self.term, etas, self._priors, self._site_spread)]

    def state_block(
        self, field: Field, evidence: FieldEvidence, earlier: Sequence[str], later: Sequence[str]
    ) -> Block:
        return FittedLattice(evidence, field, list(earlier))


def _as_graphs(given: Any) -> Any:
    """The user's neighbours, with each matrix or table of edges made a graph."""
    if isinstance(given, str) and given != "distance":
        raise ModelError(f"Neighbours are 'distance', an st.Graph or a labelled matrix, not {given!r}.")
    if isinstance(given, Mapping):
        if "edges" in given:
            return Graph.from_edges(**given)
        return {str(process): _as_graphs(graph) for process, graph in given.items()}
    return given if isinstance(given, str | Graph | None) else Graph(given)


def _as_tables(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_tables(entry) for key, entry in value.items()}
    return value.to_table() if isinstance(value, Graph) else value


def _weights(graph: Graph | None, known: Subsites, design: Design) -> Tensor | None:
    """The graph's weights among the n known sites and one unknown, (n + 1, n + 1). NaN is off the graph."""
    if graph is None:
        return None
    number = {site: index for index, site in enumerate(known.sites)}
    regions = [number[region] for region in graph.regions]
    side = len(known.sites) + 1
    weights = np.full((side, side), np.nan)
    weights[np.ix_(regions, regions)] = graph.weights.toarray()
    return design.tensor(weights)


def _axes(links: Links, kind: str, known: Subsites) -> dict[str, list[str]]:
    """The labels of one kind's etas: pairs of processes, subsites, or processes."""
    entries = links.entries(kind).tolist()
    names = known.processes
    if links.dependence == "common" or len(names) == 1 == len(entries):
        return {}

    def subsite(entry: int) -> str:
        site = known.sites[links.fitted.site[entry]]
        return f"{names[links.fitted.process[entry]]}:{site}" if len(names) > 1 else site

    if kind.endswith("cross"):
        labels = [f"{names[pair // len(names)]}:{names[pair % len(names)]}" for pair in entries]
    elif links.dependence == "site":
        labels = [subsite(entry) for entry in entries]
    else:
        labels = [names[entry] for entry in entries]
    return {f"{links.name}.{kind}.of": labels}


def _variance(links: Links, known: Subsites, share: Tensor) -> Parameter:
    """The conditional variance, or the covariance between a site's processes."""
    axis = f"{links.name}.process"
    count = len(known.processes)
    if links.variance != "matrix":
        axes = {axis: known.processes} if links.variance == "process" else {}
        return Parameter(f"{links.name}.variance", POSITIVE, variance_prior(share), axes)
    typical = share.expand(count).diag()
    axes = {axis: known.processes, f"{axis}_2": known.processes}
    return Parameter(
        f"{links.name}.covariance",
        Covariances(root=typical.sqrt()),
        InverseWishart(count + 1, typical / 4),
        axes,
        typical,
    )
