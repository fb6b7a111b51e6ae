"""Which column names the sites, and where they are."""

import pandas as pd

from torchst.data.tables.columns import label, labels, require_columns, sorted_labels
from torchst.data.tables.reshape import from_wide, has_geometry, with_stations
from torchst.data.tables.writing import as_csv
from torchst.errors import DataError, DataWarning, warn
from torchst.experiment.guess.beside import Beside, SiteTable
from torchst.experiment.guess.names import is_named, is_only_named, named
from torchst.experiment.guess.sketch import Sketch, is_constant_within, is_number, is_whole, toml
from torchst.experiment.guess.times import date_columns, readings

PLACE_KEYS = ("coords", "lonlat", "graph", "graphs", "blocks")
_COORDINATE_REASONS = {"coords": "Plane coordinates.", "lonlat": "Longitude and latitude."}


def coordinates(table: pd.DataFrame) -> dict[str, list[str]]:
    """The pairs of columns that could be `coords` or `lonlat`, the likeliest first."""
    numeric = [name for name in table if is_number(table[name])]
    found = {}
    for key, roles in (("coords", ("x", "y")), ("lonlat", ("lon", "lat"))):
        pair = [name for role in roles for name in named(numeric, role)[:1]]
        if len(set(pair)) == 2:
            found[key] = pair
    if "lonlat" not in found:
        return found
    lon, lat = (table[name] for name in found["lonlat"])
    if lon.abs().max() > 360 or lat.abs().max() > 90:  # Projected, in spite of their names.
        return {"coords": found.get("coords", found["lonlat"])}
    if "coords" in found:
        y = table[found["coords"][1]]
        if min(y.nunique(), lat.nunique()) < 2 or abs(y.corr(lat)) < 0.9:  # Then y is no northing.
            return {"lonlat": found["lonlat"]}
    return found


def site_candidates(table: pd.DataFrame) -> list[str]:
    """The columns that could name sites, by their names and types alone."""
    dates = date_columns(table)
    complete = [
        name
        for name in table
        if name not in dates and table[name].dtype.name != "geometry" and table[name].notna().all()
    ]
    text = [name for name in complete if pd.api.types.is_string_dtype(table[name].astype(object))]
    by_name = [
        name
        for name in named(complete, "site")
        if name in text or (is_whole(table[name]) and is_only_named(name, "site", "label"))
    ]
    by_name += [name for name in named(complete, "label") if is_whole(table[name])]
    by_name = [name for name in by_name if not is_named(name, "time", "holdout")]
    return list(
        dict.fromkeys([*by_name, *(name for name in text if not is_only_named(name, "time", "hour"))])
    )


def lengthen(sketch: Sketch, beside: Beside) -> None:
    """If the table has a column for each site or for each time, set `wide` and make it a long one."""
    table, data = sketch.table, sketch.data
    if data.get("time") is False:
        return
    headers = pd.Series([str(name) for name in table if is_number(table[name])], dtype=str)
    dates = date_columns(table)
    time = data.get("time") or next(iter([*dates, *named(table, "time")]), None)
    sites = {name for name in headers if name != time and not is_only_named(name, "time")}
    candidates = site_candidates(table)
    listed = beside.tables(sites) if time and len(sites) > 1 and not candidates else []
    periods = [name for name in headers if name[:4].isdigit() and 1700 <= int(name[:4]) <= 2200]
    if listed or ("wide" in data and time in table):
        sketch.choose("wide", "value", "Each site has a column of its own.")
        sketch.choose("time", time, "It tells the rows apart.")
        sketch.choose("site", listed[0].key if listed else "site", "The name for the columns' headers.")
        values = sites - set(data.get("keep", ()))
    elif len(periods) > 2 and candidates and not dates and readings(pd.Series(periods)):
        sketch.choose("wide", "value", "Each time has a column of its own.")
        sketch.choose("time", "time", "The name for the columns' headers.")
        sketch.choose("site", candidates[0], "It tells the rows apart.", candidates[1:])
        values = set(periods)
    else:
        return
    kept = [name for name in table if name not in {*values, data["time"], data["site"]}]
    if kept:
        sketch.choose("keep", kept, "These columns are neither sites nor times.")
    sketch.table = from_wide(table, data["wide"], data["time"], data["site"], kept).reset_index(drop=True)


def guess_site(sketch: Sketch, beside: Beside) -> list[str]:
    """Set `site` if a column suits, and return the columns that tell places apart."""
    table, data = sketch.table, sketch.data
    position = data.get("coords") or data.get("lonlat") or next(iter(coordinates(table).values()), [])
    position = [name for name in position if name in table]
    candidates = [name for name in site_candidates(table) if name != data.get("time")]
    if "site" in data:
        require_columns(table, [data["site"]])
    elif position:
        # One-off places need no names, and a name with two positions is not a site's.
        places = len(table[position].drop_duplicates())
        suited = [
            name
            for name in candidates
            if places <= table[name].nunique() < len(table)
            and all(is_constant_within(table, axis, [name]) for axis in position)
            and (is_only_named(name, "site", "label") or table[name].nunique() == places)
        ]
        _choose_first(sketch, suited, "Each of its values has one position.")
    else:
        described = [name for name in candidates if _is_described(table[name], beside)]
        repeated = [name for name in candidates if 1 < table[name].nunique() < len(table)]
        # Of districts and their provinces, the finer are the sites.
        finest = sorted(repeated, key=lambda name: (not is_named(name, "site"), -table[name].nunique()))
        _choose_first(sketch, _by_count(table, described), "A file beside the data lists its values.")
        _choose_first(sketch, finest, "Its values repeat, as the names of sites do.")
        if has_geometry(table) and not (table.geom_type == "Point").all():
            _choose_first(sketch, candidates, "It names the polygons.")
    return [data["site"]] if "site" in data else position


def guess_places(sketch: Sketch, beside: Beside) -> bool:
    """Set the coordinates or the graph, and join a table of sites if it helps. False if none is known."""
    site = sketch.data.get("site")
    sites = set(labels(sketch.table[site])) if site else set()
    tables = beside.tables(sites, site) if site else []
    graphs = beside.graphs(sites) if site else []
    maps = [one for one in tables if one.has_polygons]
    known = any(key in sketch.data for key in PLACE_KEYS) or _choose_coordinates(sketch)
    if not known and has_geometry(sketch.table):
        return True
    if not known and (graphs or maps):
        files = [sketch.relative(file) for file in graphs] + [_polygon_graph(sketch, one) for one in maps]
        sketch.choose("graph", files[0], "It says which regions are neighbours.", files[1:])
        known = True
        for one in maps if graphs else ():
            if one.key == site:
                sketch.choose("polygons", sketch.relative(one.file), "For maps.")
    _join_site_table(sketch, [one for one in tables if not one.has_polygons], needs_places=not known)
    if known or _choose_coordinates(sketch) or has_geometry(sketch.table):
        return True
    _choose_no_neighbours(sketch)
    return False


def _choose_first(sketch: Sketch, candidates: list[str], reason: str) -> None:
    if candidates:
        sketch.choose("site", candidates[0], reason, candidates[1:])


def _by_count(table: pd.DataFrame, names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: -table[name].nunique())


def _is_described(column: pd.Series, beside: Beside) -> bool:
    sites = set(labels(column))
    numbered = all(site.isdigit() for site in sites)
    if numbered and not is_named(str(column.name), "site"):  # A flag of 1 and 2 is in any numbered list.
        return False
    return bool(beside.graphs(sites) or beside.tables(sites, str(column.name)))


def _choose_coordinates(sketch: Sketch) -> bool:
    pairs = list(coordinates(sketch.table).items())
    if pairs:
        key, pair = pairs[0]
        sketch.choose(key, pair, _COORDINATE_REASONS[key], [dict([other]) for other in pairs[1:]])
    return bool(pairs)


def _polygon_graph(sketch: Sketch, shapes: SiteTable) -> str | dict[str, str]:
    path = sketch.relative(shapes.file)
    return path if shapes.key == sketch.data["site"] else {"path": path, "id": shapes.key}


def _join_site_table(sketch: Sketch, tables: list[SiteTable], needs_places: bool) -> None:
    """Join the first table that has what the observations lack: coordinates, or else a population."""
    given = [name for key in ("coords", "lonlat") for name in sketch.data.get(key, ())]
    lacks_exposure = not named(sketch.table, "exposure")

    def places_in(one: SiteTable) -> list[str]:
        own = next(iter(coordinates(one.table).values()), []) if needs_places else given
        return [name for name in own if name in one.table and name not in sketch.table]

    def exposures_in(one: SiteTable) -> list[str]:
        return named(one.table.select_dtypes("number"), "exposure") if lacks_exposure else []

    for one in sorted(tables, key=lambda one: not places_in(one)):
        wanted = [name for name in [*places_in(one), *exposures_in(one)] if name not in sketch.table]
        has_points = needs_places and has_geometry(one.table) and not coordinates(sketch.table)
        if wanted or has_points:
            _join(sketch, one, wanted)


def _join(sketch: Sketch, one: SiteTable, wanted: list[str]) -> None:
    site = sketch.data["site"]
    file = sketch.relative(one.file)
    if one.key == site and sketch.data.get("stations", file) == file:
        try:
            sketch.table = with_stations(sketch.table, one.table, site, ())
        except DataError:  # The two tables disagree in some other column.
            pass
        else:
            return sketch.choose("stations", file, f"It gives each site its {toml(wanted[:2] or 'point')}.")
    rows = one.table.set_index(one.table[one.key].map(label)).loc[labels(sketch.table[site])]
    for name in wanted:
        sketch.make_column(name, rows[name].to_numpy(), f"comes from {toml(file)}")
    return None


def _choose_no_neighbours(sketch: Sketch) -> None:
    """A graph of islands, so that the data can be fitted before their places are known."""
    if "site" not in sketch.data:
        site = sketch.make_column("site", "all", "is the same in every row")
        sketch.choose("site", site, "No column looks like a site, so all rows are one series.")
    sites = sorted_labels(labels(sketch.table[sketch.data["site"]]))
    file = sketch.new_file("islands", as_csv(pd.DataFrame({"from": sites, "to": ""})))
    remedy = 'Give coords = ["x", "y"], lonlat = ["lon", "lat"], or a graph of the real neighbours.'
    sketch.choose("graph", file, f"No places were found, so no site has a neighbour here. {remedy}")
    warn(
        f"No coordinates or neighbours were found in or beside {str(sketch.path)!r}, so the draft's model "
        f"does not know which sites are close. {remedy}",
        DataWarning,
    )
