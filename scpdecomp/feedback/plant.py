"""The plant of a feedback design, and realisations of python-control and scipy.signal systems."""

import os
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError, unknown_name

# The signals that count each matrix's rows and columns. The first matrix to show a size fixes it.
_SIGNALS = {"A": "xx", "B": "xu", "C": "yx", "B1": "xw", "C1": "zx", "D12": "zu", "D21": "yw", "D11": "zw", "D22": "yu"}


class Plant:
    """A linear plant, to be closed by ``u = F y``.

    Its equations are:

        dx = A x + B1 w + B u
        z = C1 x + D11 w + D12 u
        y = C x + D21 w + D22 u

    Each matrix is kept under its name as a read-only 2-D float64 copy. Scalars, lists and sparse matrices are
    accepted, and so are vectors whose orientation follows from the other shapes.

    Parameters
    ----------
    A, B, C : array_like
        The dynamics, the control input and the measurement.
    B1, C1 : array_like, optional
        The disturbance input and the performance output. If missing they are zero, and w or z has no entries
        unless a D block gives its size.
    D11, D12, D21, D22 : array_like, optional
        The feedthrough. None, an empty array and the scalar 0 mean zeros of the right shape.
    dt : float, bool or None
        0 or None for continuous time. The sampling time, or True if it is unspecified, for discrete time.

    Raises
    ------
    ModelError
        If shapes disagree, an entry is not a finite real number, there are no states, or `dt` is not valid.
    """

    A: Array
    B: Array
    C: Array
    B1: Array
    C1: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        *,
        B1: Any = None,
        C1: Any = None,
        D11: Any = None,
        D12: Any = None,
        D21: Any = None,
        D22: Any = None,
        dt: float | None = 0,
    ) -> None:
        given = {"A": A, "B": B, "C": C, "B1": B1, "C1": C1, "D11": D11, "D12": D12, "D21": D21, "D22": D22}
        self.dt = _sampling_time(dt)
        self.__setstate__(_fitted(given, _SIGNALS))
        if self.nx == 0:
            raise ModelError(f"A has shape {self.A.shape}, but a plant needs at least one state.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and deep copies lose the read-only flag.
        vars(self).update(state)
        for name in _SIGNALS:
            state[name].flags.writeable = False

    def __repr__(self) -> str:
        return f"Plant(nx={self.nx}, nu={self.nu}, ny={self.ny}, nw={self.nw}, nz={self.nz}, dt={self.dt})"

    @property
    def nx(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def nu(self) -> int:
        """The number of controls."""
        return self.B.shape[1]

    @property
    def ny(self) -> int:
        """The number of measurements."""
        return self.C.shape[0]

    @property
    def nw(self) -> int:
        """The number of disturbances."""
        return self.B1.shape[1]

    @property
    def nz(self) -> int:
        """The number of performance outputs."""
        return self.C1.shape[0]

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return bool(self.dt)

    def replace(self, **changes: Any) -> "Plant":
        """Return a new plant with some of the data changed. D blocks that are zero follow the new sizes.

        Parameters
        ----------
        **changes
            Any arguments of `Plant`.
        """
        for name in changes.keys() - {*_SIGNALS, "dt"}:
            raise unknown_name("plant argument", name, [*_SIGNALS, "dt"])
        kept = {name: getattr(self, name) for name in _SIGNALS if name[0] != "D" or getattr(self, name).any()}
        return type(self)(**{**kept, "dt": self.dt, **changes})

    @classmethod
    def from_statespace(cls, sys: Any, nmeas: int, ncon: int) -> "Plant":
        """Split a system from ``[w, u]`` to ``[z, y]`` into a plant, as ``hinfsyn`` does.

        Parameters
        ----------
        sys : system or tuple
            Anything that `realization` takes. Its sampling time is kept.
        nmeas : int
            The last `nmeas` outputs are y.
        ncon : int
            The last `ncon` inputs are u.
        """
        A, B, C, D, dt = realization(sys)
        for name, count, most, kind in ("nmeas", nmeas, len(D), "outputs"), ("ncon", ncon, D.shape[1], "inputs"):
            if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= most:
                raise ModelError(f"{name} must be an integer from 1 to {most}, the number of {kind}, not {count!r}.")
        z, w = len(D) - nmeas, D.shape[1] - ncon
        blocks = {"D11": D[:z, :w], "D12": D[:z, w:], "D21": D[z:, :w], "D22": D[z:, w:]}
        return cls(A, B[:, w:], C[z:], B1=B[:, :w], C1=C[:z], dt=dt, **blocks)

    @classmethod
    def load(cls, path: str | os.PathLike[str], dt: float | None = None) -> "Plant":
        """Read a plant from a .mat or .npz file.

        The matrices are named like the arguments of `Plant`, in either case, as variables or as fields of one
        struct. B2 and C2 may stand for B and C, D for D22 or for all four blocks, and Ts for dt.

        Parameters
        ----------
        path : str or path-like
            The file. Nothing in it is ever unpickled.
        dt : float or bool, optional
            Overrides the file's sampling time. If neither gives one, time is continuous.

        Raises
        ------
        FileNotFoundError
            If there is no such file.
        ModelError
            If the file does not hold exactly one valid plant.
        """
        from scpdecomp.feedback.files import read_plant  # It imports this module.

        return read_plant(cls, path, dt)


def realization(sys: Any) -> tuple[Array, Array, Array, Array, float]:
    """Return the state-space matrices of a linear system, which may have no states.

    Parameters
    ----------
    sys : system or tuple
        A python-control StateSpace or TransferFunction, a scipy.signal lti or dlti in any form, or
        ``(A, B, C, D)`` or ``(A, B, C, D, dt)``. Transfer functions get a minimal realisation.

    Returns
    -------
    A, B, C, D : ndarray
        2-D float64 copies.
    dt : float or True
        0 for continuous time.
    """
    if isinstance(sys, tuple | list) and len(sys) in (4, 5):
        matrices, dt = sys[:4], sys[4] if len(sys) == 5 else 0
    else:
        dt = getattr(sys, "dt", 0)
        if all(hasattr(sys, name) for name in "ABCD"):
            matrices = sys.A, sys.B, sys.C, sys.D
        else:
            matrices = _from_fractions(_fractions(sys), bool(_sampling_time(dt)))
    given = dict(zip("ABCD", matrices))
    if given["A"] is None or real_array("A", given["A"]).size == 0:
        given = {name: value for name, value in given.items() if value is not None and real_array(name, value).size}
        given = {"A": np.zeros((0, 0)), **given, "D": np.atleast_2d(real_array("D", matrices[3]))}
    fitted = _fitted(given, {"A": "xx", "B": "xu", "C": "yx", "D": "yu"})
    return fitted["A"], fitted["B"], fitted["C"], fitted["D"], _sampling_time(dt)


def real_array(name: str, value: Any) -> Array:
    """Return a float64 copy with at most two dimensions and finite entries, or raise ModelError.

    Parameters
    ----------
    name : str
        What the error calls the value.
    value : array_like or sparse matrix
        The data.
    """
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind == "O" and not any(item is None or isinstance(item, str | bytes) for item in array.flat):
            array = array.astype(complex)
        if array.dtype.kind not in "biufc":
            raise TypeError("it is None" if value is None else "it has entries that are not numbers")
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name} is not a numeric matrix: {error}") from error
    if array.ndim > 2:
        raise ModelError(f"{name} has shape {array.shape}, but must be a matrix.")
    for kind, bad in ("NaN or infinite", ~np.isfinite(array)), ("complex", array.imag != 0):
        if bad.any():
            where = np.argwhere(np.atleast_1d(bad))[0].tolist()
            raise ModelError(f"{name}, of shape {array.shape}, has a {kind} entry at {where}.")
    return np.array(array.real, dtype=float, order="C")


def _sampling_time(dt: Any) -> float:
    value = np.asarray(0 if dt is None else dt) if dt is None or np.isscalar(dt) or hasattr(dt, "ndim") else None
    if value is None or value.ndim or value.dtype.kind not in "biuf" or not 0 <= value < np.inf:
        raise ModelError(f"dt must be 0 (continuous time), a positive sampling time or True, not {dt!r}.")
    if not value:
        return 0
    return True if value.dtype.kind == "b" else float(value)


def _fitted(given: dict[str, Any], signals: dict[str, str]) -> dict[str, Array]:
    """Check the matrices against each other, orient the vectors, and fill in the missing ones with zeros."""
    sizes: dict[str, int] = {}
    sources: dict[str, str] = {}
    matrices = {}
    for name, pair in signals.items():
        optional = name not in ("A", "B", "C")
        if name not in given or (optional and given[name] is None):
            continue
        array = real_array(name, given[name])
        if optional and (array.size == 0 or (name[0] == "D" and array.ndim == 0 and array == 0)):
            continue
        shape = array.shape
        if array.ndim < 2:
            rows, columns = (sizes.get(signal) for signal in pair)
            if array.size > 1 and rows is None and columns is None and name != "A":
                raise ModelError(f"{name} has shape {shape}, which could be a row or a column. Give it as a matrix.")
            is_row = rows == 1 or (rows is None and columns != 1)
            array = array.reshape((1, -1) if is_row else (-1, 1))
        if name == "A" and array.shape[0] != array.shape[1]:
            raise ModelError(f"A has shape {shape}, but must be square.")
        for signal, size, axis in zip(pair, array.shape, ("row", "column")):
            source = sources.setdefault(signal, f"{name} has shape {array.shape}")
            if sizes.setdefault(signal, size) != size:
                wanted = f"{sizes[signal]} {axis}{'s' * (sizes[signal] != 1)}"
                raise ModelError(f"{name} has shape {shape}, but must have {wanted} because {source}.")
        matrices[name] = array
    return {name: matrices.get(name, np.zeros([sizes.get(s, 0) for s in pair])) for name, pair in signals.items()}


def _fractions(sys: Any) -> list[list[tuple[Any, Any]]]:
    """Return the numerator and denominator of each entry of a transfer matrix."""
    if hasattr(sys, "gain") and hasattr(sys, "poles"):
        # scipy's to_tf would drop leading coefficients below 1e-14.
        zeros = np.atleast_2d(sys.zeros)
        gains = np.broadcast_to(sys.gain, len(zeros))
        return [[(gain * np.poly(row), np.poly(sys.poles))] for gain, row in zip(gains, zeros)]
    if not (hasattr(sys, "num") and hasattr(sys, "den")):
        raise ModelError(
            "A system must be a python-control StateSpace or TransferFunction, a scipy.signal lti or dlti, "
            f"or a tuple (A, B, C, D) or (A, B, C, D, dt), not this {type(sys).__name__}."
        )
    if hasattr(sys, "ninputs"):
        return [list(zip(nums, dens)) for nums, dens in zip(sys.num, sys.den)]
    return [[(num, sys.den)] for num in np.atleast_2d(sys.num)]


def _from_fractions(entries: list[list[tuple[Any, Any]]], discrete: bool) -> tuple[Array, Array, Array, Array]:
    """Realise each entry on its own, then remove the states that they share."""
    D = np.zeros((len(entries), len(entries[0])))
    gains, parts = np.zeros_like(D), []
    for i, j in np.ndindex(D.shape):
        name = f"Entry [{i}, {j}] of the transfer function"
        num, den = (np.trim_zeros(np.atleast_1d(real_array(name, p)), "f") for p in entries[i][j])
        if len(num) > len(den) or not len(den):
            raise ModelError(f"{name} is improper: it has degree {len(num) - 1} over degree {len(den) - 1}.")
        num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
        D[i, j] = num[0]
        c = num[1:] - num[0] * den[1:]
        c[abs(c) <= 1e-14 * abs(num[1:])] = 0  # Rounding must not give a constant entry states.
        if c.any():
            a, c = _companion(c, den, discrete)
            gains[i, j] = la.norm(c)
            parts.append((i, j, a, c / gains[i, j]))
    if not parts:
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    # Rank decisions must not depend on the units of the inputs and outputs.
    outputs = np.where(gains.any(axis=1), gains.max(axis=1), 1)[:, None]
    inputs = np.where(gains.any(axis=0), (gains / outputs).max(axis=0), 1)
    weights = np.sqrt(gains / outputs / inputs)
    A = la.block_diag(*(a for _, _, a, _ in parts))
    B, C, start = np.zeros((len(A), D.shape[1])), np.zeros((len(D), len(A))), 0
    for i, j, _, c in parts:
        B[start, j], C[i, start : start + len(c)] = weights[i, j], weights[i, j] * c
        start += len(c)
    A, B, C = _minimal(A, B, C)
    return A + discrete * np.eye(len(A)), B * inputs, outputs * C, D


def _companion(num: Array, den: Array, discrete: bool) -> tuple[Array, Array]:
    """Return a balanced A and C of a strictly proper fraction, for B = e1. In discrete time, return A - I."""
    shift = 0
    if discrete and den[1] < -0.5 * (len(den) - 1):
        # Fast sampling crowds the poles at 1. In powers of z - 1 they are well conditioned, if computed exactly.
        num, den, shift = _shifted(num), _shifted(den), 1
    # Balancing would blow up the rounding errors that stand for poles at zero, so scale by pole sizes with a floor.
    a = la.companion(den)
    sizes = np.sort(abs(la.eigvals(a)))[::-1]
    sizes = np.maximum(sizes, sizes[sizes > 1e-7 * sizes[0]].min() if sizes[0] else 1)
    scale = 2 ** -np.round(np.cumsum(np.log2(np.r_[1, sizes[1:]])))
    return a * scale / scale[:, None] + (shift - discrete) * np.eye(len(a)), num * scale


def _shifted(coefficients: Array) -> Array:
    """Return the coefficients of p(x + 1)."""
    exact = np.array([Fraction(value) for value in coefficients])
    for end in range(len(exact), 1, -1):
        exact[:end] = np.cumsum(exact[:end])
    return exact.astype(float)


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Return the smallest reduction that keeps the response. No one tolerance suits all coefficients."""
    sizes = abs(la.eigvals(A))
    points = np.exp(1j) * np.unique(2 ** np.round(np.log2(np.maximum(sizes, 1e-4 * (sizes.max() or 1)))))

    def response(a: Array, b: Array, c: Array) -> Array:
        return np.array([c @ np.linalg.solve(s * np.eye(len(a)) - a, b) for s in points])

    exact = response(A, B, C)
    allowed = 1e-6 * abs(exact).max(axis=(1, 2)) + 1e-12 * la.norm(B) * la.norm(C) / abs(points)
    tried = (_reduced(A, B, C, 10.0**-digits, width) for digits in range(13, 4, -2) for width in (1e-7, 1e-3))
    good = [found for found in tried if (abs(response(*found) - exact).max(axis=(1, 2)) <= allowed).all()]
    return min([(A, B, C), *good], key=lambda found: len(found[0]))


def _reduced(A: Array, B: Array, C: Array, tolerance: float, width: float) -> tuple[Array, Array, Array]:
    """Remove states that are uncontrollable or unobservable to a relative tolerance.

    A staircase over the whole system amplifies rounding until copies of a pole look distinct, so each cluster of
    poles is split off and reduced alone.
    """
    a, basis = la.schur(A)
    b, c = basis.T @ B, C @ basis
    poles = la.eigvals(a)
    poles = poles.real + 1j * abs(poles.imag)
    # Wide enough to hold a multiple pole that rounding has scattered.
    near = abs(poles[:, None] - poles) <= 0.05 * abs(poles) + width * abs(poles).max()
    count, labels = connected_components(near, directed=False)
    noise, parts = 1e-13 * la.norm(A), []
    for label in range(count):
        a, basis, k = la.schur(a, sort=lambda x, y, at=label: labels[abs(poles - complex(x, abs(y))).argmin()] == at)
        b, c = basis.T @ b, c @ basis
        X = la.solve_sylvester(a[:k, :k], -a[k:, k:], -a[:k, k:]) if 0 < k < len(a) else np.zeros((k, len(a) - k))
        ak, bk, ck = a[:k, :k], b[:k] - X @ b[k:], c[:, :k]
        a, b, c = a[k:, k:], b[k:], c[:, k:] + ck @ X
        V = _reachable(ak, bk, 1e-13 * la.norm(B), noise, tolerance)
        V = V @ _reachable((V.T @ ak @ V).T, (ck @ V).T, 1e-13 * la.norm(C) + tolerance * la.norm(ck), noise, tolerance)
        parts.append((V.T @ ak @ V, V.T @ bk, ck @ V))
    As, Bs, Cs = zip(*parts)
    return la.block_diag(*As), np.vstack(Bs), np.hstack(Cs)


def _reachable(A: Array, B: Array, noise_b: float, noise_a: float, relative: float) -> Array:
    """Return an orthonormal basis of the controllable subspace, given the rounding errors in B and A."""
    basis, block, tolerance = np.zeros((len(A), 0)), B, noise_b + relative * la.norm(B)
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, values, _ = np.linalg.svd(block, full_matrices=False)
        new = U[:, values > tolerance]
        basis, block, tolerance = np.hstack([basis, new]), A @ new, noise_a + relative * la.norm(A)
    return basis
