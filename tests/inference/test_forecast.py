"""The forecast of a fit's time, on a clock that the tests set."""

import pytest

from tests.examples import tensor
from tests.inference.test_methods import log_gamma
from tests.inference.test_surrogate import COSTLY, Counted, run
from torchst.inference.forecast import Forecast, gradients
from torchst.inference.methods import with_defaults
from torchst.inference.target import Target


def said(seconds, flops=COSTLY, is_same_target=True):
    lines = []
    target = Target(log_gamma, tensor([0] * 4), flops=flops)
    quicker = "laplace", with_defaults("laplace", {})
    forecast = Forecast(target, lines.append, "hmc", with_defaults("hmc", {}), quicker, is_same_target)
    forecast(1, 100.0)  # The first gradient is no guide.
    for _ in range(20):
        forecast(8, 8 * seconds)
    return lines


def test_a_long_fit_is_announced_once_with_the_quicker_method():
    assert said(1.0) == [
        "This fit by 'hmc' should take 10 to 40 minutes. method='laplace' gives an approximation in 1 to 6 "
        "minutes."
    ]
    [plain] = said(1.0, flops=None, is_same_target=False)
    assert plain.endswith("4 to 21 hours. method='laplace' is quicker, and gives an approximation.")


def test_a_short_fit_is_not():
    assert said(0.01) == []


@pytest.mark.parametrize(
    ("method", "flops", "options"),
    [
        ("laplace", None, {}),
        ("laplace", COSTLY, {}),
        ("svi", None, {"steps": 20}),
        ("hmc", None, {"warmup": 60, "draws": 60}),
        ("hmc", COSTLY, {"warmup": 60, "draws": 100}),
    ],
)
def test_the_range_holds_the_work_that_a_method_does(method, flops, options):
    counted = Counted(log_gamma)
    run(method, counted, flops, **options)
    target = Target(log_gamma, tensor([0] * 3), flops=flops)
    least, most = gradients(target, method, with_defaults(method, options))
    assert least <= counted.gradients + 0.3 * counted.values <= most
