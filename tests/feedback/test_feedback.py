import pickle

import control
import mixed_design
import numpy as np
import pytest
import sparse_gain
from controller_design import pendulum
from scipy import linalg, optimize
from support import DATA, ROOT, needs_data, run_script, targets

import scpdecomp as scp
from scpdecomp import feedback
from scpdecomp.feedback import Plant, measures
from scpdecomp.feedback.measures import System

METHODS = ["auto", "inner", "convex-concave"]
# Written out, so that their tests are collected and show as skipped where there is no data folder.
COMPLEIB_PLANTS = """
    AC1 AC2 AC3 AC4 AC5 AC6 AC7 AC8 AC9 AC11 AC12 AC15 AC16 AC17 AC18 AGS BDT1 CSE1 DIS1 DIS2 DIS3 DIS4 DIS5 EB1 EB2
    EB3 EB4 HE1 HE2 HE3 HE4 HE5 HE6 IH MFP NN1 NN2 NN4 NN5 NN6 NN7 NN8 NN9 NN11 NN12 NN13 NN14 NN15 NN16 NN17 PAS
    PSM REA1 REA2 REA3 REA4 TF1 TF2 TF3 TG1 WEC1 WEC2 WEC3
""".split()


def random_plant(seed, dt=0, ny=2, **changes):
    """A stable plant with three states and a cost on the control."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3, 3))
    A = 0.9 * A / abs(np.linalg.eigvals(A)).max() if dt else A - (np.linalg.eigvals(A).real.max() + 0.2) * np.eye(3)
    B, C, B1, C1 = (rng.standard_normal(shape) for shape in ((3, 1), (ny, 3), (3, 2), (2, 3)))
    return Plant(A, B, C, B1=B1, C1=C1, D12=[[0], [0.5]], dt=dt).replace(**changes)


def closed_by_python_control(plant, design):
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D22]])
    whole = control.ss(plant.A, np.hstack([plant.B1, plant.B]), np.vstack([plant.C1, plant.C]), D, plant.dt)
    return whole.lft(design.controller)


def sweep(system):
    """The peak gain by a fine grid and a local search, with nothing in common with the library's."""
    sizes = abs(system.poles())
    if system.isdtime():
        grid, point = np.linspace(0, np.pi, 3000), lambda w: np.exp(1j * w)
    else:
        grid, point = np.geomspace(sizes.min() / 1e4, sizes.max() * 1e4, 3000), lambda w: 1j * w
        grid = np.unique([0, *grid, *abs(system.poles().imag)])

    def gain(w):
        return np.linalg.norm(system(point(np.atleast_1d(w)), squeeze=False), 2, axis=(0, 1))

    values = gain(grid)
    best = [values.max()]
    for k in np.argsort(values)[-6:]:
        low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        found = optimize.minimize_scalar(lambda t, a=low, b=high: -gain(a + t * (b - a))[0], bounds=(0, 1))
        best.append(-found.fun)
    return max(best)


def assert_certified(certificate, system, value):
    A, B, C, D, P, bound = system.A, system.B, system.C, system.D, certificate.P, certificate.bound
    assert value < bound <= value + 2e-2 * abs(value)
    assert np.linalg.eigvalsh(P)[0] > 0
    if certificate.kind == "abscissa":
        M = A.T @ P @ A - bound**2 * P if system.isdtime() else A.T @ P + P @ A - 2 * bound * P
    elif certificate.kind == "h2":
        M = (A.T @ P @ A - P if system.isdtime() else A.T @ P + P @ A) + C.T @ C
        assert np.trace(B.T @ P @ B + D.T @ D) <= bound**2
    else:
        step, out, state = np.hstack([A, B]), np.hstack([C, D]), np.eye(len(A), len(A) + B.shape[1])
        M = step.T @ P @ step - state.T @ P @ state if system.isdtime() else step.T @ P @ state + state.T @ P @ step
        M += out.T @ out / bound - bound * (np.eye(len(M)) - state.T @ state)
    assert np.linalg.eigvalsh(M)[-1] < 0


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", ["abscissa", "peak", "h2", "pseudo"])
def test_gradients_agree_with_finite_differences(name, discrete):
    def measure(M):
        system = System.split(M, 3, discrete)
        if name == "peak":
            value, where = measures.peak(system, np.linalg.eigvals(system.A), np.zeros(0), thorough=True)
            return value, measures.peak_gradient(system, where)
        if name == "pseudo":
            return measures.pseudo_abscissa(system._replace(B=np.eye(3), C=np.eye(3), D=np.zeros((3, 3))), 0.1, True)
        return getattr(measures, name)(system)

    for seed in range(5):
        p, rng = random_plant(seed, discrete), np.random.default_rng(seed)
        M, direction = np.block([[p.A, p.B1], [p.C1, 0.3 * rng.standard_normal((2, 2))]]), rng.standard_normal((5, 5))
        gradient = measure(M)[1]
        slope = (measure(M + 1e-6 * direction)[0] - measure(M - 1e-6 * direction)[0]) / 2e-6
        assert np.sum(gradient * direction[: len(gradient), : gradient.shape[1]]) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("damping", [0.3, 1e-3, 1e-7])
def test_norms_of_a_resonance(damping):
    system = control.tf(9, [1, 6 * damping, 9])
    assert feedback.hinf_norm(system) == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-7)
    assert feedback.h2_norm(system) == pytest.approx(np.sqrt(3 / (4 * damping)), rel=1e-7)
    assert feedback.hinf_norm(control.tf(1, [1, -1])) == feedback.h2_norm(control.tf([1, 1], [1, 2])) == np.inf


@needs_data
def test_the_list_of_plants_is_that_of_the_data_folder():
    assert sorted(path.stem for path in DATA.glob("compleib/plants/*.mat")) == sorted(COMPLEIB_PLANTS)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", COMPLEIB_PLANTS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_norms_agree_with_python_control(name):
    plant = Plant.load(DATA / "compleib" / "plants" / f"{name}.mat")
    shift = np.linalg.eigvals(plant.A).real.max()
    A = plant.A - (shift + 0.05) * (shift > -1e-4) * np.eye(plant.nx)
    system = control.ss(A, plant.B1, plant.C1, plant.D11)
    assert feedback.hinf_norm(system) == pytest.approx(sweep(system), rel=1e-6)
    # Without slycot, python-control's H-infinity norm takes only square systems.
    size = max(plant.nw, plant.nz)
    pad = [(0, size - plant.nz), (0, size - plant.nw)]
    square = control.ss(
        A, np.pad(plant.B1, [(0, 0), pad[1]]), np.pad(plant.C1, [pad[0], (0, 0)]), np.pad(plant.D11, pad)
    )
    assert feedback.hinf_norm(system) == pytest.approx(control.norm(square, "inf", tol=1e-9), rel=1e-6)
    P = control.lyap(A.T, plant.C1.T @ plant.C1)
    assert feedback.h2_norm((A, plant.B1, plant.C1, 0 * plant.D11)) == pytest.approx(
        np.trace(plant.B1.T @ P @ plant.B1) ** 0.5, rel=1e-6
    )


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("method", METHODS)
def test_h2_state_feedback_is_the_lqr(method, dt):
    p = random_plant(1, dt, ny=3)
    solve = linalg.solve_discrete_are if dt else linalg.solve_continuous_are
    P = solve(p.A, p.B, p.C1.T @ p.C1, p.D12.T @ p.D12, s=p.C1.T @ p.D12)
    design = feedback.minimize_h2(p, method=method, initial=np.zeros((1, 3)))
    assert design.converged
    assert design.value == pytest.approx(np.trace(p.B1.T @ P @ p.B1) ** 0.5, rel=1e-3)
    assert design.bound <= design.value
    assert_certified(design.certificate, closed_by_python_control(p, design), design.value)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("goal", ["hinf", "abscissa", "pseudo"])
def test_one_gain_against_a_line_search(goal, method, dt):
    p = random_plant(3, dt, ny=1, D11=[[0.2, 0], [0, 0]], D21=[[0, 0.3]], D22=[[0.1]])

    def loop(F):
        G = F / (1 - 0.1 * F)
        return p.A + G * p.B @ p.C, p.B1 + G * p.B @ p.D21, p.C1 + G * p.D12 @ p.C, p.D11 + G * p.D12 @ p.D21, dt

    def measure(F):
        if goal == "hinf":
            return min(feedback.hinf_norm(loop(F)), 1e6)
        if goal == "pseudo":
            return measures.pseudo_abscissa(System(loop(F)[0], np.eye(3), np.eye(3), np.zeros((3, 3)), bool(dt)), 0.05)[
                0
            ]
        return measures.growth(np.linalg.eigvals(loop(F)[0]), bool(dt)).max()

    options = {"method": method, "max_gain": 3}
    if goal == "hinf":
        design = feedback.minimize_hinf(p, **options)
    else:
        design = feedback.minimize_abscissa(p, 0.05 * (goal == "pseudo"), **options)
    best = min(map(measure, np.linspace(-3, 3, 301)))
    assert design.value == pytest.approx(measure(design.gain.item()), rel=1e-6)
    assert design.value <= best + 2e-2 * abs(best)
    assert design.bound is None or design.bound <= design.value
    if goal != "pseudo":
        assert_certified(design.certificate, closed_by_python_control(p, design), design.value)


def test_the_pseudo_abscissa_is_where_the_resolvent_is_large():
    p = random_plant(2)
    design = feedback.minimize_abscissa(p, 0.1, max_gain=5)
    shifted = p.A + p.B @ design.gain @ p.C - design.value * np.eye(3)
    assert sweep(control.ss(shifted, np.eye(3), np.eye(3), 0)) == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_full_order_h2_is_lqg(method):
    p = random_plant(4, ny=1, D21=[[0, 0.5]])
    P = linalg.solve_continuous_are(p.A, p.B, p.C1.T @ p.C1, 0.25, s=p.C1.T @ p.D12)
    Q = linalg.solve_continuous_are(p.A.T, p.C.T, p.B1 @ p.B1.T, 0.25, s=p.B1 @ p.D21.T)
    F = 4 * (p.B.T @ P + p.D12.T @ p.C1)
    design = feedback.minimize_h2(p, order=3, method=method)
    assert design.gain.shape == (4, 4)
    assert design.gain[3, 3] == 0
    assert design.value == pytest.approx(np.sqrt(np.trace(p.B1.T @ P @ p.B1) + 0.25 * (F @ Q @ F.T).item()), rel=2e-3)
    assert design.value == pytest.approx(control.norm(closed_by_python_control(p, design), 2), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "convex-concave"])
def test_a_list_of_plants_with_a_mask_and_a_limit(method):
    plants = [Plant(**pendulum(length=length)) for length in (0.5, 0.7)]
    design = feedback.minimize_hinf(plants, mask=[1, 1, 1, 1], max_gain=30, method=method)
    assert abs(design.gain).max() <= 30
    assert design.value == pytest.approx(max(map(sweep, design.closed_loop)), rel=1e-6)
    assert len(design.certificate.matrices) == 2
    masked = feedback.minimize_hinf(random_plant(0), mask=[[False, True]], method=method)
    assert masked.gain[0, 0] == 0 != masked.gain[0, 1]


def test_more_order_is_no_worse():
    p = random_plant(5, ny=1, D21=[[0, 0.3]])
    static, dynamic = (feedback.minimize_hinf(p, order, starts=6) for order in (0, 1))
    assert static.bound <= dynamic.value < static.value
    assert dynamic.value == pytest.approx(sweep(closed_by_python_control(p, dynamic)), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_stabilize(method):
    p = Plant(*(pendulum()[name] for name in "ABC"))
    design = feedback.stabilize(p, method=method)
    assert design.converged
    assert design.value == np.linalg.eigvals(p.A + p.B @ design.gain @ p.C).real.max() < 0


@pytest.mark.parametrize("method", METHODS)
def test_plants_that_cannot_be_stabilised(method):
    A, ones = np.diag([1.5, -1.0]), np.ones((2, 1))
    for plant, why in ((Plant(A, [0, 1], ones.T), "uncontrollable"), (Plant(A, ones, [0, 1]), "unobservable")):
        design = feedback.stabilize(plant, method=method)
        assert (design.status, design.gain, design.value, design.controller) == ("infeasible", None, np.inf, None)
        assert f"1.5 that is {why}" in design.message
    double_integrator = Plant([[0, 1], [0, 0]], [0, 1], [1, 0])
    design = feedback.stabilize(double_integrator, method=method, max_iters=150)
    assert design.gain is None
    assert design.status == "locally_infeasible"
    assert feedback.stabilize(double_integrator, order=1, method=method).converged


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_mixed_example(method):
    design = feedback.minimize_h2(mixed_design.plant, 2, hinf_plant=mixed_design.robustness, method=method)
    assert design.value <= 0.749
    assert design.hinf <= 2
    assert sweep(closed_by_python_control(mixed_design.robustness, design)) <= 2 + 1e-9
    assert_certified(design.certificate.hinf, closed_by_python_control(mixed_design.robustness, design), design.hinf)


def test_a_bound_that_cannot_be_met():
    design = feedback.minimize_h2(random_plant(0), hinf_bound=1e-3, starts=3)
    assert design.status == "locally_infeasible"
    assert design.hinf > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_sparse_example(method):
    design = feedback.sparse_gain(sparse_gain.plant, 3, method=method)
    assert design.value <= -3 * 1.40706 + 0.6540 + 0.4872 + 1.1280
    assert np.count_nonzero(design.gain) <= design.gain.size / 2
    assert abs(design.gain[design.gain != 0]).min() > 1e-6


@pytest.mark.parametrize("order", [0, 1])
def test_a_singular_problem(order):
    G, W = control.tf(1, [1, 0.75]), control.tf([0.8, 1], [1, 0.01])
    design = feedback.minimize_hinf(Plant.from_statespace(control.combine_tf([[W, -W * G], [1, -G]]), 1, 1), order)
    assert (design.status, design.value) == ("converged", pytest.approx(0.8, abs=1e-3))


def test_units_and_states_do_not_matter():
    p, T = Plant(**pendulum()), np.diag([100, 0.01, 1, 30, 0.1]) @ np.linalg.qr(np.arange(25.0).reshape(5, 5) ** 0.5)[0]
    S, y = np.linalg.inv(T), np.array([[1e-2], [10], [1], [100]])
    other = p.replace(
        A=S @ p.A @ T, B=S @ p.B * 50, B1=S @ p.B1, C=y * p.C @ T, C1=p.C1 @ T, D12=50 * p.D12, D21=y * p.D21
    )
    for method in ("auto", "convex-concave"):
        assert feedback.minimize_hinf(other, method=method).value == pytest.approx(0.87821, rel=2e-3)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("goal", "name"), [("hinf", "AC17"), ("hinf", "HE1"), ("hinf", "REA3"), ("h2", "AC6"), ("abscissa", "PAS")]
)
def test_some_published_results(goal, name):
    plant, target = Plant.load(DATA / "compleib" / "plants" / f"{name}.mat"), float(targets(goal)[name]["target"])
    assert getattr(feedback, f"minimize_{goal}")(plant).value <= target + 0.01 * abs(target)


@pytest.mark.parametrize("method", ["auto", "inner"])
def test_limits_callbacks_and_plain_data(method, capsys):
    p = Plant(**pendulum())
    assert feedback.minimize_hinf(p, method=method, time_limit=0).status == "time_limit"
    assert feedback.minimize_hinf(p, method=method, callback=lambda row: True).status == "stopped"
    design = pickle.loads(pickle.dumps(feedback.minimize_hinf(p, method=method, max_iters=2, verbose=True)))
    assert (design.status, design.iterations) == ("iteration_limit", 2)
    assert str(design) in capsys.readouterr().out
    assert len(design.plot().axes) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: feedback.minimize_hinf(p, mask=np.ones((2, 2))), r"mask has shape \(2, 2\).*\(1, 2\)"),
        (lambda p: feedback.minimize_hinf(p, 1, np.ones((1, 2))), "mask.*Ak"),
        (lambda p: feedback.minimize_hinf(p, initial=[[np.nan, 0]]), "initial has NaN"),
        (lambda p: feedback.minimize_hinf(p, max_gain=0), "max_gain"),
        (lambda p: feedback.minimize_hinf(p, order=-1), "order"),
        (lambda p: feedback.minimize_hinf(p, method="iner"), "Did you mean 'inner'"),
        (lambda p: feedback.minimize_hinf(p, max_iter=3), "Did you mean 'max_iters'"),
        (lambda p: feedback.minimize_hinf(Plant(p.A, p.B, p.C)), "no B1"),
        (lambda p: feedback.minimize_hinf([p, random_plant(0, ny=1)]), "plant 1"),
        (lambda p: feedback.minimize_hinf([p, random_plant(0, 0.1)]), "sampling time"),
        (lambda p: feedback.minimize_hinf(control.tf(1, [1, 1])), "from_statespace"),
        (lambda p: feedback.minimize_h2(p.replace(D11=np.eye(2))), "H2 norm is infinite.*D11"),
        (lambda p: feedback.minimize_h2(p, hinf_bound=-1), "hinf_bound"),
        (lambda p: feedback.sparse_gain(p, np.nan), "weight"),
        (lambda p: feedback.stabilize(p.replace(D22=[[1], [0]]), mask=[[1, 0]], method="inner"), "D22.*auto"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(scp.ModelError, match=message):
        call(random_plant(0))


@pytest.mark.slow
def test_starts_over_ranks_give_the_same_design():
    code = (
        "import scpdecomp as scp; from mixed_design import plant\n"
        "for method in ('auto', 'inner'):\n"
        "    gain = scp.feedback.minimize_hinf(plant, method=method, starts=3, max_iters=9).gain\n"
        "    scp.rank() or print(gain.tolist())"
    )
    outputs = [run_script("-c", code, ranks=ranks, cwd=ROOT / "examples", timeout=120).stdout for ranks in (None, 2)]
    assert outputs[0] == outputs[1] != ""
