"""The Mercer solver: one effect that is a sum over L fixed spatial functions, and others beside it.

Each route is exact, and the cheapest that applies is taken. For n sites, T times and m gaps:

| Route         | Idea                                            | Cost                                    |
|---------------|-------------------------------------------------|-----------------------------------------|
| `Complete`    | In the basis, a grid splits into series         | L T^3, or L T if times are independent  |
| `Bordered`    | The same, and a Schur complement for the gaps   | L T^3 + m^3                             |
| `OverWeights` | The effect is a regression on its L x T weights | (L T)^3, or L^3 T likewise; any gaps    |
"""

from contextlib import suppress

from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor
from torchst.algebra.gaussian.solver import Exact, GramEvaluator, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.mercer.bordered import Bordered
from torchst.algebra.solvers.mercer.complete import Complete
from torchst.algebra.solvers.mercer.weights import OverWeights
from torchst.algebra.terms.mercer import MercerTerm
from torchst.parameters.parameter import Values

ROUTES = (Complete, Bordered, OverWeights)


class MercerSolver(Exact):
    """Hands the work to the cheapest of the `ROUTES`."""

    name = "mercer"

    def __init__(self, system: System) -> None:
        mercers = [term for term in system.terms if isinstance(term, MercerTerm)]
        if len(mercers) != 1:
            raise Unsupported("one Mercer effect, with no other options")
        super().__init__(system)
        routes: list[Exact] = []
        for route in ROUTES:
            with suppress(Unsupported):
                routes.append(route(system, mercers[0]))
        if not routes:
            raise Unsupported(
                "other effects that are all IID in time, all IID in space, or that the kronecker or kalman "
                "solver takes. Where replicates with gaps of their own share only others, those must be "
                "IID in space, with one observation in each cell and noise that varies by time at most"
            )
        # The costs ignore the number of vectors, on which `Complete` spends least.
        self.route = min(routes, key=lambda route: (not isinstance(route, Complete), route.cost))
        self.cost = self.route.cost
        self.memory = self.route.memory

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """log det S and Z S^-1 Z', for vectors Z (B or 1, R, c, N)."""
        return self.route.gram(vectors)

    def factor(self, values: Values) -> Factor:
        """S^-1 x."""
        return self.route.factor(values)
