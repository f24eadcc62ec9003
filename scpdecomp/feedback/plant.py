"""The plant of a feedback design."""

import os
from numbers import Integral
from typing import Any

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.feedback.files import read_plant
from scpdecomp.feedback.plant_data import (
    SIGNALS,
    feedthrough_blocks,
    plant_matrices,
    sampling_time,
    without_zero_feedthrough,
)
from scpdecomp.feedback.systems import realization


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
        self.dt = sampling_time(dt)
        self.__setstate__(plant_matrices(given))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and deep copies lose the read-only flag.
        vars(self).update(state)
        for name in SIGNALS:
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
        arguments = [*SIGNALS, "dt"]
        for name in changes:
            if name not in arguments:
                raise unknown_name("plant argument", name, arguments)
        kept = without_zero_feedthrough({name: getattr(self, name) for name in SIGNALS})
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
        outputs, inputs = D.shape
        _require_signal_count("nmeas", nmeas, outputs, "outputs")
        _require_signal_count("ncon", ncon, inputs, "inputs")
        nz = outputs - nmeas
        nw = inputs - ncon
        return cls(A, B[:, nw:], C[nz:], B1=B[:, :nw], C1=C[:nz], dt=dt, **feedthrough_blocks(D, nz, nw))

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
        matrices, dt = read_plant(path, dt)
        return cls(**matrices, dt=dt)


def _require_signal_count(name: str, count: Any, most: int, signals: str) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= most:
        raise ModelError(f"{name} must be an integer from 1 to {most}, the number of {signals}, not {count!r}.")
