"""RLAD at 20,000 × 63: the interior point against cvxpy with Clarabel, one thread each."""

import time

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from rxspark.method.rlad import fit_rlad, objective

ROWS, FEATURES, PENALTY, REPEATS = 20_000, 63, 0.01, 5


def main():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, FEATURES))
    y = 130 + X @ (8 * rng.normal(size=FEATURES) / np.arange(1, FEATURES + 1)) + 10 * rng.standard_t(3, ROWS)

    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        fit = fit_rlad(X, y, PENALTY)
        times.append(time.perf_counter() - start)
    ours = np.median(times)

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
        main()
