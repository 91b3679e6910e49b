"""How small GreenOMP makes a signal within a bound on the error, beside the usual methods."""

import zlib
from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pywt
import skimage.data
from scipy.interpolate import splrep

from benchmarks.report import data_dir, table
from benchmarks.simplify import douglas_peucker, fewest_points
from skdiffreg import GreenOMP, green_omp

SEED = 20270
N_DRAWS = 4
MAX_ERRORS = (0.01, 0.02, 0.05)  # As shares of a signal's range.
RMS_ERRORS = (0.005, 0.01, 0.02)
WAVELETS = ("haar", "bior2.2", "bior4.4", "sym8")
BEFORE_ROUNDING = 0.95  # The share of the error that is spent before the values are rounded.

Signals = dict[str, list[np.ndarray]]


def load_signals() -> Signals:
    folder, rng = data_dir(), np.random.default_rng(SEED)

    def rows(array: np.ndarray) -> list[np.ndarray]:
        return list(rng.choice(np.asarray(array, float), N_DRAWS, replace=False))

    def windows(series: np.ndarray) -> list[np.ndarray]:
        return rows(np.lib.stride_tricks.sliding_window_view(series, 1024))

    return {
        "ECG": [pywt.data.ecg().astype(float)],
        "Rows of a photograph": rows(skimage.data.camera()),
        "Hand motion": rows(np.loadtxt(folder / "ucr/GunPoint_TEST.tsv")[:, 1:]),
        "Spectra of gasoline": rows(
            pd.read_csv(folder / "spectra/gasoline.csv").drop(columns="octane")
        ),
        "Spectra of a fermentation": rows(pd.read_csv(folder / "spectra/fermentation.csv")),
        "S&P 500": windows(np.loadtxt(folder / "snp500.txt")),
        "CO2": windows(pd.read_csv(folder / "co2.csv")["co2"].dropna()),
        "Well log": windows(np.loadtxt(folder / "tcpd/well_log_full.txt")),
        "Taxi passengers": windows(pd.read_csv(folder / "seasons/nyc_taxi.csv")["value"]),
        "A server's load": windows(
            pd.read_csv(folder / "metrics/rds_cpu_utilization.csv")["value"]
        ),
    }


def compare(
    signals: Signals,
    errors: Sequence[float],
    header: Sequence[str],
    measure: Callable[[np.ndarray, float], Sequence[int]],
) -> str:
    """Tabulate pairs of sizes, theirs and ours, each pair with the mean of its ratios."""
    lines, all_ratios = [], []
    for name, group in signals.items():
        sizes = np.array([measure(y, share * np.ptp(y)) for y in group for share in errors])
        theirs, ours = sizes[:, ::2], sizes[:, 1::2]
        ratios = np.mean(np.maximum(ours, 1) / np.maximum(theirs, 1), axis=0)
        pairs = zip(theirs.mean(axis=0), ours.mean(axis=0), ratios, strict=True)
        cells = [(f"{a:.0f}", f"{b:.0f}", f"{ratio:.2f}") for a, b, ratio in pairs]
        lines.append([name, *sum(cells, ())])
        all_ratios.append(ratios)
    means = [("", "", f"**{ratio:.3f}**") for ratio in np.mean(all_ratios, axis=0)]
    return table(["Signal", *header], [*lines, ["Mean", *sum(means, ())]])


def count_points(signal: np.ndarray, error: float) -> list[int]:
    default = green_omp(signal, max_error=error)
    free = green_omp(signal, max_error=error, boundary="free")
    assert np.abs([default.values - signal, free.values - signal]).max() <= error
    usual = len(douglas_peucker(signal, error))
    return [usual, default.code.nnz, fewest_points(signal, error), free.code.nnz]


def count_knots(signal: np.ndarray, error: float) -> list[int]:
    sizes = []
    for order in (2, 4):
        knots = splrep(np.arange(len(signal)), signal, k=order - 1, s=len(signal) * error**2)[0]
        result = green_omp(signal, rms_error=error, order=order, boundary="free")
        assert rms(result.values - signal) <= error
        sizes += [len(knots) - 2 * order, result.n_knots]
    return sizes


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def packed_size(integers: np.ndarray) -> int:
    """Return the bytes of integers or of their differences, in the smallest type, deflated."""
    sizes = []
    for series in (integers, np.diff(integers, prepend=0)):
        folded = np.where(series < 0, -2 * series - 1, 2 * series).astype(np.uint64)
        folded = folded.astype(np.min_scalar_type(folded.max()))
        planes = folded.view(np.uint8).reshape(len(folded), -1).T
        sizes.append(len(zlib.compress(planes.tobytes(), 9, wbits=-15)))
    return min(sizes)


def stored_size(
    places: np.ndarray, values: np.ndarray, holds: Callable[[np.ndarray], bool], error: float
) -> int:
    """Return the bytes of sparse values, rounded as coarsely as keeps the error."""
    step = 16 * error
    while not holds(step * np.round(values / step)):
        step *= 0.9
    return packed_size(places) + packed_size(np.round(values / step))


def store_code(signal: np.ndarray, error: float, order: int) -> tuple[int, int]:
    """Return the bytes of a code in single precision, and once it is rounded and packed."""
    coder = GreenOMP(order=order, rms_error=BEFORE_ROUNDING * error, output="code")
    code = coder.fit_transform([signal])

    def holds(values: np.ndarray) -> bool:
        rounded = code.copy()
        rounded.data = values
        return rms(coder.inverse_transform(rounded)[0] - signal) <= error

    plain = green_omp(signal.astype(np.float32), order=order, rms_error=error).code
    return 8 * plain.nnz, stored_size(code.indices, code.data, holds, error)


def store_wavelets(signal: np.ndarray, error: float, wavelet: str) -> tuple[int, int]:
    """Return the same for the largest wavelet coefficients, with the better of two borders."""
    sizes = [store_coefficients(signal, error, wavelet, m) for m in ("symmetric", "periodization")]
    return tuple(np.min(sizes, axis=0))


def store_coefficients(signal: np.ndarray, error: float, wavelet: str, mode: str) -> list[int]:
    coefficients, slices = pywt.coeffs_to_array(pywt.wavedec(signal, wavelet, mode))
    ranking = np.argsort(-np.abs(coefficients))

    def error_of(places: np.ndarray, values: np.ndarray) -> float:
        kept = np.zeros_like(coefficients)
        kept[places] = values
        levels = pywt.array_to_coeffs(kept, slices, "wavedec")
        return rms(pywt.waverec(levels, wavelet, mode)[: len(signal)] - signal)

    def largest(allowed: float) -> np.ndarray:
        def is_enough(count: int) -> bool:
            return error_of(ranking[:count], coefficients[ranking[:count]]) <= allowed

        return np.sort(ranking[: bisect_left(range(len(ranking)), True, 1, key=is_enough)])

    places = largest(BEFORE_ROUNDING * error)
    packed = stored_size(
        places, coefficients[places], lambda v: error_of(places, v) <= error, error
    )
    return [8 * len(largest(error)), packed]


def count_bytes(signal: np.ndarray, error: float) -> list[int]:
    theirs = np.min([store_wavelets(signal, error, wavelet) for wavelet in WAVELETS], axis=0)
    ours = np.min([store_code(signal, error, order) for order in (1, 2, 3, 4)], axis=0)
    return [theirs[0], ours[0], theirs[1], ours[1]]


def run() -> str:
    signals = load_signals()
    points = ["Douglas-Peucker", "Default", "Ratio", "Lower bound", "Free ends", "Ratio"]
    knots = ["`splrep`, lines", "Order 2", "Ratio", "`splrep`, cubics", "Order 4", "Ratio"]
    sizes = ["Wavelets, plain", "Code, plain", "Ratio", "Wavelets, packed", "Code, packed", "Ratio"]
    return f"""## A bound on the error

The signals are PyWavelets' ECG, and {N_DRAWS} random rows, or windows of 1,024 samples, of each
other data set. A line gives the mean sizes over its signals and three bounds, and the mean of their
ratios. A ratio above 1 is a loss for `GreenOMP`.

### Points at the same largest error

`max_error` is 1%, 2% and 5% of a signal's range. Douglas and Peucker's method measures the
vertical distance, and its points are samples. Those of a code may lie anywhere within the bound.
The default has flat ends, which can save two points. With free ends a code holds both end points.
No such line, with its corners at samples, has fewer points than the lower bound.

{compare(signals, MAX_ERRORS, points, count_points)}

### Knots at the same RMS error

`rms_error` is 0.5%, 1% and 2% of the range. These are the interior knots of splines with free
ends. SciPy's `splrep` gets the same bound as its smoothing factor `s`.

{compare(signals, RMS_ERRORS, knots, count_knots)}

### Bytes at the same RMS error

The best of the four orders stands beside the largest coefficients of the best of four wavelets
({", ".join(WAVELETS)}). Plain storage takes 4 bytes for a place and 4 for a value. For packed
storage, both methods spend {BEFORE_ROUNDING:.0%} of the error, round their values as coarsely
as the rest allows, and deflate the places and the values. The library itself does no packing.

{compare(signals, RMS_ERRORS, sizes, count_bytes)}"""
