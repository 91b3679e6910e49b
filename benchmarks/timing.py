"""Timing at equal accuracy, and the description of the machine that goes with it."""

import importlib
import importlib.metadata
import json
import math
import os
import platform
import subprocess
import sys
import time
import warnings
from pathlib import Path


def best_time(call, budget=1.5, most=30):
    """Return the shortest of as many runs as fit the budget, and the call's result."""
    times = []
    while sum(times) < budget and len(times) < most:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def warm_time(call, **limits):
    """Time a call after a first one has compiled or loaded what it needs."""
    call()
    return best_time(call, **limits)


def time_to_reach(run, excess, goal, steps=50):
    """Time ``run(steps)`` with about the fewest steps at which ``excess(result) <= goal``."""
    too_few, enough, last = 0, math.inf, None
    while enough > 1.1 * too_few + 1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, result = best_time(lambda steps=steps: run(steps), budget=0.5)
        error = excess(result)
        if error <= goal:
            enough, found = steps, (seconds, result)
            if error > 0.9 * goal:
                break
        else:
            too_few = steps
        # The error falls like a power of the steps, so aim just past where it meets the goal.
        rate = 1.5 if last is None else math.log(last[1] / error) / math.log(steps / last[0])
        last, aim = (steps, error), steps * (error / goal / 0.95) ** (1 / max(rate, 0.5))
        steps = round(
            min(aim, 8 * steps)
            if too_few + 1 < aim < enough - 1
            else min(2 * steps, (too_few + enough) / 2)
        )
    return found


def in_new_process(code, **environment):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def optional(name):
    """Import a peer, or return None if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def times(ratio):
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.1f}x"


def machine(*packages):
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(": ")[2] if names else cpu
    versions = [f"Python {platform.python_version()}"]
    for name in ("numpy", "scipy", "scikit-learn", "numba", *packages):
        try:
            versions.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"{name} missing")
    return f"Measured on {cpu} with {os.cpu_count()} cores; {', '.join(versions)}."
