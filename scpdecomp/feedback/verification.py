"""Measures and certifies a gain on the user's closed loops, apart from the scaling in which the search saw them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import measures
from scpdecomp.feedback.certificate import Certificate, certify
from scpdecomp.feedback.goals import H2, HINF, SPARSE, has_feedthrough
from scpdecomp.feedback.loop import Loop, augment
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.norms import h2_norm, hinf_norm, is_stable
from scpdecomp.feedback.request import Request

# A certificate's gap is relative to the norm, or to this if the norm is smaller: a gap of zero cannot be proved.
_SMALLEST_NORM = 1e-9


class Verified(NamedTuple):
    """The goal's measure, the limited H-infinity norm if there is one, and the proof of both if one was found."""

    value: float
    hinf: float | None = None
    certificate: Certificate | None = None


def stabilises(request: Request, order: int, gain: Array) -> bool:
    """Whether every closed loop is stable. The search's coordinates can hide a pole within rounding of the boundary."""
    return all(is_stable(augment(plant, order).close(gain)) for plant in (*request.plants, *request.limited))


def verify(request: Request, order: int, gain: Array) -> Verified:
    """Measure and certify a stabilising gain, which is in the user's units."""
    systems = _closed_loops(request, [augment(plant, order) for plant in request.plants], gain)
    kind, value = _worst_measure(request, systems)
    certificate = None
    if np.isfinite(value):
        unit = max(value, _SMALLEST_NORM) if request.kind in (HINF, H2) else abs(value - systems[0].discrete)
        certificate = certify(kind, systems, value, unit, request.epsilon)
    if request.kind == SPARSE:
        value = request.weight * value + float(np.abs(gain).sum())
    if not request.limited:
        return Verified(value, certificate=certificate)

    limited = [augment(plant, order).close(gain) for plant in request.limited]
    hinf = max(map(hinf_norm, limited))
    hinf_certificate = certify("hinf", limited, hinf, max(hinf, _SMALLEST_NORM))
    if certificate is None or hinf_certificate is None:
        return Verified(value, hinf)
    return Verified(value, hinf, dataclasses.replace(certificate, hinf=hinf_certificate))


def _closed_loops(request: Request, loops: list[Loop], gain: Array) -> list[System]:
    """Return the systems on which the goal is measured."""
    if request.epsilon:
        return [loop.resolvent().close(gain) for loop in loops]
    systems = [loop.close(gain) for loop in loops]
    if request.kind == H2 and not loops[0].discrete and not any(has_feedthrough(loop, gain) for loop in loops):
        # What is left of D is rounding, which would make the norm infinite.
        return [system._replace(D=0 * system.D) for system in systems]
    return systems


def _worst_measure(request: Request, systems: list[System]) -> tuple[str, float]:
    """Return the kind of certificate that the goal takes, and the largest measure of the systems."""
    if request.kind == HINF:
        return "hinf", max(map(hinf_norm, systems))
    if request.kind == H2:
        return "h2", max(map(h2_norm, systems))
    if request.epsilon:
        values = [measures.pseudo_abscissa(system, request.epsilon, thorough=True)[0] for system in systems]
        return "pseudo-abscissa", max(values)
    values = [float(measures.growth(np.linalg.eigvals(system.A), system.discrete).max()) for system in systems]
    return "abscissa", max(values)
