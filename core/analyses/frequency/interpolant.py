"""A ROM that matches a transfer function at chosen shifts, and estimates its error between them.

At each shift K(s) is factorised once, for a few Krylov blocks of the loads and of the outputs. Their real
and imaginary parts join one real basis, on which the model is projected by Galerkin, in its own order. The
first half of each shift's blocks span a coarser ROM. Both are exact at the shifts, and three times their
difference estimates the finer one's error. Two ROMs can agree on an output while both lack a mode, so the
estimate counts only where their whole states agree roughly too.
"""

from typing import NamedTuple

import numpy as np

from core.analyses.frequency.small_transfer import SmallTransfer, evaluation_cost
from core.analyses.frequency.transfer import Sample, Transfer
from core.arrays import Array, pad, row_norms
from core.linalg import costs
from core.linalg.orthogonal import GrowingBasis, inner_products
from core.spaces.projector import Projector

_SAFETY = 3  # on the two ROMs' difference, as on that of nested levels
SETTLED = 0.03  # the share of the state by which the two ROMs may differ
_DEPENDENT = 1e-11  # a new vector that adds less than this share of itself is dropped
_UNSEEN = 1e-6  # a direction v is unconstrained if the basis holds less than this share of K v
_MOST_ROUNDS = 4  # of adding what constrains it; each round follows a chain of constraints by one link
_NARROW = 3  # blocks up to this width get four at each shift, and wider ones two
_MOST_DUALS = 8  # with more outputs than this and than loads, so many mixtures of them stand in
_MOST_STATES = 800  # of the first-order form, whose Schur form then takes seconds
_MOST_SHIFTS = 80  # where round-off stalls the basis, nothing else would end its growth
_BASIS_BYTES = 2**30  # which leaves a worker room for the complex factors
_VALUES_AT_ONCE = 2**21  # 32 MB of complex states


class Estimate(NamedTuple):
    values: Array  # (points, outputs, loads)
    errors: Array  # likewise, and absolute
    gaps: Array  # (points,): between the two ROMs' states, as a share of the state, for the worst load
    noise: Array  # like the errors: the full model's own round-off

    def excess(self, allowed: Array) -> Array:
        """(points,): at most 1 where the estimate vouches for errors within those `allowed`, or round-off."""
        shares = np.where(self.errors == 0, 0.0, self.errors / np.maximum(allowed, self.noise)).max(
            axis=(1, 2)
        )
        excess: Array = np.nan_to_num(np.maximum(shares, self.gaps / SETTLED), nan=np.inf, posinf=np.inf)
        return excess


class Interpolant:
    def __init__(self, transfer: Transfer, rate: float) -> None:
        self._transfer, pencil = transfer, transfer.pencil
        (loads, self._length), outputs = pencil.loads.shape, len(transfer.feedthrough)
        self.basis = GrowingBasis.of(np.zeros((0, self._length)))
        self._projector = Projector(pencil.matrices)
        self.samples: list[Sample] = []
        self.solves = 0
        self._order = len(pencil.matrices) - 1
        self._has_constraints = not np.any([matrix.diagonal() for matrix in pencil.matrices], axis=0).all()
        self._mixes: Array = np.eye(outputs if outputs <= max(loads, _MOST_DUALS) else 0)
        if not len(self._mixes):
            self._mixes = np.random.default_rng(0).standard_normal((_MOST_DUALS, outputs))
        self._width: int = loads + len(self._mixes)
        self._depth = 4 if self._width <= _NARROW else 2
        self._coarse_rows: Array = np.zeros((0, 0))
        empty = np.zeros((self._order + 1, 0, 0)), np.zeros((0, loads)), np.zeros((self._order, outputs, 0))
        self.fine = self.coarse = SmallTransfer(*empty, transfer.feedthrough, rate)

    @property
    def _next_size(self) -> int:
        return int(min(self._length, self.basis.size + 2 * self._depth * self._width))

    @property
    def has_room(self) -> bool:
        """For another shift."""
        size = self._next_size
        fits = self._order * size <= _MOST_STATES and 8 * size * self._length <= _BASIS_BYTES
        return fits and len(self.samples) < _MOST_SHIFTS

    def shift_cost(self, points: int) -> float:
        """Of another shift, and of the estimate at so many points after it."""
        transfer, size, count = self._transfer, self._next_size, self._depth * self._width
        products: float = 4 * count * costs.ENTRY * sum(matrix.nnz for matrix in transfer.pencil.matrices)
        basis = 12 * costs.product(2 * count, self._length, size) + 1000 * costs.CALL
        estimate = 1.5 * evaluation_cost(self._order * size, points * len(transfer.pencil.loads))
        return transfer.sample_cost + count * transfer.solver.solve_cost + products + basis + estimate

    def add(self, point: complex) -> Sample:
        """Raises SingularMatrixError, and then nothing has changed."""
        transfer, old = self._transfer, self.basis.size
        sample, states = transfer.sample(point)
        duals = transfer.solver.solve(self._mixes @ transfer.observer(point), transposed=True)
        self.solves += self._width + len(states)
        if transfer.solver.is_symmetric:
            chains = [self._blocks(point, np.vstack([states, duals]), False)]
        else:
            chains = [self._blocks(point, states, False), self._blocks(point, duals, True)]
        half = self._depth // 2
        early = self._extend(np.vstack([block for chain in chains for block in chain[:half]]))
        self._extend(np.vstack([block for chain in chains for block in chain[half:]]))
        self._project(old, early)
        for _ in range(_MOST_ROUNDS if self._has_constraints else 0):
            if not self._constrain():
                break
        self.samples.append(sample)
        return sample

    def _constrain(self) -> bool:
        """Whether either ROM was singular, and has gained the directions that mend that.

        A basis may hold a constraint's multiplier, such as a source's current, and nothing that it acts on.
        """
        old, step = self.basis.size, 1 / self.fine.rate
        matrix, found = self._transfer.pencil.shifted(step), []
        for rom, rows in ((self.coarse, self._coarse_rows), (self.fine, np.eye(old))):
            _, sizes, right = np.linalg.svd(np.tensordot(self._transfer.pencil.weights(step), rom.squares, 1))
            suspect = sizes < _UNSEEN * sizes.max(initial=0.0)
            images = (matrix @ (right[suspect] @ rows @ self.basis.rows).T).T
            found.append(images[sizes[suspect] < _UNSEEN * row_norms(images)])
        if not any(map(len, found)):
            return False
        for_coarse, _ = map(self._extend, found)
        self._project(old, for_coarse)
        return True

    def _project(self, old: int, early: Array) -> None:
        """On the vectors after the first `old` too. The coarse ROM gains these coordinates."""
        size = self.basis.size
        coarse = GrowingBasis.of(pad(self._coarse_rows, (len(self._coarse_rows), size)))
        if early.size:
            coarse.extend(pad(early, (len(early), size)), _DEPENDENT / row_norms(early).clip(_DEPENDENT))
        self._coarse_rows = coarse.rows
        self.fine = self._bordered(old)
        self.coarse = self.fine.within(coarse.rows)

    def complete(self) -> None:
        """Makes both ROMs the whole model, which had better be small."""
        self.basis, self._coarse_rows = GrowingBasis.of(np.eye(self._length)), np.eye(self._length)
        self.fine = self.coarse = self._bordered(0)

    def _blocks(self, point: complex, first: Array, transposed: bool) -> list[Array]:
        """Block Arnoldi on the first-order form. Of second order, a vector also holds the one before it."""
        length, scale = self._length, abs(point) or self.fine.rate
        mass, *others = (matrix.T if transposed else matrix for matrix in self._transfer.pencil.matrices)
        block = np.hstack([first, np.zeros((len(first), length * (self._order - 1)))])
        found: list[Array] = []
        while True:
            found.append(block := _orthonormal(block, found))
            if len(found) == self._depth:
                return [block[:, :length] for block in found]
            if not len(block):
                continue
            last, before = block[:, :length].T, block[:, length:].T
            if self._order == 1:
                right_sides = mass @ last
            else:
                right_sides = mass @ (2 * point * last + scale * before) + others[0] @ last
            solved = self._transfer.solver.solve(-scale * right_sides.T, transposed)
            self.solves += len(solved)
            block = np.hstack([solved, last.T]) if self._order == 2 else solved

    def _extend(self, vectors: Array) -> Array:
        """The coordinates of the real and imaginary parts of these vectors, scaled to unit length."""
        vectors = vectors / row_norms(np.abs(vectors)).clip(1e-300)[:, None]
        parts = np.vstack([vectors.real, vectors.imag])
        if not len(parts := parts[row_norms(parts) > _DEPENDENT]):
            return np.zeros((0, self.basis.size))
        return self.basis.extend(parts, _DEPENDENT / row_norms(parts))

    def _bordered(self, old: int) -> SmallTransfer:
        """The fine ROM, with rows and columns for the vectors after the first `old`."""
        transfer, rows, before = self._transfer, self.basis.rows, self.fine
        added, squares = rows[old:], self._projector.bordered(before.squares[:, :old, :old], rows)
        loads = np.vstack([before.loads[:old], inner_products(added, transfer.pencil.loads)])
        observed = np.array([observer @ added.T for observer in transfer.observers])
        return SmallTransfer(
            squares,
            loads,
            np.dstack([before.observers[:, :, :old], observed]),
            before.feedthrough,
            before.rate,
        )

    def estimate(self, points: Array) -> Estimate:
        """Whatever the ROM misses at its own shifts, by round-off, is added to the errors near them."""
        every = np.append(points, [sample.point for sample in self.samples])
        outputs, loads = self.fine.feedthrough.shape
        count = max(1, _VALUES_AT_ONCE // (loads * max(self._order * self.basis.size, outputs)))
        try:
            parts = [self._compare(every[start : start + count]) for start in range(0, len(every), count)]
        except (np.linalg.LinAlgError, ValueError):  # the projected pencil is singular
            unknown = np.full((len(points), outputs, loads), np.inf)
            return Estimate(
                np.zeros(unknown.shape, complex), unknown, unknown[:, 0, 0], np.zeros(unknown.shape)
            )
        values, errors, gaps, noise = (np.concatenate(part) for part in zip(*parts, strict=True))
        asked, shifts = slice(len(points)), slice(len(points), None)
        misses = np.abs(values[shifts] - [sample.values for sample in self.samples])
        missed = (misses - [sample.noise for sample in self.samples]).clip(0)
        return Estimate(
            values[asked], errors[asked] + missed[self._nearest(points)], gaps[asked], noise[asked]
        )

    def noise(self, points: Array, states: Array) -> Array:
        """The round-off at the nearest shift, in proportion to the (p, points, loads) states.

        On a sharp resonance it grows with the state's square, which must excuse nothing beside it.
        """
        nearest = self._nearest(points)
        sizes = np.array([sample.sizes for sample in self.samples])[nearest]
        ratios = np.linalg.norm(states, axis=0) / sizes.clip(1e-300)
        noise = np.array([sample.noise for sample in self.samples])[nearest]
        return np.asarray(noise * (ratios * ratios.clip(max=1))[:, None])

    def _nearest(self, points: Array) -> Array:
        return np.asarray(np.abs(points[:, None] - [sample.point for sample in self.samples]).argmin(axis=1))

    def _compare(self, points: Array) -> Estimate:
        fine, coarse = self.fine.states(points), self.coarse.states(points)
        values = self.fine.values(points, fine)
        errors = _SAFETY * np.abs(values - self.coarse.values(points, coarse))
        apart = np.linalg.norm(fine - np.tensordot(self._coarse_rows.T, coarse, 1), axis=0)
        gaps = (apart / np.linalg.norm(fine, axis=0).clip(1e-300)).max(axis=1)
        return Estimate(values, errors, gaps, self.noise(points, fine))


def _orthonormal(block: Array, earlier: list[Array]) -> Array:
    """Orthonormal complex rows that span what `block` adds to the `earlier` ones."""
    block = block / row_norms(np.abs(block)).clip(1e-300)[:, None]
    for rows in earlier * 2:
        block = block - (block @ rows.conj().T) @ rows
    _, sizes, directions = np.linalg.svd(block, full_matrices=False)
    return np.asarray(directions[sizes > _DEPENDENT])
