"""Baselines beside the defaults of pybaselines, on made and real spectra."""

import warnings

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import KFold, cross_val_predict

import skdiffreg as sd
from benchmarks.harm import HARMFUL
from benchmarks.harm_instruments import DIRECTIONS, make_spectrum, own_error, peer_error
from benchmarks.report import data_dir, table
from benchmarks.spectra import PEAKS, spectra
from benchmarks.timing import machine, optional

pybaselines = optional("pybaselines")
PEERS = ("mixture_model", "arpls", "airpls", "asls", "imodpoly")
HARM_SEEDS = range(10_000, 10_600)


def own_baseline(y):
    return sd.baseline(y).values


def corrected(method, X):
    if method is own_baseline:
        return sd.BaselineCorrector().fit_transform(X)
    return [x - method(x) for x in X]


def methods():
    found = {"`baseline`": own_baseline}
    for name in PEERS if pybaselines else ():
        found[f"`{name}`"] = lambda y, name=name: getattr(pybaselines.Baseline(), name)(y)[0]
    return found


def real_spectra():
    folder = data_dir() / "spectra"
    gasoline, broth = (pd.read_csv(folder / f"{name}.csv") for name in ("gasoline", "fermentation"))
    octane, glucose = gasoline.pop("octane"), pd.read_csv(folder / "fermentation_glucose.csv")
    fingerprint = broth.loc[:, [936 <= float(column) <= 1540 for column in broth]]
    return [(gasoline, octane), (broth, glucose.iloc[:, 0]), (fingerprint, glucose.iloc[:, 0])]


def prediction_error(X, y):
    folds = KFold(5, shuffle=True, random_state=0)
    fits = (cross_val_predict(PLSRegression(k, scale=False), X, y, cv=folds) for k in range(1, 9))
    return min(np.sqrt(np.mean((fit.ravel() - y) ** 2)) for fit in fits)


def harm():
    """Describe how often `baseline` loses to the peer that is best over all problems."""
    if not pybaselines:
        return ""
    problems = [make_spectrum(seed) for seed in HARM_SEEDS]
    peers = {name: method for name, method in methods().items() if method is not own_baseline}
    errors = np.array([[peer_error(peer, each) for each in problems] for peer in peers.values()])
    best = np.log(errors).mean(axis=1).argmin()
    own = np.array([own_error(each) for each in problems])
    directions = np.array([each.direction for each in problems])
    groups = {"All": np.ones(len(problems), bool)}
    groups |= {f'`"{name}"`': directions == name for name in DIRECTIONS}
    rows = []
    for name, chosen in groups.items():
        ratios = own[chosen] / errors[best, chosen]
        in_hindsight = own[chosen] / errors[:, chosen].min(axis=0)
        shares = (f"{np.mean(~(each <= HARMFUL)):.1%}" for each in (ratios, in_hindsight))
        rows.append([name, chosen.sum(), f"{np.exp(np.log(ratios).mean()):.2f}", *shares])
    header = ["Peaks", "Spectra", "Ratio of errors", "Harmed", "Harmed, in hindsight"]
    return f"""\
Next, more varied spectra on fresh seeds: crowded and towering peaks, steep ends, and six kinds of
noise. A result is harmed if its error is over {HARMFUL} times that of {list(peers)[best]}, the best
of the defaults above. The last column takes the best of them for each spectrum. The peers get a
spectrum negated if its peaks point down, and `baseline` is told nothing.

{table(header, rows)}"""


def run():
    warnings.simplefilter("ignore")
    made, real, rows = [each for seed in (1000, 1001) for each in spectra(seed)], real_spectra(), []
    shapes = np.array([shape for shape, _, _ in made])
    for name, method in methods().items():
        logs = np.array(
            [np.log(np.sqrt(np.mean((method(y) - truth) ** 2))) for _, y, truth in made]
        )
        errors = np.exp([logs.mean(), *(logs[shapes == shape].mean() for shape in PEAKS)])
        models = [prediction_error(corrected(method, X.to_numpy()), y) for X, y in real]
        rows.append([name, *(f"{e:.3f}" for e in errors), *(f"{e:.3g}" for e in models)])
    header = ["Method", "Made spectra", *PEAKS, "Octane", "Glucose", "Glucose, 936 to 1540 / cm"]
    return f"""## Baselines

Beside the defaults of pybaselines. First the geometric mean of the RMS error on {len(made)} made
spectra of 400 to 3,000 samples, on fresh seeds, in all and by the shape of the peaks. Then the
cross-validated error of PLS, at its best number of components, on corrected spectra of gasoline
(Kalivas) and of a fermentation (Cabaneros), for which ours is `BaselineCorrector`.

{table(header, rows)}

{harm()}

{machine("pybaselines")}"""
