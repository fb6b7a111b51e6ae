"""Any propagator, built in or the user's, as a function of a batch of values."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchst.errors import DataError, ModelError
from torchst.parameters.introspect import slots
from torchst.parameters.parameter import Values
from torchst.parameters.values import members
from torchst.propagators import Propagator


class Propagation:
    """A propagator H in w_t = H_t w_(t-1) + innovation. It steps from the first observed time.

    Args:
        module: A `Propagator`, or any module whose forward(targets, nodes, time) gives weights (n, m).
        inputs: The observed positions and times, shape (N, d + 1). The positions are the nodes of a user's
            module that has none of its own.
    """

    def __init__(self, module: nn.Module, inputs: Tensor) -> None:
        self.module = module
        self.first = inputs[:, -1].min()
        self.nodes = _nodes(module, inputs[:, :-1])

    def with_nodes(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The distinct positions and nodes together, and where each of those is among them."""
        nodes = positions[:0] if self.nodes is None else self.nodes
        together, index = torch.cat([positions, nodes]).unique(dim=0, return_inverse=True)
        return together, index[: len(positions)], index[len(positions) :]

    def prepare(self, targets: Tensor, times: Tensor) -> Callable[[Values], Tensor]:
        """From the propagator's values to H (B, T or 1, n, m), or with no nodes to its diagonal (B, 1, n).

        Args:
            targets: The positions that H leads to, shape (n, d).
            times: The steps, shape (T,).
        """
        if isinstance(self.module, Propagator):
            return self.module.prepare(targets, times)
        parameters = list(slots(self.module))
        shape = (len(targets), 0 if self.nodes is None else len(self.nodes))
        steps = times[:1] if getattr(self.module, "stationary_in_time", False) else times

        def weights_at(raws: dict[str, Tensor], time: Tensor) -> Tensor:
            try:
                weights = torch.func.functional_call(self.module, raws, (targets, self.nodes, time))
            except (TypeError, NotImplementedError) as error:
                raise ModelError(f"A propagator needs forward(targets, nodes, time): {error}") from error
            if getattr(weights, "shape", None) != shape:
                raise ModelError(f"The propagator must return weights of shape (targets, nodes) = {shape}.")
            return weights.to(targets)

        def evaluate(values: Values) -> Tensor:
            raws = {slot.path: slot.to_raw(values[slot.name]) for slot in parameters}
            # A user's module need not know of batches, so it gets one member at a time.
            found = [torch.stack([weights_at(own, time) for time in steps]) for own in members(raws)]
            return torch.stack(found)

        return evaluate


def whole_steps(first: Tensor, times: Tensor, what: str) -> tuple[Tensor, Tensor]:
    """Every step from `first` to the last of the times, and each time's place among them.

    Args:
        first: The time of the first step, shape ().
        times: Times that are whole units after it, shape (T,).
        what: The subject of any error message.

    Example:
        >>> whole_steps(torch.tensor(1.0), torch.tensor([2.0, 4.0]), "The effect")
        (tensor([1., 2., 3., 4.]), tensor([1, 3]))
    """
    steps = times - first
    if (steps < -1e-9).any() or (steps - steps.round()).abs().max() > 1e-6:
        raise DataError(
            f"{what} moves in whole time units from the first observed period, so it has no other times."
        )
    index = steps.round().long()
    if index.max() > 100 * len(times) + 10_000:
        raise DataError(
            f"{what} would take {int(index.max()):,} steps of one time unit. Count time in periods."
        )
    return first + torch.arange(int(index.max()) + 1, device=times.device), index


def _nodes(module: nn.Module, positions: Tensor) -> Tensor | None:
    """The positions (m, d) that a propagator reads, or None if each position reads only itself."""
    nodes = getattr(module, "nodes", None)
    if nodes is None:
        return None if isinstance(module, Propagator) else positions.unique(dim=0)
    nodes = torch.as_tensor(nodes, device=positions.device).to(positions).reshape(len(nodes), -1)
    if nodes.shape[1] != positions.shape[1]:
        raise ModelError(
            f"The propagator's nodes need {positions.shape[1]} coordinates, not {nodes.shape[1]}."
        )
    return nodes
