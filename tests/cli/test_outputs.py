"""Outputs are whole or untouched."""

import json
import os
import resource
import signal
import stat
import subprocess
import threading
import time
from pathlib import Path

import polars as pl
import pytest

from reservekit.artifacts.write import atomic
from tests.support.process import PROGRAM, SAMPLES, run_process

LOG = SAMPLES / "exchange.csv"
EARLIER = "reserve\n1.5\n"


@pytest.fixture
def table(tmp_path):
    (path := tmp_path / "table.csv").write_text(EARLIER)
    return path


def untouched(table):
    return table.read_text() == EARLIER and list(table.parent.iterdir()) == [table]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json", "tsv", "jsonl", "csv.gz"])
@pytest.mark.parametrize("command", ["optimize-single", "optimize-lazy"])
def test_evaluate_on_a_written_table_returns_optimized(command, suffix, cli):
    shared = [LOG, "--price-scale", 1 / 3, "--seller-value", 0.1, "--report", "-"]
    fit = cli(command, *shared, "--by", "slot", "--by", "device", "-o", f"table.{suffix}")
    replay = cli("evaluate", *shared, "--reserves", f"table.{suffix}")
    fitted, replayed = json.loads(fit.out), json.loads(replay.out)
    assert (
        replayed["revenue"]["optimized"]
        == fitted["revenue"]["optimized"]
        > fitted["revenue"]["baseline"]
    )
    assert (replayed["sell_through"], replayed["welfare"]) == (
        fitted["sell_through"],
        fitted["welfare"],
    )


def test_the_same_input_gives_the_same_bytes(cli):
    for name in ("a.parquet", "b.parquet"):
        cli("optimize-lazy", LOG, "--by", "slot", "--min-auctions", "auto", "-o", name)
    assert Path("a.parquet").read_bytes() == Path("b.parquet").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["-o", "missing/table.csv"], 5, "its folder does not exist"),
        (["-o", "."], 5, "it is a folder"),
        (["-o", "table.csv", "--report", "missing/report.json"], 5, "missing/report.json"),
        (["-o", "table.xlsx"], 2, "cannot write a table as .xlsx"),
        (["-o", "table.csv", "--report", "./table.csv"], 2, "both name"),
        (["-o", "-", "--report", "-"], 2, "both name"),
    ],
)
def test_outputs_are_checked_before_the_log_is_opened(arguments, code, words, cli, table):
    refused = cli("optimize-single", "no-such-log.csv", *arguments)
    assert (refused.code, words in refused.err, untouched(table)) == (code, True, True)


@pytest.mark.parametrize("log", ["table.csv", ".", "*.csv", "link"])
def test_no_output_may_be_an_input(log, cli, table):
    Path("link").symlink_to(table)
    refused = cli("optimize-single", log, "--top-col", "reserve", "-o", table)
    assert (refused.code, "is an input" in refused.err, table.read_text()) == (2, True, EARLIER)


@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_file_keeps_its_permissions_and_a_link_its_target(unnamed_files, cli, table, monkeypatch):
    if not unnamed_files:
        monkeypatch.setattr(atomic, "_unnamed_file", lambda _: None)
    table.chmod(0o640)
    Path("link.csv").symlink_to(table)
    assert cli("optimize-single", LOG, "-o", "link.csv", "--previous", "link.csv").code == 0
    assert (stat.S_IMODE(table.stat().st_mode), Path("link.csv").is_symlink()) == (0o640, True)
    assert table.read_text().startswith("reserve,mechanism")
    assert sorted(path.name for path in Path().iterdir()) == ["link.csv", "table.csv"]


def test_the_table_goes_into_place_last(cli, monkeypatch):
    order, replace = [], Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda self, to: order.append(to.name) or replace(self, to)
    )
    cli(
        "optimize-single", LOG, "-o", "table.csv", "--report", "report.json", "--curve", "curve.csv"
    )
    assert (len(order), order[-1]) == (3, "table.csv")


def test_a_guardrail_leaves_the_table_and_writes_the_report(cli, table):
    refused = cli("optimize-single", LOG, "-o", table, "--report", "r.json", "--require-lift", 0.5)
    assert (refused.code, table.read_text()) == (4, EARLIER)
    assert json.loads(Path("r.json").read_text())["guardrails"]["refused"] is True


def test_a_named_pipe_is_written_and_not_replaced(cli):
    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(
        target=lambda: received.append(pl.read_csv(Path("pipe").read_bytes()))
    )
    reader.start()
    assert cli("optimize-single", LOG, "-o", "pipe").code == 0
    reader.join()
    assert (received[0].height, Path("pipe").is_fifo()) == (1, True)


def test_dev_stdout_appends_to_a_redirected_file(table):
    with table.open("a") as out:
        run_process("optimize-single", LOG, "-o", "/dev/stdout", capture_output=False, stdout=out)
    assert table.read_text().startswith(EARLIER + "reserve,mechanism,auctions\n")


def test_a_full_disk_under_the_report_leaves_the_table(cli, table):
    refused = cli("optimize-single", LOG, "-o", table, "--report", "/dev/full")
    assert (refused.code, "No space left" in refused.err, untouched(table)) == (5, True, True)


@pytest.mark.parametrize("name", ["table.csv", "new.parquet"])
def test_running_out_of_room_in_mid_write(name, table):
    def room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = run_process("generate", "-o", table.with_name(name), preexec_fn=room, text=True)
    assert (done.returncode, untouched(table)) == (5, True)
    assert done.stderr.startswith("error: cannot write")
    assert len(done.stderr.splitlines()) == 2


def bytes_staged(process, folder):
    """The size of the file that the process is writing in the folder, which has no name."""
    try:
        files = Path(f"/proc/{process.pid}/fd").iterdir()
        return sum(fd.stat().st_size for fd in files if str(folder) in str(fd.readlink()))
    except FileNotFoundError:
        return 0


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="watches the process through /proc")
@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_run_killed_in_mid_write_leaves_the_table(number, code, table):
    command = [*PROGRAM, "generate", "--auctions", "50000000", "-o", str(table)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and bytes_staged(process, table.parent) == 0:
            time.sleep(0.01)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    assert (process.returncode, untouched(table)) == (code, True)


def test_a_closed_pipe_ends_quietly():
    command = [*PROGRAM, "generate", "--auctions", "50000000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"auction_id,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_under_cron(tmp_path):
    (log := tmp_path / "enchères.csv").write_text("auction_id,bidder,bid\n1,café,2\n", "utf-8")
    (folder := tmp_path / "read-only").mkdir(0o555)
    environment = {"LANG": "C", "LC_ALL": "C", "HOME": "/nonexistent", "PYTHONUTF8": "0"}
    done = run_process(
        *(
            "optimize-lazy",
            log,
            "--report",
            tmp_path / "report.json",
            "--html",
            tmp_path / "page.html",
        ),
        env=environment,
        cwd=folder,
        stdin=subprocess.DEVNULL,
    )
    assert (done.returncode, "café,2.0,lazy,1\n".encode() in done.stdout) == (0, True), done.stderr
    assert all(
        line.startswith((b"Revenue", b"Sell", b"Read", b"Wrote", b"warning"))
        for line in done.stderr.splitlines()
    )
    assert list(folder.iterdir()) == []
