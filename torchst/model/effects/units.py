"""The units in which kernels see distance and time."""

from torchst.data.design.design import Design


def distance_unit(design: Design) -> str:
    """Such as "km", or "units of x, y" if the data do not say."""
    data = design.data
    if data.lonlat:
        return "km"
    stated = {(data.units or {}).get(column) for column in data.position_columns}
    if len(stated) == 1 and None not in stated:
        return str(stated.pop())
    return f"units of {', '.join(data.position_columns) or 'the graph'}"


def time_unit(design: Design) -> str:
    """One step of time, such as "day", or "unit of year" for a column of plain numbers."""
    data = design.data
    if design.axis.unit is not None:
        return design.axis.unit.removesuffix("s")
    return "period" if data.time is None else f"unit of {data.label(data.time)}"
