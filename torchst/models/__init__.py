"""Models from the literature. Each function returns an ordinary `Model`."""

from torchst.models.mercer import mercer

__all__ = ["mercer"]
