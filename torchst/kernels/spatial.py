"""Kernels for data that have no time."""

from gpytorch.kernels import Kernel

from torchst.errors import ModelError
from torchst.kernels.amplitude import Amplitude
from torchst.kernels.basic import IID
from torchst.kernels.evaluate import factors
from torchst.kernels.forms import is_constant, is_independent
from torchst.kernels.separable import Separable
from torchst.kernels.temporal import AR1, AR2, RandomWalk


class Spatial(Separable):
    """A kernel of position alone, as the separable kernel of one period that the solvers work with.

    Its parameters keep their own names: `lengthscale`, and not `space.lengthscale`.

    Args:
        space: The kernel of the positions.
    """

    space_name = ""

    def __init__(self, space: Kernel) -> None:
        super().__init__(space, IID())


def in_one_period(effect: str, kernel: Kernel) -> Kernel:
    """An effect's kernel as a space-time kernel, for data that have no time.

    Args:
        effect: The effect's name, for the message.
        kernel: A kernel of position; or a `Separable` one whose time factor is `IID` or `Constant`.
    """
    pair = factors(kernel)
    if pair and (is_independent(pair[1]) or is_constant(pair[1])):
        return kernel
    in_time = [pair[1]] if pair else [part for part in kernel.modules() if _needs_time(part)]
    if in_time:
        raise ModelError(
            f"The effect {effect!r} has {type(in_time[0]).__name__} acting in time, but these data have no "
            "time. Give Data its `time` column, or use a kernel of space alone, such as Matern() or BYM2()."
        )
    return Spatial(kernel)


def _needs_time(part: object) -> bool:
    return getattr(part, "is_joint", False) or isinstance(part, AR1 | AR2 | RandomWalk | Amplitude)
