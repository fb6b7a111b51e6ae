"""New York ozone at eight held-out stations, the split of Sahu's bmstdr tables.

The candidates are ranked by five-fold cross-validation over the 20 training stations, at their MAP.
The one with the lowest RMSE is then fitted to all 20 and scored once on the other eight.
"""

import numpy as np
import pandas as pd
from common import data_file, fit_quietly, show

import torchst as st
from torchst import kernels as K

HELD_OUT = [8, 11, 12, 14, 18, 21, 24, 28]
FOLDS = 5
ROLES = {"time": "date", "site": "site", "coords": ["x_km", "y_km"]}
COVARIATES = "max_temp + wind_speed + humidity"


def separable() -> K.Separable:
    return K.Separable(K.Matern(0.5), K.AR1())


def station() -> dict:
    """A level and a series of each station's own."""
    return {"level": K.Separable(K.IID(), K.Constant()), "local": K.Separable(K.IID(), K.AR1())}


EFFECTS = {
    "separable": lambda: {"field": separable()},
    "Gneiting": lambda: {"field": K.Gneiting(nugget=True)},
    "De Iaco": lambda: {"field": K.DeIaco()},
    "product-sum": lambda: {"field": K.ProductSum(K.Matern(0.5), K.AR1())},
    "anisotropic De Iaco": lambda: {"field": K.Anisotropic(K.DeIaco())},
    "advected De Iaco": lambda: {"field": K.Lagrangian(K.DeIaco())},
    "two separable": lambda: {"field": separable(), "slow": K.Separable(K.Matern(0.5), K.AR1(rho=0.95))},
    "separable + spatial level": lambda: {
        "field": separable(),
        "level": K.Separable(K.Matern(0.5), K.Constant()),
    },
    "separable + station": lambda: {"field": separable(), **station()},
    "smooth separable + station": lambda: {"field": K.Separable(K.Matern(1.5), K.AR1()), **station()},
    "anisotropic + station": lambda: {
        "field": K.Separable(K.Anisotropic(K.Matern(0.5)), K.AR1()),
        **station(),
    },
    "advected + station": lambda: {"field": K.Lagrangian(separable()), **station()},
}


def cross_validate(model: st.Model, training: pd.DataFrame) -> dict[str, float]:
    fold = pd.factorize(training.site, sort=True)[0] % FOLDS
    scores = []
    for index in range(FOLDS):
        fit = fit_quietly(model, st.Data(training[fold != index], **ROLES), "map")
        scores.append(fit.score(training[fold == index], progress=False))
    table, sizes = pd.DataFrame(scores), np.bincount(fold)
    return dict(table.T @ sizes / sizes.sum()) | {"rmse": np.sqrt(np.average(table.rmse**2, weights=sizes))}


def main() -> None:
    frame = pd.read_csv(data_file("ny_ozone/observations.csv")).dropna(subset="ozone")
    training, test = frame[~frame.site.isin(HELD_OUT)], frame[frame.site.isin(HELD_OUT)]
    models = {
        (response, name): st.Model(f"{response} ~ {COVARIATES}", effects())
        for response in ("sqrt(ozone)", "ozone")
        for name, effects in EFFECTS.items()
    }
    ranking = pd.DataFrame(
        {key: cross_validate(model, training) for key, model in models.items()}
    ).T.sort_values("rmse")
    show("Cross-validation on the training stations", ranking)
    best = ranking.index[0]
    fit = fit_quietly(models[best], st.Data(training, **ROLES), "laplace")
    show(f"Chosen: {best}; {fit.diagnostics}", fit.summary().dropna(axis=1))
    show(f"Scores at the {len(test)} held-out values", pd.Series(fit.score(test, progress=False)))


if __name__ == "__main__":
    main()
