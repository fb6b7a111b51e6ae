import pandas as pd
import pytest

import torchst as st


def test_midwest_ozone():
    frame = st.datasets.load("midwest_ozone")
    assert list(frame) == ["site", "date", "x_km", "y_km", "lon", "lat", "ozone"]
    assert (frame.site.nunique(), frame.date.nunique(), frame.ozone.isna().sum()) == (153, 89, 495)
    assert frame.ozone.mean() == pytest.approx(51.05, abs=0.005)


def test_midwest_ozone_matches_an_independent_extract(external):
    other = pd.read_csv(external("midwest_ozone/observations.csv"), dtype={"site": str}, parse_dates=["date"])
    pd.testing.assert_frame_equal(st.datasets.load("midwest_ozone"), other, rtol=0, atol=1.01e-4)


def test_unknown_name():
    with pytest.raises(st.DataError, match="Did you mean 'midwest_ozone'"):
        st.datasets.load("midwest")


def test_nc_sids():
    frame, graph = st.datasets.load("nc_sids"), st.datasets.graph("nc_sids")
    assert list(frame.groupby("period").deaths.sum()) == [667, 836]
    assert (set(frame.region), len(graph), graph.islands) == (set(graph.regions), 100, [])
