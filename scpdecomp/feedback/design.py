"""What a controller design returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import import_extra
from scpdecomp.feedback import plots
from scpdecomp.feedback.certificate import Certificate
from scpdecomp.feedback.loop import augment
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.plant import Plant
from scpdecomp.runtime.plotting import pyplot
from scpdecomp.runtime.result import Iteration
from scpdecomp.runtime.status import Status

_FIGURE_INCHES = (13, 4)
# The width of the first column of a printed design.
_LABEL_WIDTH = 13


@dataclass(eq=False, repr=False)
class Design:
    """A controller with its verified performance. It is plain data and can be pickled.

    Attributes
    ----------
    gain : ndarray or None
        F in ``u = F y``, or ``[[Ak, Bk], [Ck, Dk]]`` for a dynamic controller. None if nothing stabilised the plant.
    value : float
        The goal's measure, recomputed from the worst closed loop. Infinite without a gain.
    status : Status
        ``converged`` if local optimality was checked and holds. A ``stalled`` gain is verified all the same.
    message : str
        The status in words, and why there is no certificate if there is none.
    method : str
        The method that ran.
    certificate : Certificate or None
        Lyapunov matrices that prove a bound just above the value.
    bound : float or None
        A value that no controller of any order can beat, where one is cheap to find.
    hinf : float or None
        In a mixed design, the H-infinity norm that was limited.
    stationarity : float
        The relative measure of local optimality; infinite if it was not measured.
    order, iterations : int
        The controller's number of states, and the iterations taken.
    timings : dict
        The ``total`` seconds.
    history : list of Iteration
        The measure after each iteration.
    plants : list of Plant
        The plants that it was designed for.
    """

    gain: Array | None
    value: float
    status: Status
    message: str
    method: str
    certificate: Certificate | None
    bound: float | None
    hinf: float | None
    stationarity: float
    order: int
    iterations: int
    timings: dict[str, float]
    history: list[Iteration]
    plants: list[Plant]
    _listed: bool  # Whether the user gave a list of plants, even if of one.

    @property
    def converged(self) -> bool:
        """Whether the status is ``converged``."""
        return self.status is Status.CONVERGED

    @property
    def controller(self) -> Any:
        """The controller from y to u as a ``control.StateSpace``, for positive feedback. None without a gain."""
        if self.gain is None:
            return None
        return self._state_space(System.split(self.gain, self.order, self.plants[0].discrete))

    @property
    def closed_loop(self) -> Any:
        """The closed loop from w to z as a ``control.StateSpace``, or a list for a list of plants."""
        if self.gain is None:
            return None
        loops = [self._state_space(_closed(plant, self.order, self.gain)) for plant in self.plants]
        return loops if self._listed else loops[0]

    def _state_space(self, system: System) -> Any:
        return import_extra("control", "control").ss(system.A, system.B, system.C, system.D, self.plants[0].dt)

    def plot(self) -> Any:
        """Draw poles, singular values and convergence, open against closed loop, and return the figure."""
        figure, (poles, gains, history) = pyplot().subplots(1, 3, figsize=_FIGURE_INCHES, layout="constrained")
        curves = self._curves()
        plots.draw_poles(poles, curves)
        plots.draw_gains(gains, curves, self.plants[0].dt)
        plots.draw_history(history, self.history, self.bound, title=f"{self.method}: {self.status}")
        return figure

    def _curves(self) -> list[plots.Curve]:
        """Return each plant's open and closed loop. Only the first plant's are labelled."""
        curves = []
        for index, plant in enumerate(self.plants):
            open_loop = _closed(plant, 0, np.zeros((plant.nu, plant.ny)))
            curves.append(plots.Curve(open_loop, "C1", "open loop" if index == 0 else None))
            if self.gain is not None:
                closed_loop = _closed(plant, self.order, self.gain)
                curves.append(plots.Curve(closed_loop, "C0", "closed loop" if index == 0 else None))
        return curves

    def __repr__(self) -> str:
        return f"<Design {self.status}, value={self.value:.8g}, order={self.order}>"

    def __str__(self) -> str:
        rows = {
            "status": f"{self.status}: {self.message}",
            "method": f"{self.method}, {self.iterations} iterations, {self.timings['total']:.3g} s",
            "value": f"{self.value:.8g}",
        }
        if self.hinf is not None:
            rows["H-infinity"] = f"{self.hinf:.8g}"
        if self.certificate is not None:
            rows["proven"] = f"{self.certificate.kind} below {self.certificate.bound:.8g}"
        if self.bound is not None:
            rows["lower bound"] = f"{self.bound:.8g}"
        if self.gain is not None:
            rows["gain"] = np.array2string(self.gain, precision=5, prefix=" " * _LABEL_WIDTH)
        return "\n".join(name.ljust(_LABEL_WIDTH) + text for name, text in rows.items())


def _closed(plant: Plant, order: int, gain: Array) -> System:
    """Return a closed loop to show. One without w or z goes from a disturbance at its input to its measurement."""
    if not (plant.nw and plant.nz):
        D = plant.D22
        plant = Plant(plant.A, plant.B, plant.C, B1=plant.B, C1=plant.C, D11=D, D12=D, D21=D, D22=D, dt=plant.dt)
    return augment(plant, order).close(gain)
