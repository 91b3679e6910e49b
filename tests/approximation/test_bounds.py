"""``max_error`` and ``rms_error``. Errors are measured here, on what the caller gets."""

import itertools
import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import pywt
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.simplify import douglas_peucker, fewest_points
from skdiffreg import GreenOMP, compare_solvers, green_omp
from tests.approximation.models import MODELS, noise, operator, spline_basis, walk

BOUNDS = [{"max_error": 0.8}, {"rms_error": 0.4}, {"max_error": 0.8, "rms_error": 0.35}]
each_bound = pytest.mark.parametrize("bound", BOUNDS, ids="+".join)
each_model = pytest.mark.parametrize(("boundary", "order"), MODELS)
ECG = pywt.data.ecg().astype(float)


def assert_within(fits, signals, max_error=np.inf, rms_error=np.inf, weights=1.0):
    errors = np.atleast_2d(fits.astype(float) - signals)
    weights = np.where(np.isnan(errors), 0, weights)
    errors = np.where(weights > 0, errors, 0)
    assert np.isfinite(fits).all()
    assert np.abs(errors).max() <= max_error
    assert np.sqrt(np.average(errors**2, axis=1, weights=weights)).max() <= rms_error


def awkward_rows(seed, n_rows, n=70):
    """Return walks with gaps, in either type, and positions that are shuffled, uneven and tied."""
    rng = np.random.default_rng(seed)
    positions = rng.integers(0, 2 * n, n)
    X = np.array([walk(2 * n, 100 * seed + row)[positions] for row in range(n_rows)])
    X += rng.uniform(-0.3, 0.3, X.shape) + 1000 * (seed % 2)
    X[rng.random(X.shape) < 0.15] = np.nan
    return X.astype(np.float32 if seed % 2 else float), positions


@each_bound
@each_model
@pytest.mark.parametrize("seed", range(4))
def test_a_signal_keeps_its_bound_and_so_does_its_code(seed, boundary, order, bound):
    (signal,), positions = awkward_rows(seed, 1)
    weights = np.random.default_rng(seed).choice([0, 0.1, 1, 30], len(signal))
    model = {"order": order, "boundary": boundary, "positions": positions, "zero_sum": seed < 3}
    before = signal.copy()
    result = green_omp(signal, weights=weights, **model, **bound)
    assert_array_equal(signal, before)
    assert result.values.dtype == signal.dtype
    assert_within(result.values, signal, weights=weights, **bound)
    assert result.n_knots == len(result.knots) < len(np.unique(positions[weights > 0])) - order
    reader = GreenOMP(1, output="code", **model).fit([signal])
    assert_array_equal(reader.inverse_transform(result.code), [result.values])


@each_bound
@each_model
@pytest.mark.parametrize("shared_knots", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_every_row_keeps_its_bound(seed, shared_knots, boundary, order, bound):
    X, positions = awkward_rows(seed, 3, n=40)
    coder = GreenOMP("auto", order, boundary, positions=positions, output="code", **bound)
    with warnings.catch_warnings(action="error"):
        rebuilt = coder.inverse_transform(
            coder.set_params(shared_knots=shared_knots).fit_transform(X)
        )
    assert rebuilt.dtype == X.dtype
    assert_within(rebuilt, X, **bound)


@each_bound
@each_model
def test_the_fit_is_a_spline_on_its_knots(boundary, order, bound):
    result = green_omp(walk(60), order=order, boundary=boundary, **bound)
    basis = spline_basis(60, result.knots, order, boundary)
    assert_allclose(basis @ (basis.T @ result.values), result.values, atol=1e-7)
    assert_allclose(result.at(np.arange(60)), result.values, atol=1e-7)
    assert_allclose(operator(60, order, boundary) @ result.values, result.coef, atol=1e-7)
    assert result.objective == pytest.approx(np.sum((result.values - walk(60)) ** 2) / 2)


@each_bound
@pytest.mark.parametrize("options", [{"solver": "dense"}, {"difference_matrix": "periodic"}])
def test_stored_dictionaries_keep_the_bound(options, bound):
    if "difference_matrix" in options:
        options = {"difference_matrix": operator(30, 2, "periodic")}
    X = np.array([walk(30), walk(30, 1)])
    coder = GreenOMP(output="code", **options, **bound)
    assert_within(coder.inverse_transform(coder.fit_transform(X)), X, **bound)
    assert coder.n_knots_ < 20


@pytest.mark.parametrize("seed", range(20))
def test_steps_are_the_fewest(seed):
    signal = np.random.default_rng(seed).integers(-1, 2, 40).cumsum()  # Ranges meet the bound.
    bound = 0.5 * (1 + seed % 3)
    fewest = [0]
    for stop in range(1, 41):
        fewest.append(
            1 + min(fewest[i] for i in range(stop) if np.ptp(signal[i:stop]) <= 2 * bound)
        )
    result = green_omp(signal, order=1, max_error=bound)
    assert result.n_knots + 1 == fewest[-1]
    assert_within(result.values, signal, bound)


def fits_in_tube(signal, knots, boundary, bound):
    basis = spline_basis(len(signal), list(knots), 2, boundary)
    walls = np.concatenate([signal + bound, bound - signal])
    costs = np.zeros(basis.shape[1])
    return scipy.optimize.linprog(
        costs, np.vstack([basis, -basis]), walls, bounds=(None, None)
    ).success


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["free", "neumann"])
@pytest.mark.parametrize("seed", range(6))
def test_a_broken_line_is_within_one_knot_of_the_fewest(seed, boundary):
    signal = walk(11, seed)
    count = green_omp(signal, boundary=boundary, max_error=0.35).n_knots
    fewer = itertools.combinations(range(11), count - 2) if count >= 2 else []
    assert not any(fits_in_tube(signal, knots, boundary, 0.35) for knots in fewer)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_broken_line_is_near_the_fewest_points(seed):
    signal = walk(400, seed)
    least = fewest_points(signal, 1.0)
    assert least <= green_omp(signal, boundary="free", max_error=1).code.nnz <= 1.08 * least


def test_lines_need_about_half_the_points_of_douglas_and_peucker():
    shares = [
        green_omp(ECG, max_error=bound).code.nnz / len(douglas_peucker(ECG, bound))
        for bound in np.ptp(ECG) * np.array([0.01, 0.02, 0.05])
    ]
    assert np.mean(shares) <= 0.55


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_a_knot_fewer_breaks_the_mean_square(seed, order):
    signal = walk(150, seed)
    count = green_omp(signal, order=order, rms_error=0.7).n_knots
    assert np.std(green_omp(signal, count - 1, order=order).values - signal) > 0.7


@each_bound
def test_clean_corners_and_constants_are_found_exactly(bound):
    ramp = np.clip(np.arange(200.0), 40, 130)
    result = green_omp(ramp, **bound)
    assert result.knots.tolist() == [40, 130]
    assert_allclose(result.values, ramp)
    assert_array_equal(green_omp(np.full(9, 3.0), **bound).values, 3)


def test_weights_count_in_the_mean_square_alone():
    signal, weights = np.zeros(50), np.ones(50)
    signal[20], weights[20] = 5, 1e-6
    assert green_omp(signal, weights=weights, rms_error=0.1).n_knots == 0
    assert green_omp(signal, weights=weights, max_error=0.1).values[20] >= 4.9


@each_model
@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("name", ["max_error", "rms_error"])
@pytest.mark.parametrize("size", [0, 1e-4])
def test_a_bound_near_the_rounding_holds(size, name, dtype, boundary, order):
    X = (1000 + np.sin(np.arange(40) / 30)[None]).astype(dtype)
    X[0, 7] = 0
    coder = GreenOMP("auto", order, boundary, output="code", **{name: size})
    assert_within(coder.inverse_transform(coder.fit_transform(X)), X, **{name: size})


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_unit_plays_no_part(order, unit):
    unit = 2.0 ** round(np.log2(unit))
    expected = green_omp(walk(80), order=order, max_error=1, rms_error=0.5)
    result = green_omp(unit * walk(80), order=order, max_error=unit, rms_error=unit / 2)
    assert_array_equal(result.knots, expected.knots)


@each_model
def test_ties_are_met_in_the_middle_or_refused(boundary, order):
    signal, positions = [0, 0, 0, 0, 0, 2, 0, 0, 0], [0, 1, 2, 3, 3, 3, 4, 5, 6]
    model = {"positions": positions, "order": order, "boundary": boundary}
    assert_within(green_omp(signal, max_error=1, **model).values, signal, 1)
    with pytest.raises(ValueError, match=r"max_error=0\.9 cannot be kept: sample 3 .* differ by 2"):
        green_omp(signal, max_error=0.9, **model)
    with pytest.raises(ValueError, match=r"rms_error=0\.5 cannot be kept.* 0\.544"):
        green_omp(signal, rms_error=0.5, **model)
    with pytest.raises(ValueError, match=r"rms_error=0\.55 cannot be kept"):  # Though each could.
        green_omp(signal, max_error=1, rms_error=0.55, **model)


def test_each_row_takes_its_own_number_of_knots():
    X = np.array([0.1 * walk(200), walk(200, 1), 5 * walk(200, 2)])
    coder = GreenOMP(max_error=1).fit(X)
    counts = [len(knots) for knots in coder.knots_]
    assert counts == [green_omp(row, max_error=1).n_knots for row in X]
    assert counts[0] < counts[1] < counts[2]
    assert coder.n_knots_ == counts[1]
    assert_within(pickle.loads(pickle.dumps(coder)).transform(9 * X), 9 * X, 1)
    assert np.isfinite(coder.score(X))
    assert compare_solvers(GreenOMP(max_error=1), X[:, :20]).max_difference < 1e-9


def test_columns_of_any_length_keep_the_bound():
    table = np.array([walk(90), 3 * walk(90, 1)]).T
    coder = GreenOMP(max_error=0.5, axis=0).fit(table[:60])
    assert coder.n_knots_.tolist() == [len(knots) for knots in coder.knots_]
    assert_within(coder.transform(table).T, table.T, 0.5)


@each_bound
def test_a_later_row_that_breaks_the_bound_of_shared_knots_warns(bound):
    X = 9 * np.sin(np.arange(100) / 15) * [[1], [0.5], [-1]]
    coder = GreenOMP(shared_knots=True, **bound).fit(X)
    assert coder.n_knots_ == len(coder.shared_knots_) < 15
    with warnings.catch_warnings(action="error"):
        coder.transform(X / 2)
    with pytest.warns(UserWarning, match="breaks max_error or rms_error"):
        coder.transform(10 * X)


@each_bound
@pytest.mark.parametrize("signal", [np.repeat([0, 9, 3, 7], 30), 99 * np.sin(np.arange(120) / 9)])
def test_the_automatic_order_has_the_smallest_code(signal, bound):
    sizes = [green_omp(signal, order=order, **bound).code.nnz for order in (1, 2, 3, 4)]
    result = green_omp(signal, order="auto", **bound)
    assert result.code.nnz == min(sizes) < sizes[1]
    assert_array_equal(green_omp(signal, **bound, **result.params).values, result.values)
    assert GreenOMP(order="auto", **bound).fit([signal]).order_ == result.order
    assert GreenOMP(order="auto", shared_knots=True, **bound).fit([signal]).order_ != 2


@each_bound
def test_no_noise_warning_is_due(bound):
    spiked = noise(0.1, 300)
    spiked[150] = 20
    with warnings.catch_warnings(action="error"):
        for signal in (walk(2000), spiked):
            assert not green_omp(signal, **bound).defects.any()
            GreenOMP(**bound).fit([signal])


@pytest.mark.parametrize("name", ["max_error", "rms_error"])
@pytest.mark.parametrize(
    ("size", "options", "error", "message"),
    [
        (-1, {}, ValueError, "must be finite and at least 0"),
        (np.nan, {}, ValueError, "must be finite"),
        ("auto", {}, TypeError, "must be a real number"),
        (1, {"n_knots": 3}, ValueError, "decides the number of knots"),
        (1, {"refine": None}, ValueError, "has a search of its own"),
    ],
)
def test_senseless_bounds_are_refused(name, size, options, error, message):
    with pytest.raises(error, match=f"{name} {message}"):
        green_omp(walk(20), **{name: size}, **options)
    with pytest.raises(error, match=f"{name} {message}"):
        GreenOMP(**{name: size}, **options).fit([walk(20)])


def test_the_function_has_no_use_for_noise_beside_a_bound():
    with pytest.raises(ValueError, match="either the noise or the bound"):
        green_omp(walk(20), max_error=1, noise_std=0.3)


def test_a_long_flat_stretch_is_one_line():
    signal = np.concatenate([ECG, np.zeros(300_000), ECG])
    result = green_omp(signal, max_error=5)
    assert_within(result.values, signal, 5)
    assert result.n_knots <= 2 * green_omp(ECG, max_error=5).n_knots + 6


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("options", [{}, {"n_knots": 5}, {"max_error": 1}, {"zero_sum": False}])
def test_the_code_of_a_result_is_that_of_the_estimator(order, options):
    signal = 5 * np.sin(np.arange(80) / 9) + noise(0.3, 80)
    result = green_omp(signal, order=order, **options)
    coder = GreenOMP(order=order, output="code", **options)
    assert_array_equal(result.code.toarray(), coder.fit_transform([signal]).toarray())
    assert_allclose(coder.inverse_transform(result.code), [result.values], atol=1e-9)


def test_a_released_result_says_that_it_lacks_a_code():
    path = Path(__file__).parents[1] / "stored" / "release_0.3.0.pkl"
    results = [result for result, _ in pickle.loads(path.read_bytes())["results"].values()]
    result = next(each for each in results if type(each).__name__ == "GreenOMPResult")
    with pytest.raises(ValueError, match="Call green_omp again"):
        _ = result.code


def test_sparse_codes_are_read_without_a_dense_copy():
    ramp = np.clip(np.arange(5000.0), 1000, 3000)
    coder = GreenOMP(2, output="code")
    codes = scipy.sparse.vstack([coder.fit_transform([ramp])] * 200)
    coder.inverse_transform(codes[:1])
    tracemalloc.start()
    signals = coder.inverse_transform(codes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * signals.nbytes


@pytest.mark.slow
@parametrize_with_checks(
    [
        GreenOMP(max_error=0.3),
        GreenOMP(rms_error=0.2, output="code"),
        GreenOMP(order="auto", max_error=0.5, rms_error=0.3),
        GreenOMP(max_error=0.3, shared_knots=True, output="code"),
    ]
)
@pytest.mark.filterwarnings("ignore:A row breaks")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_bound
def test_a_stack_of_signals_keeps_the_bound(bound):
    cases = walk(240).reshape(2, 3, 40)
    assert_within(GreenOMP(axis=-1, **bound).fit_transform(cases)[1], cases[1], **bound)
    coder = GreenOMP(axis=-1, shared_knots=True, output="code", **bound)
    assert_within(coder.inverse_transform(coder.fit_transform(cases))[1], cases[1], **bound)
    with pytest.raises(ValueError, match="cannot have the axes of a stack"):
        GreenOMP(axis=-1, output="code", **bound).fit(cases)


@pytest.mark.filterwarnings("ignore:The fit has lost digits")
@pytest.mark.parametrize("bound", [{"max_error": 5}, {"rms_error": 0.2}], ids="+".join)
def test_cubics_need_no_knots_in_a_long_flat_stretch(bound):
    signal = np.pad(ECG[:300], 30_000)
    result = green_omp(signal, order=4, **bound)
    assert_within(result.values, signal, **bound)
    assert result.n_knots < 150
    assert_allclose(result.at(np.arange(len(signal))), result.values, atol=1e-4 * np.ptp(signal))
