"""An effect that is defined by its precision on a lattice of subsites and periods.

On the standardised scale u = G x, the precision is I ⊗ (I - S) - P ⊗ R, as `links.py` explains. Such a field
has no value off its lattice. So new periods, and then each new site by itself, are added as cells whose law
given the fitted ones follows the same conditionals. See Daniels, Zhou and Zou (2006), 2.7 and 2.8.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchst.algebra.terms.links import Links, Places
from torchst.algebra.terms.term import Product, Sampler, Term
from torchst.data.design.layout import Layout, padded_groups
from torchst.errors import DataError, ModelError, NumericalError
from torchst.kernels.evaluate import Evaluator
from torchst.limits import BUDGET
from torchst.linalg.dense import standard_normal
from torchst.linalg.derivatives import exact_to_order
from torchst.linalg.lattice import LatticePrecision, neighbours_in_time, path_eigenvalues
from torchst.parameters.parameter import Values
from torchst.parameters.values import batch_count

# The most periods of a lattice for each one with data.
_SPARSEST = 50
# The most periods by which a prediction may lie beyond the lattice.
_FARTHEST = 10_000
_SITES_AT_ONCE = 16


def steps_from(origin: float, rows: Layout, name: str) -> Tensor:
    """Each row's period (N,), counted from the time `origin`. Errors cite the effect's `name`."""
    steps = rows.times[rows.time] - origin
    if ((steps - steps.round()).abs() > 1e-6).any():
        raise DataError(
            f"The effect {name!r} needs times that are whole steps apart. Number the periods 1, 2, ..."
        )
    return steps.round().long()


def count_periods(rows: Layout, name: str) -> int:
    """The number of periods from the rows' first time to their last. Errors cite the effect's `name`."""
    periods = int(steps_from(float(rows.times[0]), rows, name).max()) + 1
    if periods > _SPARSEST * len(rows.times):
        raise DataError(f"The effect {name!r} links times one unit apart. Number the periods 1, 2, ...")
    return periods


@dataclass(frozen=True)
class MarkovTerm(Term):
    """A field on T periods and p subsites. Lattices have the shape (B, c, T, p).

    Rows carry their process and site as this effect's covariates.

    Attributes:
        links: The subsites, and how they depend on each other.
        origin: The time of the first period.
        periods: T.
        named_sites: The number of sites with a known name. Others are numbered after them.
    """

    links: Links = field(kw_only=True)
    origin: float = field(kw_only=True)
    periods: int = field(kw_only=True)
    named_sites: int = field(kw_only=True)

    splits = False
    on_lattice = True
    plain = False
    local = False

    @property
    def size(self) -> int:
        """The number p of subsites."""
        return len(self.links.fitted.entry)

    @cached_property
    def dependence(self) -> Callable[[Values], tuple[Tensor, Tensor]]:
        """S and R, (B, p, p)."""
        return self.links.matrices(self.links.fitted, self.links.fitted)

    @cached_property
    def scalings(self) -> tuple[Evaluator, ...]:
        """G and its inverse."""
        return tuple(self.links.scaling(self.links.fitted, inverse) for inverse in (False, True))

    def eigenvalues(self, values: Values) -> Tensor:
        """Those of S ± lambda R for P's largest lambda, (B, 2p). A valid field has them all below 1."""
        same, lagged = self.dependence(values)
        lagged = lagged * path_eigenvalues(self.periods, lagged)[0]
        eigenvalues = torch.linalg.eigvalsh(torch.stack([same + lagged, same - lagged], 1))
        return exact_to_order(1, eigenvalues.flatten(1))

    @torch.no_grad()
    def check(self, values: Values) -> None:
        """Refuse dependence so strong that the precision is not positive definite."""
        largest = float(self.eigenvalues(values).max()) if self.links.kinds else 0
        if largest >= 1:
            raise ModelError(
                f"The dependence of {self.name!r} is too strong: its precision is not positive definite. "
                f"Its eta would have to be divided by more than {largest:.4g}."
            )

    def caveats(self, rows: Layout) -> list[str]:
        """A warning if the rows lie in several periods on one side of the lattice."""
        steps = steps_from(self.origin, rows, self.name).unique()
        if (steps >= self.periods).sum() <= 1 and (steps < 0).sum() <= 1:
            return []
        return [
            f"The effect {self.name!r} links each period to the next, so its forecast of a period depends on "
            "the furthest one that is asked for. Predict one period at a time for forecasts that do not."
        ]

    def lattice_precision(self, values: Values) -> LatticePrecision:
        """The field's precision: G' (I - S) G within a period, and -G' R G between neighbouring ones."""
        same, lagged = self.dependence(values)
        within = _identity_minus(same)
        scaling = self.scalings[0](values) / self.gain**0.5
        if scaling.dim() == 2:
            outer = scaling[:, :, None] * scaling[:, None]
            return LatticePrecision(within * outer, lagged * outer, self.periods)
        return LatticePrecision(scaling.mT @ within @ scaling, scaling.mT @ lagged @ scaling, self.periods)

    def locate(self, rows: Layout) -> tuple[Tensor, Places]:
        """Each row's period and subsite."""
        process, site = rows.covariates[self.name].long().unbind(1)
        fitted = self.links.fitted
        position = rows.positions[rows.site]
        unnamed = self.named_sites + rows.positions.unique(dim=0, return_inverse=True)[1][rows.site]
        # A site with no name is -1, so it reads the extra last column.
        entries = site.new_full((len(self.links.graphs), self.named_sites + 1), -1)
        entries[fitted.process, fitted.site] = fitted.entry
        places = Places(process, torch.where(site < 0, unnamed, site), position, entries[process, site])
        return steps_from(self.origin, rows, self.name), places

    def cells(self, rows: Layout) -> Tensor | None:
        """Each row's place in the flat lattice, or None if some row lies outside."""
        step, places = self.locate(rows)
        inside = (places.entry >= 0) & (step >= 0) & (step < self.periods)
        return step * self.size + places.entry if inside.all() else None

    def matrix(self, a: Layout, b: Layout) -> Evaluator:
        """The covariance (B, N, M), by one product for each row of the smaller set."""
        if len(a) < len(b):
            transposed = self.matrix(b, a)
            return lambda values: transposed(values).mT
        product = self.product(a, b)
        identity = a.times.new_ones(len(b)).diag()[None]
        return lambda values: product(values, identity).mT.clone()

    def diagonal(self, rows: Layout) -> Evaluator:
        """Each row's variance, (B, N)."""
        extension = Extension(self, rows)
        return lambda values: extension.variance(values, self.lattice_precision(values).solve)

    def product(self, a: Layout, b: Layout) -> Product:
        """Multiplies vectors (B, c, M) over the rows b by the covariance, giving (B, c, N) over a."""
        both = a.join(b)
        extension = Extension(self, both)
        _, copy = self._copies(both.replicate)

        def multiply(values: Values, vectors: Tensor) -> Tensor:
            padded = pad(vectors, (len(a), 0))
            solve = self.lattice_precision(values).solve
            masks = (copy == one for one in copy.unique())
            found = [extension.covariance(values, solve, padded * mask) * mask for mask in masks]
            return sum(found[1:], found[0])[..., : len(a)]

        return multiply

    def sampler(self, rows: Layout) -> Sampler:
        """Draws (B, S, N) from the prior: of the lattice first, and then of any new cells given it."""
        extension = Extension(self, rows)
        copies, copy = self._copies(rows.replicate)

        def draw(values: Values, count: int, generator: torch.Generator) -> Tensor:
            precision = self.lattice_precision(values)
            shape = (len(precision.within), count * copies, self.periods, self.size)
            lattice = precision.draw(None, standard_normal(shape, rows.times, generator))
            found = extension.draw(values, lattice, generator)
            return found.unflatten(1, (count, copies))[:, :, copy, rows.row_numbers]

        return draw

    def workspace(self, rows: Layout) -> int:
        """About how many numbers one draw needs: four extended lattices for each copy."""
        return 4 * self._copies(rows.replicate)[0] * Extension(self, rows).numbers

    def sides(self, rows: Layout) -> Tensor:
        """The number of subsites, shape (1,)."""
        return torch.tensor([self.size], device="cpu")


class Extension:
    """The field at M rows, as a linear function of the lattice and of white noise for the new cells.

    The extended lattice has new periods before and after, and a column for each process at each new site.

    Args:
        term: The field.
        rows: The M rows, on or off its lattice.
        span: The numbers of periods to add before and after. By default, as few as the rows need.
    """

    def __init__(self, term: MarkovTerm, rows: Layout, span: tuple[int, int] | None = None) -> None:
        self._term = term
        self._rows = rows
        step, places = term.locate(rows)
        self._site = places.site
        self._span = span or (max(0, -int(step.min())), max(0, int(step.max()) + 1 - term.periods))
        if max(self._span) > _FARTHEST:
            raise DataError(
                f"The effect {term.name!r} reaches at most {_FARTHEST:,} periods beyond its data."
            )
        before, after = self._span
        self._length = before + term.periods + after

        processes = len(term.links.graphs)
        new = places.entry < 0
        sites, site = places.site[new].unique(return_inverse=True)
        column = places.entry.clone()
        column[new] = term.size + site * processes + places.process[new]
        new_columns = len(sites) * processes
        width = term.size + new_columns
        self._cell = (step + before) * width + column  # (M,): each row's place in the flat, extended lattice
        self.numbers = self._length * width
        self._white_sizes = [before * term.size, after * term.size, self._length * new_columns]

        # Which processes each new site holds. A covariance matrix mixes them, so it needs them all.
        self._held = torch.full((len(sites), processes), term.links.variance == "matrix", device=rows.device)
        self._held[site, places.process[new]] = True
        if len(sites):
            position = places.position.new_empty(len(sites), places.position.shape[1])
            position[site] = places.position[new]
            self._link_new_sites(sites, position)

    def _link_new_sites(self, sites: Tensor, position: Tensor) -> None:
        """Prepare S and R within each new site and from it to the lattice, and its inverse of G."""
        links = self._term.links
        processes = len(links.graphs)
        # A slot for a process that is not asked for repeats one that is, and is then cut off.
        first_held = self._held.int().argmax(1, keepdim=True)
        process = torch.where(self._held, torch.arange(processes, device=sites.device), first_held)
        added = Places(
            process,
            site=sites[:, None].expand(-1, processes),
            position=position[:, None].expand(-1, processes, -1),
            entry=torch.full_like(process, -1),
        )
        self._within_site = links.matrices(added, added)
        self._to_lattice = links.matrices(added, links.fitted)
        self._unscale = links.scaling(added, inverse=True)

    def __call__(self, values: Values, lattice: Tensor, white: Tensor | None = None) -> Tensor:
        """Lattices (B, c, T, p) and white noise (B, c, w), or none, give (B, c, M)."""
        if sum(self._white_sizes):
            if white is None:
                white = lattice.new_zeros(self._white_shape(lattice))
            lattice = self._extended(values, lattice, *white.split(self._white_sizes, 2))
        return lattice.flatten(2).index_select(2, self._cell)

    def draw(self, values: Values, lattice: Tensor, generator: torch.Generator) -> Tensor:
        """One draw (B, c, M) at the rows, given each lattice (B, c, T, p)."""
        return self(values, lattice, standard_normal(self._white_shape(lattice), lattice, generator))

    def covariance(self, values: Values, solve: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        """The rows' covariance times vectors (B or 1, c, M), if `solve` multiplies by the lattice's."""
        lattice, white = self._adjoint(values, vectors)
        return self(values, solve(lattice), white)

    def variance(self, values: Values, solve: Callable[[Tensor], Tensor]) -> Tensor:
        """The diagonal (B, M) of `covariance`. Sites are taken a few at a time: new ones do not interact."""
        sites, site = self._site.unique(return_inverse=True)
        found = self._rows.times.new_empty(batch_count(values), len(self._rows))
        for group in padded_groups(site // _SITES_AT_ONCE, 1 + (len(sites) - 1) // _SITES_AT_ONCE):
            rows = group[group >= 0]
            layout = self._rows.take(rows)
            part = Extension(self._term, layout, self._span)
            chunk_size = max(1, BUDGET // (16 * len(found) * part.numbers))
            for chunk in layout.row_numbers.split(chunk_size):
                lattice, white = part._adjoint(values, one_hot(chunk, len(rows))[None].to(found))
                found[:, rows[chunk]] = (lattice * solve(lattice)).sum((2, 3)) + white.square().sum(2)
        return found

    def _white_shape(self, like: Tensor) -> tuple[int, ...]:
        return (*like.shape[:2], sum(self._white_sizes))

    def _adjoint(self, values: Values, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The transposed map: from vectors (B or 1, c, M) to a lattice and white noise."""
        vectors = vectors.expand(batch_count(values), -1, -1)
        lattice = vectors.new_zeros(*vectors.shape[:2], self._term.periods, self._term.size)
        white = vectors.new_zeros(self._white_shape(vectors))
        if not white.numel():
            return lattice.flatten(2).index_add(2, self._cell, vectors).view_as(lattice), white
        fixed = {name: value.detach() for name, value in values.items()}
        return torch.autograd.functional.vjp(partial(self, fixed), (lattice, white), vectors)[1]

    def _extended(
        self, values: Values, lattice: Tensor, before: Tensor, after: Tensor, beside: Tensor
    ) -> Tensor:
        """The extended lattice, from white noise for the earlier periods, the later, and the new sites."""
        term = self._term
        scale, unscale = term.scalings
        sd = term.gain**0.5
        same, lagged = term.dependence(values)
        standard = _scaled(lattice, scale(values)) / sd
        within = _identity_minus(same)

        def continued(edge: Tensor, white: Tensor) -> Tensor:
            periods = white.shape[2] // term.size
            white = white.unflatten(2, (periods, term.size))
            if not periods:
                return white
            # The lattice's edge pulls only on the first new period.
            pull = pad((edge @ lagged)[:, :, None], (0, 0, 0, periods - 1))
            return self._drawn(LatticePrecision(within, lagged, periods), pull, white)

        earlier = continued(standard[:, :, 0], before).flip(2)
        later = continued(standard[:, :, -1], after)
        standard = torch.cat([earlier, standard, later], 2)
        whole = _scaled(standard, unscale(values))
        if beside.numel():
            whole = torch.cat([whole, self._at_new_sites(values, standard, beside)], 3)
        return sd * whole

    def _at_new_sites(self, values: Values, standard: Tensor, white: Tensor) -> Tensor:
        """The new sites' columns, each drawn by itself given the standardised lattice in all periods."""
        sites, processes = self._held.shape
        same, lagged = (part * self._held[..., None] for part in self._to_lattice(values))
        pull = torch.einsum("bctp,bskp->bsctk", standard, same)
        pull = pull + neighbours_in_time(torch.einsum("bctp,bskp->bsctk", standard, lagged))

        # From here on, the sites are part of the batch.
        both_held = self._held[..., None] & self._held[:, None]
        same, lagged = ((part * both_held).flatten(0, 1) for part in self._within_site(values))
        precision = LatticePrecision(_identity_minus(same), lagged, self._length)
        white = white.unflatten(2, (sites, self._length, processes)).transpose(1, 2).flatten(0, 1)
        drawn = self._drawn(precision, pull.flatten(0, 1), white)
        added = _scaled(drawn, self._unscale(values).flatten(0, 1))
        return added.unflatten(0, (-1, sites)).movedim(1, 3).flatten(3)

    def _drawn(self, precision: LatticePrecision, pull: Tensor, white: Tensor) -> Tensor:
        if not precision.is_definite:
            raise NumericalError(
                f"The dependence of {self._term.name!r} is too strong to extend to these new rows: their "
                "precision is not positive definite. Predict fewer periods ahead, or fewer processes at a "
                "new site."
            )
        return precision.draw(pull, white)


def _scaled(grids: Tensor, scaling: Tensor) -> Tensor:
    """Lattices times a diagonal (B, p) or a matrix (B, p, p) in each period."""
    return grids * scaling[:, None, None] if scaling.dim() == 2 else grids @ scaling.mT[:, None]


def _identity_minus(matrices: Tensor) -> Tensor:
    return torch.ones_like(matrices[0, 0]).diag() - matrices
