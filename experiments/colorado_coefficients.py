"""Temperature given precipitation at 50 Colorado stations, after Banerjee, Carlin and Gelfand's Example 11.3.

It fits their dynamic coefficients by HMC, and compares the varying-coefficient models of their 11.4.3.
The stations are a seeded sample, so they are not the book's.
"""

import matplotlib.pyplot as plt
import pandas as pd
from common import data_file, figure_path, fit_quietly, show, timed

import torchst as st

ROLES = {"time": "date", "site": "site", "coords": ["x_km", "y_km"]}
FORMULA = "max_temp ~ precipitation"


def draw(fit: st.Fit, one_site: pd.DataFrame) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for ax, name, unit in zip(axes, ("Intercept", "precipitation"), ("°C", "°C per cm"), strict=True):
        path = fit.predict_coefficient(one_site, name, "drift", draws=400, progress=False).to_frame()
        months = pd.to_datetime(path.date).dt.month
        ax.fill_between(months, path["q2.5"], path["q97.5"], alpha=0.25)
        ax.plot(months, path.q50)
        ax.set(title=f"{name}: median and 95% interval", xlabel="month of 1997", ylabel=unit)
    figure.savefig(figure_path("colorado_coefficients.png"), dpi=100)
    for month in ("01", "04", "07", "10"):
        axes = st.plot.effect_map(fit, f"1997-{month}-01", resolution=30, covariate="precipitation")
        axes[0].figure.savefig(figure_path(f"colorado_slope_{month}.png"), dpi=100)


def main() -> None:
    frame = pd.read_csv(data_file("colorado_weather/observations.csv"), dtype={"site": str})
    sites = frame.site.drop_duplicates().sample(70, random_state=0)
    training, test = frame[frame.site.isin(sites[:50])], frame[frame.site.isin(sites[50:])]
    data = st.Data(training, **ROLES)
    fit, seconds = timed(
        lambda: fit_quietly(st.models.dynamic_coefficients(FORMULA), data, "hmc", draws=300, warmup=200)
    )
    show(f"Dynamic coefficients, {seconds:.0f} CPU s", fit.summary())
    show("Effective ranges, km", fit.effective_range("field"))
    draw(fit, training[training.site == sites.iloc[0]])
    # The months' levels are in the mean, so that the models compete on spatial structure alone.
    comparison = {}
    for variant in ("1", "2a", "2b", "3a", "3b", "4"):
        model = st.models.varying_coefficients(
            f"{FORMULA} + C(date)", variant, covariates="1 + precipitation"
        )
        fit = fit_quietly(model, data, "map")
        criteria = pd.concat([st.evaluate.gelfand_ghosh(fit), st.evaluate.dic(fit)[["dic", "p_d"]]])
        comparison[variant] = dict(criteria) | {
            "rmse, 20 other stations": fit.score(test, progress=False)["rmse"]
        }
    show("Varying-coefficient models, at their MAP", pd.DataFrame(comparison).T)


if __name__ == "__main__":
    main()
