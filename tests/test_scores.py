import numpy as np
import pytest
from scipy.stats import norm

import torchst as st
from torchst import scores


def test_point_scores_skip_missing_observations():
    observed, predicted = [1, np.nan, 3, 5], [2, 100, 3, 2]
    assert scores.rmse(observed, predicted) == pytest.approx((10 / 3) ** 0.5)
    assert scores.mae(observed, predicted) == pytest.approx(4 / 3)
    assert scores.coverage(observed, [1, 0, 4, 0], [2, 0, 5, 9]) == pytest.approx(2 / 3)


def test_crps_is_the_pairwise_formula():
    rng = np.random.default_rng(0)
    observed, draws = rng.normal(size=4), rng.normal(size=(30, 4))
    expected = np.abs(draws - observed).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert scores.crps(observed, draws) == pytest.approx(expected)


def test_crps_approaches_the_closed_form_for_a_normal():
    z, draws = 0.7, norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    expected = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5
    assert scores.crps([z], draws) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("observed", "predicted", "message"),
    [
        ([1, 2], [[1], [2]], "shapes"),
        ([np.nan], [1], "nothing to score"),
        ([1], [np.nan], "prediction is NaN"),
    ],
)
def test_bad_input(observed, predicted, message):
    with pytest.raises(st.DataError, match=message):
        scores.rmse(observed, predicted)
