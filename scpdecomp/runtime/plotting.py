"""Figures of a run. Matplotlib is imported only when one is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scpdecomp.errors import import_extra

# A logarithmic axis has no zero, so zeros are drawn at the floor of double precision.
_FLOOR = 1e-16


def pyplot() -> Any:
    """Return ``matplotlib.pyplot``, or say how to install it."""
    return import_extra("matplotlib.pyplot", "plot")


def history_figure(history: Sequence[Any], title: str) -> Any:
    """Return a figure of the objective over the iterations, with the residuals and steps below it."""
    figure, (top, bottom) = pyplot().subplots(2, 1, sharex=True, layout="constrained")
    iterations = [row.iteration for row in history]
    top.plot(iterations, [row.value for row in history], marker=".")
    top.set(title=title, ylabel="objective")
    for name in ("violation", "stationarity", "step"):
        values = np.maximum([getattr(row, name) for row in history], _FLOOR)
        bottom.semilogy(iterations, values, marker=".", label=name)
    bottom.set(xlabel="iteration")
    bottom.xaxis.get_major_locator().set_params(integer=True)
    bottom.legend()
    return figure
