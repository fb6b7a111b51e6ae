"""Figures. Each function returns its matplotlib axes."""

from torchst.plot.checks import predicted_vs_observed, trace
from torchst.plot.maps import effect_map

__all__ = ["effect_map", "predicted_vs_observed", "trace"]
