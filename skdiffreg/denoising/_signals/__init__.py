"""The solvers for signals."""

from skdiffreg.denoising._signals.inf_convolution.model import SignalInfModel, make_signal_inf_model
from skdiffreg.denoising._signals.model import SignalModel, make_signal_model

__all__ = ["SignalInfModel", "SignalModel", "make_signal_inf_model", "make_signal_model"]
