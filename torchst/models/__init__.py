"""Models from the literature. Each function returns an ordinary `Model`.

BCG is Banerjee, Carlin and Gelfand, Hierarchical Modeling and Analysis for Spatial Data.
"""

from torchst.models.coefficients import dynamic_coefficients, dynamic_regression, varying_coefficients
from torchst.models.differential import logistic_growth, propagated_field
from torchst.models.forms import additive, multiplicative, period_fields, site_series
from torchst.models.mercer import mercer

__all__ = [
    "additive",
    "dynamic_coefficients",
    "dynamic_regression",
    "logistic_growth",
    "mercer",
    "multiplicative",
    "period_fields",
    "propagated_field",
    "site_series",
    "varying_coefficients",
]
