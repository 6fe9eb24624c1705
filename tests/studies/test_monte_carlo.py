import io
import subprocess
import sys
from functools import partial

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas import DataFrame
from pandas.testing import assert_frame_equal
from scipy import stats
from threadpoolctl import threadpool_info

import fairopt as fo
from fairopt import display
from fairopt.studies import paper
from tests.support import Conic, Root, rayleigh

MODEL = fo.Rayleigh(3, 3)


def test_the_summary_is_the_statistics_of_direct_solves_across_chunks():
    study = fo.simulate(
        [fo.MaxSum(), fo.TriStage(5)], fo.ZFDPC, MODEL, [1, 10], noise=2, draws=9000, seed=3
    )
    direct = fo.TriStage(5).solve(fo.ZFDPC(MODEL.sample(9000, 3), 10, 2))
    row = study.summary().set_index(["objective", "power"]).loc["TriStage(grid=5)", 10]
    for name in ("sum_rate", "fairness", "expected_fairness", "jain", "weakest_rate"):
        values = getattr(direct, name)
        assert_allclose(
            [row[name], row[f"{name}_ci"]],
            [values.mean(), stats.sem(values) * stats.t.ppf(0.975, 8999)],
        )
    assert row["fell_back"] == direct.fell_back.sum()
    assert_allclose(study.rates("TriStage(grid=5)", 10), direct.rates, atol=1e-10)
    assert_allclose(study.to_frame()["sum_rate"][-9000:], direct.sum_rate)


def test_outage_matches_its_closed_form():
    study = fo.simulate(
        [fo.MaxSum()], fo.ZFDPC, fo.Rayleigh(1, 1), 2, min_rate=1, draws=20_000, seed=0
    )
    [row] = study.summary().itertuples()
    assert row.infeasible / 20_000 == pytest.approx(1 - np.exp(-0.5), abs=0.01)
    assert (row.failed, row.solved + row.infeasible) == (0, 20_000)


def test_failed_draws_are_counted_and_reported():
    class Fussy(Root):
        def constraints(self, rates, scheme):
            if scheme.gains[0] == 5:
                raise RuntimeError("not this one")
            return []

    gains = np.array([[1.0 + i, 2] for i in range(40)])
    gains[7, 1] = np.nan
    with pytest.warns(fo.FairoptWarning, match=r"3 solves failed.*draw 4: .*not this one"):
        study = fo.simulate({"fussy": Fussy(), "plain": fo.MaxSum()}, fo.ParallelChannels, gains, 1)
    assert study.summary()["failed"].tolist() == [2, 1]
    assert np.flatnonzero(np.isnan(study.rates("fussy")[:, 0])).tolist() == [4, 7]


def test_a_chunk_with_nothing_but_nan_does_not_end_the_study():
    stack = np.array(rayleigh(2, draws=4))
    stack[0] = np.nan
    with pytest.warns(fo.FairoptWarning, match="NaN"):
        assert fo.simulate([Root()], fo.ZFDPC, stack, 1).summary()["solved"].item() == 3


def test_the_channel_is_factorised_once():
    built = []

    class Counting(fo.ZFDPC):
        def __init__(self, channel, power, noise):
            built.append(channel.draws)
            super().__init__(channel, power, noise)

    fo.simulate([fo.MaxSum(), fo.MaxMin()], Counting, MODEL, [1, 2, 3], draws=50)
    assert built == [1, 50]


@pytest.mark.parametrize(
    "scheme", [lambda h, p, n: fo.ZFDPC(h, p / 4, n), partial(fo.ZFDPC, noise=4)]
)
def test_a_schemes_own_power_and_noise_are_honoured(scheme):
    study = fo.simulate([fo.MaxSum()], scheme, DataFrame([[2.0]]), [1, 3])
    assert_allclose(study.summary()["sum_rate"], [1, 2])


def test_a_model_that_ignores_the_number_of_draws_is_refused():
    class Stubborn:
        def sample(self, draws, seed):
            return np.eye(2)

    with pytest.raises(fo.InputError, match="it gave 1"):
        fo.simulate([fo.MaxSum()], fo.ZF, Stubborn(), 1, draws=10)


def test_mistakes_are_raised_before_the_work():
    for arguments, cause in [
        (([fo.MaxSum([1, 2])], fo.ZFDPC, MODEL), "weights"),
        (([fo.MaxSum], fo.ZFDPC, MODEL), "parentheses"),
        (([fo.MaxSum()], fo.ZF, fo.Rayleigh(3, 2)), "no user"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            fo.simulate(*arguments, 1, draws=10)
    with pytest.raises(fo.InputError, match="keep_draws"):
        fo.simulate(fo.MaxSum(), fo.ZFDPC, MODEL, 1, draws=10, keep_draws=False).to_frame()


def test_workers_and_back_ends_give_the_same_numbers():
    from dask.distributed import Client, LocalCluster

    class OneThread(fo.Objective):
        def utility(self, rates):
            return rates[0] + rates[1] ** 0.5 + rates[2] ** 0.5

        def constraints(self, rates, scheme):
            assert all(pool["num_threads"] == 1 for pool in threadpool_info())
            return []

    def run(n_jobs):
        study = fo.simulate(
            [OneThread(), fo.TriStage(5)], fo.ZFDPC, MODEL, 3, draws=24, seed=1, n_jobs=n_jobs
        )
        return study.to_frame()

    alone = run(1)
    assert_frame_equal(run(2), alone, check_exact=True)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert_frame_equal(run(-1), alone, check_exact=True)


def test_an_objective_from_main_reaches_the_workers_and_a_pipe_stays_silent():
    script = """
import fairopt as fo
class First(fo.Objective):
    def utility(self, rates):
        return rates[0]
study = fo.simulate([First()], fo.ParallelChannels, [[3, 1]] * 4, 1, n_jobs=2)
print(study.rates("First")[:, 0].mean().round(6))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("2.0\n", "")


def test_a_terminal_gets_one_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    real = display.tqdm
    monkeypatch.setattr(display, "tqdm", lambda **options: real(**options | {"delay": 0}))
    monkeypatch.setattr(sys, "stderr", Terminal())
    fo.simulate([Conic()], fo.ZFDPC, MODEL, 1, draws=16, seed=0)
    assert "simulate" in sys.stderr.getvalue()
    assert "Conic" not in sys.stderr.getvalue()
    Conic().solve(fo.ZFDPC(MODEL.sample(2, seed=0), 1))
    assert "Conic" in sys.stderr.getvalue()


# Means over 20,000 draws, computed by separate code: max-sum, proportional fairness, the harmonic
# mean, max-min and tri-stage; then tri-stage's long-run fairness, its bound, and the fairest.
@pytest.mark.parametrize(
    ("users", "power_db", "sum_rates", "fairness"),
    [
        (
            2,
            0,
            [1.646, 1.395, 1.244, 1.087, 1.426],
            [0.254, 0.600, 0.732, 1, 0.638, 0.561, 0.767, 0.600],
        ),
        (
            2,
            15,
            [8.156, 8.033, 7.885, 7.299, 8.033],
            [0.731, 0.805, 0.844, 1, 0.808, 0.802, 0.833, 0.805],
        ),
        (
            8,
            0,
            [5.785, 4.630, 3.678, 2.501, 4.631],
            [0.526, 0.756, 0.838, 1, 0.758, 0.748, 0.768, 0.817],
        ),
    ],
)
def test_the_papers_experiments_within_sampling_error(users, power_db, sum_rates, fairness):
    table = paper.experiment(users, power_db, 20_000, seed=0).summary
    tri_stage, fairest = table.iloc[4], table.iloc[5]
    # Three standard errors of a difference of two such means, and half a printed digit.
    allowed = lambda ci: 3 * np.sqrt(2) / 1.96 * np.asarray(ci) + 5e-4  # noqa: E731
    assert (abs(table["sum_rate"][:5] - sum_rates) <= allowed(table["sum_rate_ci"][:5])).all()
    measured = [
        *table["expected_fairness"][:5],
        tri_stage.fairness,
        tri_stage.rate_split_bound,
        fairest.fairness,
    ]
    widths = [*table["expected_fairness_ci"][:5], *[tri_stage.fairness_ci] * 2, fairest.fairness_ci]
    assert (np.abs(np.subtract(measured, fairness)) <= allowed(widths)).all()
