"""The date line and the poles are places like any other."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from tests.properties.compare import (
    AT_POINTS,
    ROUNDING,
    SEARCH,
    assert_near,
    assert_same_params,
    edited,
    kriged,
    log_likelihood,
    log_posterior,
    mode,
    original,
)

# Where site E goes, which the others surround, and the least longitude that the table may hold.
PLACES = {
    "date line": (180.0, 50.0, -180),
    "Greenwich from 0 to 360": (0.0, 50.0, 0),
    "north pole": (0.0, 90.0, -180),
    "south pole": (70.0, -90.0, 0),
    "around a pole": (30.0, 89.0, -180),
}


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def on_the_sphere(name, lon=0.0, lat=0.0, first_longitude=-180):
    """The family with x and y as degrees around site E, which a rotation carries from (0, 0) to a place."""

    def rotate(table):
        turn = Rotation.from_euler("yz", [-lat, lon], degrees=True)
        x, y, z = turn.apply(unit_vectors(table.x - 3.3, table.y - 2.6)).T
        east = (np.degrees(np.arctan2(y, x)) - first_longitude) % 360 + first_longitude
        return table.assign(x=east, y=np.degrees(np.arctan2(z, np.hypot(x, y))))

    return as_degrees(edited(original(name), rotate))


def as_degrees(family):
    return replace(family, roles=family.roles | {"coords": None, "lonlat": ["x", "y"]})


@cache
def at_the_equator(name):
    """The log posterior at some parameters, those, and the exact predictions at them."""
    family = on_the_sphere(name)
    value, _, params = log_posterior(family)
    return value, params, kriged(family, params)


def conditioned(family):
    return family.model.condition(family.data, at_the_equator("separable")[1])


@pytest.mark.parametrize("name", AT_POINTS)
@pytest.mark.parametrize("place", ["date line", "north pole", "south pole"])
def test_a_rotation_changes_no_density_or_exact_prediction(name, place):
    moved, (value, params, predictions) = on_the_sphere(name, *PLACES[place]), at_the_equator(name)
    assert_near(log_posterior(moved)[0], value, ROUNDING)
    assert_near(kriged(moved, params), predictions, ROUNDING)


@pytest.mark.parametrize("name", ["separable", "gneiting", "multivariate"])
def test_a_rotation_does_not_change_the_mode(name):
    expected = mode(on_the_sphere(name)).params
    for place in ("date line", "north pole"):
        assert_same_params(mode(on_the_sphere(name, *PLACES[place])).params, expected, SEARCH)


@pytest.mark.parametrize("place", PLACES)
def test_a_grid_covers_the_sites_region_and_no_more(place):
    family = on_the_sphere("separable", *PLACES[place])
    fit = conditioned(family)
    grid, sites = fit.grid(2.0, resolution=30), family.frame.drop_duplicates("site")
    nodes, sites = unit_vectors(grid.x, grid.y), unit_vectors(sites.x, sites.y)
    extent = cdist(sites, sites).max()
    assert cdist(nodes, sites).min(1).max() < extent
    between = (sites[:, None] + sites).reshape(-1, 3)
    between /= np.linalg.norm(between, axis=1, keepdims=True)
    # Around a pole a cell is 12 degrees wide, so its middle is a tenth of the cap's radius from a node.
    assert cdist(between, nodes).min(1).max() < 0.1 * extent
    assert np.isfinite(fit.predict(grid.iloc[::29].assign(a=2.0), draws=2).sd).all()


def test_a_grid_reaches_a_pole_that_the_sites_surround():
    ring = dict(zip("ABCDEF", [-150.0, -90.0, -30.0, 30.0, 90.0, 150.0], strict=True))
    family = as_degrees(
        edited(original("separable"), lambda table: table.assign(x=table.site.map(ring), y=80 + table.y / 5))
    )
    grid = conditioned(family).grid(2.0, 30)
    assert grid.y.max() == 90
    assert np.ptp(grid.x) >= 360 * 29 / 30


# Mercer's IID factor and the multivariate cross links ask whether two positions are exactly equal.
@pytest.mark.parametrize("name", ["mercer", "multivariate"])
@pytest.mark.parametrize(
    ("one", "other"),
    [((180.0, 3.0), (-180.0, 3.0)), ((-0.1, 3.0), (359.9, 3.0)), ((10.0, 90.0), (-135.0, 90.0))],
    ids=["date line", "west or east", "pole"],
)
def test_two_spellings_of_a_position_are_one_place(name, one, other):
    def site_a_at(table, even_rows, odd_rows):
        spellings = pd.DataFrame([even_rows, odd_rows], columns=["x", "y"]).iloc[np.arange(len(table)) % 2]
        return table.assign(**{c: np.where(table.site == "A", spellings[c], table[c]) for c in "xy"})

    family, params = as_degrees(original(name)), at_the_equator(name)[1]
    plain = edited(family, lambda table: site_a_at(table, one, one))
    mixed = replace(plain, frame=site_a_at(plain.frame, one, other), rows=site_a_at(plain.rows, other, other))
    assert_near(log_likelihood(mixed, params), log_likelihood(plain, params), ROUNDING)
    assert_near(kriged(mixed, params), kriged(plain, params), ROUNDING)
