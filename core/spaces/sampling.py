"""Hyper-reduction of one term F phi(G x): phi is evaluated on a few rows only.

With a collateral basis U for the values of phi, and sampled rows s,

    V F phi  ~  (V F U^T) pinv(U[:, s]^T) phi[s].

Each mode brings a Q-DEIM pivot and a few more rows, drawn by leverage, which keep the fit stable.
"""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.linalg

from core.arrays import Array
from core.linalg.orthogonal import GrowingBasis
from core.models.form import Term
from core.packing import Packable, Resumable

SHORT_TERM = 1024  # rows; up to here, sampling saves less than it costs
_OVERSAMPLING = 4  # rows for each mode; with as many rows as modes, the fit magnifies what they lack
_FEWEST_CANDIDATES, _CANDIDATES_A_MODE = 5000, 16  # rows that pivots are sought in; all would take seconds
_SMALL = ("exact", "rows", "projected", "fit", "arguments")


class TermSamples(Resumable):
    saved = ("basis", *_SMALL)

    def __init__(self, small: Mapping[str, Packable], load_basis: Callable[[], Array]) -> None:
        self.exact: bool = small["exact"]  # every row is kept, and there is no collateral basis
        self.rows: Array = small["rows"]
        self.projected: Array = small["projected"]  # V F U^T, or V F if exact
        self.fit: Array = small["fit"]  # pinv(U[:, s]^T)
        self.arguments: dict[str, Array] = small["arguments"]  # G[s] V^T
        self.basis = GrowingBasis(len(self.fit), load_basis, small["usage"])

    @classmethod
    def of(cls, term: Term, collateral: GrowingBasis | None) -> "TermSamples":
        """The samples for an empty space."""
        length = term.matrix.shape[1]
        modes = collateral.rows if collateral else np.zeros((0, length))
        small = {
            "exact": collateral is None,
            "rows": np.arange(0 if collateral else length),
            "projected": np.zeros((0, len(modes) if collateral else length)),
            "fit": np.zeros((len(modes), 0)),
            "arguments": {},
            "usage": collateral.usage_factor() if collateral else None,
        }
        samples = cls(small, lambda: modes)
        samples._add_rows(0)
        samples._gather(term, np.zeros((0, term.matrix.shape[0])))
        return samples

    def small(self) -> dict[str, Packable]:
        return {**{name: getattr(self, name) for name in _SMALL}, "usage": self.basis.usage_factor()}

    def reduced_term(self, term: Term, test_rows: int) -> Term:
        """The term with small dense matrices in place of F and G."""
        projected = self.projected[:test_rows]
        vectors = {name: vector[self.rows] for name, vector in term.vectors.items()}
        matrix = projected if self.exact else projected @ self.fit
        return Term(matrix, term.expression, self.arguments, vectors, term.storage)

    def border(self, term: Term, basis: Array, old: int) -> None:
        tested = basis[old:] @ term.matrix
        self.projected = np.vstack([self.projected, tested if self.exact else tested @ self.basis.rows.T])
        self._gather(term, basis)

    def rotate(self, rotation: Array) -> None:
        self.projected = rotation @ self.projected
        self.arguments = {name: rows @ rotation.T for name, rows in self.arguments.items()}

    def learn(self, term: Term, basis: Array, values: Array, drop: float) -> None:
        if self.exact:
            return
        old = self.basis.size
        self.basis.note_usage(self.basis.extend(values[np.isfinite(values).all(axis=1)], drop))
        if self.basis.size > old:
            self.projected = np.hstack([self.projected, basis @ (term.matrix @ self.basis.rows[old:].T)])
            self._add_rows(old)
            self._gather(term, basis)

    def compress(self, term: Term, basis: Array, most: int) -> None:
        if self.basis.size > most:
            self.projected = self.projected @ self.basis.truncate(3 * most // 4).T
            self.rows = self.rows[:0]
            self._add_rows(0)
            self._gather(term, basis)

    def _add_rows(self, old: int) -> None:
        """Samples for the collateral modes from `old` on, where the present samples misjudge them most."""
        modes = self.basis.rows
        if len(modes) == old:
            return
        leverage = np.einsum("ij,ij->j", modes[old:], modes[old:])
        # The largest of leverage / Exp(1) are a weighted draw without replacement.
        draw = leverage / np.random.default_rng(len(modes)).exponential(size=len(leverage))
        count = max(_FEWEST_CANDIDATES, _CANDIDATES_A_MODE * len(modes))
        candidates = np.sort(np.argsort(-draw)[:count])
        misfit = modes[old:, candidates]
        if old:
            misfit -= (modes[old:, self.rows] @ self.fit.T) @ modes[:old, candidates]
        misfit[:, np.isin(candidates, self.rows)] = 0.0
        pivots = scipy.linalg.qr(misfit, mode="r", pivoting=True, check_finite=False)[1][: len(misfit)]
        taken = np.union1d(self.rows, candidates[pivots])
        draw[taken] = -1.0
        self.rows = np.union1d(taken, np.argsort(-draw)[: _OVERSAMPLING * len(misfit)])
        self.fit = np.linalg.pinv(modes[:, self.rows].T, rcond=1e-10)

    def _gather(self, term: Term, basis: Array) -> None:
        self.arguments = {}
        for name, matrix in term.arguments.items():
            sampled = matrix[self.rows]
            used = np.unique(sampled.indices)
            self.arguments[name] = sampled[:, used] @ basis[:, used].T
