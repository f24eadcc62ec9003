import numpy as np
import pytest

pytest.importorskip("casadi")

from hydro_model import CONTROL_RANGES, INTERVAL, Valley
from hydro_valley import METHODS, Study, plot, table

COARSE = 6000.0


@pytest.fixture(scope="module")
def study():
    return Study(COARSE, steps=10)


@pytest.fixture(scope="module")
def runs(study):
    return {method: study.run(method) for method in METHODS}


def test_the_full_valley_has_the_size_of_the_benchmark():
    valley = Valley()
    assert (valley.nx, valley.nu) == (259, 10)


@pytest.mark.parametrize("cell", [COARSE, 1500.0])
def test_the_steady_state_stays(cell):
    valley = Valley(cell)
    assert abs(valley.advance(np.zeros(valley.nx), np.zeros(valley.nu))).max() < 1e-8


@pytest.mark.parametrize("cell", [COARSE, 1500.0])
def test_water_is_conserved(cell):
    valley, rng = Valley(cell), np.random.default_rng(0)
    state, control = rng.uniform(-0.2, 0.2, valley.nx), rng.uniform(-0.5, 0.5, valley.nu)
    gained = valley.stored(valley.advance(state, control, (25.0, 8.0))) - valley.stored(state)
    # Only the last dam lets water out of the valley.
    assert gained == pytest.approx(INTERVAL * (25.0 + 8.0 - CONTROL_RANGES[-1] * control[-1]), rel=1e-7)


def test_the_regulator_keeps_the_nonlinear_valley_in_the_ellipsoid(study):
    valley, (S, gain) = study.valley, study.valley.regulator()
    for direction in np.random.default_rng(0).normal(size=(20, valley.nx)):
        state = direction * np.sqrt(study.level / (direction @ S @ direction))
        after = valley.advance(state, -gain @ state)
        assert abs(gain @ state).max() <= 1
        assert after @ S @ after < study.level


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact tracker", "frozen tracker"])
def test_trackers_match_full_nmpc(runs, method):
    run, full = runs[method], runs["full NMPC"]
    assert run.failures == full.failures == 0
    assert run.cost == pytest.approx(full.cost, rel=0.01)
    assert run.terminal.max() == pytest.approx(1, abs=1e-5)  # The ellipsoid binds, and holds.
    assert abs(run.controls).max() <= 1 + 1e-6


@pytest.mark.slow
def test_gauss_newton_leaves_the_ellipsoid(runs):
    assert runs["Gauss-Newton"].violation > 0.01


@pytest.mark.slow
def test_table_and_plot(study, runs, tmp_path):
    pytest.importorskip("matplotlib")
    assert all(method in table(runs) for method in METHODS)
    plot(study, runs, tmp_path / "valley.png")
    assert (tmp_path / "valley.png").stat().st_size > 0
