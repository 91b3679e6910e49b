"""Volumes: time against scikit-image and fastprox at equal objective, and memory."""

import tracemalloc

import numpy as np
from skimage.restoration import denoise_tv_chambolle

from benchmarks.pages.volumes import phantom
from benchmarks.report import table
from benchmarks.timing import (
    best_time,
    duration,
    machine,
    optional,
    time_to_reach,
    times,
    warm_time,
)
from skdiffreg import denoise

fastprox = optional("fastprox")
BETA = 0.1


def objective(noisy, u):
    squares = sum(np.diff(u, axis=k, append=u.take([-1], k)) ** 2 for k in range(3))
    return np.sum((u - noisy) ** 2) / 2 + BETA * np.sqrt(squares).sum()


def race(side):
    noisy = phantom((side,) * 3)[0]
    seconds, ours = warm_time(lambda: denoise(noisy, beta=BETA, order=1))
    optimum = denoise(noisy, beta=BETA, order=1, tol=1e-6).objective

    def excess(u):
        return objective(noisy, u) / optimum - 1

    def tv_iso(steps):
        options = {"ndim": 3, "tol": 1e-15, "max_iter": steps, "threads": 1, "warn": False}
        return fastprox.tv_iso(noisy, BETA, **options)[0]

    peers = {
        "scikit-image": lambda steps: denoise_tv_chambolle(noisy, BETA, eps=0, max_num_iter=steps),
        "fastprox `tv_iso`": fastprox and tv_iso,
    }
    rows, goal = [], excess(ours.values)
    for name, peer in peers.items():
        if peer is None:
            rows.append((name, duration(seconds), "missing", "", ""))
            continue
        theirs, values = time_to_reach(peer, excess, goal)
        reached = f"{goal:.0e} / {excess(values):.0e}"
        rows.append((name, duration(seconds), duration(theirs), times(theirs / seconds), reached))
    return table(["Peer", "Our time", "Its time", "Ratio", "Excess, ours / its"], rows)


def memory(side):
    noisy = phantom((side,) * 3, np.float32)[0]
    tracemalloc.start()
    seconds = best_time(lambda: denoise(noisy, beta=BETA, order=1), most=1)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{duration(seconds)}, and {peak / noisy.nbytes:.1f} times the volume's memory"


def run(side=128):
    return f"""## Volumes

A noisy phantom of {side}³ voxels at beta {BETA}. Each peer gets about the fewest steps at which its
objective is as low as ours; the excess is relative to the optimum.

{race(side)}

In float32, {2 * side}³ voxels take {memory(2 * side)}.

{machine("scikit-image", "fastprox")}"""
