import torch
from torch.testing import assert_close

from torchst.linalg.low_rank import conditioning_weights, unconditioning_weights

GENERATOR = torch.Generator().manual_seed(0)
M, Y, NOISE = (
    torch.randn(2, *shape, dtype=torch.float64, generator=GENERATOR) for shape in ((5, 3), (3, 1), (5, 1))
)


def gram(m):
    return torch.eye(3, dtype=torch.float64) + m.mT @ m


def conditioned(m, y, noise):
    weights, logdet = conditioning_weights(gram(m), y, m.mT @ noise)
    return noise + m @ weights, logdet


def test_standard_noise_gets_the_conditional_law():
    covariance = (torch.eye(5, dtype=torch.float64) + M @ M.mT).inverse()
    mean, logdet = conditioned(M, Y, 0 * NOISE)
    root = torch.cat(
        [conditioned(M, Y, unit.expand(2, 5)[..., None])[0] - mean for unit in torch.eye(5).double()], 2
    )
    assert_close(mean, covariance @ M @ Y)
    assert_close(root @ root.mT, covariance)
    assert_close(root.logdet(), -logdet / 2)


def test_the_map_has_its_inverse_and_its_gradient():
    z = conditioned(M, Y, NOISE)[0]
    assert_close(z + M @ unconditioning_weights(gram(M), Y, M.mT @ z), NOISE)
    assert torch.autograd.gradcheck(conditioned, [x.clone().requires_grad_() for x in (M, Y, NOISE)])
