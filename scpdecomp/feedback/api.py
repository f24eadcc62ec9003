"""The design functions."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from scpdecomp.errors import ModelError
from scpdecomp.feedback.design import Design
from scpdecomp.feedback.goals import ABSCISSA, H2, HINF, SPARSE, STABILIZE
from scpdecomp.feedback.plant import Plant
from scpdecomp.feedback.request import Request
from scpdecomp.feedback.synthesis import Synthesis
from scpdecomp.runtime.options import require_number

Plants = Plant | Sequence[Plant]
F = TypeVar("F", bound=Callable[..., Design])

# The default `max_gain`. Many problems have their optimum at infinite gain, so there has to be a limit.
_MAX_GAIN = 1e4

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
    """Put the parameters that all design functions share in place of ``{shared}`` in a docstring."""
    function.__doc__ = (function.__doc__ or "").replace("{shared}", _SHARED_PARAMETERS)
    return function


def _checked_plants(
    plant: Any, name: str = "plant", like: Plant | None = None, needs_norm: bool = False
) -> list[Plant]:
    """Return the argument `name` as a list of plants that one controller can serve, together with the plant `like`."""
    plants = list(plant) if isinstance(plant, Sequence) and not isinstance(plant, str) else [plant]
    if not plants or not all(isinstance(item, Plant) for item in plants):
        raise ModelError(
            f"{name} must be a Plant or a list of them. Make one with Plant(A, B, C, ...), Plant.load(path) "
            "or Plant.from_statespace(sys, nmeas, ncon)."
        )
    for index, item in enumerate(plants):
        which = f"{name} {index}" if len(plants) > 1 else f"the {name}"
        _require_alike(item, like or plants[0], which)
        if not (item.nu and item.ny):
            raise ModelError(f"There is nothing to design: {which} has an empty {'C' if item.nu else 'B'}.")
        if needs_norm and not (item.nw and item.nz):
            raise ModelError(f"A norm needs a disturbance and a cost, but {which} has no {'C1' if item.nw else 'B1'}.")
    return plants


def _require_alike(plant: Plant, first: Plant, which: str) -> None:
    if (plant.nu, plant.ny) != (first.nu, first.ny):
        raise ModelError(
            f"One controller cannot serve {which}, whose B and C have {plant.nu} controls and {plant.ny} "
            f"measurements, and one with {first.nu} and {first.ny}."
        )
    is_unspecified = plant.dt is True or first.dt is True
    if plant.discrete != first.discrete or (plant.dt != first.dt and not is_unspecified):
        raise ModelError(f"The plants must have one sampling time, but {which} has dt={plant.dt}, not {first.dt}.")


def _is_list(plant: Plants) -> bool:
    return not isinstance(plant, Plant)


@_documented
def stabilize(
    plant: Plants,
    *,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = _MAX_GAIN,
    initial: Any = None,
    method: str = "auto",
    **options: Any,
) -> Design:
    """Find any stabilising controller. The design's value is its spectral abscissa, or radius in discrete time.

    Parameters
    ----------
    {shared}
    """
    request = Request(STABILIZE, _checked_plants(plant), _is_list(plant))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def minimize_abscissa(
    plant: Plants,
    epsilon: float = 0,
    *,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = _MAX_GAIN,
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
    request = Request(ABSCISSA, _checked_plants(plant), _is_list(plant), epsilon=float(epsilon))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def minimize_hinf(
    plant: Plants,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = _MAX_GAIN,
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
    request = Request(HINF, _checked_plants(plant, needs_norm=True), _is_list(plant))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def minimize_h2(
    plant: Plants,
    hinf_bound: float | None = None,
    *,
    hinf_plant: Plants | None = None,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = _MAX_GAIN,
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
    plants = _checked_plants(plant, needs_norm=True)
    limited: list[Plant] = []
    if hinf_bound is not None:
        require_number("hinf_bound", hinf_bound, above=0.0)
        limited = plants
        if hinf_plant is not None:
            limited = _checked_plants(hinf_plant, "hinf_plant", like=plants[0], needs_norm=True)
    elif hinf_plant is not None:
        raise ModelError("hinf_plant needs an hinf_bound.")
    request = Request(H2, plants, _is_list(plant), limited=limited, bound=float(hinf_bound or np.inf))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)


@_documented
def sparse_gain(
    plant: Plants,
    weight: float,
    *,
    order: int = 0,
    mask: Any = None,
    max_gain: Any = _MAX_GAIN,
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
    request = Request(SPARSE, _checked_plants(plant), _is_list(plant), weight=float(weight))
    return Synthesis(request, method, options).run(order, mask, max_gain, initial)
