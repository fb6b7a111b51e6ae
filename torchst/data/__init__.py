"""Tables, time axes, coordinates and formulas."""
