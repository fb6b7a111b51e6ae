"""A latent term of the linear predictor."""

from dataclasses import KW_ONLY, dataclass

from gpytorch.kernels import Kernel

from torchst.errors import ModelError
from torchst.kernels.base import require_kernel


@dataclass(frozen=True)
class Effect:
    """A zero-mean Gaussian process with covariance `<name>.variance` times the kernel.

    Each replicate of the data has its own independent copy, unless the effect is `shared`.
    """

    kernel: Kernel
    _: KW_ONLY
    shared: bool = False

    def __post_init__(self) -> None:
        require_kernel(self.kernel, "An effect")
        if not isinstance(self.shared, bool):
            raise ModelError(f"An effect's `shared` must be true or false, not {self.shared!r}.")
