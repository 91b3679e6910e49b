"""Denoising images: section 3 of Didas, Setzer and Steidl."""

from skdiffreg.denoising._images.model import (
    ImageInfModel,
    ImageModel,
    make_image_inf_model,
    make_image_model,
)

__all__ = ["ImageInfModel", "ImageModel", "make_image_inf_model", "make_image_model"]
