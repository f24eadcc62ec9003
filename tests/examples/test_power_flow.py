"""The power flow example against Ipopt and against PGLib's published objectives."""

import csv

import numpy as np
import pytest
from optimal_power_flow import flows, loading, network, read, six_buses, solve, solve_with_ipopt, violation
from support import DATA, ROOT, needs_data, run_script

SCRIPT = ROOT / "examples" / "optimal_power_flow.py"
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # From the reader's use of pandas.


def test_default_network_agrees_with_ipopt():
    net = network(six_buses())
    result, point = solve(net)
    cost, their_point, record = solve_with_ipopt(net)
    assert result.converged and record["success"]
    assert result.value == pytest.approx(cost, rel=1e-6)
    assert violation(net, point) <= 1e-6
    np.testing.assert_allclose(point["pg"], their_point["pg"], atol=1e-3)
    # A rating and an angle limit both bind, so the comparison covers them.
    assert loading(net, point).max() == pytest.approx(1, abs=1e-5)
    assert (net.angles[1] - net.across @ point["va"]).min() == pytest.approx(0, abs=1e-5)


def test_rows_out_of_service_are_dropped():
    net = network(six_buses())
    assert net.numbers.tolist() == [1, 2, 3, 4, 5, 10]
    assert (net.generators.shape[1], net.across.shape[0]) == (3, 7)


def test_transformer_carries_nothing_at_its_own_ratio_and_shift():
    point = {"vm": np.array([1, 1, 1, 1, 1.02, 1]), "va": np.radians([0, 0, 0, 0, -3, 0])}
    np.testing.assert_allclose(flows(network(six_buses()), point).reshape(2, -1)[:, 6], 0, atol=1e-12)


def test_piecewise_linear_costs_are_refused():
    with pytest.raises(ValueError, match="polynomials"):
        network(six_buses() | {"gencost": [[1, 0, 0, 2, 0, 0, 100, 2000]] * 4})


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["case14", "case30", "case118"])
def test_published_objective(name):
    case = f"pglib_opf_{name}_ieee"
    with open(DATA / "power" / "baseline.csv") as file:
        published = next(float(row["ac_objective"]) for row in csv.DictReader(file) if row["case"] == case)
    net = network(read(DATA / "power" / f"{case}.m"))
    result, point = solve(net, time_limit=60)
    assert result.converged
    assert result.value == pytest.approx(published, rel=1e-4)
    assert violation(net, point) <= 1e-6


@pytest.mark.slow
def test_script_saves_its_plot(tmp_path):
    run = run_script(SCRIPT, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "optimal_power_flow.png").is_file()


@pytest.mark.slow
@pytest.mark.parametrize("text", [None, "not a case", "function mpc = empty\nmpc.baseMVA = 100;\n"])
def test_script_explains_a_bad_file(text, tmp_path):
    if text:
        (tmp_path / "case.m").write_text(text)
    run = run_script(SCRIPT, "case.m", cwd=tmp_path)
    assert run.returncode == 1
    assert run.stderr.startswith("Cannot read case.m")
