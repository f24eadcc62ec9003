import re

import pytest
from support import ROOT, run_script

EXAMPLES = {
    "sparse_gain": ([], "decay rate"),
    "mixed_design": ([], "h2 below 0.74"),
    "robust_decentralised": ([], "hinf below"),
    "tracking_tutorial": ([], "largest cone violation"),
    "cart_nmpc": ([], "ms a sample"),
    "separable_problems": (["routing", "nonconvex"], "converged"),
    "farmer": ([], "cost 1150 more"),
    "two_stage_qcqp": (["2", "20"], "converged"),
    "guigues_problems": (["5", "1000"], "interval"),
    "solve_smps": ([], "converged"),
    "points_on_sphere": (["12"], "converged"),
    "regional_power_flow": ([], "converged"),
    "network_flow": ([], "converged"),
    "server_location": ([], "open servers"),
    "tensor_pca": ([], "relative error"),
    "python_control": ([], "python-control's norm"),
    "hydro_valley": (["--cell", "4000", "--steps", "2"], "Saved hydro_valley.png"),
}
RUN_ELSEWHERE = {
    "controller_design": "runtime/test_mpi.py",
    "optimal_power_flow": "examples/test_power_flow.py",
    "time_optimal_car": "examples/test_car.py",
}
# These are no scripts, and run as part of the example that imports them.
MODULES = {"hydro_model": "hydro_valley"}


def test_every_example_is_run_by_a_test():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, *RUN_ELSEWHERE, *MODULES}
    for name, test in RUN_ELSEWHERE.items():
        text = (ROOT / "tests" / test).read_text()
        assert f'"examples" / "{name}.py"' in text and "run_script(" in text, name
    for name, user in MODULES.items():
        assert user in EXAMPLES
        assert re.search(f"^from {name} import", (ROOT / "examples" / f"{user}.py").read_text(), re.MULTILINE), name


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, tmp_path):
    arguments, expected = EXAMPLES[name]
    run = run_script(ROOT / "examples" / f"{name}.py", *arguments, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert expected in run.stdout
