import gpytorch
import pytest
import torch

from torchst.testing import KernelCheckError, check_kernel


class Formula(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def __init__(self, formula, diagonal=None, stationary_in_time=False):
        super().__init__()
        self.formula, self.diagonal, self.stationary_in_time = formula, diagonal, stationary_in_time

    def forward(self, x1, x2, diag=False, **params):
        if diag and self.diagonal:
            return self.diagonal(x1)
        return self.formula(x1, x2, self.lengthscale)


def squared(a, b):
    return (a[..., :, None, :] - b[..., None, :, :]).square().sum(-1)


def gaussian(a, b, scale):
    return torch.exp(-squared(a, b) / scale)


def for_matrices_only(a, b, scale):
    return torch.exp(-(a[:, None, :] - b[None, :, :]).square().sum(2) / scale)


def test_valid_kernels_pass_and_are_left_as_they_are():
    kernel = Formula(gaussian, stationary_in_time=True)
    check_kernel(kernel)
    assert (kernel.raw_lengthscale.item(), kernel.raw_lengthscale.dtype) == (0, torch.float32)
    check_kernel(Formula(for_matrices_only), batching=False)
    check_kernel(
        gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2) * gpytorch.kernels.PeriodicKernel(), columns=2
    )


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Formula(lambda a, b, s: gaussian(a + 0.1, b, s)), "not symmetric"),
        (Formula(lambda a, b, s: torch.exp(-(squared(a, b) ** 2) / s)), "not positive semi-definite"),
        (Formula(lambda a, b, s: gaussian(a / a.max(), b / b.max(), s)), "depends on the other points"),
        (
            Formula(lambda a, b, s: torch.exp(-(squared(a, b) / s).sqrt())),
            "gradient in lengthscale that is not finite",
        ),
        (Formula(lambda a, b, s: gaussian(a, b, s.detach())), "finite differences give"),
        (Formula(gaussian, diagonal=lambda x: x[..., 0]), "diag=True"),
        (Formula(lambda a, b, s: a @ b.mT / s, stationary_in_time=True), "claims to be stationary"),
        (Formula(lambda a, b, s: torch.sin(squared(a, b)) / squared(a, b)), "values that are not finite"),
        (Formula(for_matrices_only), "batch of inputs"),
    ],
)
def test_each_fault_is_named(kernel, message):
    with pytest.raises(KernelCheckError, match=message):
        check_kernel(kernel)
