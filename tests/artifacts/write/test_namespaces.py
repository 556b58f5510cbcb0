"""Outputs inside real mount and user namespaces, as a container has them."""

import errno
import os
import shlex
import subprocess

import pytest

import reservekit
from reservekit.artifacts.write.atomic import write_file
from tests.support.process import PROGRAM, SAMPLES

LOG = SAMPLES / "exchange.csv"
FIT = shlex.join([*PROGRAM, "optimize-single", str(LOG), "--by", "slot", "-q"])
UNSHARE = ["unshare", "--user", "--map-root-user", "--mount"]


@pytest.fixture
def contained(tmp_path):
    def run(script):
        command = [*UNSHARE, "sh", "-ec", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    try:
        is_able = run("touch a b; mount --bind a b").returncode == 0
    except FileNotFoundError:
        is_able = False
    if not is_able:
        pytest.skip("this system does not let a user make namespaces")
    return run


@pytest.mark.parametrize("old", ["short\n", "long\n" * 500])
@pytest.mark.parametrize("folder", ["rw", "ro"])
def test_a_bind_mounted_file_gets_the_new_table(contained, tmp_path, old, folder):
    (host := tmp_path / "host.csv").write_text(old)
    done = contained(
        f"mkdir 'in side'; touch 'in side/floors.csv'; mount --bind -o {folder} 'in side' 'in side'"
        f"; mount --bind host.csv 'in side/floors.csv'; {FIT} -o 'in side/floors.csv'"
    )
    assert done.returncode == 0, done.stderr
    assert host.read_text() == reservekit.optimize_single(LOG, by="slot").table.write_csv()
    assert [each.name for each in (tmp_path / "in side").iterdir()] == ["floors.csv"]


def test_a_bind_mounted_file_on_a_full_disk_keeps_the_old_table(contained):
    done = contained(
        "mkdir small; mount -t tmpfs -o size=8k x small; echo old > small/host.csv; touch out.csv"
        f"; mount --bind small/host.csv out.csv; {shlex.join(PROGRAM)} generate -o out.csv "
        "|| echo $?; cat out.csv"
    )
    assert done.stdout == "5\nold\n"
    assert "No space left" in done.stderr


def test_a_file_of_a_group_with_no_mapping_is_replaced(contained, tmp_path):
    groups = [54321] if os.geteuid() == 0 else list(set(os.getgroups()) - {os.getegid()})
    if not groups:
        pytest.skip("this user has only one group")
    (table := tmp_path / "floors.csv").write_text("old\n")
    table.chmod(0o664)
    os.chown(table, -1, groups[0])
    done = contained(f"{FIT} -o floors.csv")
    assert done.returncode == 0, done.stderr
    assert (table.read_text()[:5], table.stat().st_mode & 0o777) == ("slot,", 0o664)


def test_an_owner_that_cannot_be_kept_does_not_stop_the_write(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    (table := tmp_path / "floors.csv").write_text("old")
    monkeypatch.setattr(os, "fchown", refuse)
    write_file(str(table), b"new")
    assert table.read_text() == "new"
