"""Any GPyTorch kernel as a function of a batch of parameter values."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from torchst.errors import ModelError, TorchstError
from torchst.kernels.base import Correlation
from torchst.kernels.separable import Separable
from torchst.parameters.introspect import slots
from torchst.parameters.parameter import Values
from torchst.parameters.values import batch_count, members

Evaluator = Callable[[Values], Tensor]


def factors(kernel: Kernel) -> tuple[Kernel, Kernel] | None:
    """The space and time factors, if the kernel is their plain product."""
    plain = type(kernel).forward is Separable.forward and kernel.active_dims is None
    return (kernel.space, kernel.time) if plain else None


def space_scope(effect: str, kernel: Kernel) -> str:
    """What the names of a separable effect's parameters in space start with, such as "field.space"."""
    return f"{effect}.{kernel.space_name}" if kernel.space_name else effect


def prepare(kernel: Kernel, x1: Tensor, x2: Tensor) -> Evaluator:
    """The function from values, each (B, *shape), to the kernel's matrices (B or 1, ..., N, M).

    Args:
        kernel: Any GPyTorch kernel. Its own parameter values are not used.
        x1: Points (..., N, d).
        x2: Points (..., M, d).

    Example:
        >>> from torchst.kernels import AR1
        >>> times = torch.tensor([[0.0], [2.0]])
        >>> prepare(AR1(), times, times)({"rho": torch.tensor([0.5, 0.25])})[:, 0, 1].tolist()
        [0.25, 0.0625]
    """
    if type(kernel).__module__.startswith("torchst.") and hasattr(kernel, "evaluator"):
        return kernel.evaluator(x1, x2)
    if type(kernel).forward is not Correlation.forward:
        return _Substituted(kernel, x1, x2)
    if kernel.active_dims is not None:
        x1, x2 = x1[..., kernel.active_dims], x2[..., kernel.active_dims]
    formula = kernel.prepare(x1, x2)
    ones = (1,) * x1.dim()

    def evaluate(values: Values) -> Tensor:
        shaped = {name: values[name].view(-1, *ones, *values[name].shape[1:]) for name in kernel.domains}
        return formula(**shaped) if shaped else formula()[None]

    return evaluate


def prepare_by_row(kernel: Kernel, x1: Tensor, x2: Tensor, group: Tensor) -> Evaluator:
    """As `prepare`, for values (B, P, *shape) that differ between P groups of rows.

    Args:
        kernel: Any GPyTorch kernel.
        x1: Points (..., N, d).
        x2: Points (..., M, d).
        group: The entry of the values that each row of x1 takes, (..., N).
    """
    whole = prepare(kernel, x1, x2)
    plain = type(kernel).forward is Correlation.forward and kernel.active_dims is None and kernel.broadcasts
    formula = kernel.prepare(x1, x2) if plain else None

    @cache
    def by_group() -> tuple[dict[int, Evaluator], Tensor]:
        """An evaluator for each group's rows, and the order that puts their results back in place."""
        rows = x1.reshape(-1, 1, x1.shape[-1])
        columns = x2.reshape(-1, *x2.shape[-2:])
        by_entry = {entry: (group.flatten() == entry).nonzero()[:, 0] for entry in group.unique().tolist()}
        evaluators = {
            entry: prepare(kernel, rows[own], columns[own // x1.shape[-2]]) for entry, own in by_entry.items()
        }
        with torch.inference_mode(False):  # A later gradient may need this index.
            return evaluators, torch.cat(list(by_entry.values())).argsort()

    def evaluate(values: Values) -> Tensor:
        if all(value.shape[1] == 1 for value in values.values()):
            return whole({name: value[:, 0] for name, value in values.items()})
        if formula is not None:
            return formula(**{name: value[:, group, None] for name, value in values.items()})
        evaluators, order = by_group()
        parts = [
            part({name: value[:, entry] for name, value in values.items()})
            for entry, part in evaluators.items()
        ]
        return torch.cat(parts, dim=1)[:, order].reshape(-1, *x1.shape[:-1], x2.shape[-2])

    return evaluate


class _Dense(nn.Module):
    """Evaluates at once: a lazy result would outlive the substituted parameters."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        # Lazy evaluation also unsets `active_dims` while it runs, and for good if the kernel raises.
        with settings.lazily_evaluate_kernels(False):
            matrix = to_dense(self.kernel(x1, x2))
        shape = (*x1.shape[:-1], x2.shape[-2])
        if matrix.shape != shape:
            raise RuntimeError(f"its matrix has the shape {tuple(matrix.shape)}, and not {shape}.")
        return matrix


class _Substituted:
    """Calls a kernel with its raw parameters replaced, in as few calls as it can get right."""

    def __init__(self, kernel: Kernel, x1: Tensor, x2: Tensor) -> None:
        self._module = _Dense(kernel)
        self._slots = list(slots(kernel))
        self._shape = (*x1.shape[:-1], x2.shape[-2])
        self._x1, self._x2 = (x.reshape(-1, *x.shape[-2:]) for x in (x1, x2))
        # Whether one call can take a batch of values, and a batch of inputs. The first call finds out.
        self._batches: tuple[bool, bool] | None = None

    def __call__(self, values: Values) -> Tensor:
        if self._batches is None:
            first = {
                f"kernel.{slot.path}": slot.to_raw(values[slot.name][:1].detach()) for slot in self._slots
            }
            self._batches = self._probe(first)
        raws = {
            f"kernel.{path}": tensor
            for slot in self._slots
            for path, tensor in slot.substitutes(values[slot.name]).items()
        }
        return self._evaluate(raws, self._x1, self._x2, *self._batches).reshape(-1, *self._shape)

    def _evaluate(self, raws: Values, x1: Tensor, x2: Tensor, over_values: bool, over_inputs: bool) -> Tensor:
        """(B or 1, G, N, M), for inputs (G, N, d) and (G, M, d)."""
        count = batch_count(raws)
        if over_values and count > 1:
            a, b = (x[:, None].expand(-1, count, -1, -1) for x in (x1, x2))
            return self._over_inputs(raws, a, b, over_inputs).transpose(0, 1)
        return torch.stack([self._over_inputs(one, x1, x2, over_inputs) for one in members(raws)])

    def _over_inputs(self, raws: Values, x1: Tensor, x2: Tensor, together: bool) -> Tensor:
        def call(a: Tensor, b: Tensor) -> Any:
            return torch.func.functional_call(self._module, dict(raws), (a, b))

        return call(x1, x2) if together and len(x1) > 1 else torch.stack(list(map(call, x1, x2)))

    def _probe(self, raws: Values) -> tuple[bool, bool]:
        """Which batch axes the kernel handles: a wrong broadcast can run without error, so compare."""
        generator = torch.Generator(self._x1.device).manual_seed(0)

        def some(x: Tensor, count: int) -> Tensor:
            points = x.detach().flatten(0, 1)
            return points[torch.randint(len(points), (2, count), generator=generator, device=x.device)]

        x1, x2 = some(self._x1, 5), some(self._x2, 6)
        shifts = torch.linspace(0, 0.6, 7, dtype=x1.dtype, device=x1.device)
        raws = {path: raw + shifts.view(-1, *(1,) * (raw.dim() - 1)) for path, raw in raws.items()}
        with torch.no_grad():
            try:
                truth = self._evaluate(raws, x1, x2, over_values=False, over_inputs=False)
            except TorchstError:
                raise
            except (RuntimeError, TypeError, ValueError, IndexError, NotImplementedError) as error:
                name = type(self._module.kernel).__name__
                raise ModelError(
                    f"{name} fails on float64 inputs with {x1.shape[-1]} columns: {error}"
                ) from error
            for way in ((True, True), (False, True)):
                try:
                    found = self._evaluate(raws, x1, x2, *way)
                except Exception:  # Any failure just means that the kernel cannot batch this way.
                    continue
                if found.shape == truth.shape and torch.allclose(found, truth, rtol=1e-6, atol=1e-7):
                    return way
        return False, False
