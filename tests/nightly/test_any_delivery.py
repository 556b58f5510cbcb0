"""The same auctions, delivered in random ways to a job that is rerun and killed at random."""

import os
import random
import shutil
from collections import Counter
from contextlib import contextmanager, suppress

import polars as pl
import pytest

from reservekit.live.ledger.ledger import Ledger
from tests.support.deliveries import Courier
from tests.support.jobs import KINDS, Job

WINDOW = 35


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step):
    """Let this many files be renamed or deleted. From then on, nothing more can be."""
    left = step

    def dying(change):
        def changed(path, *rest, **more):
            nonlocal left
            if ".lock" not in str(path) and not more and (left := left - 1) < 0:
                raise Killed
            return change(path, *rest, **more)

        return changed

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, dying(getattr(os, name)))
        yield


def ledger_of(job):
    return [(d.start, d.auctions, d.digest) for d in Ledger.open(job.job / "history.ledger").days]


def untidy_nights(job, seed, nights, longest):
    courier, draw = Courier(job.logs, seed, longest=longest), random.Random(seed)
    very_late = None
    for day in range(1, 200):
        log = job.play(day, auctions=600) if day <= nights else None
        if day == 2 and nights > WINDOW:
            log, very_late = None, log
        elif day == 2 + WINDOW and very_late is not None:
            job.send(2, very_late)
        elif log is None and not courier.owes:
            return courier.diary
        courier.night(log)
        while draw.random() < 0.4:
            with killed_at(draw.randrange(20)):
                job.do()
        job.do()
        assert job.state == "running"
        if draw.random() < 0.3:
            served = job.served
            job.do()
            assert job.served == served
    raise AssertionError("the courier never finished")


def check(kind, seed, nights, longest, folder):
    job = Job(kind, folder / "untidy", seed)
    job.configure("# pause-on-loss = false", "pause-on-loss = false")  # Wrong prices may lose.
    diary = "\n".join(untidy_nights(job, seed, nights, longest))

    # The clean job keeps the tuner, which must find nothing new. tests/live/tuning/test_replay.py
    # compares it with one that learns from the start.
    clean = job.copied_to(folder / "clean")
    for name in (clean.logs, clean.job / "history.ledger"):
        shutil.rmtree(name)
    (clean.job / "history.json").unlink()
    clean.logs.mkdir()
    for day, log in job.days.items():
        clean.send(day, log)
    clean.do()
    assert ledger_of(job) == ledger_of(clean), diary
    assert job.measured == clean.measured, diary
    assert list(job.counts.values()) == [600] * nights, diary
    if kind == "first-price":
        evidence = job.read("report.json")["learning"]["evidence"]
        arms = pl.concat(log["arm"] for day, log in job.days.items() if day)
        logged = Counter(arms.str.extract(r"(\d+)").cast(int))
        assert [e["auctions"] for e in evidence] == [logged[e["round"]] for e in evidence], diary
        assert sum(each["auctions"] for each in evidence) >= 600 * min(nights, WINDOW), diary
        assert evidence == clean.read("report.json")["learning"]["evidence"], diary


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_few_untidy_nights_equal_one_clean_delivery(kind, tmp_path):
    check(kind, 0, 4, 4, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "nights", "longest"), [(1, 8, 6), (2, 8, 6), (3, 44, 34)])
def test_weeks_of_untidy_nights_equal_one_clean_delivery(kind, seed, nights, longest, tmp_path):
    check(kind, seed, nights, longest, tmp_path)
