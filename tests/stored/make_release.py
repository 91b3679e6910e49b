"""Store each estimator and result of a release: ``python -m tests.stored.make_release NAME``.

Run it with that release and the oldest NumPy. Beside each object goes what it gave then, as plain
data.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import skdiffreg as sd
from skdiffreg.operators import gaussian_blur
from tests.estimators import X

DAYS = np.datetime64("2024-01-01") + np.arange(24) ** 2 // 8 + np.arange(24)
HOURS = np.datetime64("2024-01-03T06") + 100 * np.arange(20)
TABLE = np.array([[np.nan, *X[1, 1:]], ["a", "b", None] * 8], object).T
BLUR = {"psf": [0.2, 0.6, 0.2]}


def estimators():
    image = np.random.default_rng(0).normal(size=(41, 41)).cumsum(axis=1).reshape(1, -1)
    plane = {"image_shape": (4, 6), "tol": 1e-7}
    return [
        (sd.L1GradientFitDenoiser(positions=DAYS), X),
        (sd.L1GradientFitDenoiser(order=2, **plane), X),
        (sd.InfConvolutionDenoiser(), X),
        (sd.InfConvolutionDenoiser(4, 6, **plane), X),
        (sd.GreenOMP(boundary="free", positions=DAYS), X),
        (sd.GreenOMP(4, shared_knots=True), X),
        (sd.PPTSVD(**BLUR), X),
        (sd.PPTSVD(scipy.sparse.csr_array(gaussian_blur(24, 1, 4)), 7), X),
        (sd.PPTSVD(k=5, basis="lanczos", **BLUR), X),
        (sd.PPTSVD((gaussian_blur(4, 0.7), gaussian_blur(6, 0.7)), 9, **plane), X),
        (sd.PPTSVD(psf=np.triu(np.ones((3, 3))) / 6, k=1500, image_shape=(41, 41)), image),
        (sd.L1GradientFitDenoiser(loss="poisson", axis=0), X.T),
        (sd.L1Deconvolver(**BLUR), X),
        (sd.Segmenter(positions=DAYS), X),
        (sd.L1GradientFitDenoiser(period=6), X),
        (sd.L1Deconvolver(background="auto", saturation=80, **BLUR), X),
    ]


def results():
    signal, image = X[0], X[0].reshape(4, 6)
    return {
        "denoise": sd.denoise(signal, positions=DAYS),
        "denoise_image": sd.denoise(image, beta=3),
        "denoise_path": sd.denoise_path(signal),
        "inf_convolution": sd.inf_convolution(signal),
        "contact_problem": sd.contact_problem(signal, beta=5),
        "green_omp": sd.green_omp(signal, 3, order=4, boundary="periodic"),
        "green_omp_on_dates": sd.green_omp(signal, 3, boundary="free", positions=DAYS),
        "pptsvd": sd.pptsvd(signal, **BLUR),
        "pptsvd_path": sd.pptsvd_path(signal, **BLUR),
        "tsvd": sd.tsvd(signal, **BLUR),
        "tikhonov": sd.tikhonov(signal, **BLUR),
        "segment": sd.segment(signal, 2, positions=DAYS),
        "deconvolve": sd.deconvolve(signal, **BLUR),
        "denoise_with_season": sd.denoise(signal, period=6),
        "segment_variance": sd.segment(signal, 1, loss="variance"),
        "baseline": sd.baseline(signal),
        "compare_solvers": sd.compare_solvers(sd.GreenOMP(3), X),
    }


def public_fields(result):
    found = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return found | ({"best": public_fields(result.best)} if "best" in found else {})


if __name__ == "__main__":
    made = results()
    record = {
        "estimators": [
            (each.fit(rows), rows, each.transform(rows), each.score(rows), repr(each))
            for each, rows in estimators()
        ],
        "regressors": [
            (fitted := kind().fit(rows, X[0]), rows, fitted.predict(rows))
            for kind in (sd.TrendFilterRegressor, sd.FreeKnotRegressor)
            for rows in (DAYS[:, None], X[1:].T, TABLE)
        ],
        "classifiers": [
            (fitted := sd.TrendFilterClassifier().fit(TABLE, y), TABLE, fitted.predict_proba(TABLE))
            for y in (X[0] > 50, X[0] // 30)
        ],
        "bands": {name: made[name].band() for name in ("denoise", "denoise_with_season")},
        "results": {name: (result, public_fields(result)) for name, result in made.items()},
        "evaluations": {name: (HOURS, made[name].at(HOURS)) for name in ("denoise", "segment")},
        "calls": {
            "green_omp": ([0.5, 30.25], made["green_omp"].at([0.5, 30.25])),
            "green_omp_on_dates": (HOURS, made["green_omp_on_dates"].at(HOURS)),
        },
    }
    with Path(__file__).with_name(f"release_{sys.argv[1]}.pkl").open("xb") as file:
        pickle.dump(record, file, protocol=4)
