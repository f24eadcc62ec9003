import pickle

import numpy as np
import pytest
from support import DATA, ROOT, needs_data, run_script

SCRIPT = ROOT / "tests" / "mpi" / "scenarios.py"


def outcome(folder, ranks):
    run = run_script(SCRIPT, folder, ranks or 1, ranks=ranks, timeout=120)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("<Batch") == 1
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks or 1)]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return outcome(tmp_path_factory.mktemp("serial"), None)[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_every_rank_count_gives_the_same(ranks, serial, tmp_path):
    assert serial[7][1] == ["converged"] * 7
    for rank, (seen, loaded, raised, refused) in enumerate(outcome(tmp_path, ranks)):
        assert seen == serial
        assert loaded == list(range(rank, 5, ranks))
        assert f"rank {1 % ranks}, scenario 1" in raised
        assert "NaN" in refused


@pytest.mark.slow
def test_separable_problems_agree_on_any_number_of_ranks(tmp_path):
    first = None
    for ranks in (1, 2, 3):
        run = run_script(SCRIPT.with_name("separable.py"), tmp_path, ranks=ranks, timeout=120)
        assert run.returncode == 0, run.stderr
        saved = [pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]
        first = first or saved[0]
        for rank, (seen, verdicts, loaded) in enumerate(saved):
            assert (seen, verdicts, loaded) == (saved[0][0], first[1], list(range(rank, 5, ranks)))
        for (status, value, x, _), serial in zip(saved[0][0], first[0]):
            assert (status, value) == ("converged", pytest.approx(serial[1], rel=2e-5))
            np.testing.assert_allclose(x, serial[2], atol=1e-2)
    assert [str(verdict)[:17] for verdict in first[1]] == ["Copy 1 of block 0"] * 2 + ["True"]


@pytest.mark.slow
def test_a_serial_run_loads_neither_mpi_nor_matplotlib():
    code = (
        "import sys, cvxpy as cp, scpdecomp as scp; x = cp.Variable(bounds=[-1, 2]);"
        "scp.Problem(cp.Maximize(x**2)).solve(starts=2); print({'mpi4py.MPI', 'matplotlib'} & set(sys.modules))"
    )
    assert run_script("-c", code).stdout.strip() == "set()"


@pytest.mark.slow
def test_demo_on_two_ranks(tmp_path):
    run = run_script(ROOT / "examples" / "controller_design.py", "--plants", 4, ranks=2, cwd=tmp_path)
    assert "4 of 4 closed loops are stable and within their bound" in run.stdout, run.stderr
    assert (tmp_path / "controller_design.png").stat().st_size > 10_000


@pytest.mark.slow
@needs_data
def test_demo_reads_a_plant(tmp_path):
    plant = DATA / "compleib" / "plants" / "NN2.mat"
    run = run_script(ROOT / "examples" / "controller_design.py", plant, "--plants", 2, cwd=tmp_path)
    assert "2 of 2 closed loops" in run.stdout, run.stderr
