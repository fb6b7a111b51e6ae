"""Models, their fits, and their predictions."""

from torchst.model.effect import Effect
from torchst.model.fit import Fit
from torchst.model.loading import load
from torchst.model.model import Model
from torchst.model.prediction import Prediction

__all__ = ["Effect", "Fit", "Model", "Prediction", "load"]
