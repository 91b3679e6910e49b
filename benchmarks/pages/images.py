"""Image denoising: Table 1, what alpha buys, and how good "auto" is."""

import itertools

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from skimage.io import imread

from benchmarks.report import data_dir, table
from skdiffreg import denoise, inf_convolution
from skdiffreg.datasets import make_ramps_and_edges
from skdiffreg.metrics import psnr, snr

ALPHAS = (0, 0.3, 1.2, 5)


def add_noise(clean, noise_std, seed):
    return clean + noise_std * np.random.default_rng(seed).normal(size=clean.shape)


def quality(clean, restored):
    return psnr(clean, restored, data_range=255)


def hindsight(clean, noisy, guess, **model):
    """Return the PSNR at the best beta."""

    def loss(x):
        return -quality(clean, denoise(noisy, beta=guess * np.exp(x), **model))

    best = minimize_scalar(loss, bounds=(-0.7, 0.7), options={"xatol": 0.04})
    assert abs(best.x) < 0.6, "the best beta lies outside the bounds"
    return -min(best.fun, loss(0))


def table_1():
    noisy, clean = make_ramps_and_edges(random_state=0)
    results = [
        ("Noisy image", 11.16, noisy),
        ("Order 1, beta 50", 22.74, denoise(noisy, beta=50, order=1)),
        ("Order 2, beta 50", 20.00, denoise(noisy, beta=50)),
        ("Order 2, alpha 1.2, beta 50", 23.13, denoise(noisy, beta=50, alpha=1.2)),
        ("Inf-convolution, betas 20 and 50", 22.54, inf_convolution(noisy, beta1=20, beta2=50)),
    ]
    rows = [
        (name, f"{snr(clean, u):.2f}", f"{np.abs(u - clean).sum() / 1e5:.2f}", f"{paper:.2f}")
        for name, paper, u in ((name, paper, np.asarray(u)) for name, paper, u in results)
    ]
    return table(["Model", "SNR (dB)", "1-norm of the error / 1e5", "The paper's SNR"], rows)


def alpha_table(photographs):
    rows = []
    sets = {"Ramps and edges": [make_ramps_and_edges()[1]], "Photographs": photographs[:3]}
    for name, images in sets.items():
        for order in (1, 2):
            scores = np.zeros(len(ALPHAS))
            for seed, clean in enumerate(images):
                noisy = add_noise(clean, 20, seed)
                for k, alpha in enumerate(ALPHAS):
                    model = {"alpha": alpha, "order": order}
                    scores[k] += hindsight(clean, noisy, denoise(noisy, **model).beta, **model)
            rows.append((name, order, *(f"{score / len(images):.2f}" for score in scores)))
    return table(["Images", "Order", *(f"alpha {alpha}" for alpha in ALPHAS)], rows)


def auto_table(photographs):
    rows = []
    for order, noise_std in itertools.product((1, 2), (15, 50)):
        scores, losses = [], []
        for seed, clean in enumerate(photographs):
            noisy = add_noise(clean, noise_std, seed)
            auto = denoise(noisy, order=order)
            scores.append(quality(clean, auto))
            losses.append(hindsight(clean, noisy, auto.beta, order=order) - scores[-1])
        figures = np.mean(scores), np.mean(losses), np.max(losses)
        rows.append((order, noise_std, *(f"{figure:.2f}" for figure in figures)))
    return table(["Order", "Noise", "PSNR (dB)", "Loss to the best `beta`", "Worst loss"], rows)


def inf_row(name, clean):
    noisy = add_noise(clean, 20, 0)
    auto = inf_convolution(noisy)

    def loss(x):
        beta1, beta2 = np.exp(x) * [auto.beta1, auto.beta2]
        return -quality(clean, inf_convolution(noisy, beta1=beta1, beta2=beta2, tol=1e-2))

    options = {"initial_simplex": [[0, 0], [0.2, 0], [0, 0.3]], "maxfev": 25}
    best = max(
        -minimize(loss, [0, 0], method="Nelder-Mead", options=options).fun, quality(clean, auto)
    )
    alone = [quality(clean, denoise(noisy, order=order)) for order in (1, 2)]
    scores = (f"{score:.2f}" for score in (quality(clean, auto), best, *alone))
    return name, f"{auto.beta1:.1f}, {auto.beta2:.1f}", *scores


def inf_table(photographs):
    images = {"Ramps and edges": make_ramps_and_edges()[1]}
    images |= {f"Set12, image {k + 1}": photographs[k] for k in range(3)}
    header = ["Image", "Betas chosen", "Auto", "Best found", "Order 1, auto", "Order 2, auto"]
    return table(header, [inf_row(name, clean) for name, clean in images.items()])


def run():
    photographs = [imread(path).astype(float) for path in sorted(data_dir().glob("set12/*.png"))]
    return f"""## Denoising

Grey values run from 0 to 255, and the noise is white, Gaussian, seeded and not clipped. The
photographs are Set12, as collected by Zhang and others.

### The paper's Table 1

The paper's image is not available, so this is `make_ramps_and_edges`: 256 x 256, with noise 20.
The parameters are the paper's, and are not tuned. Only the pattern of the two SNR columns can be
compared.

{table_1()}

### What alpha buys

PSNR in dB at noise 20, each entry at its best beta in hindsight. The photographs are the first
three of Set12.

{alpha_table(photographs)}

### `beta="auto"`

Means over the twelve photographs, with the noise estimated.

{auto_table(photographs)}

### Inf-convolution with both betas `"auto"`

PSNR in dB at noise 20. "Best found" is a Nelder-Mead search of 25 solves against the clean image,
started from the automatic choice.

{inf_table(photographs)}"""
