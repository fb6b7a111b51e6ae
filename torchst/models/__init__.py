"""Models from the literature. Each function returns a `Model`.

BCG is Banerjee, Carlin and Gelfand, Hierarchical Modeling and Analysis for Spatial Data. In the formulas, eta
is the linear predictor, and x'beta is the regression that `formula` gives, with any offset.
"""

from torchst.models.areal_process import areal_process
from torchst.models.coefficients import dynamic_coefficients, dynamic_regression, varying_coefficients
from torchst.models.differential import logistic_growth, propagated_field
from torchst.models.disease import car_anova, car_ar, car_linear, knorr_held, measurement_error, nested_car
from torchst.models.forms import additive, multiplicative, period_fields, site_series
from torchst.models.hurdles import hurdle
from torchst.models.mercer import mercer
from torchst.models.misaligned import exposure_regression, misaligned_car
from torchst.models.multivariate import conditional_multivariate
from torchst.models.stations import stations

__all__ = [
    "additive",
    "areal_process",
    "car_anova",
    "car_ar",
    "car_linear",
    "conditional_multivariate",
    "dynamic_coefficients",
    "dynamic_regression",
    "exposure_regression",
    "hurdle",
    "knorr_held",
    "logistic_growth",
    "measurement_error",
    "mercer",
    "misaligned_car",
    "multiplicative",
    "nested_car",
    "period_fields",
    "propagated_field",
    "site_series",
    "stations",
    "varying_coefficients",
]
