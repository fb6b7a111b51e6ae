"""Names and units of predicted quantities."""

from collections.abc import Sequence

from torchst.data.design.covariates import INTERCEPT
from torchst.data.design.design import Design
from torchst.model.problems.problem import Problem


def quantity(problem: Problem, kind: str, of: Sequence[str] = ()) -> str:
    """The label of a prediction, such as "expected ozone" or "log odds of cases per day".

    Args:
        problem: The fitted model and its data.
        kind: The prediction's kind.
        of: The effects, the covariate of a coefficient or a partial effect, or the axes of a gradient.
    """
    data = problem.design.data
    formula = problem.design.formula
    column = formula.response.column
    if kind in ("observation", "atoms"):
        return data.label(column)
    if kind == "mean":
        return f"expected {data.label(column)}"
    if kind == "risk":
        if problem.likelihood.link == "logit":
            return f"probability of {column}"
        relative = any("expected" in term for term in formula.offsets)
        return f"relative risk of {column}" if relative else f"rate of {column}"
    scale = _predictor_scale(problem)
    if kind == "effect":
        return f"{' + '.join(of) or 'effects'} on {scale}"
    if kind == "partial":
        return f"effect of {of[0]} on {scale}"
    if kind == "coefficient":
        return f"intercept of {scale}" if of[0] == INTERCEPT else f"{scale} per {data.label(of[0])}"
    return " per ".join([scale, *(_step_along(axis, problem.design) for axis in of)])


def _predictor_scale(problem: Problem) -> str:
    formula = problem.design.formula
    column = formula.response.column
    link = problem.likelihood.link
    if link == "logit":
        return f"log odds of {column}"
    if link != "identity":
        return f"{link} of expected {column}"
    if formula.response.transform:
        return formula.text.partition("~")[0].strip().replace("`", "")
    return problem.design.data.label(column)


def _step_along(axis: str, design: Design) -> str:
    data = design.data
    if axis in ("time", data.time):
        return (design.axis.unit or "").removesuffix("s") or data.label(str(data.time))
    return f"km along {axis}" if data.lonlat else data.label(axis)
