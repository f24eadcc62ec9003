"""The panels of a design's figure. Each function draws on the matplotlib axes that it is given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import measures
from scpdecomp.feedback.measures import System
from scpdecomp.runtime.result import Iteration

# The points on a frequency response, and on the unit circle.
_RESPONSE_POINTS = 400
_CIRCLE_POINTS = 200
# A response is drawn to this factor beyond the poles. With a round one, a point could land on an undamped pole.
_FREQUENCY_REACH = 11
# In discrete time it is drawn from this angle, in radians per sample.
_LOWEST_ANGLE = 1e-3
# A pole below this size is at rest, and does not set the range of an axis.
_RESTING = 1e-8
_BOUNDARY_STYLE = {"color": "grey", "linewidth": 0.8}


class Curve(NamedTuple):
    """A system to draw. Without a `label` it is left out of the legend."""

    system: System
    colour: str
    label: str | None


def draw_poles(axes: Any, curves: Sequence[Curve]) -> None:
    """Draw the systems' poles and the boundary of stability."""
    for system, colour, label in curves:
        poles = measures.eigenvalues(system.A)
        axes.plot(poles.real, poles.imag, "x", color=colour, label=label)
    if curves[0].system.discrete:
        angles = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS)
        axes.plot(np.cos(angles), np.sin(angles), **_BOUNDARY_STYLE)
    else:
        axes.axvline(0, **_BOUNDARY_STYLE)
        axes.set_xscale("symlog", linthresh=float(np.median(_pole_sizes(curves))))
    axes.set(title="poles", xlabel="real part", ylabel="imaginary part")
    axes.legend()


def draw_gains(axes: Any, curves: Sequence[Curve], dt: float) -> None:
    """Draw the systems' largest singular values against frequency."""
    if dt:
        angles = np.geomspace(_LOWEST_ANGLE, np.pi, _RESPONSE_POINTS)
        frequencies = angles / float(dt)
        points = np.exp(1j * angles)
    else:
        sizes = _pole_sizes(curves)
        frequencies = np.geomspace(sizes.min() / _FREQUENCY_REACH, sizes.max() * _FREQUENCY_REACH, _RESPONSE_POINTS)
        points = 1j * frequencies
    for system, colour, label in curves:
        axes.loglog(frequencies, np.linalg.norm(system.response(points), 2, axis=(1, 2)), color=colour, label=label)
    axes.set(title="largest singular value", xlabel="frequency (rad/s)")


def draw_history(axes: Any, history: Sequence[Iteration], lower_bound: float | None, title: str) -> None:
    """Draw the value after each iteration."""
    axes.plot([row.iteration for row in history], [row.value for row in history], marker=".")
    if lower_bound is not None:
        axes.axhline(lower_bound, color="grey", linestyle="--", label="lower bound")
        axes.legend()
    axes.set(title=title, xlabel="iteration", ylabel="value")


def _pole_sizes(curves: Sequence[Curve]) -> Array:
    """Return the moduli of the poles that are not at rest, and a one so that there always are some."""
    sizes = np.abs(np.concatenate([measures.eigenvalues(curve.system.A) for curve in curves]))
    return np.append(sizes[sizes > _RESTING], 1.0)
