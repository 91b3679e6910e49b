import tracemalloc

import numpy as np
import pytest

from skdiffreg import denoise, inf_convolution
from tests.denoising.images.objective import GREY, WEIGHTS

LARGE = np.broadcast_to(np.arange(1000.0), (1000, 1000))


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: denoise(LARGE, solver="cvxpy"), "limited to 262,144.*solver='fast'"),
        (lambda: inf_convolution(LARGE, solver="cvxpy"), "limited to 262,144.*solver='fast'"),
        (lambda: denoise(LARGE, order=3), "1 or 2"),
        (lambda: denoise(LARGE, alpha=1e13), "divide both"),
        (lambda: denoise(GREY, beta=1, weights=WEIGHTS**100), "Set the negligible ones to 0"),
    ],
)
def test_refusals_come_before_memory_is_taken(call, message):
    def refused():
        with pytest.raises(ValueError, match=message):
            call()

    assert peak_bytes(refused) < LARGE.nbytes / 2


def test_memory_is_linear_and_leaves_room_for_2048_by_2048():
    denoise(GREY, beta=30, alpha=1.2)  # Compile first.
    per_pixel = []
    for side in (128, 512):
        image = np.random.default_rng(0).normal(size=(side, side))
        per_pixel.append(peak_bytes(lambda f=image: denoise(f, beta=1, alpha=1.2)) / image.size)
    assert per_pixel[1] <= 1.1 * per_pixel[0]
    assert per_pixel[1] * 2048**2 < 1e9
