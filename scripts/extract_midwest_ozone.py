"""Rebuild the bundled `midwest_ozone` table from `ozone2` in Debian's r-cran-fields.

pip install rdata pyproj
apt-get download r-cran-fields
python scripts/extract_midwest_ozone.py r-cran-fields_*.deb
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rdata

BUNDLED = Path(__file__).resolve().parents[1] / "torchst/data/bundled/midwest_ozone.csv.gz"
UTM_16N = "EPSG:32616"


def extract(package: Path) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["dpkg-deb", "--extract", str(package), folder], check=True)
        ozone2 = rdata.read_rda(next(Path(folder).rglob("ozone2.rda")), default_encoding="ascii")["ozone2"]
    lon, lat = np.asarray(ozone2["lon.lat"]).T
    x, y = pyproj.Transformer.from_crs("EPSG:4326", UTM_16N, always_xy=True).transform(lon, lat)
    sites = pd.DataFrame(
        {"site": ozone2["station.id"], "x_km": x / 1000, "y_km": y / 1000, "lon": lon, "lat": lat}
    )
    dates = pd.DataFrame(
        {"date": pd.to_datetime(["19" + day.strip() for day in ozone2["dates"]], format="%Y%m%d")}
    )
    table = sites.round(3).merge(dates, how="cross")
    table["ozone"] = [round(value, 4) for value in np.asarray(ozone2["y"]).T.ravel().tolist()]
    return table[["site", "date", "x_km", "y_km", "lon", "lat", "ozone"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("package", type=Path, help="the .deb file of r-cran-fields")
    parser.add_argument("--out", type=Path, default=BUNDLED)
    arguments = parser.parse_args()
    # A fixed timestamp makes the file the same on every run.
    extract(arguments.package).to_csv(arguments.out, index=False, compression={"method": "gzip", "mtime": 0})
