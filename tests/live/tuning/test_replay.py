"""`tune-fpa --new-only`, whose learning depends on the auctions and not on how they arrive."""

import gzip
import json
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from reservekit import InputError, tune_fpa
from reservekit.jobs.tune_fpa import saving
from reservekit.live.ledger.ledger import Ledger
from reservekit.live.ledger.manifest import MANIFEST
from reservekit.live.tuning import journal as journals
from reservekit.live.tuning.state import experiment_body, load_state, state_document
from reservekit.logs.options import FullLogOptions
from tests.support.deliveries import Courier
from tests.support.live_market import codes, guesses
from tests.support.tuned_site import TunedSite, day_log

pytestmark = pytest.mark.slow

NAMED, BARE = "{arm}-{round}", "{arm}"


@pytest.fixture
def site(tmp_path):
    return TunedSite(tmp_path / "site")


def slow(*cases):
    return [
        pytest.param(*(c if isinstance(c, tuple) else [c]), marks=pytest.mark.slow) for c in cases
    ]


def probes(*logs):
    return sum((log["floor"] != 0.6).sum() for log in logs)


def run_days(site, days, **options):
    logs = []
    for day in days:
        logs.append(site.day(day, **options))
        site.night()
    return logs


def compress(folder):
    for path in folder.glob("*.csv"):
        path.with_suffix(".csv.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("label", "floors"), [(None, 1), *slow((NAMED, 1), (NAMED, 0), (BARE, 1), (BARE, 0))]
)
def test_logs_that_come_on_time_teach_what_they_would_one_by_one(site, label, floors):
    alone = site.result
    for day in range(3):
        log = day_log(site.result.table, day, label)
        log = site.write(day, log if floors else log.drop("floor"))
        alone = tune_fpa(log, state=alone.model)
        assert site.night().table.equals(alone.table)
        assert site.learning["arms"] == alone.report["learning"]["arms"]
        assert codes(site.result) == []
    before = files(site.state.parent)
    assert not site.night().report["learning"]["stepped"]
    assert files(site.state.parent) == before
    compress(site.logs)
    assert site.night().table.equals(alone.table)
    assert site.state.read_bytes() == before[site.state]
    assert codes(tune_fpa(log, state=site.state)) == ["repeated-log"]


def learned_at_once(site, earlier, logs, folder):
    """The experiment from one delivery of `logs`, under the tables that the site has served."""
    journal = earlier.journal
    rounds = [replace(r, delivery=0, start=r.served, evidence=()) for r in journal.rounds]
    blank = replace(journal, rounds=tuple(rounds), days=(), deliveries=0)
    clean = TunedSite(folder)
    shutil.copytree(site.state.with_suffix(".ledger") / "rounds", folder / "tuner.ledger/rounds")
    clean.state.write_text(json.dumps(state_document(replace(earlier, journal=blank))))
    clean.write("all", pl.concat(logs))
    read_as_a_job(clean)
    return clean


def read_as_a_job(site):
    """Learn from a ledger that is another's, and that sets a line aside if it is cut short."""
    if any(site.logs.iterdir()):
        options = FullLogOptions(by="slot", arm_col="auto")
        ledger = Ledger.open(site.state.with_name("history.ledger"))
        (ledger := ledger.add(site.logs, options, "first-price", few_bad_rows=True)).save()
        site.save(ledger.view(), new_only=True)


def learning_of(site):
    body = experiment_body(load_state(site.state).experiment)
    return {name: body[name] for name in body if name not in ("logs", "marks")}


@pytest.mark.parametrize("seed", slow(0, 1, 2))
def test_any_delivery_gives_the_state_of_one_clean_delivery(tmp_path, seed):
    limits = [{}, {"max_change": 0.2, "tick": 0.01}, {"algorithm": "bid-truncation"}][seed % 3]
    site = TunedSite(tmp_path / "site", **limits)
    courier, logs, older = Courier(site.logs, seed), [], site.result.table
    for day in range(6):
        scales = {"a": 1, "b": 3} | ({"c": 2} if day > 1 else {})
        parts = [(older, (0, 3), 80), (site.result.table, (3, 24), 500)]
        logs.append(pl.concat(day_log(t, day, NAMED, n, h, scales, seed) for t, h, n in parts))
        older = site.result.table
        courier.night(logs[-1])
        read_as_a_job(site)
    while courier.owes:
        courier.night()
        read_as_a_job(site)
    before = site.state.read_bytes()
    read_as_a_job(site)
    assert site.state.read_bytes() == before
    logs.append(site.day(6, seed=seed))
    clean = learned_at_once(site, load_state(site.state), logs, tmp_path / "clean")
    read_as_a_job(site)

    rounds = pl.concat(logs)["arm"].str.extract("([0-9]+)").cast(int)
    assert site.evidence == dict(rounds.value_counts().rows())
    assert site.learning["evidence"] == clean.learning["evidence"]
    assert site.result.table.equals(clean.result.table)
    assert learning_of(site) == learning_of(clean)


@pytest.mark.parametrize("label", [None, *slow(NAMED, BARE)])
def test_a_late_day_and_a_day_of_two_rounds_go_to_the_rounds_that_served_them(site, label):
    site.write("half", day_log(first := site.result.table, 0, label, hours=(0, 12)))
    second = site.night().table
    run_days(site, [1, 2], label=label)
    halves = [day_log(t, 0, label, hours=h) for t, h in ((first, (12, 18)), (second, (18, 24)))]
    site.write("rest", pl.concat(halves))
    site.night()
    assert site.evidence == {1: 2400, 2: 2400, 3: 1200}
    assert site.result.table["round"][0] == 5


def test_a_run_that_dies_before_it_writes_the_state_is_simply_run_again(site):
    first = site.result.table
    run_days(site, [0])
    site.day(1, first)
    lost = tune_fpa(site.logs, state=site.state, new_only=True)
    with pytest.raises(SystemExit), saving(lost, site.state):
        raise SystemExit
    assert site.night().model == lost.model


def test_five_missed_nights_are_one_step_on_five_days(site):
    logs = [site.day(day) for day in range(5)]
    alone = tune_fpa(pl.concat(logs), state=site.result.model)
    assert site.night().table.equals(alone.table)
    assert site.evidence == {1: 6000}


def test_auctions_from_before_the_experiment_are_no_evidence(site, tmp_path):
    run_days(site, [0])
    site.state.unlink()
    assert site.night(by="slot", initial_reserve=0.6).table["round"][0] == 1
    site.write("bare", site.day(1).drop("arm", "floor").with_columns(pl.col("auction_id") + 50_000))
    site.write("unknown", day_log(site.result.table.with_columns(reserve=9.0, round=50), 2))
    site.night()
    assert site.evidence == {1: 1200}
    assert site.learning["cumulative"]["rounds"] == 1


@pytest.mark.parametrize("label", [NAMED, *slow(None)])
def test_a_pause_is_no_evidence_and_no_loss(site, label):
    run_days(site, [0], label=label)
    table, dear = site.result.table, {"a": 10, "b": 30}
    control = table.filter(arm="control")
    site.day(1, control, label=label, scales=dear)
    assert site.night().table.equals(table)
    parts = [
        day_log(table, 2, label, hours=(0, 8)),
        day_log(control, 2, label, 2000, (8, 24), dear),
    ]
    site.write(2, pl.concat(parts))
    site.night()
    assert site.evidence == {1: 1200, 2: 1200}
    assert site.learning["status"] == "learning"


@pytest.mark.parametrize("label", [NAMED, *slow(None)])
def test_floors_that_were_edited_by_hand_teach_nothing_and_stop_nothing(site, label):
    run_days(site, [0], label=label)
    table = site.result.table
    site.day(1, table.with_columns(reserve=7.77), label=label)
    assert site.night().table.equals(table)
    edited = pl.when(slot="b", arm="high").then(50.0).otherwise("reserve")
    site.day(2, table.with_columns(reserve=edited), label=label)
    assert "unmatched-floors" in codes(site.night())
    run_days(site, [3], label=label)
    assert site.evidence == {1: 1200, 2: 600, 3: 1200}
    assert site.learning["status"] == "learning"


@pytest.mark.parametrize("fault", ["only sales", *slow("drew no bid")])
def test_a_biased_log_stops_the_step_until_a_good_one_comes(tmp_path, fault):
    site = TunedSite(tmp_path, initial_reserve=1.5)
    log = day_log(site.result.table, 0, auctions=3000, scales={"a": 1})
    blank = log.with_columns(pl.when(pl.col("bid").is_not_null()).then(pl.col("arm", "floor")))
    site.write(0, log.drop_nulls() if fault == "only sales" else blank)
    with pytest.raises(InputError, match=fault):
        site.night()
    good = site.day(1)
    alone = tune_fpa(good, state=site.result.model)
    assert "no-unsold" in codes(site.night())
    assert site.result.table.equals(alone.table)
    run_days(site, [2])
    assert "no-unsold" not in codes(site.result)


@pytest.mark.parametrize(
    ("lost", "label"),
    [
        ("document", NAMED),
        *slow(("document", BARE), ("folder", None), ("rounds", NAMED), ("damaged", NAMED)),
    ],
)
def test_a_state_without_its_folder_learns_nothing_twice(site, lost, label):
    logs = run_days(site, range(2), label=label)
    for day in (2, 3):
        folder = site.state.with_suffix(".ledger")
        for path in (folder / "rounds").glob("*"):
            path.write_text("rubbish")
        if lost != "damaged":
            shutil.rmtree(folder / ("rounds" if lost == "rounds" else ""), ignore_errors=True)
        compress(site.logs)
        older, table = site.result.model, site.result.table
        logs.append(site.day(day, label=label))
        if lost == "document":
            assert tune_fpa(site.logs / "0.csv.gz", state=older, new_only=True).table.equals(table)
            site.result = tune_fpa(site.logs, state=older, new_only=True)
        else:
            site.night()
        assert site.learned == probes(*logs)


@pytest.mark.parametrize("label", slow(NAMED, None))
def test_a_state_that_learned_with_no_ledger_learns_nothing_twice(site, label):
    logs = []
    for day in range(11):
        logs.append(site.day(day, label=label))
        site.save(site.logs / f"{day}.csv", tick=0.1)
    compress(site.logs)
    table, total = site.result.table, site.learning["cumulative"]
    assert site.night().table.equals(table)
    assert site.learning["cumulative"] == total
    before = site.learned
    logs = run_days(site, [11], label=label)
    assert site.learned - before == probes(*logs)


def test_a_document_learns_nothing_twice_from_logs_with_neither_times_nor_labels(site):
    logs = []
    for day in range(8):
        logs.append(site.write(day, day_log(site.result.table, day, None).drop("time")))
        site.result = tune_fpa(site.logs, state=site.result.model, new_only=True)
        assert 0.9 * probes(*logs) < site.learned <= probes(*logs)


def test_buyers_who_leave_are_noticed_in_logs_that_are_always_a_day_late(tmp_path):
    site = TunedSite(tmp_path, initial_reserve=0.4, control_share=0.3, max_change=1)
    statuses, demand, late = [], 1.0, None
    for day in range(26):
        table = site.result.table
        log = day_log(table, day, auctions=6000, scales={"a": 1})
        stays = pl.Series(np.random.default_rng(day).random(6000) < demand)
        demand += (1 - 0.5 * (log["floor"].mean() - 0.4) - demand) / 2
        if late is not None:
            site.write(day, late)
            statuses.append(site.night().report["learning"]["status"])
        late = log.with_columns(bid=pl.when(stays).then("bid"))
    first = statuses.index("checking")
    assert statuses[first:] == ["checking"] * 8 + ["holding"] * (len(statuses) - first - 8)


def test_a_ledger_that_is_made_again_from_the_logs_can_still_be_corrected(site):
    logs = run_days(site, range(2))
    evidence = site.learning["evidence"]
    (site.state.with_suffix(".ledger") / MANIFEST).unlink()
    assert site.night().report["learning"]["evidence"] == evidence
    site.write(0, logs[0].with_columns(pl.col("bid") * 2))
    after = site.night().report["learning"]["evidence"]
    assert [old == new for old, new in zip(evidence, after, strict=True)] == [False, True]
    assert site.learned == probes(*logs)


def test_an_older_state_that_is_copied_back_goes_on(site):
    logs = run_days(site, range(2))
    older, table = site.state.read_bytes(), site.result.table
    logs += run_days(site, [2])
    run_days(site, [3], scales={"a": 9, "b": 9})
    site.state.write_bytes(older)
    logs.append(site.day(4, table))
    site.night()
    logs += run_days(site, [5])
    assert site.evidence == {1: 1200, 2: 1200, 3: 2400, 4: 1200}
    assert site.learned == probes(*logs)


@pytest.mark.parametrize("held", [3, *slow(0)])
def test_after_a_rollback_the_next_table_goes_on_from_the_restored_floors(tmp_path, held):
    site = TunedSite(tmp_path, max_change=0.1, initial_reserve=0.5)
    run_days(site, [0], auctions=2000)
    restored = site.result
    run_days(site, [1, 2, 3], auctions=2000)
    rejected = site.result
    for day in range(4, 4 + held):
        site.day(day, restored.table)
    after = site.night(live_round=2)
    assert after.table["round"][0] == 6
    moves = np.divide(*([guesses(each)[slot] for slot in "ab"] for each in (after, restored)))
    assert (moves <= 1.1 + 1e-9).all()
    assert guesses(rejected)["b"] > 1.2 * guesses(restored)["b"]
    assert (moves[1] > 1) if held else after.table["reserve"].equals(restored.table["reserve"])
    assert site.night(live_round=2).model == after.model
    site.write("late", day_log(restored.table, 1, hours=(1, 2)))
    assert guesses(site.night())["b"] <= 1.1 * guesses(after)["b"] + 1e-9


def test_a_loss_in_a_late_log_still_brings_a_whole_hold(site):
    first = site.result.table
    run_days(site, [9], auctions=20)
    site.save(None, tick=0.05)
    assert site.result.table["round"][0] == 3
    log = day_log(first, 8, auctions=3000)
    is_control = pl.col("arm").str.starts_with("control")
    site.write(
        0, log.with_columns(bid=pl.when(is_control | (pl.col("auction_id") % 2 == 0)).then("bid"))
    )
    statuses = [site.night().report["learning"]["status"]]
    for day in (10, 11):
        assert site.result.table.filter(slot="a", share=0.45)["reserve"].n_unique() == 1
        run_days(site, [day])
        statuses.append(site.learning["status"])
    assert statuses == ["braking", "braking", "learning"]


def test_the_checkpoints_are_bounded_and_a_later_log_is_still_learned(site, monkeypatch):
    monkeypatch.setattr(journals, "MOST_REPLAYABLE", 2)
    monkeypatch.setattr(journals, "_TABLES_KEPT", 4)
    logs, tables = [], []
    for hour in range(7):
        tables.append(site.result.table)
        logs.append(site.write(hour, day_log(tables[-1], 0, hours=(hour, hour + 1))))
        site.night()
    assert len(list(site.state.with_suffix(".ledger").glob("rounds/*"))) <= 4 + 2
    logs.append(site.day(1, tables[4]))
    site.night()
    assert site.learned == probes(*logs)


@pytest.mark.parametrize("calls_nightly", [True, False])
def test_an_old_round_may_be_served_for_longer_than_the_window(site, calls_nightly):
    logs = run_days(site, [0])
    restored = site.result.table
    logs += run_days(site, [1, 2])
    for day in range(3, 50):
        logs.append(site.day(day, restored, auctions=200))
        if calls_nightly and day % 9 == 0:
            site.night()
    site.night(live_round=2)
    logs += run_days(site, [50])
    assert site.learned == probes(*logs)
