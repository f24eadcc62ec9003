"""The design functions."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from scpdecomp.errors import ModelError
from scpdecomp.feedback.design import Design
from scpdecomp.feedback.goals import ABSCISSA, H2, HINF, SPARSE, STABILIZE
from scpdecomp.feedback.plant import Plant
from scpdecomp.feedback.synthesis import Request, Synthesis
from scpdecomp.runtime.options import require_number

Plants = Plant | Sequence[Plant]
F = TypeVar("F", bound=Callable[..., Design])

_SHARED_PARAMETERS = """plant : Plant or list of Plant
        A list asks for one controller for the worst of them.
    order : int
        The controller's number of states. The gain is then ``[[Ak, Bk], [Ck, Dk]]``.
    mask : array of bool, optional
        Which entries of the gain may be nonzero.
    max_gain : float or array, optional
        The largest absolute value of each entry of the gain. None means no limit.
    initial : array, optional
        A gain to start from. It need not stabilise the plant.
    method : str
        ``"auto"`` (which is ``"quasi-newton"``), ``"inner"`` or ``"convex-concave"``.
    **options
        ``tol`` (1e-3 by default), ``max_iters``, ``time_limit``, ``seed``, ``verbose``, ``callback``, ``checkpoint``,
        ``starts`` and ``comm``, as in `Problem.solve`.
        The ranks share the work only if ``starts`` or ``comm`` is given.
        ``"inner"`` and ``"convex-concave"`` also take their own options, ``solver`` and ``solver_options``."""


def _documented(function: F) -> F:
    function.__doc__ = (function.__doc__ or "").replace("{shared}", _SHARED_PARAMETERS)
    return function


def _plants(plant: Any, name: str = "plant", like: Plant | None = None, channel: bool = False) -> list[Plant]:
    plants = list(plant) if isinstance(plant, Sequence) and not isinstance(plant, str) else [plant]
    if not plants or not all(isinstance(item, Plant) for item in plants):
        raise ModelError(
            f"{name} must be a Plant or a list of them. Make one with Plant(A, B, C, ...), Plant.load(path) "
            "or Plant.from_statespace(sys, nmeas, ncon)."
        )
    first = like or plants[0]
    for k, item in enumerate(plants):
        which = f"{name} {k}" if len(plants) > 1 else f"the {name}"
        if (item.nu, item.ny) != (first.nu, first.ny):
            raise ModelError(
                f"One controller cannot serve {which}, whose B and C have {item.nu} controls and {item.ny} "
                f"measurements, and one with {first.nu} and {first.ny}."
            )
        if item.discrete != first.discrete or (True not in (item.dt is True, first.dt is True) and item.dt != first.dt):
            raise ModelError(f"The plants must have one sampling time, but {which} has dt={item.dt}, not {first.dt}.")
        if not (item.nu and item.ny):
            raise ModelError(f"There is nothing to design: {which} has an empty {'C' if item.nu else 'B'}.")
        if channel and not (item.nw and item.nz):
            raise ModelError(f"A norm needs a disturbance and a cost, but {which} has no {'C1' if item.nw else 'B1'}.")
    return plants


@_documented
def stabilize(
    plant: Plants,
    *,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = 1e4,
    initial: Any = None,
    method: str = "auto",
    **options: Any,
) -> Design:
    """Find any stabilising controller. The design's value is its spectral abscissa, or radius in discrete time.

    Parameters
    ----------
    {shared}
    """
    request = Request(STABILIZE, _plants(plant), not isinstance(plant, Plant))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def minimize_abscissa(
    plant: Plants,
    epsilon: float = 0,
    *,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = 1e4,
    initial: Any = None,
    method: str = "auto",
    **options: Any,
) -> Design:
    """Minimise the largest real part of a closed-loop pole, or the largest modulus in discrete time.

    Parameters
    ----------
    epsilon : float
        Take the worst case over complex perturbations of the closed loop's A of this norm: the pseudo-spectral
        abscissa. It is far less sensitive to errors in the model than the plain one.
    {shared}
    """
    require_number("epsilon", epsilon, least=0.0)
    request = Request(ABSCISSA, _plants(plant), not isinstance(plant, Plant), epsilon=float(epsilon))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def minimize_hinf(
    plant: Plants,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = 1e4,
    *,
    initial: Any = None,
    method: str = "auto",
    **options: Any,
) -> Design:
    """Minimise the H-infinity norm from w to z.

    Parameters
    ----------
    {shared}
    """
    request = Request(HINF, _plants(plant, channel=True), not isinstance(plant, Plant))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def minimize_h2(
    plant: Plants,
    hinf_bound: float | None = None,
    *,
    hinf_plant: Plants | None = None,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = 1e4,
    initial: Any = None,
    method: str = "auto",
    **options: Any,
) -> Design:
    """Minimise the H2 norm from w to z, among the controllers for which it is finite.

    Parameters
    ----------
    hinf_bound : float, optional
        Keep the H-infinity norm at most this.
    hinf_plant : Plant or list of Plant, optional
        The plant whose H-infinity norm is bounded, if its outputs or disturbances differ from those of `plant`,
        such as ``plant.replace(C1=..., D12=...)``.
    {shared}
    """
    plants, limited = _plants(plant, channel=True), []
    if hinf_bound is not None:
        require_number("hinf_bound", hinf_bound, above=0.0)
        limited = plants if hinf_plant is None else _plants(hinf_plant, "hinf_plant", plants[0], channel=True)
    elif hinf_plant is not None:
        raise ModelError("hinf_plant needs an hinf_bound.")
    request = Request(H2, plants, not isinstance(plant, Plant), limited=limited, bound=float(hinf_bound or np.inf))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def sparse_gain(
    plant: Plants,
    weight: float,
    *,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = 1e4,
    initial: Any = None,
    method: str = "auto",
    **options: Any,
) -> Design:
    """Minimise ``weight * abscissa + sum(abs(gain))`` over stabilising controllers. Unused entries are exactly zero.

    Parameters
    ----------
    weight : float
        The worth of the decay rate. A smaller one gives a sparser gain.
    {shared}
    """
    require_number("weight", weight, above=0.0)
    request = Request(SPARSE, _plants(plant), not isinstance(plant, Plant), weight=float(weight))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)
