"""The solvers for signals."""

from skdiffreg.denoising._signals._inf_model import SignalInfModel, make_signal_inf_model
from skdiffreg.denoising._signals._model import SignalModel, make_signal_model

__all__ = ["SignalInfModel", "SignalModel", "make_signal_inf_model", "make_signal_model"]
