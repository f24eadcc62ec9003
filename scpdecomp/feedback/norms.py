"""Norms of a given system, computed with every precaution. Each design's `value` comes from here."""

from typing import Any

import numpy as np

from scpdecomp.feedback import measures
from scpdecomp.feedback.balancing import balanced
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.systems import realization


def _as_system(system: Any) -> System:
    if isinstance(system, System):
        return system
    A, B, C, D, dt = realization(system)
    return System(A, B, C, D, bool(dt))


def is_stable(system: System) -> bool:
    """Whether all poles are strictly inside the region of stability."""
    return bool((measures.growth(np.linalg.eigvals(system.A), system.discrete) < system.discrete).all())


def hinf_norm(system: Any) -> float:
    """Return a system's H-infinity norm, which is infinite if it is not stable.

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction, scipy.signal system or tuple
        A tuple is ``(A, B, C, D)`` or ``(A, B, C, D, dt)``.
    """
    system = _as_system(system)
    if not is_stable(system):
        return np.inf
    if not system.D.size:
        return 0.0
    if not len(system.A):
        return float(np.linalg.norm(system.D, 2))
    system = balanced(system)
    norm, _ = measures.peak(system, measures.eigenvalues(system.A), hints=np.zeros(0), thorough=True)
    return norm


def h2_norm(system: Any) -> float:
    """Return a system's H2 norm, which is infinite if it is not stable or, in continuous time, has a nonzero D.

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction, scipy.signal system or tuple
        A tuple is ``(A, B, C, D)`` or ``(A, B, C, D, dt)``.
    """
    system = _as_system(system)
    if not is_stable(system) or (system.D.any() and not system.discrete):
        return np.inf
    if not len(system.A):
        return float(np.linalg.norm(system.D))
    norm, _ = measures.h2(balanced(system))
    return norm
