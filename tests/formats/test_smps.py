"""The SMPS reader, against HiGHS's reading of the core, models written by hand and published optimal values."""

import codecs
import csv
import gzip
import itertools
import random
import re

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from support import DATA, needs_data

import scpdecomp as scp
from scpdecomp.formats import smps, text
from scpdecomp.formats.core import Core
from scpdecomp.formats.records import Source
from scpdecomp.formats.smps import read_smps
from scpdecomp.problems.scenarios import Sampler, Scenarios

CORE = """\
NAME          SHOP
ROWS
 N  COST
 L  SPACE
 G  NEED
 E  MIX
 N  NOTE
COLUMNS
    BUY       COST      1.0            SPACE     1.0
    BUY       NEED      1.0            NOTE      7.0
    RUSH      COST      3.0            NEED      1.0
    RUSH      MIX       1.0
    SPARE     COST      -0.5           MIX       1.0
RHS
    B         SPACE     4.0            NEED      5.0
    B         MIX       9.0            COST      -2.0
RANGES
    R         MIX       -3.0
BOUNDS
 UP BND       SPARE     7.0
ENDATA
"""
TIME = """\
TIME          SHOP
PERIODS
    BUY       SPACE                    NOW
    RUSH      NEED                     LATER
ENDATA
"""
STOCH = """\
STOCH         SHOP
INDEP         DISCRETE
    B         NEED      3.0            LATER     0.25
    B         NEED      8.0            LATER     0.75
ENDATA
"""
EXPLICIT = """\
TIME
PERIODS EXPLICIT
 NOW
 LATER
ROWS
 MIX LATER
 SPACE NOW
 NEED LATER
COLUMNS
 SPARE LATER
 BUY NOW
 RUSH LATER
ENDATA
"""
MIXED = """\
STOCH
INDEP DISCRETE ADD
 B NEED -1 0.5
 B NEED 2 0.5
BLOCKS DISCRETE MULTIPLY
 BL PRICES LATER 0.4
  RUSH COST 2 NEED 0.5
 BL PRICES LATER 0.6
  RUSH COST 0.25
SCENARIOS
 SC ONE 'ROOT' 0.2 NOW
  BUY COST 1
  UP BND SPARE 4
 SC TWO ONE 0.3 LATER
  SPARE NEED 0.125
 SC THREE ROOT 0.5 LATER
  R MIX 2
ENDATA
"""
EVERY_BOUND = """\
NAME
OBJSENSE
    MAX
ROWS
 N obj
 L a
 G b
 E c
 E d
 L e
COLUMNS
 up obj 1 a 1
 M1 'MARKER' 'INTORG'
 plain obj 2 b 1
 general obj -1 c 1
 M2 'MARKER' 'INTEND'
 lo obj -1 d 1
 fx obj 1 e 1
 fr obj 1 a 2
 mi obj 1.5D0 b -1
 pl obj -1 c 2
 bv obj 1 d 1
 ui obj 1 e 1
 li obj -1 a 1
RHS
 rhs obj 3 a 4
 rhs b 1 c 6
 rhs d 2 e 1e30
RANGES
 rng a -2 b 5
 rng c 1 d -1
BOUNDS
 UP bnd up 4
 LO bnd general 2
 LO bnd lo -3
 FX bnd fx 2.5
 FR bnd fr
 MI bnd mi
 PL bnd pl
 BV bnd bv
 UI bnd ui 9
 LI bnd li -2
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def read(cor=CORE, tim=TIME, sto=STOCH):
        for extension, content in (("cor", cor), ("tim", tim), ("sto", sto)):
            (tmp_path / f"p.{extension}").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_smps(tmp_path / "p")

    return read


def stoch(*lines):
    return "\n".join(["STOCH", *lines, "ENDATA"])


def outcomes(problem):
    data = problem.scenarios
    if isinstance(data, Scenarios):
        return [data.load(i) for i in range(data.count)]
    return [dict(zip(data, values)) for values in zip(*data.values())]


def substitute(item, leaves):
    if isinstance(item, cp.Variable | cp.Parameter | cp.Constant):
        return leaves.get(item.id, item) if not isinstance(item, cp.Constant) else item
    arguments = [substitute(argument, leaves) for argument in item.args]
    return type(item)(*arguments) if isinstance(item, cp.Constraint) else item.copy(arguments)


def optimum(problem):
    """Solve the extensive form in CVXPY."""
    (y,) = (variable for variable in problem.second.variables() if variable.name() == "y")
    cost, constraints = problem.first.objective.expr, list(problem.first.constraints)
    for probability, values in zip(problem.probabilities, outcomes(problem), strict=True):
        leaves = {parameter.id: cp.Constant(value) for parameter, value in values.items()}
        leaves[y.id] = cp.Variable(y.size, bounds=y.attributes["bounds"], integer=y.attributes["integer"])
        cost = cost + probability * substitute(problem.second.objective.expr, leaves)
        constraints += [substitute(constraint, leaves) for constraint in problem.second.constraints]
    return cp.Problem(type(problem.first.objective)(cost), constraints).solve("HIGHS", mip_rel_gap=0)


def by_hand(*scenarios):
    """The optimal value of CORE. A scenario is its probability and the numbers that it changes."""
    buy = cp.Variable(bounds=[0, 4])
    cost, constraints = buy, []
    for probability, changes in scenarios:
        v = {"need": 5, "price": 3, "buy": 1, "rush": 1, "spare": 0, "mix": 9, "range": -3, "rhs": -2} | changes
        rush, spare = cp.Variable(nonneg=True), cp.Variable(bounds=[v.get("lower", 0), v.get("upper", 7)])
        cost += probability * (v["price"] * rush - 0.5 * spare - v["rhs"])
        supply = v["buy"] * buy + v["rush"] * rush + v["spare"] * spare
        constraints += [supply >= v["need"], supply <= v["need"] + v.get("excess", 1e3)]
        constraints += [rush + spare >= v["mix"] + min(v["range"], 0), rush + spare <= v["mix"] + max(v["range"], 0)]
    return pytest.approx(cp.Problem(cp.Minimize(cost), constraints).solve("HIGHS"))


@pytest.fixture(scope="module")
def plain():
    return by_hand((0.25, {"need": 3}), (0.75, {"need": 8}))


def highs_reading(path, tmp_path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # HiGHS rejects a name on the RHS header.
    (tmp_path / "highs.mps").write_bytes(re.sub(rb"(?m)^RHS .*", b"RHS", path.read_bytes()))
    highs.readModel(str(tmp_path / "highs.mps"))
    return highs


def test_stages_and_names(read, plain):
    problem = read()
    assert (problem.first_columns, problem.second_columns) == (["BUY"], ["RUSH", "SPARE"])
    assert list(problem.probabilities) == [0.25, 0.75]
    assert problem.second.is_dpp()
    assert optimum(problem) == plain


def test_ranges_and_bounds_agree_with_highs(read, tmp_path):
    core = EVERY_BOUND.replace(" up obj", " zero obj 0\n up obj")
    problem = read(core, "TIME\nPERIODS\n zero obj T1\n up a T2\nENDATA", stoch())
    highs = highs_reading(tmp_path / "p.cor", tmp_path)
    highs.run()
    lp, (y,) = highs.getLp(), problem.second.variables()
    assert np.array_equal(y.attributes["bounds"], [lp.col_lower_[1:], lp.col_upper_[1:]])
    assert list(y.attributes["integer"][0]) == [k for k, kind in enumerate(lp.integrality_[1:]) if int(kind)]
    assert [variable.name() for variable in problem.first.variables()] == ["x"]
    assert optimum(problem) == pytest.approx(highs.getObjectiveValue())


def test_negative_upper_bound_frees_the_lower(read):
    (y,) = (v for v in read(CORE.replace("SPARE     7.0", "SPARE -1")).second.variables() if v.name() == "y")
    assert np.array_equal(y.attributes["bounds"], [[0, -np.inf], [np.inf, -1]])


@pytest.mark.parametrize(("least", "rush"), [(6, 6), (1, 4)])
def test_semicontinuous_column(read, least, rush):
    problem = read(CORE.replace("ENDATA", f" LO BND RUSH {least}\n SC BND RUSH 8\nENDATA"))
    assert problem.second_columns == ["RUSH", "SPARE", "RUSH:on"]
    buy = max(8 - rush, 3)
    assert optimum(problem) == pytest.approx(2 + buy - 0.25 * 3.5 + 0.75 * (3 * rush - 0.5 * (9 - rush)))


FORMS = {
    "free": lambda s: re.sub(" +", " ", s),
    "flush left": lambda s: re.sub("(?m)^ +", "", s),
    "tabs and CRLF": lambda s: re.sub(" +", "\t", s).replace("\n", "\r\n").rstrip(),
    "comments": lambda s: ("* café\n\n" + s.replace(".0\n", ".0 $ a note\n\n")).encode("latin-1"),
    "byte-order mark": lambda s: codecs.BOM_UTF8 + s.encode(),
    "UTF-16": lambda s: s.encode("utf-16"),
    "unmarked UTF-16": lambda s: s.encode("utf-16-be"),
    "gzip": lambda s: gzip.compress(s.encode()),
    "lower case": str.lower,
    "names with spaces": lambda s: s.replace("NEED", "NE D").replace("RUSH", "R SH").replace("LATER", "LA ER"),
    "D exponents": lambda s: re.sub(r"(\d)\.0", r".\1D+1", s),
    "no set names": lambda s: s.replace(" B   ", " RHS ") if "STOCH" in s else re.sub(" (B|R|BND) ", " ", s),
    "explicit periods": lambda s: EXPLICIT if s == TIME else s,
    "objective in the time file": lambda s: s.replace("SPACE", "COST") if s == TIME else s,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, plain, form):
    assert optimum(read(*map(FORMS[form], (CORE, TIME, STOCH)))) == plain


@pytest.mark.parametrize("endings", [".COR .TIM .STO", ".core .time .stoch", ".mps.gz .tim.GZ .sto"])
def test_paths(tmp_path, endings):
    paths = [tmp_path / f"v1.2{ending}" for ending in endings.split()]
    for path, content in zip(paths, (CORE, TIME, STOCH)):
        path.write_bytes(gzip.compress(content.encode()) if "z" in path.suffix.lower() else content.encode())
    for path in (str(tmp_path / "v1.2"), *paths):
        assert read_smps(path).first_columns == ["BUY"]
    paths[1].unlink()
    for path, message in ((paths[0], r"time file is missing.*v1\.2\.tim"), (tmp_path / "no" / "p", "no folder")):
        with pytest.raises(FileNotFoundError, match=message) as caught:
            read_smps(path)
        assert isinstance(caught.value, scp.ModelError)


@pytest.mark.parametrize(
    ("entry", "names", "values"),
    [
        ("RUSH COST", "price", (0.25, 4)),
        ("BUY NEED", "buy", (0.5, 2)),
        ("RUSH NEED", "rush", (0.5, 2)),
        ("SPARE NEED", "spare", (-0.25, 0.5)),
        ("rhs MIX", "mix", (4, 12)),
        ("B COST", "rhs", (1, -6)),
        ("R MIX", "range", (-1, 2)),
        ("RANGES NEED", "excess", (0, 3)),
        ("UP BND SPARE", "upper", (1, 20)),
        ("LO SPARE", "lower", (-1, 6.5)),
        ("FX BND SPARE", "lower upper", (1, 8)),
    ],
)
def test_random_entries(read, entry, names, values):
    problem = read(sto=stoch("INDEP DISCRETE", *(f" {entry} {value} {p}" for value, p in zip(values, (0.3, 0.7)))))
    assert optimum(problem) == by_hand(*((p, dict.fromkeys(names.split(), v)) for v, p in zip(values, (0.3, 0.7))))


@pytest.mark.parametrize("table", [smps.MAX_TABLE, 0])
def test_mixed_sections_and_inheritance(read, monkeypatch, table):
    monkeypatch.setattr(smps, "MAX_TABLE", table)
    parts = itertools.product(
        [(0.5, {"need": 4}), (0.5, {"need": 7})],
        [(0.4, {"price": 6, "rush": 0.5}), (0.6, {"price": 0.75, "rush": 0.5})],
        [(0.2, {"upper": 4}), (0.3, {"upper": 4, "spare": 0.125}), (0.5, {"range": 2})],
    )
    problem = read(sto=MIXED)
    assert isinstance(problem.scenarios, Scenarios) == (table == 0)
    assert optimum(problem) == by_hand(*((p * q * r, a | b | c) for (p, a), (q, b), (r, c) in parts))


def test_random_entries_of_free_rows_have_no_effect(read):
    lines = ["BLOCKS", " BL ONE LATER 1", " RUSH NEED 2 NOTE 3"]
    problem = read(CORE.replace("NEED      5.0", "NEED -1e30"), sto=stoch(*lines))
    assert outcomes(problem) == [{}]
    assert optimum(problem) == by_hand((1, {"need": 0}))


def wide(count):
    rows = "".join(f" G r{k}\n" for k in range(count))
    return CORE.replace(" N  NOTE\n", " N  NOTE\n" + rows)


@pytest.mark.parametrize("table", [smps.MAX_TABLE, 0])
def test_long_chain_of_parents(read, monkeypatch, table):
    monkeypatch.setattr(smps, "MAX_TABLE", table)
    lines = [f" SC s{k} {f's{k - 1}' if k else 'ROOT'} 0.02\n B r{k} 1" for k in range(50)]
    values = [list(*values.values()) for values in outcomes(read(wide(50), sto=stoch("SCENARIOS", *lines)))]
    assert np.array_equal(values, np.tri(50))


def test_sampled_moments(read):
    lines = ["INDEP NORMAL MULTIPLY", " B NEED 2 LATER 0.16", "INDEP UNIFORM ADD", " B MIX 1 7"]
    lines += ["INDEP DISCRETE", " B r0 0 0.2", " B r0 99 0", " B r0 10 0.8", " B r1 4 0.5", " B r1 6 0.5"]
    sampler, rng = read(wide(2), sto=stoch(*lines)).scenarios, np.random.default_rng(0)
    draws = np.array([list(*sampler.draw(rng).values()) for _ in range(4000)])
    assert draws.mean(axis=0) == pytest.approx([10, 13, 8, 5], rel=0.02)
    assert draws.std(axis=0) == pytest.approx([2, 3**0.5, 4, 1], rel=0.04)
    assert np.corrcoef(draws.T) == pytest.approx(np.eye(4), abs=0.06)


def coins(count, probability=0.5):
    return stoch("INDEP DISCRETE", *(f" B r{k} {value} {probability}" for k in range(count) for value in (0, 1)))


def test_large_distributions_are_sampled(read):
    assert len(read(wide(16), sto=coins(16)).probabilities) == 2**16
    assert isinstance(read(wide(17), sto=coins(17)).scenarios, Sampler)


@pytest.mark.parametrize(("count", "each", "total"), [(1, 0.4995, 0.999), (2, 0.5002, 1.0004**2), (5, 0.5002, 1)])
def test_probabilities_are_rescaled_only_if_their_product_needs_it(read, count, each, total):
    assert sum(read(wide(count), sto=coins(count, each)).probabilities) == pytest.approx(total, abs=1e-12)


@pytest.mark.parametrize(
    ("file", "old", "new", "line", "message"),
    [
        ("cor", "ENDATA\n", " UP BN", 21, "truncated"),
        ("cor", "RUSH      MIX", "RUSH      MAX", 12, "unknown row 'MAX'"),
        ("cor", "3.0  ", "3,0  ", 11, "'3,0' is not a number"),
        ("cor", "3.0  ", "nan  ", 11, "not a number"),
        ("cor", "3.0  ", "1e30 ", 11, "must be finite"),
        ("cor", "RUSH      MIX", "RUSH      NEED", 12, "second entry"),
        ("cor", "RUSH      MIX ", "RUSH      SPACE ", 12, "second-stage column 'RUSH' is in first-stage row"),
        ("cor", "NEED      5.0", "NEED      1e30", 15, "infinite right-hand side"),
        ("cor", "B         MIX", "C         MIX", 16, "second set"),
        ("cor", "SPARE     7.0", "SPARE", 20, "no value"),
        ("cor", "UP BND       SPARE     7.0", "SC BND SPARE 1e30", 20, "finite bounds"),
        ("cor", "ENDATA", " LO BND SPARE 8\nENDATA", 21, "between its bounds"),
        ("cor", "ENDATA", "QUADOBJ\n BUY BUY 1\nENDATA", 21, "quadratic"),
        ("cor", "ENDATA", "ENDATA\nQMATRIX\n BUY BUY 1\nENDATA", 22, "quadratic"),
        ("cor", "RANGES", "RANGERS", 17, "not a section"),
        ("tim", "ENDATA", " SPARE MIX LAST\nENDATA", 5, "More than two stages"),
        ("tim", "RUSH", "RASH", 4, "unknown column"),
        ("tim", "RUSH", "BUY ", 4, "must start after"),
        ("tim", TIME, EXPLICIT.replace(" MIX LATER\n", ""), 12, "no period for 'MIX'"),
        ("sto", "ENDATA\n", "", 4, "truncated"),
        ("sto", "NEED      8", "NEAD      8", 4, "unknown row"),
        ("sto", "B         NEED      8", "BUYS      NEED      8", 4, "unknown column"),
        ("sto", "LATER     0.75", "LAST      0.75", 4, "unknown period"),
        ("sto", "0.75", "-0.75", 4, "negative"),
        ("sto", "0.75", "0.752", 3, "sum to 1.002"),
        ("sto", "NEED ", "SPACE", 3, "first stage"),
        ("sto", "B         NEED", "BUY       COST", 3, "first stage"),
        ("sto", "DISCRETE", "GAMMA", 2, "not supported"),
        ("sto", "DISCRETE", "UNIFORM", 3, "is empty"),
        ("sto", "DISCRETE", "NORMAL", 4, "already has a distribution, on line 3"),
        ("sto", STOCH, MIXED.replace("TWO ONE", "TWO TEN"), 14, "unknown parent"),
        ("sto", STOCH, MIXED.replace("BND SPARE", "BND RUSH"), 16, "line 13 infinite"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_name_the_file_and_line(read, file, old, new, line, message):
    content = {"cor": CORE, "tim": TIME, "sto": STOCH}[file].replace(old, new)
    with pytest.raises(scp.ModelError, match=rf"p\.{file}, line {line}: .*{message}"):
        read(**{file: content})


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 10**6)
    monkeypatch.setattr(text, "MAX_LINES", 1000)
    for content, message in (
        (b" " * (10**6 + 1), "more than 1 MB"),
        (gzip.compress(b" " * 10**6) * 500, "more than 1 MB"),
        ("\n" * 1001, "more than 1,000 lines"),
        ("a " * 10**4 + "\nENDATA", "line 1: the line is longer"),
        (gzip.compress(CORE.encode())[:-20], r"line \d+: the gzip data is truncated"),
    ):
        with pytest.raises(scp.ModelError, match=rf"p\.cor.*{message}"):
            read(content)


def mutate(content, rng):
    words = [*(CORE + EVERY_BOUND + MIXED + EXPLICIT).split(), *"1e30 -1e30 nan 0 1e19 SC NORMAL UNIFORM $ *".split()]
    if rng.random() < 0.15:
        raw = bytearray(rng.choice([str.encode, FORMS["gzip"], FORMS["UTF-16"]])(content))
        start = rng.randrange(len(raw))
        raw[start : start + rng.choice([0, 1, 5, 10**6])] = rng.randbytes(rng.randrange(3))
        return bytes(raw)
    pieces = content.splitlines(keepends=True) if (by_line := rng.random() < 0.4) else re.findall(r"\S+|\s+", content)
    k = rng.choice([k for k, piece in enumerate(pieces) if piece.strip()])
    other = rng.choice(pieces if by_line else words)
    pieces[k] = rng.choice(["", other, other, other + pieces[k]])
    return "".join(pieces)


@pytest.mark.slow
def test_mutated_files_give_a_problem_or_a_model_error(read):
    rng, results = random.Random(0), 0
    for _ in range(1500):
        files = [CORE, rng.choice([TIME, EXPLICIT]), rng.choice([STOCH, MIXED])]
        k = rng.randrange(3)
        files[k] = mutate(files[k], rng)
        try:
            problem = read(*files)
        except scp.ModelError as error:
            assert re.search(r"p\.(cor|tim|sto), line \d+: ", str(error)), error
            continue
        results += 1
        is_sampled = isinstance(problem.scenarios, Sampler)
        for values in [problem.scenarios.draw(np.random.default_rng(0))] if is_sampled else outcomes(problem):
            assert set(values) == set(problem.second.parameters())
            assert all(np.isfinite(value).all() for value in values.values())
    assert results > 100


def published():
    with open(DATA / "smps" / "optimal.csv") as file:
        return {row["instance"]: row for row in csv.DictReader(file)}


@pytest.mark.slow
@needs_data
def test_public_files_read_and_their_cores_agree_with_highs(tmp_path):
    for name, row in published().items():
        problem, count = read_smps(DATA / "smps" / name), float(row["scenarios"])
        assert isinstance(problem.scenarios, Sampler) if count > 1e5 else len(problem.probabilities) == count
        path = DATA / "smps" / f"{name}.cor"
        core, lp = Source(path).parse(Core), highs_reading(path, tmp_path).getLp()
        assert problem.first_columns + problem.second_columns == lp.col_names_
        shape, theirs = (len(core.rows), lp.num_col_), lp.a_matrix_
        matrix = sp.csr_array((core.values, np.array(list(core.entries)).T), shape)
        rows = [core.rows[row] for row in lp.row_names_]
        assert (
            matrix[rows] != sp.csc_array((theirs.value_, theirs.index_, theirs.start_), (len(rows), shape[1]))
        ).nnz == 0
        assert np.array_equal(matrix[[core.objective]].toarray()[0], lp.col_cost_)
        for kind, bounds in (("LO", lp.col_lower_), ("UP", lp.col_upper_)):
            assert [core.value(kind, -1, column) for column in range(lp.num_col_)] == bounds
        assert core.integer == {column for column, kind in enumerate(lp.integrality_) if int(kind)}
        for sense, infinity, sides in (("L", -np.inf, lp.row_lower_), ("G", np.inf, lp.row_upper_)):
            assert [infinity if core.senses[k] == sense else core.value("RHS", k, -1) for k in rows] == sides


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["farmer", "lands", "lands_blocks", "chem", "airl_first", "pltexpA2_16", "stormG2_8"])
def test_public_optimal_values(name):
    assert optimum(read_smps(DATA / "smps" / name)) == pytest.approx(float(published()[name]["optimal"]), rel=1e-6)
