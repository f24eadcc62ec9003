"""The time-optimal car against Ipopt's travel times for the same discretisation."""

import numpy as np
import pytest
from support import ROOT, run_script
from time_optimal_car import ROADS, car_problem, geometry


@pytest.mark.parametrize(("road", "expected"), list(zip(ROADS, (5.3203, 7.5483, 11.1906))))
def test_travel_time(road, expected):
    result = car_problem(ROADS[road])[0].solve()
    assert result.converged
    assert result.value == pytest.approx(expected, abs=1e-3)
    assert result.iterations <= 20


@pytest.mark.parametrize(("road", "expected"), list(zip(ROADS, (5.8799, 8.7664, 13.4862))))
def test_centre_line_is_one_convex_problem(road, expected):
    result = car_problem(ROADS[road], half_width=0)[0].solve()
    assert result.converged and result.iterations == 1
    assert result.value == pytest.approx(expected, abs=1e-3)


def test_only_the_accelerations_are_approximated():
    problem, _ = car_problem(ROADS["cubic"])
    assert len(problem.explain().rows) == 4
    assert "objective" not in problem.explain()


@pytest.mark.parametrize("road", ROADS)
def test_geometry_agrees_with_differences(road):
    s, step = np.linspace(0, 1, 23), 1e-6
    ahead, here, behind = (np.array(geometry(ROADS[road], s + shift)) for shift in (step, 0, -step))
    np.testing.assert_allclose((ahead - behind)[::2] / (2 * step), here[1::2], rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_script_saves_its_plot(tmp_path):
    run = run_script(ROOT / "examples" / "time_optimal_car.py", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "time_optimal_car.png").is_file()
