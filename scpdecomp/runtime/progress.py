"""What a run prints. Only rank 0 does."""

from scpdecomp.runtime import ranks
from scpdecomp.runtime.result import Iteration


def say(text: object) -> None:
    if ranks.rank() == 0:
        print(text, flush=True)


def say_iteration(row: Iteration, previous: Iteration | None) -> None:
    if previous is None or row.details.keys() != previous.details.keys():
        names = ["violation", "stationarity", "step", *row.details]
        say(f"{'iter':>5} {'objective':>15}" + "".join(f" {name:>13}" for name in names) + f" {'time':>8}")
    figures = "".join(f" {value:13.2e}" for value in (row.violation, row.stationarity, row.step))
    figures += "".join(f" {value:13.3g}" for value in row.details.values())
    say(f"{row.iteration:5d} {row.value:15.8g}{figures} {row.time:8.3f}")
