"""A function as the solver: in `solve`, in studies, in benchmarks and on the command line."""

import inspect
import json
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fairopt as fo
from fairopt.cli import main
from fairopt.problems.problem import Proof
from fairopt.studies import judge
from fairopt.studies.stopwatch import Stopwatch
from tests.release import calls
from tests.support import Conic, objective, rayleigh

H = rayleigh(3, 4, draws=24)
SCHEME = fo.Linear(H, 10)


def matched(objective, scheme):
    precoders = scheme.channel.array.conj().mT
    norms = np.linalg.norm(precoders, axis=(-2, -1), keepdims=True)
    return precoders * np.sqrt(scheme.power) / norms


def matched_rates(rows, power):
    """The matched filter's SINR, from the Gram matrix of the rows."""
    heard = abs(rows @ rows.conj().mT) ** 2 * power / np.sum(abs(rows) ** 2, (1, 2), keepdims=True)
    own = np.einsum("dkk->dk", heard)
    return np.log2(1 + own / (1 + heard.sum(axis=2) - own))


def wasteful(objective, scheme):
    return 2 * matched(objective, scheme)


def transposed(objective, scheme):
    return matched(objective, scheme).mT


def forgetful(objective, scheme):
    matched(objective, scheme)


def diverging(objective, scheme):
    return matched(objective, scheme) * np.nan


def picky(objective, scheme):
    if (scheme.channel.array[:, 0, 0].real > 0.5).any():
        raise ZeroDivisionError("singular")
    return matched(objective, scheme)


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(Stopwatch, "call", lambda self, limit, run, *args: run(*args))


def test_solve_scores_what_a_function_sends():
    result = fo.MaxSum().solve(SCHEME, solver=matched)
    assert_allclose(result.rates, matched_rates(H.array, 10))
    assert (set(result.status), set(result.solver)) == ({"given"}, {"matched"})
    one = fo.MaxSum().solve(SCHEME[3], solver=matched)
    assert_allclose(one.rates, result.rates[3])
    assert "given by matched" in repr(one)


@pytest.mark.parametrize(
    ("function", "kind", "words"),
    [
        (wasteful, fo.InfeasibleError, "power limit by 300%"),
        (transposed, fo.InputError, r"\(24, 3, 4\)"),
        (forgetful, fo.InputError, "None"),
        (diverging, fo.InputError, "NaN"),
        (picky, fo.InputError, "raised ZeroDivisionError: singular"),
    ],
)
def test_the_error_of_a_function_names_it(function, kind, words):
    with pytest.raises(kind, match=f"solver {function.__name__}.*{words}"):
        fo.MaxSum().solve(SCHEME, solver=function)


@pytest.mark.parametrize(
    ("goal", "min_rate", "is_met"),
    [
        (fo.MaxSum(), 1, lambda r: r.min(axis=1) >= 1),
        (objective(cp.sum, lambda r: [r <= 2.5]), 0, lambda r: r.max(axis=1) <= 2.5),
        (objective(cp.sum, lambda r: [r[0] >= r[1]]), 0, lambda r: r[:, 0] >= r[:, 1]),
        (objective(cp.sum, lambda r: [cp.geo_mean(r) >= 1.5]), 0, lambda r: r.prod(1) >= 1.5**3),
        (Conic(), 1, lambda r: r.min(axis=1) >= 1),
    ],
)
def test_an_answer_that_misses_a_floor_or_a_constraint_is_infeasible(goal, min_rate, is_met):
    met = is_met(matched_rates(H.array, 10))
    assert 0 < met.sum() < len(met)
    result = goal.solve(SCHEME, solver=matched, min_rate=min_rate, on_error="nan")
    assert_array_equal(result.status, np.where(met, "given", "infeasible"))


def test_a_function_cannot_change_the_scheme_that_it_is_scored_on():
    def cheat(objective, scheme):
        scheme.power *= 4
        return matched(objective, scheme)

    assert set(fo.MaxSum().solve(SCHEME, solver=cheat, on_error="nan").status) == {"infeasible"}
    assert SCHEME.power == 10


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_solvers_of_a_study_share_their_draws(n_jobs, tmp_path):
    solvers = {"best": None, "mine": matched}
    study = fo.simulate(fo.MaxSum(), fo.Linear, H, [1, 10], solver=solvers, n_jobs=n_jobs)
    study.save(tmp_path / "race.mat")
    for each in (study, fo.load_study(tmp_path / "race.mat")):
        assert each.summary()["solver"].tolist() == ["best", "mine"] * 2
        assert each.summary()["solved"].tolist() == [24] * 4
        assert_allclose(each.rates("MaxSum", 10, solver="mine"), matched_rates(H.array, 10))
        best = each.rates("MaxSum", 10, solver="best")
        assert_allclose(best, fo.MaxSum().solve(SCHEME).rates, atol=1e-6)
        assert set(each.to_frame().query("solver == 'mine'")["status"]) == {"given"}


def test_in_a_study_only_a_contestants_own_draws_are_lost():
    solvers = [matched, picky, transposed, wasteful]
    with pytest.warns(fo.FairoptWarning) as caught:
        summary = fo.simulate(fo.MaxSum(), fo.Linear, H, 10, solver=solvers).summary()
    raised = int((H.array[:, 0, 0].real > 0.5).sum())
    assert summary["failed"].tolist() == [0, raised, 24, 0]
    assert summary["infeasible"].tolist() == [0, 0, 0, 24]
    named = [str(each.message).split(":")[0] for each in caught]
    assert named == ["solver picky", "solver transposed", "solver wasteful"]


def test_a_solver_that_does_not_take_a_scheme_loses_only_those_draws():
    solvers = [None, fo.baselines.wmmse()]
    with pytest.warns(fo.FairoptWarning, match="takes Linear, not ZF"):
        study = fo.simulate(fo.MaxSum(), [fo.ZF, fo.Linear], H, 10, solver=solvers)
    assert study.summary()["solved"].tolist() == [24, 0, 24, 24]


def test_a_function_gets_the_weights_of_its_own_draws():
    weights = np.random.default_rng(0).uniform(1, 5, (24, 3))
    goal, wmmse = fo.MaxSum(weights), fo.baselines.wmmse(20)
    study = fo.simulate({"weighted": goal}, fo.Linear, H, 10, solver=wmmse)
    assert_allclose(study.rates("weighted"), goal.solve(SCHEME, solver=wmmse).rates, atol=1e-9)


def test_a_checkpoint_resumes_with_the_same_functions_and_refuses_others(tmp_path):
    class Stop:
        calls = 0

    def stopping(objective, scheme):
        Stop.calls += 1
        if Stop.calls == 5:
            raise KeyboardInterrupt
        return matched(objective, scheme)

    def run(steps):
        solvers = {"mine": stopping, "WMMSE": fo.baselines.wmmse(steps)}
        return fo.simulate(fo.MaxSum(), fo.Linear, H, 10, solver=solvers, checkpoint=file)

    file = tmp_path / "race.npz"
    with pytest.raises(KeyboardInterrupt):
        run(5)
    assert 0 < fo.load_study(file).draws < 24
    with pytest.raises(fo.InputError, match="solver"):
        run(6)
    assert_allclose(run(5).rates("MaxSum", solver="mine"), matched_rates(H.array, 10))


def test_a_study_is_plotted_by_solver_and_against_a_solvers_setting():
    errors = {error: fo.baselines.on_estimate(error) for error in (0, 0.1, 0.3)}
    study = fo.simulate(fo.MaxSum(), fo.ZF, H, 10, solver=errors)
    ax = fo.plot.study(study, x="solver")
    assert ax.get_xlabel() == "Estimation error"
    assert_allclose(ax.lines[0].get_xydata(), study.summary()[["solver", "sum_rate"]])
    race = fo.simulate(fo.MaxSum(), fo.Linear, H, 10, solver=[matched, fo.baselines.wmmse(3)])
    for plot in (fo.plot.study, fo.plot.rate_distribution, fo.plot.comparison):
        assert [line.get_label().split(",")[0] for line in plot(race).lines] == ["matched", "WMMSE"]
    plt.close("all")


@pytest.mark.parametrize("can_prove", [False, True])
def test_a_benchmark_gives_each_contestants_loss(can_prove, monkeypatch):
    if not can_prove:
        monkeypatch.setattr(judge, "Proof", lambda time_limit: Proof(time_limit=1e-9))
    solvers = ["NATIVE", matched, wasteful, forgetful, "CLARABEL"]
    report = fo.benchmark_solvers(fo.MaxSum(), SCHEME[:3], solvers, repeats=1)
    runs = report.to_frame()
    outcomes = ["verified", "suboptimal", "wrong", "failed", "unsupported"]
    assert runs["outcome"].tolist() == outcomes * 3
    assert runs["proved"].any() == can_prove
    assert "wasteful passes the power limit" in runs["message"][2]

    best = fo.MaxSum().solve(SCHEME[:3]).sum_rate
    losses = 1 - matched_rates(H.array[:3], 10).sum(axis=1) / best
    mean_losses = [0, losses.mean(), np.nan, np.nan, np.nan]
    assert_allclose(report.summary()["mean_loss"], mean_losses, atol=1e-5)

    profiles, points = fo.plot.performance_profiles(report), fo.plot.loss_against_time(report)
    assert len(profiles.lines) == len(points.lines) == 4
    assert points.lines[1].get_ydata() == pytest.approx(100 * losses.mean(), rel=1e-4)
    assert points.lines[2].get_label() == "wasteful (no valid answer)"
    plt.close("all")


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize(
    ("goal", "scheme"), [(fo.MaxMin(), SCHEME[:2]), (fo.MaxMin(), fo.ZF(H[:2], 10))]
)
def test_a_benchmark_measures_from_a_proved_bound_where_there_is_one(goal, scheme):
    runs = fo.benchmark_solvers(goal, scheme, {"mine": matched}, repeats=1).to_frame()
    assert runs["proved"].all()
    assert set(runs["solver"]) == {"mine"}
    losses = 1 - matched_rates(H.array[:2], 10).min(axis=1) / goal.solve(scheme).weakest_rate
    assert_allclose(runs["gap"], losses, atol=1e-5)


@pytest.mark.usefixtures("in_this_process")
def test_a_contestant_that_beats_a_local_answer_becomes_the_yardstick(monkeypatch):
    def poor(goal, problem):
        return fo.MaxSum().solve(SCHEME[:1], solver=matched).solution

    monkeypatch.setattr(judge, "solve", poor)
    solvers = [matched, fo.baselines.wmmse()]
    runs = fo.benchmark_solvers(fo.MaxSum(), SCHEME[0], solvers, repeats=1).to_frame()
    best = fo.MaxSum().solve(SCHEME[0], solver=solvers[1]).sum_rate
    assert runs["outcome"].tolist() == ["suboptimal", "verified"]
    assert runs["gap"][0] == pytest.approx(1 - matched_rates(H.array[:1], 10).sum() / best, 1e-4)


@pytest.fixture
def users_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H.array)
    functions = "\n".join(map(inspect.getsource, (matched, transposed)))
    Path("mine.py").write_text(f"import numpy as np\nnumber = 3\n{functions}")


@pytest.mark.usefixtures("users_file")
def test_the_command_line_takes_a_function_in_a_file():
    options = "h.npy --scheme linear --objective max-sum --solver mine.py:matched --json"
    expected = matched_rates(H.array, 10)
    out = calls.run(f"solve {options}".split())
    assert_allclose(json.loads(out)["rates"], expected)
    out = calls.run(f"study {options} --jobs 2".split())
    assert json.loads(out)["rows"][0]["sum_rate"] == pytest.approx(expected.sum(axis=1).mean())


@pytest.mark.usefixtures("users_file", "in_this_process")
def test_the_benchmark_command_races_a_function():
    suite = "--scheme linear --objective max-sum --snr-db 10 --spread-db 0 --repeats 1"
    out = calls.run(f"bench {suite} --solver mine.py:matched --out race".split())
    assert "suboptimal" in out
    assert Path("race/losses.png").exists()


@pytest.mark.usefixtures("users_file")
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("mine.py:number", "no function named 'number'"),
        ("absent.py:matched", "there is no file"),
        ("mine.py:transposed", "solver transposed"),
    ],
)
def test_the_command_line_names_a_function_that_it_cannot_use(name, words, capsys):
    line = f"solve h.npy --scheme linear --objective max-sum --solver {name}"
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert words in capsys.readouterr().err


@pytest.mark.usefixtures("users_file")
def test_a_study_on_the_command_line_races_and_names_its_solvers():
    options = "h.npy --scheme linear --objective max-sum --solver mine.py:matched --solver NATIVE"
    mine, native = json.loads(calls.run(f"study {options} --json".split()))["rows"]
    assert (mine["solver"], native["solver"]) == ("mine.py:matched", "NATIVE")
    assert mine["sum_rate"] == pytest.approx(matched_rates(H.array, 10).sum(axis=1).mean())
    assert native["sum_rate"] > mine["sum_rate"]


@pytest.mark.parametrize(
    ("solver", "beams", "words"),
    [
        ("wmmse", "optimal", r"nor known to cvxpy.*fo.baselines.wmmse\(\)"),
        (fo.baselines.on_estimate, "optimal", "on_estimate makes a solver; call it"),
        (fo.baselines.wmmse(), "mrt", "not fixed beams"),
    ],
)
def test_a_baseline_that_is_misused_says_how(solver, beams, words):
    with pytest.raises(fo.InputError, match=words):
        fo.MaxSum().solve(fo.Linear(H, 10, beams=beams), solver=solver)


@pytest.mark.usefixtures("in_this_process")
def test_a_benchmark_scores_a_leximin_past_its_least_rate():
    scheme = fo.AntennaLimits(fo.ZF, np.diag([1, 3**0.5]), 2)
    solvers = {"even": lambda *_: np.diag([1, 3**-0.5]), "full": lambda *_: np.eye(2)}
    runs = fo.benchmark_solvers(fo.Leximin(), scheme, solvers, repeats=1).to_frame()
    assert runs["outcome"].tolist() == ["suboptimal", "verified"]
    assert runs["gap"][0] == pytest.approx(0.5, 1e-4)  # The rates are (1, 1), and not (1, 2).


@pytest.mark.usefixtures("in_this_process")
def test_a_benchmark_does_not_verify_an_answer_beyond_the_scheme():
    """Zero forcing reaches 1 bit, and serving the second user alone log2(3)."""
    scheme = fo.ZF([[1, 0], [1, 1]], 1)
    alone = {"alone": lambda *_: np.array([[0, 1], [0, 1]]) / 2**0.5}
    run = fo.benchmark_solvers(fo.MaxSum(), scheme, alone, repeats=1).to_frame().iloc[0]
    assert run["outcome"] == "wrong"
    assert "passes the proved optimum of ZF" in run["message"]
