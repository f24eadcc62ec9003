"""The verdict and the value do not depend on the units. `benchmarks/units.py` runs many more restatements."""

import pytest
from restated.judge import Grade
from restated.runner import PAIRS, run

SEEDS = range(3)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_restated_model_gets_its_known_answer(name):
    outcomes = [run(PAIRS[name], seed) for seed in SEEDS]
    faults = {outcome.seed: outcome.reason for outcome in outcomes if outcome.grade is not Grade.RIGHT}
    assert not faults, f"To repeat one: python benchmarks/units.py --only {name} --seed {next(iter(faults))}"
