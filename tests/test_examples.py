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
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, tmp_path):
    arguments, expected = EXAMPLES[name]
    run = run_script(ROOT / "examples" / f"{name}.py", *arguments, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert expected in run.stdout
