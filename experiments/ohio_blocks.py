"""Average ozone over the counties of western Ohio, from the Midwest's monitors in longitude and latitude."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import data_file, figure_path, fit_quietly, show, timed

import torchst as st
from torchst import kernels as K

DAY = "1987-06-18"


def main() -> None:
    frame = st.datasets.load("midwest_ozone")
    model = st.Model("sqrt(ozone) ~ 1", {"field": K.Separable(K.Matern(0.5), K.AR1())})
    fit = fit_quietly(model, st.Data(frame, time="date", site="site", lonlat=["lon", "lat"]), "map")
    counties = geopandas.read_file(data_file("ohio_lung_cancer/regions.geojson"))
    counties = counties[counties.bounds.maxx < -83]
    blocks = st.Blocks.from_polygons(counties, "region")
    day, seconds = timed(lambda: fit.predict_blocks(blocks, DAY, progress=False))
    week = fit.predict_blocks(
        blocks, pd.DataFrame({"date": ["1987-06-15"], "to": ["1987-06-21"]}), until="to", progress=False
    )

    # Brute force: averages of point draws on a much finer grid, on the scale where the moments are exact.
    fine = st.Blocks.from_polygons(counties.head(4), "region", points=200)
    points = fit.predict(fine.points.assign(date=DAY), kind="latent", draws=2000, joint=True, progress=False)
    brute = fine.average(points.draws.T)
    exact = fit.predict_blocks(
        blocks, pd.DataFrame({"region": fine.names, "date": DAY}), kind="latent", draws=2
    )
    check = {"mean": exact.mean, "brute mean": brute.mean(1), "sd": exact.sd, "brute sd": brute.std(1)}
    show("25 points against averaged draws at 200, in sqrt(ppb)", pd.DataFrame(check, index=list(fine.names)))
    sds = {"a county on the day": day.sd.mean(), "a county over the week": week.sd.mean()}
    sds["a county's centre on the day"] = fit.predict(
        blocks.summary().assign(date=DAY), kind="mean", draws=2
    ).sd.mean()
    show(f"{len(blocks)} counties in {seconds:.1f} CPU s; mean sd in ppb", pd.Series(sds))

    figure, axes = plt.subplots(1, 3, figsize=(10, 5), layout="constrained")
    sites = frame.drop_duplicates("site")
    panels = {f"mean on {DAY}": day.mean, "its sd": day.sd, "mean of 15 to 21 June": week.mean}
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        shapes = counties.set_index("region").loc[list(blocks.names)]
        shapes.plot(
            np.asarray(values), ax=ax, edgecolor="0.6", legend=True, legend_kwds={"label": "ozone (ppb)"}
        )
        ax.plot(sites.lon, sites.lat, "r.", markersize=4, scalex=False, scaley=False)
        ax.set(title=title, xlabel="longitude", ylabel="latitude")
    figure.savefig(figure_path("ohio_blocks.png"), dpi=100)


if __name__ == "__main__":
    main()
