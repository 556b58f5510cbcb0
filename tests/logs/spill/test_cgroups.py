"""The limit is the process's own, on each layout that systemd, Docker and Kubernetes give."""

import pytest

from reservekit.logs.spill import memory
from reservekit.logs.spill.memory import cgroup_limits

V2, V1 = "cgroup2 cgroup2 rw", "cgroup cgroup rw,cpu,memory"
NONE_IN_V1 = 9223372036854771712


def machine(folder, groups, root, system, files):
    for name, value in files.items():
        (path := folder / "c group" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{value}\n")
    (folder / "cgroup").write_text(groups)
    (folder / "mountinfo").write_text(
        "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"2 1 0:9 {root} {folder}/c\\040group rw shared:9 - {system}\n"
    )
    return folder


@pytest.mark.parametrize(
    ("groups", "root", "system", "files"),
    [
        ("0::/a/job\n", "/", V2, {"a/job/memory.max": 700, "a/memory.max": "max"}),
        ("0::/a/job\n", "/", V2, {"a/job/memory.max": 900, "a/memory.max": 700}),
        ("0::/a/job\n", "/", V2, {"a/job/memory.high": 700, "a/other/memory.max": 5}),
        ("0::/\n", "/", V2, {"memory.max": 700}),
        ("0::/../elsewhere\n", "/", V2, {"memory.max": 700}),
        ("4:cpu,memory:/docker/1\n0::/\n", "/docker/1", V1, {"memory.limit_in_bytes": 700}),
        (
            "5:pids:/other\n4:cpu,memory:/slurm/job:1\n",
            "/",
            V1,
            {"memory.limit_in_bytes": NONE_IN_V1, "slurm/job:1/memory.limit_in_bytes": 700},
        ),
    ],
)
def test_the_least_limit_over_the_process(tmp_path, groups, root, system, files):
    assert min(cgroup_limits(machine(tmp_path, groups, root, system, files))) == 700


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert list(cgroup_limits(tmp_path)) == []


def test_the_default_budget_is_a_share_of_it(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limits", lambda: [10**9])
    assert memory.Budget.of(None, None).limit == 600e6
