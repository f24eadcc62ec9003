"""State-space matrices of python-control and scipy.signal systems, in any of their forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.feedback.plant_data import fitted_matrices, real_array, sampling_time
from scpdecomp.feedback.transfer import TransferMatrix, minimal_realization

_SIGNALS = {"A": "xx", "B": "xu", "C": "yx", "D": "yu"}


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
    matrices, dt = _unchecked_matrices(sys)
    given = dict(zip("ABCD", matrices))
    if given["A"] is None or real_array("A", given["A"]).size == 0:
        # Without states, empty matrices come in any shape, and only D tells the sizes.
        D = given["D"]
        given = {name: value for name, value in given.items() if value is not None and real_array(name, value).size}
        given["A"] = np.zeros((0, 0))
        given["D"] = np.atleast_2d(real_array("D", D))
    fitted = fitted_matrices(given, _SIGNALS)
    return fitted["A"], fitted["B"], fitted["C"], fitted["D"], sampling_time(dt)


def _unchecked_matrices(sys: Any) -> tuple[Sequence[Any], Any]:
    """Return A, B, C and D as the system holds them, and its sampling time."""
    if isinstance(sys, tuple | list) and len(sys) == 4:
        return sys, 0
    if isinstance(sys, tuple | list) and len(sys) == 5:
        return sys[:4], sys[4]
    dt = getattr(sys, "dt", 0)
    if all(hasattr(sys, name) for name in "ABCD"):
        return (sys.A, sys.B, sys.C, sys.D), dt
    return minimal_realization(_transfer_matrix(sys), bool(sampling_time(dt))), dt


def _transfer_matrix(sys: Any) -> TransferMatrix:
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
    is_python_control = hasattr(sys, "ninputs")
    if is_python_control:
        return [list(zip(numerators, denominators)) for numerators, denominators in zip(sys.num, sys.den)]
    return [[(numerator, sys.den)] for numerator in np.atleast_2d(sys.num)]
