"""Norms of a given system, computed with every precaution. Each design's `value` comes from here."""

from typing import Any

import numpy as np

from scpdecomp.feedback import measures
from scpdecomp.feedback.balancing import balanced
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.plant import realization


def _system(system: Any) -> System:
    if isinstance(system, System):
        return system
    A, B, C, D, dt = realization(system)
    return System(A, B, C, D, bool(dt))


def is_stable(system: System) -> bool:
    return bool((measures.growth(np.linalg.eigvals(system.A), system.discrete) < system.discrete).all())


def hinf_norm(system: Any) -> float:
    """Return a system's H-infinity norm, which is infinite if it is not stable.

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction, scipy.signal system or tuple
        A tuple is ``(A, B, C, D)`` or ``(A, B, C, D, dt)``.
    """
    system = _system(system)
    if not is_stable(system):
        return np.inf
    if not (len(system.A) and system.D.size):
        return float(np.linalg.norm(system.D, 2)) if system.D.size else 0.0
    system = balanced(system)
    return measures.peak(system, measures.eigenvalues(system.A), np.zeros(0), thorough=True)[0]


def h2_norm(system: Any) -> float:
    """Return a system's H2 norm, which is infinite if it is not stable or, in continuous time, has a nonzero D.

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction, scipy.signal system or tuple
        A tuple is ``(A, B, C, D)`` or ``(A, B, C, D, dt)``.
    """
    system = _system(system)
    if not is_stable(system) or (system.D.any() and not system.discrete):
        return np.inf
    return measures.h2(balanced(system))[0] if len(system.A) else float(np.linalg.norm(system.D))
