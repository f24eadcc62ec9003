"""What a controller design returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import import_extra
from scpdecomp.feedback import measures
from scpdecomp.feedback.certificate import Certificate
from scpdecomp.feedback.plant import Plant
from scpdecomp.feedback.structure import augment
from scpdecomp.runtime.plotting import pyplot
from scpdecomp.runtime.result import Iteration
from scpdecomp.runtime.status import Status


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
    _listed: bool

    @property
    def converged(self) -> bool:
        """Whether the status is ``converged``."""
        return self.status is Status.CONVERGED

    @property
    def controller(self) -> Any:
        """The controller from y to u as a ``control.StateSpace``, for positive feedback. None without a gain."""
        if self.gain is None:
            return None
        return self._state_space(measures.System.split(self.gain, self.order, self.plants[0].discrete))

    @property
    def closed_loop(self) -> Any:
        """The closed loop from w to z as a ``control.StateSpace``, or a list for a list of plants."""
        if self.gain is None:
            return None
        loops = [self._state_space(augment(_with_channel(plant), self.order).close(self.gain)) for plant in self.plants]
        return loops if self._listed else loops[0]

    def _state_space(self, system: measures.System) -> Any:
        return import_extra("control", "control").ss(*system[:4], self.plants[0].dt)

    def plot(self) -> Any:
        """Draw poles, singular values and convergence, open against closed loop, and return the figure."""
        figure, (poles, gains, steps) = pyplot().subplots(1, 3, figsize=(13, 4), layout="constrained")
        discrete, drawn = self.plants[0].discrete, []
        for plant in map(_with_channel, self.plants):
            drawn.append(("open loop", "C1", augment(plant, 0).close(np.zeros((plant.nu, plant.ny)))))
            if self.gain is not None:
                drawn.append(("closed loop", "C0", augment(plant, self.order).close(self.gain)))
        spectra = [measures.eigenvalues(system.A) for _, _, system in drawn]
        sizes = np.abs(np.concatenate(spectra))
        sizes = np.append(sizes[sizes > 1e-8], 1.0)
        grid = np.geomspace(1e-3, np.pi, 400) if discrete else np.geomspace(sizes.min() / 11, sizes.max() * 11, 400)
        for k, ((name, colour, system), spectrum) in enumerate(zip(drawn, spectra)):
            label = name if k < len(drawn) // len(self.plants) else None
            poles.plot(spectrum.real, spectrum.imag, "x", color=colour, label=label)
            response = system.response(np.exp(1j * grid) if discrete else 1j * grid)
            axis = grid / float(self.plants[0].dt) if discrete else grid
            gains.loglog(axis, np.linalg.norm(response, 2, axis=(1, 2)), color=colour, label=label)
        if discrete:
            poles.plot(np.cos(angles := np.linspace(0, 2 * np.pi, 200)), np.sin(angles), color="grey", linewidth=0.8)
        else:
            poles.axvline(0, color="grey", linewidth=0.8)
            poles.set_xscale("symlog", linthresh=float(np.median(sizes)))
        poles.set(title="poles", xlabel="real part", ylabel="imaginary part")
        poles.legend()
        gains.set(title="largest singular value", xlabel="frequency (rad/s)")
        steps.plot([row.iteration for row in self.history], [row.value for row in self.history], marker=".")
        if self.bound is not None:
            steps.axhline(self.bound, color="grey", linestyle="--", label="lower bound")
            steps.legend()
        steps.set(title=f"{self.method}: {self.status}", xlabel="iteration", ylabel="value")
        return figure

    def __repr__(self) -> str:
        return f"<Design {self.status}, value={self.value:.8g}, order={self.order}>"

    def __str__(self) -> str:
        rows = {
            "status": f"{self.status}: {self.message}",
            "method": f"{self.method}, {self.iterations} iterations, {self.timings['total']:.3g} s",
            "value": f"{self.value:.8g}",
            "H-infinity": None if self.hinf is None else f"{self.hinf:.8g}",
            "proven": None
            if self.certificate is None
            else f"{self.certificate.kind} below {self.certificate.bound:.8g}",
            "lower bound": None if self.bound is None else f"{self.bound:.8g}",
            "gain": None if self.gain is None else np.array2string(self.gain, precision=5, prefix=" " * 13),
        }
        return "\n".join(f"{name:<13}{text}" for name, text in rows.items() if text is not None)


def _with_channel(plant: Plant) -> Plant:
    """A plant without w or z is shown from a disturbance at its input to its measurement."""
    if plant.nw and plant.nz:
        return plant
    D = plant.D22
    return Plant(plant.A, plant.B, plant.C, B1=plant.B, C1=plant.C, D11=D, D12=D, D21=D, D22=D, dt=plant.dt)
