"""What a run prints. Only rank 0 does."""

from scpdecomp.runtime import launcher
from scpdecomp.runtime.result import Iteration


def say(text: object) -> None:
    """Print once, however many ranks there are."""
    if launcher.rank() == 0:
        print(text, flush=True)


def say_iteration(row: Iteration, previous: Iteration | None) -> None:
    """Print a row of the iteration table, under a new heading if its columns differ from the previous row's."""
    if previous is None or row.details.keys() != previous.details.keys():
        names = ["violation", "stationarity", "step", *row.details]
        headings = "".join(f" {name:>13}" for name in names)
        say(f"{'iter':>5} {'objective':>15}{headings} {'time':>8}")
    figures = "".join(f" {value:13.2e}" for value in (row.violation, row.stationarity, row.step))
    figures += "".join(f" {value:13.3g}" for value in row.details.values())
    say(f"{row.iteration:5d} {row.value:15.8g}{figures} {row.time:8.3f}")
