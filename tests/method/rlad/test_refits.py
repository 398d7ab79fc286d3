import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxspark.method.rlad import folding, refits
from rxspark.method.rlad.refits import ALL_VISITS, Chunk, RefitSpec, fit_subsets, in_memory, residual_sizes
from rxspark.method.rlad.regression import CERTIFIED_GAP, fit_rlad, objective

KINDS = ["plain", "rare", "collinear", "uneven noise", "outliers", "ties", "constant", "offset", "no features"]


def group(kind, seed, n=6000, p=6):
    rng = np.random.default_rng(seed)
    X, noise = rng.normal(size=(n, p)), rng.standard_t(2, n)
    if kind == "rare":
        X[:, :2] = 40 * (rng.random((n, 2)) < 5 / n)
    if kind == "collinear":
        X[:, 1], X[:, 2] = X[:, 0], 0.1
    if kind == "uneven noise":
        noise *= np.exp(X[:, 0])
    y = 50 + X @ rng.normal(size=p) + noise
    if kind == "outliers":
        y[:20] = 1e13
    if kind == "ties":
        X[:, 0] = X[:, 0].round()
        y = X[:, 0] + noise.round()
    if kind == "constant":
        y[:] = 3
    return {"offset": X + 1e4, "no features": 0 * X}.get(kind, X), y


def chunks_of(X, y, count):
    return [Chunk(i, X[i::count], y[i::count], np.arange(len(y))[i::count] % 7 == 0) for i in range(count)]


def assert_optimal(fit, X, y, penalty, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(folding, "ROWS_PER_WEIGHT", len(y))
        unfolded = fit_rlad(X, y, penalty)
    winsorized = np.minimum(y, 1e4)
    assert objective(fit, X, winsorized, penalty) == pytest.approx(
        objective(unfolded, X, winsorized, penalty), rel=1e-8
    )
    assert not fit.fell_back
    assert fit.gap <= CERTIFIED_GAP


@settings(max_examples=60)
@given(st.sampled_from(KINDS), st.integers(0, 999), st.sampled_from([0, 1e-4, 0.03, 1]))
def test_folding_reaches_the_unfolded_optimum(kind, seed, penalty):
    X, y = group(kind, seed, n=2000)
    assert_optimal(fit_rlad(X, y, penalty), X, y, penalty, pytest.MonkeyPatch())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "penalty", "fraction"), [(0, 1e-4, 0.9), (1, 0.1, 0.5), (2, 0, 0.9)])
def test_fits_in_passes_equal_fits_in_memory(monkeypatch, kind, seed, penalty, fraction):
    monkeypatch.setattr(refits, "CHUNK_VALUES", 3000)  # so that the rough fit sees a twelfth of the rows
    X, y = group(kind, seed)
    chunks, spec = chunks_of(X, y, 12), RefitSpec(range(-2, 3), *X.shape, penalty, fraction, seed)
    fits = fit_subsets(in_memory(chunks), spec)
    X, y = np.vstack([chunk.features for chunk in chunks]), np.concatenate([chunk.outcome for chunk in chunks])
    members = np.hstack([spec.members(chunk) for chunk in chunks])
    assert members.sum(axis=1).tolist() == [5142, 6000, *[6000 * fraction] * 3]
    for number, rows in zip(spec.numbers, members, strict=True):
        assert_optimal(fits[number], X[rows], y[rows], penalty, monkeypatch)
    residuals = y - fits[ALL_VISITS].predict(X)
    typical, noise = residual_sizes(in_memory(chunks), fits[ALL_VISITS])
    assert noise == pytest.approx(residuals.std(ddof=1))
    assert typical == pytest.approx(np.median(np.abs(residuals)), rel=0.1, abs=1e-6)


@pytest.mark.parametrize(("kind", "fits"), [("plain", True), ("ties", False)])
def test_only_a_mass_of_ties_needs_many_rows_in_memory(kind, fits):
    X, y = group(kind, 0, n=30_000)
    result = fit_subsets(in_memory(chunks_of(X, y, 3)), RefitSpec(range(-2, 3), *X.shape, 0.01, 0.9, 0), max_rows=3000)
    assert (result is not None) == fits
