"""RLAD with 63 features, on one thread: against cvxpy with Clarabel, and Algorithm 1's refits against a cold fit."""

import time

import cvxpy as cp
import numpy as np
from measuring import timed
from threadpoolctl import threadpool_limits

from rxspark.method.rlad.refits import Chunk, RefitSpec, chunk_count, fit_subsets, in_memory
from rxspark.method.rlad.regression import fit_rlad, objective

ROWS, FEATURES, PENALTY, REPEATS = 20_000, 63, 0.01, 5


def data(rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, FEATURES))
    return X, 130 + X @ (8 * rng.normal(size=FEATURES) / np.arange(1, FEATURES + 1)) + 10 * rng.standard_t(3, rows)


def cold_fit(X, y):
    times, fits = zip(*(timed(fit_rlad, X, y, PENALTY) for _ in range(REPEATS)), strict=True)
    return np.median(times), fits[0]


def refits(rows):
    X, y = data(rows)
    count, cold = chunk_count(rows, FEATURES), cold_fit(X, y)[0]
    chunks = [Chunk(i, X[i::count].copy(), y[i::count].copy(), np.zeros(1, bool)) for i in range(count)]
    seconds, fits = timed(fit_subsets, in_memory(chunks), RefitSpec(range(100), rows, FEATURES, PENALTY, 0.9, 0))
    gap = max(fit.gap for fit in fits.values())
    print(f"100 refits, {rows:,} rows: {seconds:.2f} s, {seconds / cold:.1f} cold fits of {cold:.2f} s; gap {gap:.0e}")


def against_cvxpy():
    X, y = data(ROWS)
    ours, fit = cold_fit(X, y)

    start = time.perf_counter()
    coef, intercept = cp.Variable(FEATURES), cp.Variable()
    cost = cp.norm1(y - X @ coef - intercept) / ROWS + PENALTY * cp.norm2(cp.hstack([np.ones(1), coef]))
    problem = cp.Problem(cp.Minimize(cost))
    problem.solve(solver=cp.CLARABEL, max_threads=1)
    theirs = time.perf_counter() - start

    print(f"interior point       {ours:7.3f} s  (median of {REPEATS}), duality gap {fit.gap:.0e}")
    print(f"cvxpy with Clarabel  {theirs:7.3f} s  ({problem.solver_stats.solve_time:.1f} s in the solver)")
    print(f"ratio                {theirs / ours:7.0f}")
    print(f"objectives differ by {abs(objective(fit, X, y, PENALTY) / problem.value - 1):.0e}")


if __name__ == "__main__":
    with threadpool_limits(1):
        against_cvxpy()
        refits(200_000)
