"""The parameters of any GPyTorch kernel, under the names and on the scale that users see."""

import copy
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.kernels import Kernel, PeriodicKernel, ProductKernel, RFFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor, nn

from torchst.data.graph import Graph
from torchst.errors import ModelError
from torchst.parameters.declared import Declared
from torchst.parameters.parameter import Domain, Parameter, axes_of, double, length_prior, vague_prior

_LENGTHS = ("lengthscale", "period_length")


class Slot(NamedTuple):
    """A raw tensor of a kernel: its public name, its path, its module and its constraint, if any."""

    name: str
    path: str
    module: nn.Module
    raw: Tensor
    constraint: Any

    @property
    def local_name(self) -> str:
        """The name within its own module, such as "rho" for "time.rho"."""
        return self.name.rpartition(".")[2]

    @property
    def value(self) -> Tensor:
        """The present value on the constraint's scale, without axes of length 1."""
        return (self.raw if self.constraint is None else self.constraint.transform(self.raw)).squeeze()

    def to_raw(self, value: Tensor) -> Tensor:
        """Values (B, *shape) as raw tensors (B, *raw.shape)."""
        value = value.reshape(-1, *self.raw.shape)
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def substitutes(self, value: Tensor) -> dict[str, Tensor]:
        """The tensors (B, *raw.shape), by path, with which `functional_call` gives the module values."""
        domain = self.module.domains.get(self.local_name) if isinstance(self.module, Declared) else None
        if domain is None or domain.brackets == "()":
            return {self.path: self.to_raw(value)}
        # At a closed end the raw value is infinite, and a gradient through it would be NaN.
        direct = self.path.removesuffix(f"raw_{self.local_name}") + f"given_{self.local_name}"
        return {self.path: self.to_raw(value.detach()), direct: value.reshape(-1, *self.raw.shape)}


class DenseProduct(ProductKernel):
    """GPyTorch multiplies structured matrices through their roots, which it jitters or cuts to a low rank."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return math.prod(to_dense(part(x1, x2, diag=diag, **params)) for part in self.kernels)


def slots(kernel: nn.Module) -> Iterator[Slot]:
    """Every parameter of a kernel and its parts.

    `raw_rate` is named `rate`. A `variance` is named `kernel_variance`, because the effect has that name.

    Example:
        >>> from torchst.kernels import AR1, Matern, Separable
        >>> [slot.name for slot in slots(Separable(Matern(), AR1()))]
        ['space.lengthscale', 'time.rho']
    """
    unnamed = "space." if getattr(kernel, "space_name", None) == "" else ""
    for path, raw in kernel.named_parameters():
        owner, dot, raw_name = path.rpartition(".")
        module = kernel.get_submodule(owner)
        constraint = getattr(module, f"{raw_name}_constraint", None)
        name = raw_name.removeprefix("raw_")
        if name == "variance":
            name = "kernel_variance"
        yield Slot((owner + dot + name).removeprefix(unnamed), path, module, raw, constraint)


def adapted_copy(kernel: Kernel, x: Tensor, graph: Graph | None = None) -> Kernel:
    """A copy of the kernel that has taken what it needs from the data.

    Args:
        kernel: Any GPyTorch kernel without a `batch_shape`.
        x: The observed inputs (N, d). The copy gets their dtype and device.
        graph: That of areal data, for the parts that have a `use_graph` method.
    """
    if getattr(kernel, "batch_shape", ()):
        raise ModelError(
            f"A model batches its own parameters. Build {type(kernel).__name__} with no batch_shape."
        )
    kernel = copy.deepcopy(kernel).to(x)
    if graph is not None:
        # In areal data the first column is the region, and only modules that see it get the graph.
        for module, columns in walk(kernel, x.new_tensor([[0, 1]])):
            use_graph = getattr(module, "use_graph", None)
            if columns[0, 0] == 0 and callable(use_graph):
                use_graph(graph)
    for module, inputs in walk(kernel, x):
        if isinstance(module, Declared):
            module.adapt(inputs)
        elif type(module) is ProductKernel:
            module.__class__ = DenseProduct
        elif isinstance(module, RFFKernel) and not hasattr(module, "randn_weights"):
            raise ModelError(
                "Give RFFKernel its num_dims, so that it draws its features once and not for each fit."
            )
    return kernel


def parameters(kernel: Kernel, x: Tensor, prefix: str) -> list[Parameter]:
    """The parameters of an adapted kernel, with default priors scaled to the data.

    Args:
        kernel: From `adapted_copy`.
        x: The observed inputs (N, d).
        prefix: What goes before each name, with a dot.
    """
    inputs = dict(walk(kernel, x))
    return [_parameter(slot, inputs[slot.module], f"{prefix}.{slot.name}") for slot in slots(kernel)]


def started_apart(
    parameters: Sequence[Parameter], kinds: Mapping[str, str], device: torch.device
) -> list[Parameter]:
    """The same parameters, with the lengthscales of interchangeable kernels at spread-out starts.

    From equal starts a search moves twins alike, and so would end on a saddle with one range.

    Args:
        parameters: Those of some effects.
        kinds: For each effect's name, a description that is equal for effects with like kernels.
        device: Where the starts go.
    """
    twins = defaultdict(list)
    for parameter in parameters:
        effect, _, path = parameter.name.partition(".")
        if path.endswith("lengthscale") and parameter.start is None and effect in kinds:
            twins[kinds[effect], re.sub(r"(terms|kernels)\.\d+", "", path)].append(parameter)
    moved = {}
    for group in twins.values():
        for place, parameter in enumerate(group if len(group) > 1 else []):
            level = (place + 1) / (len(group) + 1)
            start = parameter.quantile(level, device)
            moved[parameter.name] = replace(parameter, start=start)
    return [moved.get(parameter.name, parameter) for parameter in parameters]


def distance_kernels(kernel: Kernel) -> list[str]:
    """The parts of a space-time kernel that measure distance in its first column."""
    columns = torch.tensor([[0, 1]], device="cpu")
    return [
        type(part).__name__
        for part, seen in walk(kernel, columns)
        if getattr(part, "has_lengthscale", False) and seen[0, 0] == 0
    ]


def typical(parameter: Parameter, device: torch.device) -> Tensor:
    """The default prior's median, or a value inside the domain where a constraint rules that out."""
    median = parameter.quantile(0.5, device)
    if parameter.domain.holds(median):
        return median
    lower, upper = double(parameter.domain.lower, device), double(parameter.domain.upper, device)
    return torch.where(upper.isfinite(), (lower + upper) / 2, 2 * lower).expand(parameter.shape)


def declared_priors(kernel: Kernel) -> dict[str, Any]:
    """The priors registered on a kernel, and the values of its frozen parameters, by name."""
    kernel = copy.deepcopy(kernel)
    found = list(slots(kernel))
    frozen = {slot.name: slot.value.detach().double() for slot in found if not slot.raw.requires_grad}
    # Distinct values, so that each prior's closure matches one parameter only.
    with torch.no_grad():
        for index, slot in enumerate(found):
            slot.raw.fill_(0.3 + index / 7)
    priors = {}
    for label, module, prior, closure, _ in gpytorch.Module.named_priors(kernel):
        if getattr(prior, "built_in", False):
            continue
        target = closure(module).detach().squeeze()
        matches = [slot.name for slot in found if torch.equal(slot.value, target.to(slot.value))]
        if len(matches) != 1:
            raise ModelError(
                f"The prior {label!r} of {type(kernel).__name__} is on a function of its parameters. "
                "Register it on the constrained parameter itself, or pass it in `priors`."
            )
        priors[matches[0]] = prior
    return priors | frozen


def walk(module: nn.Module, x: Tensor, selected: bool = False) -> Iterator[tuple[nn.Module, Tensor]]:
    """Each module with the columns of x that it sees, parents first.

    Args:
        module: A kernel or a propagator.
        x: Its inputs (N, d).
        selected: Whether the module's `active_dims` have been applied to x already.
    """
    x = x if selected else _select(module, x)
    yield module, x
    for name, child in module.named_children():
        inputs = module.inputs_of(name, x) if isinstance(module, Declared) else x
        # ScaleKernel has its base kernel's active_dims or else its own, and they apply once.
        yield from walk(child, inputs, selected=isinstance(module, ScaleKernel))


def _select(module: nn.Module, x: Tensor) -> Tensor:
    columns = getattr(module, "active_dims", None)
    if columns is not None and (columns.dim() != 1 or not len(columns) or columns.max() >= x.shape[-1]):
        raise ModelError(
            f"{type(module).__name__} has active_dims {columns.tolist()}, but needs a list among "
            f"{x.shape[-1]} columns."
        )
    return x if columns is None else x[..., columns]


def _parameter(slot: Slot, x: Tensor, name: str) -> Parameter:
    module = slot.module
    if isinstance(module, Declared) and (
        slot.local_name in module.domains or slot.raw is getattr(module, "u", None)
    ):
        return module.parameter(slot.local_name, name, x)
    value = slot.value.detach()
    axes = axes_of(name, value)
    domain = Domain()
    if slot.constraint is not None:
        domain = Domain(
            slot.constraint.lower_bound.squeeze().to(x), slot.constraint.upper_bound.squeeze().to(x)
        )
    # PeriodicKernel's lengthscale has no unit.
    unitless = isinstance(module, PeriodicKernel) and slot.local_name == "lengthscale"
    if not unitless and slot.local_name in _LENGTHS and value.shape in ((), x.shape[-1:]):
        # GPyTorch's raw parameters start at zero, which says nothing about the data's units.
        start = value if slot.raw.any() else None
        return Parameter(name, domain, length_prior(x, by_column=bool(axes)), axes, start)
    return Parameter(name, domain, vague_prior(domain, value), axes, value)
