"""The loops that add, remove and slide knots, compiled whole so that they run free of the GIL."""

from typing import NamedTuple

import numpy as np

from skdiffreg._core.running.jit import kernel_step, workspace_kernel
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.kernels.atoms import (
    best_atoms,
    correlate,
    lattice,
    plan_walks,
    project,
)
from skdiffreg.approximation._pursuit.kernels.chain import (
    INNER,
    LEFT,
    RIGHT,
    STALE,
    Form,
    copy,
    cross,
    fit_piece,
    join,
    link,
)
from skdiffreg.approximation._pursuit.rules import BATCH, REACH, TIE

PURSUE, RESIZE, SLIDE, MERGE = range(4)


class Plan(NamedTuple):
    """What `advance` is to do.

    PURSUE runs Algorithm 3.1 up to ``goal`` knots. RESIZE adds the knots that gain most, or
    removes those that cost least, until there are ``goal``. SLIDE moves runs of ``goal`` knots and
    then shorter ones, until a round gains less than the share ``stalled``. MERGE only joins each
    run of ``goal`` pieces, and is a task so that one kernel is all there is to compile.
    """

    task: int
    goal: int
    n_steps: int
    exact: float
    stalled: float


class Work(NamedTuple):
    """Scratch space, since the kernels allocate nothing."""

    sites: Indices  # For PURSUE, every site.
    rates: Floats  # For each site, its atom's energy and its products with the residuals.
    table: Floats
    joint: Floats  # A wide one.
    trial: Floats  # A chain of three pieces, and then the ``ends`` that `link` takes.
    merged: Floats  # The joint of each run of pieces.
    scores: Floats  # For each change on offer, its merit,
    offers: Indices  # and the site that it concerns.
    maxima: Floats  # A binary tree over the scores, with room for four times as many.
    picks: Indices  # The sites changed in a step; for PURSUE, in all steps so far.


@workspace_kernel
def advance(
    samples: Floats, form: Form, edges: Indices, chain: Floats, work: Work, count: int, plan: Plan
) -> tuple[int, float, int, bool]:
    """Change ``count`` knots in place; return their number, the misfit, the steps, and if done."""
    task, goal, n_steps, exact, stalled = plan
    before, taken, width, done = np.inf, 0, 0, False
    while True:
        # Refit, and see whether the plan is carried out.
        pieces = chain[: count + 1]
        misfit = link(samples, form, edges, pieces, work.trial[-1])
        if task == MERGE:
            _merge(samples, form, edges, pieces, work, goal)
            return count, misfit, taken, True
        if width == 0:  # Not in the middle of a round.
            if task == SLIDE:
                done = misfit <= exact or misfit >= (1 - stalled) * before
                before, width = misfit, goal
            else:
                done = done or count == goal or (count < goal and misfit <= exact)
            if done or taken == n_steps:
                return count, misfit, taken, done
            taken += 1
        # Rate each removal, or else the sites of each piece. A sweep slides knots as it goes.
        if task == RESIZE and count > goal:
            _merge(samples, form, edges, pieces, work, 2)
            n_offers, slack, reach = count, exact, REACH
        else:
            _sweep(samples, form, edges, pieces, work, task, width, misfit)
            n_offers, slack, reach = count + 1, TIE * misfit, 0
        if task == SLIDE:
            width -= 1
            continue
        # Make the best changes.
        picks = work.picks[: min(abs(goal - count), 1 + count // BATCH)]
        if task == PURSUE:
            picks, n_offers, slack = work.picks[count : count + 1], len(work.sites), 0.0
        found = _pick(work.scores[:n_offers], work.offers, work.maxima, picks, slack, reach)
        if task == RESIZE and count > goal:
            count = _remove(edges, chain, count, picks[:found])
        else:
            count = _insert(edges, chain, count, picks[:found])
        done = found == 0


@kernel_step
def _merge(samples: Floats, form: Form, edges: Indices, chain: Floats, work: Work, n: int) -> None:
    """Find the joint of each run of ``n`` pieces. For two, that rates the knot between them."""
    for p in range(len(chain) + 1 - n):
        joint = work.merged[p]
        join(samples, form, edges[p:], chain[p : p + n], joint)
        work.scores[p], work.offers[p] = -joint[-1, -1], edges[p + 1]


@kernel_step
def _sweep(
    samples: Floats,
    form: Form,
    edges: Indices,
    chain: Floats,
    work: Work,
    task: int,
    n: int,
    misfit: float,
) -> None:
    """Rate the sites between each two edges that have ``n`` knots between them, and act on it."""
    for p in range(len(chain) - n):
        window, begin = edges[p : p + n + 2], 0
        if task == PURSUE:
            begin, stop = max(window[0] + 1 - form.first_site, 0), window[1] - form.first_site
        else:
            stop = lattice(form, window, work.sites)
        sites, rates, scores = work.sites[begin:stop], work.rates[begin:stop], work.scores[begin:]
        join(samples, form, window, chain[p : p + n + 1], work.joint)
        walks = plan_walks(samples, window[0], window[-1], sites)
        # Algorithm 3.1 divides by the energies that the atoms have before the first knot.
        if task != PURSUE or len(chain) == 1:
            project(samples, form, work.joint, walks, sites, rates, work.table)
        correlate(samples, form, work.joint, walks, sites, rates)
        if task == PURSUE:
            for c in range(len(sites)):
                score = 0.0
                for j in range(1, rates.shape[1]):
                    score += rates[c, j] * rates[c, j]
                scores[c] = score / rates[c, 0] if score > 0 and rates[c, 0] < np.inf else -np.inf
            if stop < len(work.scores):  # The knot that ends this piece.
                work.scores[stop] = -np.inf
            continue
        width = 2 * len(work.joint) - 2
        c, d, gain = best_atoms(rates, work.table, width, n == 2, TIE * misfit)
        if task == RESIZE:
            scores[p], work.offers[p] = gain if gain > 0 else -np.inf, work.sites[c]
            continue
        if gain > 0 and (sites[c] != window[1] or sites[d] != window[n]):
            moved = sites[c], sites[d]
            misfit = _try_move(samples, form, window, chain[p:], work.trial, moved, misfit)
        cross(samples, form, edges, chain, p, LEFT)


@kernel_step
def _try_move(
    samples: Floats,
    form: Form,
    window: Indices,
    chain: Floats,
    trial: Floats,
    moved: tuple,
    misfit: float,
) -> float:
    """Move the inner edges if a new fit confirms the gain, which cancellation may have faked."""
    n, spare = len(window) - 2, trial[-1, INNER]
    stay = window[1], window[n]
    window[1], window[n] = moved
    copy(chain[0, LEFT], trial[0, LEFT])
    copy(chain[n, RIGHT], trial[n, RIGHT])
    for p in range(n + 1):
        fit_piece(samples, form, window[p], window[p + 1], trial[p, INNER])
        if p < n:
            cross(samples, form, window, trial, p, LEFT)
    join(samples, form, window[n:], trial[n : n + 1], spare)
    if not spare[-1, -1] < (1 - TIE) * misfit:
        window[1], window[n] = stay
        return misfit
    for p in range(n + 1):
        copy(trial[p, INNER], chain[p, INNER])
    return spare[-1, -1]


@kernel_step
def _pick(
    scores: Floats, offers: Indices, maxima: Floats, picks: Indices, slack: float, reach: int
) -> int:
    """Fill ``picks`` with the best offers more than ``reach`` apart, in order; return how many.

    Node ``i`` of the tree holds the larger of nodes ``2 i`` and ``2 i + 1``, so that a pick costs
    the logarithm of the number of offers.
    """
    n_leaves = 1
    while n_leaves < len(scores):
        n_leaves *= 2
    for i in range(n_leaves):
        is_offered = i < len(scores) and scores[i] > -np.inf
        maxima[n_leaves + i] = scores[i] if is_offered else -np.inf
    for node in range(n_leaves - 1, 0, -1):
        maxima[node] = max(maxima[2 * node], maxima[2 * node + 1])

    found = 0
    while found < len(picks) and abs(maxima[1]) < np.inf:
        least = maxima[1] - TIE * abs(maxima[1]) - slack
        node = 1
        while node < n_leaves:  # The first of the offers that tie.
            node = 2 * node if maxima[2 * node] >= least else 2 * node + 1
        best = node - n_leaves
        for i in range(max(best - reach, 0), min(best + reach + 1, len(scores))):
            _withdraw(maxima, n_leaves + i)
        scores[best] = np.inf
        found += 1

    listed = 0
    for i in range(len(scores)):
        if listed < found and scores[i] == np.inf:
            picks[listed] = offers[i]
            listed += 1
    return found


@kernel_step
def _withdraw(maxima: Floats, node: int) -> None:
    """Take a leaf out of the tree."""
    maxima[node] = -np.inf
    while node > 1:
        node //= 2
        maxima[node] = max(maxima[2 * node], maxima[2 * node + 1])


@kernel_step
def _remove(edges: Indices, chain: Floats, count: int, sites: Indices) -> int:
    """Remove the knots at some sorted sites, and return the new number of knots."""
    n_removed = 0
    for p in range(1, count + 2):
        if n_removed < len(sites) and edges[p] == sites[n_removed]:
            n_removed += 1
            chain[p - n_removed, INNER, -1, -1] = STALE
        elif n_removed:
            edges[p - n_removed] = edges[p]
            if p <= count:
                copy(chain[p, INNER], chain[p - n_removed, INNER])
    return count - n_removed


@kernel_step
def _insert(edges: Indices, chain: Floats, count: int, sites: Indices) -> int:
    """Add knots at some sorted sites, one to a piece, and return the new number of knots."""
    n_left = len(sites)
    p = count
    while n_left:
        edges[p + 1 + n_left] = edges[p + 1]
        if sites[n_left - 1] > edges[p]:
            edges[p + n_left] = sites[n_left - 1]
            chain[p + n_left, INNER, -1, -1] = STALE
            chain[p + n_left - 1, INNER, -1, -1] = STALE
            n_left -= 1
        else:
            copy(chain[p, INNER], chain[p + n_left, INNER])
        p -= 1
    return count + len(sites)
