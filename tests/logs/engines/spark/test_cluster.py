"""The Spark engine beside the local one, on two executors that are processes of their own."""

import gc
import gzip
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import reservekit
from reservekit.core.errors import InputError, MemoryLimitError, ReservekitError, UsageError
from reservekit.core.progress import listening
from reservekit.logs.engines.spark import engine, pieces
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.logs.spill.memory import Budget
from reservekit.market.policies.policy import Feature, Needs
from tests.logs.identity import test_deliveries as deliveries
from tests.logs.test_late_findings import auctions, with_slots
from tests.support import brute
from tests.support.ad_servers import SERVERS, make_offers
from tests.support.containers import CONTAINERS, as_zip
from tests.support.live_logs import live_log
from tests.support.live_market import serve
from tests.support.process import CASES, PROGRAM, SAMPLES, run_process

pytestmark = pytest.mark.spark

CLUSTER = "local-cluster[2,1,1024]"


def make_sales(count):
    """Few prices and few bidders, so that ties and repeated bids are everywhere."""
    draw = random.Random(0)
    bidders, prices = ["a", "B", "é", "d", None], [0.0, 0.07, 0.5, 1.0, 1.1, 2.5, 3.0, 7.0]
    return [
        brute.Sale(
            [(draw.choice(bidders), draw.choice(prices)) for _ in range(draw.randrange(7))],
            segment=draw.choice(["s", "t", "007", "7"]),
            weight=draw.choice([1.0, 0.5, 3.0]),
            floor=draw.choice([0.0, 0.0, 0.5]),
        )
        for _ in range(count)
    ]


SALES = make_sales(1500)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The sales' rows, dealt at random into four files of four formats."""
    folder = tmp_path_factory.mktemp("log")
    rows = brute.frame(SALES).sample(fraction=1, shuffle=True, seed=0)
    a, b, c, d = (rows.gather_every(4, offset) for offset in range(4))
    a.write_parquet(folder / "a.parquet", row_group_size=200)
    b.write_csv(folder / "b.csv")
    c.write_ndjson(folder / "c.jsonl")
    (folder / "d.csv.gz").write_bytes(gzip.compress(d.write_csv().encode()))
    return folder


def processes():
    """Each live process's id, with its parent's and its command line."""
    listing = subprocess.check_output(["ps", "-eww", "-o", "pid=,ppid=,stat=,args="], text=True)
    fields = (line.split(None, 3) for line in listing.splitlines())
    return {int(f[0]): (int(f[1]), f[-1]) for f in fields if not f[2].startswith("Z")}


def descendants(root, word=""):
    everything, family = processes(), {root}
    while new := {pid for pid, (parent, _) in everything.items() if parent in family} - family:
        family |= new
    return sorted(pid for pid in family - {root} if word in everything[pid][1])


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return value


def comparable(report):
    """Without the settings, which name the engine, and with sums cut to 11 digits."""
    text = json.dumps({key: value for key, value in report.items() if key != "settings"})
    return json.loads(text, parse_float=lambda number: pytest.approx(float(number), rel=1e-11))


def assert_same(spark, local, exact=True):
    assert_frame_equal(spark.table, local.table, check_exact=exact, rel_tol=1e-11)
    assert spark.report["settings"]["engine"] == "spark"
    plain = json.loads(json.dumps({k: v for k, v in spark.report.items() if k != "settings"}))
    assert plain == comparable(local.report)


def error_of(job, *arguments, **options):
    with pytest.raises(ReservekitError) as caught:
        job(*arguments, **options)
    return type(caught.value), str(caught.value)


@pytest.fixture(scope="class")
def context(tmp_path_factory):
    """A caller's own session. It ends before the tests that start theirs."""
    import pyspark
    from pyspark.sql import SparkSession

    home = tmp_path_factory.mktemp("spark")
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(pyspark.__file__).with_name(name))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_HOME", str(home))
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        builder = SparkSession.builder.master(CLUSTER).config("spark.ui.enabled", "false")
        session = builder.config("spark.sql.warehouse.dir", str(home)).getOrCreate()
        # A small log gets the shape of a large one: cut files, and several partitions.
        patch.setattr(pieces, "LEAST_ROWS", 600)
        patch.setattr(pieces, "MOST_ROWS", 600)
        patch.setattr(engine, "PARTITION_ROWS", 2500)
        yield session.sparkContext
        session.stop()


@pytest.fixture(scope="class")
def held():
    """The keywords of a session that a log keeps running, and that stops when the log goes."""
    from pyspark import SparkContext

    keywords = {"engine": "spark", "spark_master": "local[1]"}
    reading = read_log(SAMPLES / "exchange.csv", LogOptions(**keywords))
    context = SparkContext._active_spark_context
    yield keywords
    assert SparkContext._active_spark_context is context
    del reading
    gc.collect()
    assert SparkContext._active_spark_context is None


@pytest.mark.usefixtures("context")
class TestInTheCallersSession:
    @pytest.mark.parametrize("job", ["optimize_single", "optimize_lazy"])
    def test_tables_and_reports_are_the_local_engines(self, folder, job, monkeypatch):
        monkeypatch.chdir(folder.parent)
        options = {"by": "segment", "weight_col": "weight", "floor_col": "logged_floor"}
        fit = getattr(reservekit, job)
        spark = fit(folder.name, engine="spark", **options)
        assert_same(spark, fit(folder.name, **options))
        earned = brute.table_revenue(SALES, spark.table, "lazy")
        assert spark.report["revenue"]["optimized"] == pytest.approx(earned, rel=1e-12)

    def test_the_shared_tally_and_eager_reserves_in_parts(self, folder, monkeypatch):
        options = {
            "by": "segment",
            "floor_col": "logged_floor",
            "min_auctions": "auto",
            "tick": 0.5,
        }
        spark = reservekit.optimize_lazy(folder, engine="spark", **options)
        assert_same(spark, reservekit.optimize_lazy(folder, **options))
        monkeypatch.setattr(Budget, "solver", 1.5e6)
        spark = reservekit.optimize_eager_lp(folder, engine="spark", holdout=0)
        assert "dual" not in spark.report
        assert_same(spark, reservekit.optimize_eager_lp(folder, holdout=0))

    @pytest.mark.parametrize("server", SERVERS)
    def test_each_ad_server_s_log(self, tmp_path, server):
        writer, preset, unit, _ = SERVERS[server]
        offers = make_offers(0, pages=400)
        (path := tmp_path / "log").write_bytes(writer(offers))
        floors = pl.DataFrame({unit: ["*"], "reserve": [1.0]})
        spark = reservekit.evaluate(path, floors, engine="spark")
        assert_same(spark, reservekit.evaluate(path, floors))
        assert spark.report["input"]["preset"] == preset
        assert spark.report["revenue"]["baseline"] == pytest.approx(sum(o.paid for o in offers))

    @pytest.mark.parametrize(
        "name", ["glued json", "joined csv", "no header", "workbook", "nested parquet", "zip"]
    )
    def test_other_containers(self, tmp_path, name):
        rows = brute.frame(SALES).drop("weight", "logged_floor")
        writer, options = CONTAINERS[name]
        data = as_zip({"a.csv": rows.write_csv()}) if name == "zip" else writer(rows)
        (path := tmp_path / "log").write_bytes(data)
        options = {"by": "segment", **options}
        spark = reservekit.optimize_lazy(path, engine="spark", **options)
        assert_same(spark, reservekit.optimize_lazy(path, **options))
        assert spark.table.rows() == reservekit.optimize_lazy(rows, by="segment").table.rows()

    @pytest.mark.parametrize(
        ("name", "options"),
        [
            ("ad-units.csv", {}),
            ("total-row.csv", {}),
            ("two-currencies.csv", {"to_currency": "USD", "rate": "EUR=2"}),
            ("blocked.csv", {"eligible": "status = 'ok'"}),
        ],
    )
    def test_logs_whose_meaning_takes_a_second_look(self, name, options):
        spark = reservekit.optimize_single(CASES / name, engine="spark", **options)
        assert_same(spark, reservekit.optimize_single(CASES / name, **options))
        assert spark.report["revenue"]["baseline"] == 7

    def test_ad_units_and_users_that_vary_late_are_settled_as_on_one_machine(self, tmp_path):
        user = pl.when(pl.int_range(pl.len()) == 21_001).then(-1).otherwise(pl.col("auction_id"))
        for log in (with_slots(20_000), with_slots(24_000).with_columns(user_id=user)):
            log.write_parquet(path := tmp_path / "log")
            spark, local = (read_log(path, LogOptions(engine=e)) for e in ("spark", "local"))
            assert (auctions(spark), spark.summary) == (auctions(local), local.summary)

    def test_monitor_and_a_period_give_the_local_engine_s_figures(self, tmp_path):
        for day in range(3):
            live_log(0, 1500, day=day, users=300).write_parquet(tmp_path / f"{day}.parquet")
        table = pl.DataFrame({"slot": ["*", "s1"], "reserve": [0.8, 1.0]})
        options = {"unit_col": "person", "since": "last-36h", "reserves": table}
        spark = reservekit.monitor(tmp_path, engine="spark", **options)
        assert_same(spark, reservekit.monitor(tmp_path, **options), exact=False)
        both = (table, table.head(1), tmp_path)
        assert_same(reservekit.diff(*both, engine="spark"), reservekit.diff(*both), exact=False)

    def test_an_eager_table_is_replayed_through_a_tree_of_merges(self, folder, monkeypatch):
        monkeypatch.setattr(engine, "FAN_IN", 2)
        table = pl.DataFrame({"bidder": ["a", "é", "*"], "reserve": [2.5, 7.0, 1.0]})
        options = {"mechanism": "eager", "weight_col": "weight", "floor_col": "logged_floor"}
        spark = reservekit.evaluate(folder, table, engine="spark", **options)
        assert_same(spark, reservekit.evaluate(folder, table, **options), exact=False)
        earned = brute.table_revenue(SALES, table, "eager")
        assert spark.report["revenue"]["optimized"] == pytest.approx(earned, rel=1e-12)

    def test_a_solver_gets_the_local_engines_sample(self, folder):
        needs = Needs(features=(Feature("weight", "number"),), bidders=True, all_bids=True)
        spark, local = (
            read_log(
                folder, LogOptions(by=("segment",), sample=0.3, trim=0.02, engine=name), needs
            ).log.collect()
            for name in ("spark", "local")
        )
        assert 350 < len(spark) < 550
        for name in ("key", "digest", "segment", "winner", "top", "second"):
            assert list(getattr(spark, name)) == list(getattr(local, name))
        for name in ("start", "bidder", "price"):
            assert list(getattr(spark.bids, name)) == list(getattr(local.bids, name))
        assert_frame_equal(spark.features, local.features)

    @pytest.mark.parametrize(
        ("header", "row", "options"),
        [
            ("top_bid,second_bid", "{top},1", {}),
            ("auction_id,top_bid,second_bid", "{key},{top},1", {}),
            ("x,y", "{top},3", {"bid_col": ("x", "y")}),
        ],
    )
    def test_logs_with_one_row_an_auction(self, tmp_path, header, row, options):
        for name in "ab":
            rows = (row.format(key=at % 1400, top=1 + at % 5) for at in range(1500 + (name == "b")))
            (tmp_path / name).write_text("\n".join([header, *rows]).ljust(40_000, "\n"))
        spark, local = (
            read_log(tmp_path, LogOptions(engine=name, **options)) for name in ("spark", "local")
        )
        assert (spark.stats, spark.notices) == (local.stats, local.notices)
        assert spark.stats.repeated_keys == 101 * ("auction_id" in header)
        assert spark.log.count == (1501 if "auction_id" in header else 3001)
        ours, theirs = spark.log.collect(), local.log.collect()
        assert (list(ours.digest), list(ours.top)) == (list(theirs.digest), list(theirs.top))

    def test_the_defaults_find_what_they_find_on_the_local_engine(self, tmp_path):
        rows, number = pl.read_csv(CASES / "defaults/sales.csv"), pl.col("auction_id")
        is_top = pl.col("bid") == pl.col("bid").max().over(number, "slot")
        rows = rows.with_columns(floor=0.2, user_id=number % 120, won=is_top)
        rows = rows.with_columns(
            time=pl.when(number % 50 > 0).then(1_772_000_000 + 3000 * number),
            status=pl.when(pl.col("bid") < 0.1).then(pl.lit("timeout")).otherwise(pl.lit("ok")),
        )
        rows.write_csv(path := tmp_path / "log.csv")
        spark = reservekit.optimize_single(path, by="slot", engine="spark")
        assert_same(spark, reservekit.optimize_single(path, by="slot"))
        assert len(spark.report["input"]["findings"]) == 3
        rows.with_columns(won=~pl.col("won")).write_csv(path)
        assert "lowest bid won" in error_of(reservekit.optimize_single, path, engine="spark")[1]

    def test_copies_and_ids_that_start_afresh(self, tmp_path):
        log = deliveries.market(chance := random.Random(0), days=3, restart=True)
        parts = deliveries.cut(log.drop("time", "bidder"), chance, overlap=20)
        paths = deliveries.deliver(tmp_path, dict(enumerate([*parts, parts[0]])))
        (ours, spark), (_, local) = (deliveries.found(paths, engine=e) for e in ("spark", "local"))
        assert (ours, spark.stats) == (deliveries.truth(log), local.stats)
        assert spark.stats.repeated_files

    @pytest.mark.parametrize(
        ("faults", "words"),
        [
            ({2000: "1,s,a,-1", 2900: "1,s,a,oops"}, "line 2002"),
            ({2900: "1,t,a,1"}, "line 2902: the segment changes"),
            ({5: "1,s,a,$1", 2900: "1,s,a,€1"}, "more than one currency"),
        ],
    )
    def test_errors_are_the_local_engines(self, tmp_path, context, faults, words):
        rows = [faults.get(at, f"{at // 3},s,bidder {at % 3},1.5") for at in range(3000)]
        (tmp_path / "log.csv").write_text("\n".join(["auction_id,slot,bidder,bid", *rows]))
        failed = self.failed_tasks(context)
        options = {"by": "slot", "auction_col": "auction_id"}
        error = error_of(reservekit.optimize_single, tmp_path, **options, engine="spark")
        assert error == error_of(reservekit.optimize_single, tmp_path, **options)
        assert error[0] is InputError
        assert words in error[1]
        assert self.failed_tasks(context) == failed

    @staticmethod
    def failed_tasks(context):
        context._jsc.sc().listenerBus().waitUntilEmpty()
        executors = context._jsc.sc().statusStore().executorList(False)
        return sum(executors.apply(at).failedTasks() for at in range(executors.size()))

    def test_skipped_rows_are_listed_by_line(self, tmp_path):
        rows = [f"{at // 3},bidder {at % 3},{'oops' if at % 700 == 9 else 2}" for at in range(3000)]
        (tmp_path / "log.csv").write_text("\n".join(["auction_id,bidder,bid", *rows]))
        spark, local = (
            read_log(tmp_path, LogOptions(on_bad_rows="skip", engine=name))
            for name in ("spark", "local")
        )
        assert spark.rejects["line"].to_list() == [11, 711, 1411, 2111, 2811]
        assert (spark.stats, spark.summary) == (local.stats, local.summary)

    def test_rows_with_no_ad_unit_are_skipped_once_ad_units_differ(self, tmp_path):
        slots = ["" if at % 700 == 9 else "ab"[at >= 2000] for at in range(3000)]
        rows = [f"{at % 1000},bidder {at // 1000},{slot},2" for at, slot in enumerate(slots)]
        (tmp_path / "log.csv").write_text("\n".join(["auction_id,bidder,slot,bid", *rows]))
        spark, local = (
            read_log(tmp_path, LogOptions(on_bad_rows="skip", engine=name))
            for name in ("spark", "local")
        )
        assert spark.rejects["line"].to_list() == [11, 711, 1411, 2111, 2811]
        assert (spark.stats, spark.summary) == (local.stats, local.summary)

    def test_failures_inside_a_fold(self, folder):
        def too_large(_):
            raise MemoryLimitError("too large", "Use --sample.")

        read = read_log(folder, LogOptions(engine="spark")).log
        assert error_of(read.fold, len, too_large) == (MemoryLimitError, "too large. Use --sample.")
        kind, message = error_of(read.total, lambda _: __import__("no_such_dependency"))
        assert kind is UsageError
        assert "No module named 'no_such_dependency'" in message
        assert "org.apache" not in message

    def test_the_session_is_left_as_it_was(self, folder, context):
        def persisted():
            return set(context._jsc.getPersistentRDDs())

        before = persisted()
        reading = read_log(folder, LogOptions(engine="spark", spark_master=CLUSTER))
        assert persisted() - before
        del reading
        assert not persisted() - before
        assert context.getLocalProperty("spark.jobGroup.id") is None
        assert context.parallelize([1, 2], 1).sum() == 3
        kind, message = error_of(reservekit.inspect, folder, engine="spark", spark_master="local")
        assert kind is UsageError
        assert "already running with another spark.master" in message

    def test_killed_executors_change_nothing(self, folder, context):
        """One dies among the reading tasks, and one while it holds reduced auctions."""
        killed, failed = {}, self.failed_tasks(context)

        def executors():
            return descendants(context._gateway.proc.pid, "CoarseGrainedExecutorBackend")

        def kill(stage, done):
            is_due = stage == "Replaying" or (stage == "Reading" and 0 < done < 0.7)
            if is_due and stage not in killed:
                killed[stage] = executors()[0]
                os.kill(killed[stage], signal.SIGKILL)

        options = {"by": "segment", "weight_col": "weight", "floor_col": "logged_floor"}
        with pytest.MonkeyPatch.context() as patch, listening(kill):
            patch.setattr(pieces, "MOST_ROWS", 100)
            spark = reservekit.optimize_lazy(folder, engine="spark", **options)
        assert len(set(killed.values())) == 2
        assert self.failed_tasks(context) > failed
        assert_same(spark, reservekit.optimize_lazy(folder, **options))


class TestInASessionOfItsOwn:
    """Whatever a job measures has to survive being sent to another process."""

    @pytest.mark.parametrize(
        ("job", "options"),
        [
            ("inspect", {"auction_col": ("auction_id", "slot"), "where": "country = 'US'"}),
            ("optimize_single", {"by": ("slot", "device"), "time_col": "time", "charts": True}),
            ("optimize_eager_lp", {"method": "greedy", "sample": 0.5}),
            ("optimize_lazy", {"by": ("slot", "device"), "pooling": "auto", "time_col": "time"}),
            ("optimize_eager_lp", {"by": "slot", "pooling": "auto", "holdout": 0}),
            ("optimize_myerson", {}),
            ("cluster_reserves", {"feature": "viewability", "category": "slot", "clusters": 2}),
            ("compare", {"by": "slot", "sample": 0.3}),
            ("simulate_ab", {"reserves": pl.DataFrame({"reserve": [1.0]})}),
            ("sample_size", {"sequences": 20}),
            ("simulate_fpa", {"trials": 2, "rounds": 5}),
            ("optimize_fpa", {"by": "slot"}),
        ],
    )
    def test_every_job_gives_the_local_engines_table(self, held, job, options):
        run, path = getattr(reservekit, job), SAMPLES / "exchange.csv"
        spark, local = run(path, **held, **options), run(path, **options)
        assert_frame_equal(spark.table, local.table, rel_tol=1e-9)
        assert spark.report["input"] == local.report["input"]
        assert spark.report["warnings"] == local.report["warnings"]

    def test_random_floors_units_and_days_give_the_local_engines_results(self, held, tmp_path):
        log, number = reservekit.generate("floors", auctions=3000).table, pl.col("auction_id")
        log = log.with_columns(user=number // 4, day=number // 300, slot=number % 3)
        log.write_parquet(path := tmp_path / "log.parquet")
        options = {"by": "slot", "floor_col": "floor", "unit_col": "user", "time_col": "day"}
        options |= {"random_floors": True, "pooling": "auto", "min_sell_through": 0.85}
        spark, local = (reservekit.optimize_single(path, **own, **options) for own in (held, {}))
        assert_frame_equal(spark.table, local.table)
        for key in ("units", "lift_ci95"):
            assert spark.report["holdout"][key] == pytest.approx(local.report["holdout"][key])

    def test_arms_units_and_values_give_the_local_engines_results(self, held, tmp_path):
        start = reservekit.tune_fpa(initial_reserve=0.5, by="slot", control_share=0.2)
        log = serve(start.table, {"a": 1, "b": 3}, 900, np.random.default_rng(0), label="{arm}-1")
        log = log.with_columns(user=pl.col("auction_id") % 97, worth=pl.col("auction_id") % 5 / 9)
        log.write_parquet(path := tmp_path / "log.parquet")
        tuning = {"state": start, "arm_col": "served", "unit_col": "user"}
        fitting = {"by": "slot", "auction_type": "second-price"}
        for job, options in (("tune_fpa", tuning), ("optimize_single", fitting)):
            spark, local = (
                getattr(reservekit, job)(path, value_col="worth", **engine, **options)
                for engine in (held, {})
            )
            assert_frame_equal(spark.table, local.table)
            assert spark.model == local.model


class TestAsACommand:
    @pytest.fixture
    def place(self, tmp_path):
        """Keywords for a process whose working and temporary folders can be looked into."""
        for name in ("work", "temp"):
            (tmp_path / name).mkdir()
        variables = {"TMPDIR": str(tmp_path / "temp"), "SPARK_LOCAL_IP": "127.0.0.1"}
        return {"cwd": tmp_path / "work", "env": os.environ | variables}

    @staticmethod
    def on_spark(master):
        return ["--engine", "spark", "--spark-master", master, "--temp-dir", "../temp"]

    def test_output_is_the_local_engines_and_nothing_is_left(self, folder, tmp_path, place):
        command = ["optimize-lazy", folder, "--by", "segment", "-o", "-"]
        secret = ["--spark-conf", "spark.password=hunter2", "--report", "../report.json"]
        spark = run_process(*command, *secret, *self.on_spark(CLUSTER), **place, timeout=240)
        report = (tmp_path / "report.json").read_text()
        local = run_process(*command, *secret[2:], **place)
        assert (spark.returncode, spark.stdout, spark.stderr) == (0, local.stdout, local.stderr)
        assert "spark.password" in report
        assert "hunter2" not in report
        assert [*(tmp_path / "work").iterdir(), *(tmp_path / "temp").iterdir()] == []

    def test_a_bad_row_has_the_local_message_and_exit_code(self, tmp_path, place):
        rows = "".join(f"{at},a,1\n" for at in range(400_000))
        (tmp_path / "log.csv").write_text(f"auction_id,bidder,bid\n{rows}7,a,-1\n")
        spark = run_process("optimize-single", "../log.csv", *self.on_spark("local[1]"), **place)
        local = run_process("optimize-single", "../log.csv", **place)
        assert (spark.returncode, spark.stderr) == (3, local.stderr)

    def test_a_master_that_spark_rejects_is_a_usage_error(self, folder, place):
        ran = run_process("inspect", folder, *self.on_spark("local[many]"), **place, text=True)
        assert ran.returncode == 2
        assert "Spark did not start: Could not parse Master URL" in ran.stderr
        assert "org.apache" not in ran.stderr

    @pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
    def test_a_signal_stops_spark_too(self, folder, tmp_path, place, number):
        command = [*PROGRAM, "optimize-lazy", folder, "-o", "out.csv", *self.on_spark("local[1]")]
        with subprocess.Popen(command, **place, stderr=subprocess.PIPE, text=True) as process:
            eventually(lambda: descendants(process.pid, "pyspark.daemon"))
            started = descendants(process.pid)
            process.send_signal(number)
            said = process.communicate(timeout=60)[1]
        if number == signal.SIGINT:
            assert process.returncode == 130
            assert len(said.splitlines()) == 1
        eventually(lambda: not set(started) & set(processes()))
        assert [*(tmp_path / "work").iterdir(), *(tmp_path / "temp").iterdir()] == []
