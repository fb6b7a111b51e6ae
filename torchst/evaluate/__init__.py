"""Criteria for comparing models. Lower is better for each."""

from torchst.evaluate.criteria import dic, gelfand_ghosh

CRITERIA = {"dic": dic, "gelfand_ghosh": gelfand_ghosh}

__all__ = ["dic", "gelfand_ghosh"]
