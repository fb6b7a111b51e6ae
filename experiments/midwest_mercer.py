"""Mercer models of Midwest ozone, scored at held-out stations beside separable and Gneiting models.

Every fifth station, in the order of their ids, is held out. Each model is fitted at its MAP and scored once.
"""

import argparse

import pandas as pd
from common import figure_path, fit_quietly, show, timed

import torchst as st
from torchst import kernels as K

ROLES = {"time": "date", "site": "site", "coords": ["x_km", "y_km"]}
DRAWN = "Mercer II"


def series() -> K.Separable:
    return K.Separable(K.IID(), K.AR1())


EFFECTS = {
    "separable": lambda: {"field": K.Separable(K.Matern(0.5), K.AR1())},
    "separable + series": lambda: {"field": K.Separable(K.Matern(0.5), K.AR1()), "series": series()},
    "Gneiting": lambda: {"field": K.Gneiting(nugget=True)},
    "Mercer I": lambda: {"field": K.Mercer(time=K.AR1())},
    "Mercer II": lambda: {"field": K.Mercer(), "series": series()},
}


def draw_tesd(fit: st.Fit, training: pd.DataFrame) -> None:
    """The covariance of the most central station with others, from near to far."""
    places = training.groupby("site")[ROLES["coords"]].first()
    centre = (places - places.mean()).pow(2).sum(axis=1).idxmin()
    kilometres = ((places - places.loc[centre]).pow(2).sum(axis=1) ** 0.5).sort_values()
    others = kilometres.index[[5, 40, 80, 115]]
    table = fit.tesd(training[training.site.isin([centre, *others])])
    ax = st.plot.tesd(table, [(centre, other) for other in others])
    for text, other in zip(ax.get_legend().get_texts(), others, strict=True):
        text.set_text(f"{kilometres[other]:.0f} km apart")
    ax.figure.savefig(figure_path("midwest_tesd.png"), dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=EFFECTS, default=EFFECTS)
    names = parser.parse_args().models
    frame = st.datasets.load("midwest_ozone")
    is_held_out = pd.factorize(frame.site, sort=True)[0] % 5 == 4
    training = frame[~is_held_out]
    data = st.Data(training, **ROLES)
    rows = {}
    for name in names:
        model = st.Model("sqrt(ozone) ~ 1", EFFECTS[name]())
        fit, fitting = timed(lambda model=model: fit_quietly(model, data, "map"))
        scores, scoring = timed(lambda fit=fit: fit.score(frame[is_held_out], progress=False))
        rows[name] = scores | {"solver": fit.solver, "fit, CPU s": fitting, "scores, CPU s": scoring}
        print(name, rows[name], flush=True)
        if name == DRAWN:
            draw_tesd(fit, training)
    show(f"{frame.site[is_held_out].nunique()} held-out stations", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
