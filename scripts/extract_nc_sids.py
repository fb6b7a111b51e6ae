"""Rebuild the bundled `nc_sids` table, graph and polygons from the `sids2` example that ships with libpysal.

scripts/setup geo
python scripts/extract_nc_sids.py
"""

from pathlib import Path

import geopandas
import libpysal
import pandas as pd

import torchst as st

BUNDLED = Path(__file__).resolve().parents[1] / "torchst/data/bundled"
SOURCE = Path(libpysal.__file__).parent / "examples/sids2"

if __name__ == "__main__":
    counties = geopandas.read_file(SOURCE / "sids2.shp")
    centres = counties.geometry.map(lambda polygon: polygon.centroid)
    periods = [
        pd.DataFrame(
            {
                "region": counties.FIPS,
                "name": counties.NAME,
                "period": period,
                "start_year": 1900 + year,
                "lon": centres.x.round(4),
                "lat": centres.y.round(4),
            }
        ).assign(
            **{
                name: counties[f"{code}{year}"].astype(int)
                for name, code in {"deaths": "SID", "births": "BIR", "nonwhite_births": "NWBIR"}.items()
            }
        )
        for period, year in ((1, 74), (2, 79))
    ]
    table = pd.concat(periods).sort_values(["region", "period"])
    # A fixed timestamp makes the file the same on every run.
    table.to_csv(BUNDLED / "nc_sids.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
    shapes = (
        counties[["FIPS", "geometry"]].rename(columns={"FIPS": "region"}).set_crs(4326, allow_override=True)
    )
    shapes.to_file(BUNDLED / "nc_sids.geojson", coordinate_precision=3)
    st.Graph.read(SOURCE / "sids2.gal").edges[["from", "to"]].to_csv(
        BUNDLED / "nc_sids.adjacency.csv", index=False
    )
