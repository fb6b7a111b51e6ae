import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats
from torch.testing import assert_close

import torchst as st
from tests.examples import tensor
from torchst.distributions import InverseUniform, InverseWishart, LKJCovariance, spec
from torchst.distributions.covariance import CovarianceTransform, MatrixExponential
from torchst.distributions.pooled import Pooled

SCALE = tensor([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 4]])
VALUE = tensor([[1, 0.2, 0.4], [0.2, 3, -1], [0.4, -1, 2]])
LOWER = tuple(np.tril_indices(3))


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize(
    "transform",
    [CovarianceTransform(), *(MatrixExponential(torch.linalg.cholesky(m)) for m in (SCALE, VALUE))],
)
def test_the_transform_has_its_inverse_and_its_jacobian(transform):
    free = transform.inv(VALUE)
    assert_close(transform(free), VALUE)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[LOWER], free)
    assert_close(transform.log_abs_det_jacobian(free, VALUE), jacobian.slogdet()[1])
    assert torch.autograd.gradcheck(lambda x: transform.log_abs_det_jacobian(x, VALUE), free.requires_grad_())


def test_inverse_wishart_matches_scipy():
    prior = InverseWishart(12, SCALE)
    assert prior.log_prob(VALUE).item() == pytest.approx(stats.invwishart(12, SCALE).logpdf(VALUE))
    assert_close(prior.sample((100_000,)).mean(0), SCALE / 8, rtol=0, atol=0.005)


def test_an_improper_inverse_wishart_has_a_density_but_no_draws():
    prior = InverseWishart(2, SCALE)
    assert_close(prior.log_prob(VALUE), -3 * VALUE.logdet() - (SCALE @ VALUE.inverse()).trace() / 2)
    with pytest.raises(st.ModelError, match="improper"):
        prior.sample()


def test_lkj_covariance_is_pyros_lkj_with_independent_variances():
    variances = dist.Gamma(tensor([2, 3, 4]), 1.0)
    prior = LKJCovariance(3, variances, 2.5)

    def parts(entries):
        matrix = torch.zeros(3, 3, dtype=torch.float64).index_put(tuple(map(torch.tensor, LOWER)), entries)
        matrix = matrix + matrix.tril(-1).T
        root = torch.linalg.cholesky(matrix) / matrix.diag().sqrt()[:, None]
        return matrix.diag(), root

    own, root = parts(VALUE[LOWER])
    jacobian = torch.autograd.functional.jacobian(
        lambda x: torch.cat([parts(x)[0], parts(x)[1][np.tril_indices(3, -1)]]), VALUE[LOWER]
    )
    expected = (
        variances.log_prob(own).sum()
        + dist.LKJCholesky(3, tensor(2.5)).log_prob(root)
        + jacobian.slogdet()[1]
    )
    assert_close(prior.log_prob(VALUE), expected)
    draws = prior.sample((100_000,))
    correlation = draws[:, 2, 0] / (draws[:, 0, 0] * draws[:, 2, 2]).sqrt()
    assert correlation.var().item() == pytest.approx(1 / (2 * 2.5 + 2), rel=0.02)
    assert_close(draws.mean(0), tensor([2, 3, 4]).diag(), rtol=0, atol=0.03)


def test_inverse_uniform():
    prior = InverseUniform(0.5, 2.0)
    assert prior.log_prob(tensor([1.6, 2.1])).exp().tolist() == pytest.approx([1 / 1.5 / 1.6**2, 0])
    assert stats.kstest(1 / prior.sample((5000,)), stats.uniform(0.5, 1.5).cdf).pvalue > 0.001


@pytest.mark.parametrize("prior", [InverseWishart(2, SCALE), LKJCovariance(3, dist.HalfNormal(2.0), 3)])
def test_priors_can_be_written_as_tables(prior):
    assert_close(spec.build(spec.describe(prior)).log_prob(VALUE), prior.log_prob(VALUE))


def test_the_pooled_prior_is_a_normal_mean_and_a_multivariate_t_around_it():
    prior, value = Pooled(dist.LogNormal(tensor(0.3), 2.0), 3), tensor([0.5, 2, 1.2])
    contrasts, logs = linalg.helmert(3), value.log().numpy()
    expected = stats.multivariate_t(shape=0.25 * np.eye(2), df=4).logpdf(contrasts @ logs) - logs.sum()
    expected += stats.norm(0.3 * 3**0.5, 2 * 3**0.5).logpdf(logs.sum() / 3**0.5)
    assert prior.log_prob(value).item() == pytest.approx(expected)
    assert (
        stats.kstest(prior.sample((5000,)).log().numpy() @ contrasts[0], stats.t(4, scale=0.5).cdf).pvalue
        > 0.001
    )
