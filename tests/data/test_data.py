import numpy as np
import pandas as pd
import pytest
import torch

import torchst as st
from tests import examples
from tests.examples import PARAMS, ROLES, table
from torchst import kernels as K
from torchst.data.design.design import Design
from torchst.data.design.formula import Formula


def design(formula, frame, **roles):
    return Design(Formula(formula), {}, st.Data(frame, **(roles or ROLES)), torch.device("cpu"))


def changed(column, value, row=3):
    frame = table().astype({column: object})
    frame.loc[row, column] = value
    return frame


def test_lonlat_gives_chordal_kilometres():
    frame = pd.DataFrame({"lon": [179, -179, 0, 0], "lat": [0, 0, 90, -90], "t": 0, "z": [1, 2, 3, 4]})
    positions = st.Data(frame, time="t", lonlat=["lon", "lat"]).rows.positions
    assert np.linalg.norm(positions[0] - positions[1]) == pytest.approx(2 * 6371 * np.sin(np.radians(1)))
    assert np.linalg.norm(positions[2] - positions[3]) == pytest.approx(2 * 6371)


def test_data_is_a_snapshot():
    frame = table()
    data = st.Data(frame, **ROLES)
    frame["z"] = 0.0
    returned = data.frame
    returned["z"] = 0.0
    pd.testing.assert_frame_equal(data.frame, table())


def test_site_is_optional():
    named, unnamed = (
        st.Data(table(missing=3), **roles) for roles in (ROLES, {"time": "t", "coords": ["x", "y"]})
    )
    assert examples.model().log_likelihood(named, PARAMS) == examples.model().log_likelihood(unnamed, PARAMS)


def test_rows_without_a_response_change_nothing():
    frame = table(times=pd.date_range("2020-01-06", periods=6, freq="7D")).assign(
        kind=lambda f: np.where(f.a > 2, "u", "v")
    )
    extra = frame.head(2).assign(t=pd.Timestamp("2019-12-25"), z=np.nan, a=[np.nan, 99], kind="w")
    model = st.Model("z ~ scale(a) + kind", {"field": K.Separable(K.Matern(), K.RandomWalk())})
    params = {name: value for name, value in PARAMS.items() if "rho" not in name}
    padded = pd.concat([extra, frame]).sample(frac=1, random_state=0)
    assert model.log_likelihood(st.Data(padded, **ROLES), params) == model.log_likelihood(
        st.Data(frame, **ROLES), params
    )


def test_factors_interactions_and_offsets():
    frame = table(1, 8).assign(kind=list("uvuvuvuv"), area=np.arange(1, 9)).rename(columns={"a": "max temp"})
    found = design("log(area + 1) ~ kind * `max temp` + offset(log(z**2)) + offset(t)", frame)
    a, v = frame["max temp"], frame.kind == "v"
    assert found.covariates.names == ["Intercept", "kind[T.v]", "max temp", "kind[T.v]:max temp"]
    np.testing.assert_allclose(found.matrix.T, [np.ones(8), v, a, v * a])
    np.testing.assert_allclose(found.offset, np.log(frame.z**2) + frame.t)
    np.testing.assert_allclose(found.response, np.log(frame.area + 1))


@pytest.mark.parametrize(
    "formula", ["z ~ 0", "z ~ C(t) + poly(a, 2)", "z ~ site + bs(a, df=4)", "z ~ I(a > 2) + sin(2*pi*t/5)"]
)
def test_new_rows_are_encoded_like_the_fitted(formula):
    found = design(formula, table())
    some = np.array([11, 3])
    assert torch.allclose(found.encode(found.observed.rows.take(some))[0], found.matrix[some])


@pytest.mark.parametrize(
    "terms",
    ["I(`a b` * center(`a b`))", "center(`a b`) + a_b", "center(`a b`) + center(`a-b`) + offset(`a b`)"],
)
def test_names_in_backticks_keep_what_their_transforms_learnt(terms):
    frame = table().assign(**{"a b": lambda f: f.a, "a_b": lambda f: f.x, "a-b": lambda f: f.y})
    plain = design("z ~ " + terms.replace("`a b`", "a").replace("`a-b`", "y"), frame).covariates
    quoted = design(f"z ~ {terms}", frame).covariates
    np.testing.assert_allclose(quoted.encode(frame[:3])[0], plain.encode(frame[:3])[0])
    assert quoted.names[1] == terms.split(" + ")[0]


def test_a_date_in_the_formula_is_a_trend_in_steps():
    frame = table(1, pd.date_range("2020-01-01", periods=3, freq="MS"))
    assert design("z ~ t", frame).matrix[:, 1].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("z ~ A", table(), "Unknown column 'A'. Did you mean 'a'"),
        ("zz ~ a", table(), "Unknown column 'zz'"),
        ("z ~ a", changed("z", "<0.5"), "'z' has '<0.5' in row 3, which is not a number"),
        ("z ~ a", changed("a", "1,5"), "'a' has '1,5' in row 3, which is not a number"),
        ("z ~ a", table().assign(a=lambda f: f.a.map("{:.2f} km".format)), r"not a number.*C\(a\)"),
        ("z ~ a", table().assign(a=lambda f: f.t.map("{}%".format)), "not a number"),
        ("z ~ a", changed("a", np.inf), "'a' has inf in row 3, which is not finite"),
        ("z ~ a", changed("a", np.nan), "'a' is missing in row 3. A covariate"),
        ("z ~ a", changed("x", 9.0), r"Site 's000' has two positions: .* in row 0 and \(9.0, .*\) in row 3"),
        ("z ~ a", changed("t", None), "'t' is missing in row 3"),
        ("z ~ a", changed("site", None), "'site' is missing in row 3"),
        (
            "z ~ a + t + b",
            table().assign(b=lambda f: 3 - 2 * f.a),
            "collinear: 'b' is a linear combination of 'Intercept', 'a' in",
        ),
        ("z ~ a + b", table().assign(b=0), "collinear: 'b' is zero"),
        ("z ~ a + t", table(1, 2), "3 coefficients, but only 2 rows"),
        ("z ~ a", table().assign(z=np.nan), "no observed value"),
        ("log(t) ~ a", table(), "'t' has 0 in row 0 .*logarithm is undefined"),
        ("sqrt(z) ~ a", table().assign(z=-1.0), "square root is undefined"),
        ("z ~ log(t)", table(), r"'log\(t\)' is not finite in row"),
        ("z ~ a", table().head(0), "no rows"),
    ],
)
def test_bad_data_names_the_cause(formula, frame, message):
    with pytest.raises(st.DataError, match=message):
        design(formula, frame)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"time": "t"}, "exactly one of coords"),
        ({"time": "t", "coords": ["x", "x"]}, "different columns"),
        ({"time": "t", "lonlat": ["x"]}, "two columns"),
        ({"time": "t", "lonlat": ["x", "north"]}, "not a latitude"),
    ],
)
def test_bad_roles(roles, message):
    with pytest.raises(st.DataError, match=message):
        st.Data(table().assign(north=4726.0), **roles)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z", "one '~'"),
        ("exp(z) ~ a", "must be one column"),
        ("z ~ a +", "Cannot parse"),
        ("z ~ z", "also on the right"),
        ("z ~ a | site", "A random effect is a term of its own"),
        ("z ~ offset(a):t", "interaction"),
        ("z ~ print(a)", "Unknown function in the formula: 'print'"),
        ("z ~ I(a.values)", "cannot contain 'a.values'"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(st.ModelError, match=message):
        st.Model(formula)


@pytest.mark.parametrize("term", ["maximum(a, x, y)", "np.log(a, x)"])
def test_a_spare_argument_is_not_ignored(term):
    with pytest.raises(st.ModelError, match="argument"):
        Formula(f"z ~ {term}")


def test_copied_rows_get_a_warning():
    with pytest.warns(st.DataWarning, match="repeat those of another row"):
        st.Model("z ~ a").fit(
            st.Data(pd.concat([table(), table().head(1)], ignore_index=True), **ROLES), "map"
        )


def test_a_column_may_be_named_like_a_contrast():
    frame = table().assign(Treatment=lambda f: np.where(f.a > 2, "u", "v"))
    assert design("z ~ C(Treatment, contr.sum)", frame).matrix.shape[1] == 2


def test_elapsed_times_make_a_trend():
    assert design("z ~ t", table(1, pd.to_timedelta([0, 1, 3], "D"))).matrix[:, 1].tolist() == [0, 1, 3]
