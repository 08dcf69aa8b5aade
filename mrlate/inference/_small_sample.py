"""Small-sample errors: a leverage-adjusted jackknife with Satterthwaite's degrees of freedom.

It follows Hansen (2025), but takes a cluster's leverage along the estimate's direction v alone, and
so needs only sums by cluster. Without clusters, each row is one. Over a cluster's rows, with s for
the sum of the influence values, and W for the whole weight of an effect's level,

    b = Σ w·v²      γ = Σ (w·v)²      p = Σ w·v·Q / √b      q = Σ w·v / √(W·b)  for each level

    f = Π over effects of (1 − Σ q²) − |p|²           c = γ/f           m = c/f
    variance = k · Σ (s/f)²,   where k = Σ b / Σ (b/f)
    df = (Σ c)² / [Σ c² + Σ over pairs of clusters of m·m′·(P·P′)²],   where P is p and every q.

Q is an orthonormal basis of the regressors' fit on the instruments, net of the effects. A cluster
with f under 0.01 fits itself, and its f is taken as 1. There is no error if such clusters hold a
tenth of Σ b, or a quarter of the variance under shocks that a cluster shares.

In shapes, k is the number of estimates, d that of their distinct directions, and G of clusters.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mrlate._typing import Floats, Integers
from mrlate.inference import _sandwich
from mrlate.inference._directions import ClusterSums, Directions, Dummies
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._groups import Crossings, Groups
from mrlate.linear._matrices import cross, dots, weighted
from mrlate.linear._residualize import Values

ALONE = 0.01  # A cluster whose f is less than this fits itself.
MOST_ALONE = 0.1  # If such clusters hold more of Σ b than this, there is no standard error.
_MOST_SHOCKS = 0.25  # Nor is there if they hold more than this of Σ [γ + (Σ w·v)²].

# Each shortcut moves an interval's length by under 0.4%.
_SMALL = 500_000  # Up to so many rows times columns, every f is computed.
_NO_LEVERAGE = 0.003  # A mean of 1 − f that may be taken for zero.
_MANY = 300  # Effective clusters, among which a probe measures that mean well.
_MANY_HEAVY, _SLIGHT = 400, 1e-3  # So many clusters' pairs are slow, and this is little of 1/df.
_LIGHT = 5e-4  # Below this share of Σ m, a cluster's pairs are taken to have its own m.
_FEW_PAIRS = 1e-5  # And so are all pairs of rows, if they add less than this to 1/df.
_MOST_CROSSINGS = 2**18  # Of two sets of clusters, for a scan to take sums by each.

_Column = tuple[str, Floats, Floats | None]  # A name, a block's values (n, m), and any weights.


@dataclass(frozen=True)
class Factored:
    """Influence values (n, k) that are w·e·v + rest·mixing, which are less work to sum so.

    Attributes
    ----------
    whole, residual : callable
        Give a block's influence values, and its e (n,).
    rest : callable
        Gives a few columns (n, r), from a block and its w·e.
    mixing : (r, k) array
    """

    whole: Values
    residual: Values
    rest: Callable[[Any, Floats], Floats]
    mixing: Floats

    def __call__(self, block: Any) -> Floats:
        """A block's influence values."""
        return self.whole(block)


class Measured(NamedTuple):
    """A covariance (k, k), and each estimate's degrees of freedom (k,); NaN if it has no error."""

    covariance: Floats
    df: Floats


class _Moments(NamedTuple):
    """Sums (d,) over the clusters. All but the first leave out those that are alone."""

    b_alone: Floats
    b: Floats
    b_over_f: Floats
    c: Floats
    c_squared: Floats
    m: Floats
    pairs: Floats  # The sum over pairs, if each cluster's neighbours have its own m.

    @classmethod
    def of(cls, b: Floats, gamma: Floats, f: Floats) -> "_Moments":
        """From b and γ (G, d), and f (G, d) or (G, 1)."""
        counts = f >= ALONE
        inverse = counts / np.maximum(f, ALONE)
        sums, squares, twice = _weighted_sums, np.square(gamma), np.square(inverse)
        return cls(
            sums(b, 1.0 - counts),
            sums(b, 1.0 * counts),
            sums(b, inverse),
            sums(gamma, inverse),
            sums(squares, twice),
            sums(gamma, twice),
            sums(squares, twice * (inverse - counts)),
        )

    @property
    def df(self) -> Floats:
        """Satterthwaite's degrees of freedom."""
        with np.errstate(invalid="ignore"):
            return np.maximum(self.c**2 / (self.c_squared + self.pairs), 1)

    def measured(self, products: Floats, which: Integers) -> Measured:
        """The result, from the cross-product (k, k) of s/f and each estimate's direction (k,)."""
        exists = self.b_alone < MOST_ALONE * (self.b_alone + self.b)
        root_k = np.sqrt(self.b / np.where(exists, self.b_over_f, np.nan))[which]
        return Measured(
            products * np.outer(root_k, root_k), np.where(exists, self.df, np.nan)[which]
        )


def measure(influence: Values, directions: Directions, clusters: Groups | None) -> Measured:
    """The errors of estimates whose ``influence`` gives a block's (n, k)."""
    if clusters is None:
        return _by_rows(influence, directions)
    scores, f, moments, which = _by_clusters(influence, directions, clusters)
    scores /= _divisors(f)
    return moments.measured(scores.T @ scores, which)


def multi_way(
    influence: Values, directions: Directions, clusters: Sequence[Groups], textbook: Floats
) -> Measured:
    """For several sets of clusters, whose ``textbook`` covariance (k, k) gives the correlations.

    With two, the variance is the largest of V₁, V₂ and V₁ + V₂ − V₁₂. With more, it is the
    textbook's. The degrees of freedom are the least of any set.
    """
    each = [measure(influence, directions, groups) for groups in clusters]
    df = np.min([measured.df for measured in each], axis=0)
    variances = textbook.diagonal()
    if len(clusters) == 2:
        first, second = (measured.covariance.diagonal() for measured in each)
        both = first + second - _by_crossings(influence, directions, clusters)
        variances = np.fmax(np.maximum(first, second), both)
    return Measured(with_errors(textbook, np.where(np.isnan(df), np.nan, np.sqrt(variances))), df)


def with_errors(covariance: Floats, errors: Floats) -> Floats:
    """The covariance (k, k) with the same correlations, and other standard errors (k,)."""
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 0))
    ratios = errors / np.where(spreads > 0, spreads, np.inf)
    rescaled = covariance * np.outer(ratios, ratios)
    np.fill_diagonal(rescaled, errors**2)
    return rescaled


def _by_crossings(influence: Values, directions: Directions, clusters: Sequence[Groups]) -> Floats:
    """V₁₂, (k,). A scan cannot list very many crossings, and takes their f from single rows."""
    rows, (first, second) = directions.rows, clusters
    if rows.in_memory or first.count * second.count <= _MOST_CROSSINGS:
        return measure(influence, directions, Crossings.of(first, second)).covariance.diagonal()
    of_rows = rows.total(lambda block: np.square(influence(block)).sum(axis=0))
    inflation = _by_rows(influence, directions).covariance.diagonal() / of_rows
    products, _ = _sandwich.cross_products(rows, influence, [clusters])[1][0]
    return inflation * products.diagonal()


def divisors(directions: Directions, clusters: Groups | None) -> Floats:
    """The f that divides each row's influence values, (nobs, k) or (nobs, 1)."""
    if clusters is None:
        return _divisors(directions.rows.stacked(_free_share_of_rows(directions, True)))
    return _divisors(_by_clusters(_nothing, directions, clusters)[1])[clusters.codes]


def standardised(directions: Directions) -> Floats:
    """The combinations (q, q) of q directions V that make Σ w²·V′V the identity."""
    values, weights_of = directions.values(), directions.residualizer.weights_of

    def squares(block: Any) -> Floats:
        scaled = weighted(values(block), weights_of(block))
        return cross(scaled, scaled)

    products = directions.rows.total(squares)
    scale = np.sqrt(products.diagonal())
    roots, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(roots, 1e-14))) @ vectors.T / scale


def hotelling_df(directions: Directions, clusters: Groups | None) -> float:
    """The η of Pustejovsky and Tipton's (2018) joint test, for q `standardised` directions.

    With Γ for a cluster's share of Σ w²·V′V, it is u·q(q + 1)/Σ [tr(Γ²) + (tr Γ)²]. The factor u
    is the mean of Π(1 − Σ q²) under the weights γ, which allows for clusters in pairs.
    """
    count, values = directions.loadings.shape[1], directions.values()
    rows, weights_of = directions.rows, directions.residualizer.weights_of

    def scaled(block: Any) -> Floats:
        return weighted(values(block), weights_of(block))

    if clusters is None:
        dummies_of = directions.dummies()

        def sums(block: Any) -> Floats:
            traces = np.square(scaled(block)).sum(axis=1)
            free = _free_of_levels(_row_shares(dummies_of(block), weights_of(block), True))
            return np.array([np.sum(traces * free), 2 * traces @ traces])

        total_u, spread = rows.total(sums)
        return float(total_u * (count + 1) / spread)

    b = _sums(rows, lambda block: [("b", scaled(block) * values(block), None)], clusters)["b"]
    traces, total_u, spread = np.zeros(clusters.count), 0.0, 0.0
    for number, each in enumerate(directions.sums_by_cluster(clusters, mutual=True)):
        gamma = each.columns[:, number]
        traces += gamma
        total_u += np.sum(gamma * _free_of_levels(_shares(each.levels, _inverse(b[:, number]))))
        spread += np.square(each.columns).sum()
    return float(total_u * (count + 1) / (spread + traces @ traces))


def _by_clusters(
    influence: Values, every: Directions, clusters: Groups
) -> tuple[Floats, Floats, _Moments, Integers]:
    """Each cluster's s and f (G, k); the moments; and which of them each estimate has, (k,)."""
    directions, which = every.distinct()
    rows, weights_of = directions.rows, directions.residualizer.weights_of
    values, count = directions.values(), directions.loadings.shape[1]
    probe = None if _is_small(directions) or clusters.count < _MANY else directions.probe(clusters)

    def columns(block: Any) -> Iterator[_Column]:
        v, weights = np.ascontiguousarray(values(block)), weights_of(block)
        w = 1.0 if weights is None else weights
        if isinstance(influence, Factored):
            residual = w * influence.residual(block)
            yield "along", v, residual
            yield "s", influence.rest(block, residual), None
        else:
            yield "s", influence(block), None
        if probe:
            yield "probe", v, w * probe(block)[:, 0]
        yield "b", np.square(v, out=v), weights
        if rows.weighted:  # Otherwise every weight is 1 or 0, and γ is b.
            yield "gamma", v, np.square(w)

    sums = _sums(rows, columns, clusters)
    scores, b, gamma = sums["s"], sums["b"], sums.get("gamma", sums["b"])
    if isinstance(influence, Factored):
        lengths = dots(directions.loadings[:, which], every.loadings)
        scores = sums["along"][:, which] * lengths + scores @ influence.mixing
    totals = b.sum(axis=0)
    inverse = 1 / np.where(totals > 0, totals, np.inf)
    f, corrections, matters = 1 - b * inverse, np.zeros(count), np.ones(count, dtype=bool)
    if probe:  # That f has the leverage along v itself, which leaves the rest to be probed.
        rest = sums["probe"] - b * (sums["probe"].sum(axis=0) * inverse)
        matters = (dots(rest, rest) > _NO_LEVERAGE * totals) | (totals**2 < _MANY * dots(b, b))
    if matters.any():
        found = directions.take(matters).sums_by_cluster(clusters)
        for j, each in zip(np.flatnonzero(matters), found, strict=True):
            f[:, j], corrections[j] = _leverage(each, b[:, j], gamma[:, j])
    moments = _Moments.of(b, gamma, f)
    if moments.b_alone.any():
        # A very large cluster can hold little of Σ b, and yet much of what a shared shock adds.
        totals = _sums(rows, lambda block: [("v", values(block), weights_of(block))], clusters)
        shocks = gamma + np.square(totals["v"])
        decides = dots(shocks, f < ALONE) > _MOST_SHOCKS * shocks.sum(axis=0)
        moments = moments._replace(b_alone=np.where(decides, np.inf, moments.b_alone))
    return scores, f[:, which], moments._replace(pairs=moments.pairs + corrections), which


def _leverage(sums: ClusterSums, b: Floats, gamma: Floats) -> tuple[Floats, float]:
    """One direction's f (G,), and what its heavy clusters' own pairs change in their sum."""
    inverse = _inverse(b)
    of_q = np.einsum("gk,gk->g", sums.columns, sums.columns) * inverse
    f = _free_of_levels(_shares(sums.levels, inverse)) - of_q - sum(_shares(sums.slopes, inverse))
    m = _m(gamma, f)
    heavy = np.flatnonzero(m > _LIGHT * m.sum())
    assumed = np.sum((m**2 * f * (1 - f))[heavy])  # The exact sum is from 0 to about this.
    if len(heavy) > _MANY_HEAVY and assumed < _SLIGHT * (m @ f) ** 2:
        return f, 0.0
    tables = [table[heavy] for table in (*sums.levels, *sums.slopes)]
    return f, _pairs(m[heavy] * inverse[heavy], sums.columns[heavy], tables) - assumed


def _by_rows(influence: Values, directions: Directions) -> Measured:
    """A row's f is the same in every direction, so one pass adds up all that is needed."""
    directions, which = directions.distinct()
    rows, values = directions.rows, directions.values()
    weights_of = directions.residualizer.weights_of

    def b_and_gamma(block: Any) -> tuple[Floats, Floats]:
        v, weights = values(block), weights_of(block)
        b = np.square(v, out=v)
        if weights is not None:
            b *= weights[:, None]
        return b, weighted(b, weights) if rows.weighted else b

    def sums(free_share: Values, block: Any) -> tuple[Floats, _Moments]:
        f = free_share(block)
        scores = influence(block) * (1 / _divisors(f))
        return cross(scores, scores), _Moments.of(*b_and_gamma(block), f)

    enough = len(directions.loadings) / _NO_LEVERAGE  # Effective rows, to leave out p.
    with_p = _is_small(directions) or rows.nobs < enough
    products, moments = rows.total(partial(sums, _free_share_of_rows(directions, with_p)))
    if not with_p and not (moments.df > enough).all():
        products, moments = rows.total(partial(sums, _free_share_of_rows(directions, True)))
    if (moments.pairs > _FEW_PAIRS * moments.c**2).any():
        corrections = _pairs_of_heavy_rows(directions, b_and_gamma, _LIGHT * moments.m)
        moments = moments._replace(pairs=moments.pairs + corrections)
    return moments.measured(products, which)


def _free_share_of_rows(directions: Directions, with_p: bool) -> Values:
    """What gives each row's f, (n, 1)."""
    dummies_of, weights_of = directions.dummies(), directions.residualizer.weights_of

    def of_block(block: Any) -> Floats:
        dummies, weights = dummies_of(block), weights_of(block)
        f = _free_of_levels(_row_shares(dummies, weights, True))
        f -= sum(_row_shares(dummies, weights, False))
        if with_p:
            basis = directions.basis(block)
            f -= np.einsum("nk,nk->n", basis, weighted(basis, weights))
        return f[:, None]

    return of_block


def _pairs_of_heavy_rows(
    directions: Directions, b_and_gamma: Callable[[Any], tuple[Floats, Floats]], least: Floats
) -> Floats:
    """What the rows whose m is over the ``least`` (d,) change in the sum over pairs, (d,)."""
    free_share, dummies_of = _free_share_of_rows(directions, True), directions.dummies()
    weights_of = directions.residualizer.weights_of

    def gathered(block: Any) -> tuple[list[Any], ...]:
        f, weights = free_share(block), weights_of(block)
        m = _m(b_and_gamma(block)[1], f)
        heavy = (m > least).any(axis=1)
        count, tables = np.count_nonzero(heavy), []
        for groups, values, _ in dummies_of(block):
            entries = values[heavy], groups.codes[heavy], np.arange(count + 1)
            tables.append([sparse.csr_array(entries, shape=(count, groups.count))])
        w = np.ones(count) if weights is None else weights[heavy]
        return [m[heavy]], [f[heavy, 0]], [w], [directions.basis(block)[heavy]], *tables

    found = directions.rows.total(gathered)
    m, f, w, basis = map(np.concatenate, found[:4])
    tables = [sparse.csr_array(sparse.vstack(parts)) for parts in found[4:]]
    corrections = np.zeros(len(least))
    for j, each in enumerate(m.T):
        heavy = np.flatnonzero(each > least[j])
        exact = _pairs((each * w)[heavy], basis[heavy], [table[heavy] for table in tables])
        corrections[j] = exact - np.sum((each**2 * f * (1 - f))[heavy])
    return corrections


def _pairs(weights: Floats, dense: Floats, tables: Sequence[sparse.csr_array]) -> float:
    """Σ a·a′·(P·P′)² over pairs of different rows of P = [dense, tables], for their weights a."""
    roots = np.sqrt(weights)[:, None]
    if dense.shape[1] + sum(table.shape[1] for table in tables) < len(dense):
        whole = np.hstack([dense, *(table.toarray() for table in tables)]) * roots
        gram, own = whole.T @ whole, np.square(whole).sum(axis=1)
    else:
        gram = dense @ dense.T + sum((table @ table.T).toarray() for table in tables)
        gram *= roots * roots.T
        own = gram.diagonal()
    return float(np.vdot(gram, gram) - own @ own)


def _shares(tables: Sequence[sparse.csr_array], inverse_b: Floats) -> list[Floats]:
    """Σ q² (G,), for each table of sums by cluster and dummy."""
    return [table.power(2) @ np.ones(table.shape[1]) * inverse_b for table in tables]


def _row_shares(dummies: Sequence[Dummies], weights: Floats | None, levels: bool) -> list[Floats]:
    """The same for single rows: of the levels, or of the slopes."""
    w = 1.0 if weights is None else weights
    return [w * np.square(each.values) for each in dummies if each.are_levels == levels]


def _free_of_levels(shares: Sequence[Floats]) -> Any:
    """Π (1 − Σ q²)."""
    return np.prod([1 - each for each in shares], axis=0)


def _weighted_sums(columns: Floats, weights: Floats) -> Floats:
    """Each column's total, under weights (G, 1) for all of them or (G, d) for each."""
    return cross(columns, weights)[:, 0] if weights.shape[1] == 1 else dots(columns, weights)


def _m(gamma: Floats, f: Floats) -> Floats:
    return gamma * (f >= ALONE) / np.maximum(f, ALONE) ** 2


def _divisors(f: Floats) -> Floats:
    return np.where(f >= ALONE, f, 1.0)


def _inverse(b: Floats) -> Floats:
    """1/b, and zero for a cluster in which v is only rounding error."""
    return 1 / np.where(b > 1e-18 * b.sum(), b, np.inf)


def _is_small(directions: Directions) -> bool:
    return directions.rows.nobs * len(directions.loadings) <= _SMALL


def _sums(
    rows: Rows[Any], columns: Callable[[Any], Iterable[_Column]], clusters: Groups
) -> dict[str, Floats]:
    """Each cluster's totals (G, m) of the columns that a block yields in turn."""

    def sums(named: Iterable[_Column], block: Block) -> dict[str, Floats]:
        groups = block.part_of(clusters)
        return {name: groups.dummies(weights) @ values for name, values, weights in named}

    def parts(block: Block) -> dict[str, list[Floats]]:
        return {name: [weighted(values, w).copy()] for name, values, w in columns(block)}

    def of_chunk(chunk: Rows[Any]) -> dict[str, Floats]:
        named = chunk.total(parts).items()
        return sums(((name, np.concatenate(each), None) for name, each in named), chunk.whole)

    if isinstance(clusters, Crossings):  # They can be as many as the rows, far more than a block's.
        return rows.by_chunk(of_chunk)
    return rows.total(lambda block: sums(columns(block), block))


def _nothing(block: Any) -> Floats:
    return np.empty((len(block), 0))
