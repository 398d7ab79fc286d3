"""The K-NN kernel against FAISS and scikit-learn: one thread, index building included.

rxspark's time is for the predictions. The peers' is for the neighbours alone, which they cannot give without ranking.
"""

import sys
import time

import faiss
import numpy as np
from measuring import WEIGHTS, timed
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from rxspark.method.first_use import compile_loops
from rxspark.method.knn.neighbors import Index, nearest

REFERENCES, QUERIES, K, CHECKED = 200_000, 40_000, 447, 1_000


def predict(queries, references, coef, outcome):
    return Index(references, coef).means(queries, K, outcome)


def with_faiss(queries, references, coef):
    index = faiss.IndexFlatL2(len(coef))
    index.add((references * coef).astype(np.float32))
    return index.search((queries * coef).astype(np.float32), K)[1]


def with_scikit_learn(queries, references, coef):
    return NearestNeighbors(n_neighbors=K, algorithm="brute").fit(references * coef).kneighbors(queries * coef)[1]


def brute_force(queries, references, coef):
    """In float64. A matrix product, whose error is about 1e-14, shortlists twice K, and the definition ranks them."""
    weighted = references * coef
    norms, found = (weighted**2).sum(axis=1), []
    for chunk in np.array_split(queries, len(queries) // 50):
        for query, scores in zip(chunk, norms - 2 * (chunk * coef) @ weighted.T, strict=True):
            rows = np.sort(np.argpartition(scores, 2 * K)[: 2 * K])
            found.append(rows[np.argsort(((references[rows] - query) ** 2 * coef**2).sum(axis=1), kind="stable")[:K]])
    return np.array(found)


def product_rate():
    """The float32 operations a second of a large matrix product."""
    square = np.ones((3000, 3000), np.float32)
    return 2 * len(square) ** 3 / min(timed(np.matmul, square, square)[0] for _ in range(3))


def main():
    rng = np.random.default_rng(0)
    references, queries = rng.normal(size=(REFERENCES, 63)), rng.normal(size=(QUERIES, 63))
    outcome = rng.normal(size=REFERENCES)
    start = time.perf_counter()
    compile_loops()
    print(f"loading or compiling the loops, once a process: {time.perf_counter() - start:.1f} s")
    rate = product_rate()
    print(f"matrix product: {rate / 1e9:.0f} GFLOP/s")
    for name in sys.argv[1:] or WEIGHTS:
        coef, peer = WEIGHTS[name], with_scikit_learn if name == "equal" else with_faiss
        ours, found = timed(predict, queries, references, coef, outcome)
        theirs, their_rows = timed(peer, queries, references, coef)
        ranking, ranked = timed(nearest, queries, references, coef, K)
        exact = brute_force(queries[:CHECKED], references, coef)
        assert (ranked.rows[:CHECKED] == exact).all()
        assert np.abs(found.values[:CHECKED] - outcome[exact].mean(axis=1)).max() < 1e-15
        print(
            f"{name} weights: {ours:.2f} s, {peer.__name__} {theirs:.1f} s, ratio {theirs / ours:.1f}; "
            f"ranked {ranking:.2f} s, ratio {theirs / ranking:.1f}; "
            f"scored {found.scored / REFERENCES / QUERIES:.1%} of the pairs at "
            f"{2 * 64 * found.scored / ours / rate:.0%} of the product's rate; "
            f"{(their_rows[:CHECKED] == exact).all(axis=1).sum():,} of the peer's {CHECKED:,} lists equal brute force",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
