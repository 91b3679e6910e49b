"""How near a search without clean data comes to the best setting of a Pipeline."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.signal import savgol_filter
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks import scenes
from benchmarks.report import data_dir, table
from skdiffreg import PPTSVD, GreenOMP, L1Deconvolver, L1GradientFitDenoiser
from skdiffreg.metrics import restoration_score

SEEDS = range(2000, 2005)  # The score was developed on lower seeds.
N_ROWS = 16  # So many are fitted, and as many others are rated.
LENGTH = 150
SCORES = "restoration_score", "own score"
PSF = scenes.bell(2)


def made_rows(scene):
    return lambda rng: np.array([scene(LENGTH, rng) for _ in range(2 * N_ROWS)])


def gasoline(rng):
    spectra = pd.read_csv(data_dir() / "spectra/gasoline.csv").drop(columns="octane").to_numpy()
    start = rng.integers(spectra.shape[1] - LENGTH)
    return rng.permutation(spectra)[: 2 * N_ROWS, start : start + LENGTH]


def gun_point(rng):
    return rng.permutation(np.loadtxt(data_dir() / "ucr/GunPoint_TEST.tsv"))[: 2 * N_ROWS, 1:]


def heartbeats(rng):
    """Cuts of one ECG, in one scale, so that a cut between two beats is not magnified."""
    record = scenes.heartbeat(1024, rng)
    starts = rng.integers(len(record) - LENGTH, size=2 * N_ROWS)
    return record[starts[:, None] + np.arange(LENGTH)]


SIGNALS = {
    "ECG": heartbeats,
    "Photographs": made_rows(scenes.row),
    "Spectra": gasoline,
    "Motion": gun_point,
}


def denoisers(std, factors=(0.1, 1, 4, 20, 1000)):
    return [L1GradientFitDenoiser(beta=factor * std) for factor in factors]


def filters(std):
    options = ({"window_length": length, "polyorder": 2} for length in (3, 7, 13, 25, 75))
    return [FunctionTransformer(savgol_filter, kw_args=each) for each in options]


def coders(std):
    return [GreenOMP(n_knots, output="code") for n_knots in (4, 8, 14, 24, 40)]


def projections(std):
    return [PCA(n_components) for n_components in (1, 2, 4, 8, 14)]


def truncations(std):
    return [PPTSVD(k=k, order=2, psf=PSF) for k in (15, 25, 35, 50, 65)]


def deconvolvers(std):
    return [L1Deconvolver(beta=factor * std, order=2, psf=PSF) for factor in (0.03, 0.3, 3, 30)]


class Search(NamedTuple):
    """The candidates for each step, given the noise, and the step that deblurs, if one does."""

    first: Callable
    second: Callable
    deblurrer: int | None = None


SEARCHES = {
    "Denoiser, `GreenOMP` codes": Search(denoisers, coders),
    "`savgol_filter`, denoiser": Search(filters, denoisers),
    "Denoiser, `PCA`": Search(denoisers, projections),
    "`PPTSVD`, denoiser": Search(truncations, denoisers, deblurrer=0),
    "Denoiser, `L1Deconvolver`": Search(denoisers, deconvolvers, deblurrer=1),
}


def rate(pipeline, search, X, sharp, clean):
    """Return both scores, and the true errors of the round trip and of the restored signals."""
    restored = pipeline.transform(X)
    if search.deblurrer is not None:
        round_trip = pipeline[search.deblurrer].inverse_transform(restored)
    else:
        restored = pipeline[1].inverse_transform(restored)
        round_trip = restored
    return {
        "restoration_score": restoration_score(pipeline, X),
        "own score": pipeline.score(X),
        "round trip": np.mean((round_trip - clean) ** 2),
        "restored": np.mean((restored - sharp) ** 2),
    }


def losses(search, signals, seed):
    """Return the dB that each score's pick loses, in the round trip and in the restored signals."""
    rng = np.random.default_rng(seed)
    sharp = signals(rng)
    is_blurred = search.deblurrer is not None
    clean = ndimage.convolve1d(sharp, PSF) if is_blurred else sharp
    share = scenes.log_uniform(0.02, 0.1, rng) if is_blurred else scenes.log_uniform(0.1, 0.4, rng)
    std = share * sharp.std()
    X = rng.normal(clean, std)
    train, test = np.s_[:N_ROWS], np.s_[N_ROWS:]
    pipelines = (
        make_pipeline(first, second).fit(X[train])
        for first in search.first(std)
        for second in search.second(std)
    )
    rated = pd.DataFrame(
        rate(each, search, X[test], sharp[test], clean[test]) for each in pipelines
    )
    errors = rated[["round trip", "restored"]]
    decibels = 10 * np.log10(errors / errors.min())
    return {score: decibels.loc[rated[score].idxmax()] for score in SCORES}


def summary(found, error):
    """Return the mean and the worst loss of each score."""
    decibels = [[each[score][error] for each in found] for score in SCORES]
    return [f"{statistic(each):.2f}" for each in decibels for statistic in (np.mean, np.max)]


def run():
    warnings.simplefilter("ignore")
    rows = []
    sharp_rows = []
    for name, search in SEARCHES.items():
        found = [losses(search, signals, seed) for signals in SIGNALS.values() for seed in SEEDS]
        rows.append([name, *summary(found, "round trip")])
        if search.deblurrer is not None:
            sharp_rows.append([name, *summary(found, "restored")])
    header = ["Steps", "`restoration_score`", "Worst", "The Pipeline's `score`", "Worst"]
    return f"""## Tuning a Pipeline

Each score picks one of 20 or 25 settings of two steps, without clean data. The figures are the dB
by which the pick's error exceeds that of the best setting in hindsight, as the mean and the worst
of {len(SIGNALS) * len(SEEDS)} searches on fresh seeds. A search fits {N_ROWS} rows of
{LENGTH} samples, and rates {N_ROWS} others.

The rows are cuts of an ECG, rows of photographs, spectra of gasoline (Kalivas) and motions of a
hand (Ratanamahatana and Keogh). They get white noise of 0.1 to 0.4 of their deviation, or for
deblurring a Gaussian blur of 2 samples and noise of 0.02 to 0.1.

{table(header, rows)}

For deblurring, that error is of the result blurred again, which is what `restoration_score`
estimates. Against the sharp signals, the same picks lose this much.

{table(header, sharp_rows)}"""
