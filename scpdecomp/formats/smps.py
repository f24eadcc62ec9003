"""Two-stage stochastic programs in SMPS format.

The core file is parsed here and not by HiGHS, whose reader gives no line numbers and rejects a name on the RHS header.
"""

import os
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.formats.core import Core
from scpdecomp.formats.distribution import Distribution
from scpdecomp.formats.paths import locate
from scpdecomp.formats.periods import read_periods
from scpdecomp.formats.records import Source
from scpdecomp.formats.stages import Stages
from scpdecomp.formats.stoch import Stoch
from scpdecomp.problems.scenarios import Sampler, Scenarios
from scpdecomp.problems.two_stage import TwoStage

# A distribution with more scenarios than this is sampled.
MAX_SCENARIOS = 100_000
# Scenarios are kept in a table up to this many numbers in all. Beyond that, each is made when it is needed.
MAX_TABLE = 2_000_000


class _SmpsProblem(TwoStage):
    """A `TwoStage` that knows the column name of each entry of its variables."""

    def __init__(self, stages: Stages, scenarios: Any, probabilities: Array | None = None) -> None:
        first, second = stages.problems
        super().__init__(first, second, scenarios, probabilities)
        self.first_columns, self.second_columns = stages.names


def read_smps(path: str | os.PathLike[str]) -> _SmpsProblem:
    """Read a two-stage stochastic program from its core, time and stoch files.

    Each file may hold up to 100 MB and 3 million lines, after gzip is undone.

    Parameters
    ----------
    path : str or path-like
        The files' common stem, or any of the three.

    Returns
    -------
    TwoStage
        Its stages have one vector variable each, ``x`` and ``y``, whose entries are named in ``first_columns`` and
        ``second_columns``. With a continuous distribution or more than 100,000 scenarios, it has a `Sampler`.

    Raises
    ------
    ModelError
        If a file is missing, too large, malformed or not supported. The message has the file and line.
    """
    core_file, time_file, stoch_file = map(Source, locate(path))
    core = core_file.parse(Core)
    periods = time_file.parse(lambda source: read_periods(source, core))
    stoch = stoch_file.parse(lambda source: Stoch(source, core, periods))
    return _problem(Stages(core, periods, stoch.entries), stoch.distribution)


def _problem(stages: Stages, distribution: Distribution) -> _SmpsProblem:
    """Give the stages their scenarios: as a sampler, a table or a loader, whichever their number allows."""
    count = distribution.count(MAX_SCENARIOS)
    if count is None:
        return _SmpsProblem(stages, Sampler(lambda rng: stages.assign(distribution.draw(rng))))
    if count * distribution.size <= MAX_TABLE:
        table = stages.assign(distribution.scenarios(np.arange(count)))
        # A table without parameters could not tell the number of scenarios.
        if table:
            return _SmpsProblem(stages, table, distribution.probabilities())
    loader = Scenarios(lambda index: stages.assign(distribution.scenarios(np.array([index]))[0]), count)
    return _SmpsProblem(stages, loader, distribution.probabilities())
