"""Models, their fits, and their predictions."""

from torchst.model.effect import Effect
from torchst.model.exposure import Exposure
from torchst.model.fit import Fit
from torchst.model.loading import load
from torchst.model.markov_field import MarkovField
from torchst.model.mean_function import MeanFunction
from torchst.model.model import Model
from torchst.model.prediction import Prediction

__all__ = ["Effect", "Exposure", "Fit", "MarkovField", "MeanFunction", "Model", "Prediction", "load"]
