"""All of a group's fits together, in a few passes over its chunks, wherever those are kept.

The fit on all visits, the one without the held-out patients and Algorithm 1's refits all lie close to one rough
fit. One pass gathers the rows near that, and folds the others into two sums for each fit, as `folding` explains.
The small problems are solved, and another pass verifies that no folded row has changed sides.
Sharing one rough fit in this way is our own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import ceil, inf, sqrt
from typing import Any

import numpy as np

from rxspark.method.arrays import Flags, Floats
from rxspark.method.rlad.folding import penalty_slopes
from rxspark.method.rlad.regression import LinearFit, Solver, far_outcome, fit_rlad
from rxspark.method.rlad.spread import subsample_rows
from rxspark.method.winsorizing import winsorize

# Refits are numbered from 0. These two numbers stand for the other fits of a group.
ALL_VISITS, WITHOUT_HELD_OUT = -1, -2
CHUNK_VALUES = 3_200_000
# The rows within this many standard deviations of a refit's movement are kept, in each attempt.
WIDTHS = (4.5, 7, 14, 28, inf)
# Folding pays from this many rows on, if there are so many for each weight. A rough fit sees at least as many.
MIN_ROWS, MIN_ROWS_PER_WEIGHT = 600, 9
NEWTON_PASSES = 8


@dataclass(frozen=True)
class Chunk:
    number: int
    features: Floats
    outcome: Floats
    held_out: Flags


# Calls a function on each chunk, and gives the results in the chunks' order. They need not all be in memory at once.
EachChunk = Callable[[Callable[[Chunk], Any]], Iterator[Any]]


def in_memory(chunks: Sequence[Chunk]) -> EachChunk:
    return lambda function: map(function, chunks)


def sum_over(each: EachChunk, function: Callable[[Chunk], np.ndarray]) -> np.ndarray:
    return reduce(np.add, each(function))


def chunk_count(visits: int, width: int) -> int:
    """It depends on nothing else, because each chunk gives its own share of a refit's rows."""
    return ceil(visits * width / CHUNK_VALUES)


@dataclass(frozen=True)
class RefitSpec:
    """Which fits to make of a group of `visits` visits with `width` features."""

    numbers: Sequence[int]
    visits: int
    width: int
    penalty: Any  # r, or a baseline's own setting
    fraction: float
    seed: int
    solver: Solver = "interior_point"

    def members(self, chunk: Chunk) -> Flags:
        """For each fit, which of a chunk's rows it uses."""
        members = np.zeros((len(self.numbers), len(chunk.outcome)), bool)
        for used, number in zip(members, self.numbers, strict=True):
            if number >= 0:
                used[subsample_rows(len(used), self.fraction, self.seed, number, chunk.number)] = True
            else:
                used[:] = True if number == ALL_VISITS or chunk.held_out.all() else ~chunk.held_out
        return members

    @property
    def movement(self) -> float:
        """The variance of a refit's mean gradient, for features of unit variance."""
        return max((1 - self.fraction) / self.fraction, 0.1) / self.visits

    @property
    def max_near_rows(self) -> float:
        """A bound that only a mass of outcomes that lie exactly on the fit should reach."""
        return max(3 * CHUNK_VALUES / self.width, 3 * WIDTHS[0] * self.visits * sqrt(self.movement * (self.width + 1)))

    @property
    def answer_bytes(self) -> float:
        """About the most that a pass brings back from a chunk: a square matrix, or the near rows and the sums."""
        near = self.max_near_rows / chunk_count(self.visits, self.width)
        return 8 * (self.width + 2) * max(self.width, near + 2 * len(self.numbers))


@dataclass(frozen=True)
class _Band:
    """The rows around a rough fit. ‖design·root‖ is a refit's movement at a row, and `reach` limits a residual.

    Rows on the other side of any `failed` fit belong to it too.
    """

    origin: Floats
    weights: Floats
    root: Floats
    reach: float
    width: float = inf
    failed: tuple[Floats, ...] = ()

    def design(self, chunk: Chunk) -> Floats:
        design = np.ones((len(chunk.outcome), len(self.weights)))
        np.subtract(chunk.features, self.origin, out=design[:, :-1])
        return design

    def split(self, chunk: Chunk) -> tuple[Floats, Floats, Flags]:
        """The design, the winsorised residuals, and which rows are near."""
        design = self.design(chunk)
        residuals = winsorize(chunk.outcome - design @ self.weights, (-self.reach, self.reach))
        if self.width == inf:
            return design, residuals, np.ones(len(design), bool)
        moves = design @ self.root
        near = np.abs(residuals) <= self.width * np.sqrt(np.einsum("ij,ij->i", moves, moves))
        if self.failed:
            near |= self.crossed(design, residuals, self.failed).any(axis=0)
        return design, residuals, near

    def crossed(self, design: Floats, residuals: Floats, fits: Sequence[Floats]) -> Flags:
        return ((np.array(fits) - self.weights) @ design.T < residuals) != (residuals > 0)

    def to_weights(self, fit: LinearFit) -> Floats:
        return np.append(fit.coef, fit.predict(self.origin))

    @property
    def fit(self) -> LinearFit:
        return LinearFit(self.weights[:-1], float(self.weights[-1] - self.origin @ self.weights[:-1]))


def fit_subsets(each: EachChunk, spec: RefitSpec, max_rows: float = inf) -> dict[int, LinearFit] | None:
    """The fits by number, or None if that would take more than `max_rows` rows in memory."""
    worth_folding = spec.visits >= max(MIN_ROWS, MIN_ROWS_PER_WEIGHT * (spec.width + 1))
    everything = _Band(np.zeros(spec.width), np.zeros(spec.width + 1), np.empty(0), inf)
    band, widths = (_rough_fit(each, spec), WIDTHS) if worth_folding else (everything, WIDTHS[-1:])
    done: dict[int, LinearFit] = {}
    for width in widths:
        band = replace(band, width=width)
        parts = list(each(partial(_fold, band, spec, max_rows / spec.visits)))
        if any(part is None for part in parts):
            return None
        fits = _solve(band, spec, parts)
        weights = [band.to_weights(fit) for fit in fits]
        wrong = sum_over(each, partial(_verify, band, spec, weights)) if width < inf else [False] * len(fits)
        done |= {number: fit for number, fit, bad in zip(spec.numbers, fits, wrong, strict=True) if not bad}
        spec = replace(spec, numbers=[number for number in spec.numbers if number not in done])
        band = replace(band, failed=(*band.failed, *(point for point, bad in zip(weights, wrong, strict=True) if bad)))
        if not spec.numbers:
            break
    return done


def residual_sizes(each: EachChunk, fit: LinearFit) -> tuple[float, float]:
    """The residuals' median size (over several chunks, the median of theirs) and standard deviation."""
    counts, medians, means, squares = np.transpose(list(each(partial(_summarise, fit))))
    between = counts @ (means - np.average(means, weights=counts)) ** 2
    return float(np.median(medians)), sqrt((squares.sum() + between) / (counts.sum() - 1))


def _summarise(fit: LinearFit, chunk: Chunk) -> tuple[float, ...]:
    residuals = chunk.outcome - fit.predict(chunk.features)
    return len(residuals), float(np.median(np.abs(residuals))), residuals.mean(), residuals.var() * len(residuals)


def _rough_fit(each: EachChunk, spec: RefitSpec) -> _Band:
    """A fit on a sample, and Newton steps on all rows until it is as close to the optimum as a refit is."""
    share = min(1.0, max(CHUNK_VALUES / spec.width, MIN_ROWS_PER_WEIGHT * (spec.width + 1)) / spec.visits)
    features, outcome = map(np.concatenate, zip(*each(partial(_sample, share)), strict=True))
    fit = fit_rlad(features, outcome, spec.penalty)
    origin, reach = np.median(features[:999], axis=0), far_outcome(outcome)
    band = _Band(origin, np.append(fit.coef, fit.predict(origin)), np.empty(0), reach)
    sizes = np.sort(np.abs(outcome - fit.predict(features)))[spec.width + 1 :]  # less those that the fit runs through
    density = 0.1 / max(sizes[len(sizes) // 10], 1e-10 * reach if reach < inf else 1e-10)

    gram = sum_over(each, partial(_gram, band)) / spec.visits
    inverse = np.linalg.pinv(density * gram + penalty_slopes(band.weights, spec.penalty, 1)[1], 1e-13, hermitian=True)
    values, vectors = np.linalg.eigh(gram)
    band = replace(band, root=inverse @ vectors * np.sqrt(values.clip(0) * spec.movement))

    best, shortest, whiten = band, inf, np.linalg.pinv(gram, 1e-13, hermitian=True)
    for _ in range(NEWTON_PASSES if share < 1 else 0):
        pull = sum_over(each, partial(_pull, band)) / spec.visits - penalty_slopes(band.weights, spec.penalty, 1)[0]
        distance = pull @ whiten @ pull / (spec.movement * len(pull))
        if distance >= shortest:
            return best
        best, shortest, band = band, distance, replace(band, weights=band.weights + inverse @ pull)
        if distance < 4:
            break
    return band


def _sample(share: float, chunk: Chunk) -> tuple[Floats, Floats]:
    rows = np.random.default_rng(chunk.number).random(len(chunk.outcome)) < share
    return chunk.features[rows], chunk.outcome[rows]


def _gram(band: _Band, chunk: Chunk) -> Floats:
    design = band.design(chunk)
    return design.T @ design


def _pull(band: _Band, chunk: Chunk) -> Floats:
    design = band.design(chunk)
    return np.sign(chunk.outcome - design @ band.weights) @ design


def _fold(band: _Band, spec: RefitSpec, max_share: float, chunk: Chunk) -> tuple[Floats, Floats, Flags, Floats] | None:
    """The near rows and their fits, and for each side and fit the far rows' summed design and residuals."""
    design, residuals, near = band.split(chunk)
    if near.mean() > max_share:
        return None
    members, sums = spec.members(chunk), []
    for side in (~near & (residuals > 0), ~near & (residuals <= 0)):
        used = members[:, side].astype(np.float64)
        sums.append(np.column_stack([used @ design[side], used @ residuals[side]]))
    return chunk.features[near], chunk.outcome[near], members[:, near], np.stack(sums, axis=1)


def _solve(band: _Band, spec: RefitSpec, parts: list[tuple[Floats, Floats, Flags, Floats]]) -> list[LinearFit]:
    features, outcome = (np.concatenate([part[place] for part in parts]) for place in (0, 1))
    fits, start = [], band.fit if band.width < inf else None
    members, all_sums = np.hstack([part[2] for part in parts]), np.sum([part[3] for part in parts], axis=0)
    for rows, sums in zip(members, all_sums, strict=True):
        sums = sums[sums[:, -2] > 0]
        means = sums / sums[:, [-2]]
        folded_features = np.vstack([features[rows], means[:, :-2] + band.origin])
        folded_outcome = np.append(outcome[rows], means[:, :-1] @ band.weights + means[:, -1])
        counts = np.append(np.ones(rows.sum()), sums[:, -2])
        fits.append(fit_rlad(folded_features, folded_outcome, spec.penalty, spec.solver, counts, start))
    return fits


def _verify(band: _Band, spec: RefitSpec, weights: list[Floats], chunk: Chunk) -> Flags:
    """For each fit, whether one of its folded rows has changed sides."""
    design, residuals, near = band.split(chunk)
    crossed = band.crossed(design, residuals, weights) & ~near
    return np.asarray((crossed & spec.members(chunk) if crossed.any() else crossed).any(axis=1))
