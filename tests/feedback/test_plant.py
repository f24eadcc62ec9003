"""Plants: their checks, realisations of systems, and files."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
from support import DATA, ROOT, needs_data, run_script

from scpdecomp.errors import ModelError
from scpdecomp.feedback.plant import Plant, realization

SHAPES = {"A": (3, 3), "B": (3, 2), "C": (1, 3), "B1": (3, 4), "C1": (5, 3)}
SHAPES |= {"D11": (5, 4), "D12": (5, 2), "D21": (1, 4), "D22": (1, 2)}
FULL = {name: np.random.default_rng(i).integers(1, 9, shape) * 1.0 for i, (name, shape) in enumerate(SHAPES.items())}
CORE = {name: FULL[name] for name in "ABC"}
WHOLE = {"A": FULL["A"], "B": np.hstack([FULL["B1"], FULL["B"]]), "C": np.vstack([FULL["C1"], FULL["C"]])}
WHOLE["D"] = np.block([[FULL["D11"], FULL["D12"]], [FULL["D21"], FULL["D22"]]])
SECOND = {"B2": FULL["B"], "C2": FULL["C"]}


def assert_holds(plant, matrices):
    for name, expected in matrices.items():
        np.testing.assert_array_equal(getattr(plant, name), np.array(expected, dtype=float), strict=True)
        assert not getattr(plant, name).flags.writeable


def response(system, s):
    A, B, C, D, _ = system
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


def save(path, variables, **options):
    with open(path, "wb") as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, variables, **options)
        else:
            np.savez_compressed(file, **variables)
    return path


def test_loose_input_becomes_matrices():
    A = np.eye(2)
    plant = Plant(A, [0, 1], sp.csr_array([[True, False]]), D21=np.float32([0, 2]), D12=[3, 4, 5], D11=0, D22=[])
    A[0, 0] = 7
    assert repr(plant) == "Plant(nx=2, nu=1, ny=1, nw=2, nz=3, dt=0)"
    assert_holds(plant, {"A": np.eye(2), "B": [[0], [1]], "C": [[1, 0]], "D21": [[0, 2]], "D12": [[3], [4], [5]]})
    assert_holds(plant, {"B1": np.zeros((2, 2)), "C1": np.zeros((3, 2)), "D11": np.zeros((3, 2)), "D22": [[0]]})
    assert_holds(Plant(1 + 0j, [1, 2], [3, 4]), {"B": [[1, 2]], "C": [[3], [4]], "D11": np.zeros((0, 0))})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((3, 2))}, "A has shape .* square"),
        ({"B": np.ones((2, 3))}, r"B has shape \(2, 3\).*3 rows.*A has shape \(3, 3\)"),
        ({"D22": 1}, "D22 has shape"),
        ({"D11": [1, 2]}, "row or a column"),
        ({"C": [1, np.nan, 0]}, "C, .*NaN"),
        ({"B1": [1j, 0, 0]}, "B1, .*complex"),
        ({"C1": ["1", "2", "3"]}, "C1 is not a numeric"),
        ({"B": None}, "B is not a numeric"),
        ({"A": np.zeros((0, 0)), "B": np.zeros((0, 1)), "C": np.zeros((1, 0))}, "at least one state"),
        ({"d11": 0}, "Did you mean 'D11'"),
        *(({"dt": dt}, "dt must") for dt in (-1, np.nan, np.inf, "1", [1], 1j)),
    ],
)
def test_bad_data_is_named(changes, message):
    with pytest.raises(ModelError, match=message):
        Plant(**CORE).replace(**changes)


def test_replace_and_pickle():
    plant = pickle.loads(pickle.dumps(Plant(**FULL).replace(dt=True)))
    assert_holds(plant, FULL)
    assert plant.dt is True and plant.discrete and not plant.replace(dt=None).discrete
    assert Plant(**CORE).replace(C=np.eye(3)).D22.shape == (3, 2)


def test_state_space_is_split():
    control = pytest.importorskip("control")
    matrices = tuple(WHOLE.values())
    for system in control.ss(*matrices, 0.1), scipy.signal.dlti(*matrices, dt=0.1), (*matrices, 0.1):
        plant = Plant.from_statespace(system, 1, 2)
        assert_holds(plant, FULL)
        assert plant.dt == 0.1
    with pytest.raises(ModelError, match="nmeas"):
        Plant.from_statespace(matrices, 7, 2)


def test_scipy_forms_and_static_systems():
    for system in scipy.signal.lti([2, 6], [1, 3, 2]), scipy.signal.dlti([-3], [-1, -2], 2):
        assert response(realization(system), 1.0) == pytest.approx(8 / 6)
    for system, D in (
        (([], [], [], [[1, 2]]), [[1, 2]]),
        ((None, None, None, 0), [[0]]),
        (scipy.signal.lti(3, 1), [[3]]),
    ):
        A, B, C, found, dt = realization(system)
        assert (A.shape, B.shape, C.shape, found.tolist(), dt) == ((0, 0), (0, len(D[0])), (1, 0), D, 0)
    with pytest.raises(ModelError, match="improper"):
        realization(scipy.signal.lti([1, 0, 0], [1, 1]))
    with pytest.raises(ModelError, match="A system must be"):
        realization("plant")


def test_transfer_matrices_get_minimal_realisations():
    control = pytest.importorskip("control")
    s = control.tf("s")
    W = (s + 2) / (s + 0.01)
    cases = [(control.tf([[[1], [1]], [[1], [2]]], [[[1, -1]] * 2] * 2), 2), ((s - 1) / (s - 1) / (s + 2), 1)]
    for G, order in (1 / (s - 1), 1), (1 / s**2, 2), (1 / (s - 1) ** 3, 3), (1e6 / (s - 0.1) / (s**2 + s + 1e6), 3):
        cases.append((control.combine_tf([[W, -W * G], [0, 1e-6], [1, -G]]), order + 1))
    rng = np.random.default_rng(0)
    for n in 2, 4, 8:
        cases.append((control.tf(control.ss(*(rng.normal(size=k) for k in [(n, n), (n, 3), (2, n), (2, 3)]))), n))
    sampled = control.ss(*(rng.normal(size=k) for k in [(7, 7), (7, 2), (3, 7), (3, 2)])).sample(0.1)
    cases.append((control.tf(sampled), 7))
    # A conversion from state space leaves rounding errors in place of a pole at zero.
    cases.append((control.tf([[[1, 2]], [[3]]], [[[1, 3, 2, 1e-17]]] * 2), 3))
    for system, order in cases:
        found = realization(system)
        assert len(found[0]) == order
        for point in 0.3j, 5j:
            np.testing.assert_allclose(response(found, point), system(point, squeeze=False), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", ["plant.mat", "PLANT.NPZ"])
@pytest.mark.parametrize(
    "variables",
    [
        FULL | {"nx": 3, "note": "text", "other": np.array([{"x": 1}])},
        {name.lower(): value.astype(np.int8) for name, value in FULL.items()},
        {name: value.astype(np.float32) for name, value in FULL.items() if name not in "BC"} | SECOND,
        FULL | WHOLE | SECOND,
        WHOLE | SECOND,
        FULL | SECOND | {"a": FULL["A"]},
    ],
)
def test_spellings(tmp_path, name, variables):
    assert_holds(Plant.load(str(save(tmp_path / name, variables))), FULL)


@pytest.mark.parametrize("options", [{}, {"format": "4"}, {"do_compression": True}])
def test_mat_formats(tmp_path, options):
    loose = {"A": sp.csc_array(FULL["A"]), "B1": [1.0, 2, 3], "C1": FULL["C1"], "D12": 0.0, "D21": np.zeros((0, 0))}
    plant = Plant.load(save(tmp_path / "p.mat", CORE | loose, **options))
    assert_holds(plant, CORE | {"B1": [[1], [2], [3]], "D12": np.zeros((5, 2)), "D21": [[0]]})


def test_struct_and_sampling_time(tmp_path):
    path = save(tmp_path / "p.mat", {"sys": FULL | {"Ts": 0.5}, "options": {"tol": 1}})
    assert_holds(Plant.load(path), FULL)
    assert [Plant.load(path, dt).dt for dt in (None, 0, 2)] == [0.5, 0, 2]
    assert Plant.load(save(path, CORE | {"Ts": -1})).dt is True
    plant = Plant.load(save(tmp_path / "p.npz", {"A": 1, "B": 2, "C": 3, "D": 4, "dt": True}))
    assert plant.dt is True
    assert_holds(plant, {"A": [[1]], "B": [[2]], "C": [[3]], "D22": [[4]]})


@pytest.mark.parametrize(
    ("name", "variables", "message"),
    [
        ("p.mat", {"one": CORE, "two": CORE}, r"several plants \(one, two\)"),
        ("p.mat", CORE | {"a": 1}, "both A and a"),
        ("p.mat", FULL | {"B2": -FULL["B"]}, "both B and B2"),
        ("p.mat", FULL | {"D": -WHOLE["D"]}, "both D and D11"),
        ("p.mat", CORE | {"dt": 1, "Ts": 2}, "both dt and Ts"),
        ("p.mat", CORE | {"B1": np.eye(2)}, "B1 has shape"),
        ("p.mat", {"x": 1}, "holds x, which is not a plant"),
        ("p.mat", {"sys": scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("a", float)]), "ss")}, "ssdata"),
        ("p.npz", CORE | {"D11": None}, r"pickled objects \(D11\)"),
        ("p.npz", {"plant": CORE}, "pickled"),
    ],
)
def test_bad_files_are_explained(tmp_path, name, variables, message):
    with pytest.raises(ModelError, match=f"{name}.*{message}"):
        Plant.load(save(tmp_path / name, variables))


@pytest.mark.parametrize("name", ["p.mat", "p.npz"])
def test_unreadable_files(tmp_path, name):
    path = tmp_path / name
    with pytest.raises(FileNotFoundError):
        Plant.load(path)
    cut = save(path, FULL).read_bytes()[:-9]
    for content, message in (cut, "truncated"), (b"", "truncated"), (b"MATLAB 7.3 MAT-file".ljust(600), "-v7"):
        path.write_bytes(content)
        with pytest.raises(ModelError, match=f"{name}.*{message}"):
            Plant.load(path)


@pytest.mark.slow
@needs_data
def test_compleib_loads():
    paths = list((DATA / "compleib" / "plants").glob("*.mat"))
    assert paths
    for path in paths:
        stored = {name: value for name, value in scipy.io.loadmat(path).items() if name in SHAPES}
        assert_holds(Plant.load(path), {name: sp.coo_array(value).toarray() for name, value in stored.items()})


@pytest.mark.slow
def test_mutated_files_give_a_plant_or_a_clear_error(tmp_path):
    run = run_script(ROOT / "tests" / "plant_fuzz.py", tmp_path, 3000)
    assert run.returncode == 0 and 100 < int(run.stdout.split()[0]) < 2500, run.stderr
