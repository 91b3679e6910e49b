import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skdiffreg import GreenOMP, green_omp
from tests.approximation.models import MODELS, best_fit, operator
from tests.strategies import seeds, signals

short = signals(max_size=36)
counts = st.integers(0, 8) | st.integers(0, 40)
refinements = st.sampled_from([None, "prune", "exchange"])
models = st.builds(
    lambda model, zero_sum: {"boundary": model[0], "order": model[1], "zero_sum": zero_sum},
    st.sampled_from(MODELS),
    st.booleans(),
)


def some_weights(n, seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 4, n)
    weights[rng.integers(n)] = 1
    return weights


@given(short, counts, models, refinements, st.none() | seeds)
def test_the_fit_is_the_best_on_its_knots_and_input_is_untouched(f, k, model, refine, seed):
    weights = np.ones(len(f)) if seed is None else some_weights(len(f), seed).astype(float)
    copies = f.copy(), weights.copy()
    found = green_omp(f, k, refine=refine, weights=weights, **model)
    assert_array_equal((f, weights), copies)
    assert not np.shares_memory(found.values, f)
    assert len(found.knots) == k or (len(found.knots) < k and found.objective < 1e-14)
    assert (weights[found.knots] > 0).all()
    best = best_fit(f, found.knots, weights=weights, **model)
    assert_allclose(weights * found.values, weights * best, atol=1e-6)
    if np.count_nonzero(weights) >= model["order"]:
        g = found.coef - (0 if model["boundary"] == "free" else found.coef.mean())
        L = operator(len(f), model["order"], model["boundary"])
        assert_allclose(L @ found.values, g, atol=1e-7)


@given(short, counts, models)
def test_refinement_never_loses(f, k, model):
    plain, pruned, exchanged = (
        green_omp(f, k, refine=refine, **model).objective for refine in (None, "prune", "exchange")
    )
    assert exchanged <= pruned * (1 + 1e-9) + 1e-14
    assert pruned <= plain * (1 + 1e-9) + 1e-14


@given(short, counts, models, refinements, st.sampled_from([-1e9, 1e-9, 3]), st.integers(-50, 50))
def test_shift_and_scale(f, k, model, refine, a, b):
    expected = green_omp(f, k, refine=refine, **model)
    found = green_omp(a * (f + b), k, refine=refine, **model)
    assert_allclose(found.values / a - b, expected.values, atol=1e-6)


@given(short, counts, models, seeds)
def test_reversing_the_samples_with_their_positions(f, k, model, seed):
    x = np.cumsum(np.random.default_rng(seed).uniform(0.2, 5, len(f)))
    forward = green_omp(f, k, positions=x, **model)
    backward = green_omp(f[::-1], k, positions=x[::-1], **model)
    assert_array_equal(backward.values[::-1], forward.values)
    assert_array_equal(len(f) - 1 - backward.knots, forward.knots)


@given(st.integers(20, 60), st.integers(0, 5), st.sampled_from(MODELS[:2] + MODELS[4:]), seeds)
def test_mirroring_a_signal_that_has_no_ties(n, k, model, seed):
    f = np.cumsum(np.random.default_rng(seed).normal(size=n))
    options = {"boundary": model[0], "order": model[1], "refine": None}
    mirrored = green_omp(f[::-1], k, **options).values[::-1]
    assert_allclose(mirrored, green_omp(f, k, **options).values, atol=1e-8)


@given(short, counts, models, refinements, seeds)
def test_weights_are_repeats(f, k, model, refine, seed):
    weights = 1 + some_weights(len(f), seed)
    x = np.repeat(np.arange(len(f)), weights)
    weighted = green_omp(f, k, weights=weights, refine=refine, **model)
    repeated = green_omp(f[x], k, positions=x, refine=refine, **model)
    assert_allclose(repeated.values, weighted.values[x], atol=1e-6)


@given(signals(2, 36), counts | st.just("auto"), models, st.booleans(), seeds)
@example(  # Gaps that leave the fit on shared knots open.
    np.array([2.0, 3, 2, 2, 1, 0, 0, 1, 4, 2, 5]),
    3,
    {"boundary": "free", "order": 3},
    True,
    2015910492,
)
def test_codes_lose_nothing(f, k, model, shared, seed):
    X = [np.where(some_weights(len(f), seed), f, np.nan), f[::-1]]
    coder = GreenOMP(k, shared_knots=shared, output="code", **model)
    rebuilt = coder.inverse_transform(coder.fit_transform(X))
    assert_allclose(rebuilt, coder.set_params(output="signal").fit_transform(X), atol=1e-6)
