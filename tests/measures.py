import numpy as np


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def psnr(found, truth, peak=255):
    return 20 * np.log10(peak / rms(np.asarray(found, float) - truth))


def noise(std, shape, seed=0):
    return np.random.default_rng(seed).normal(0, std, shape)
