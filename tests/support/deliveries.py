"""A courier that delivers logs to a folder in random and untidy ways, but in the end in full.

    courier = Courier(folder, seed)
    for log in days:
        courier.night(log)    # Some of it may be late, cut short or wrong for now.
        ...                   # Read the folder to the end at least once each night.
    while courier.owes:
        courier.night()
        ...

The folder then says what the logs say, to a reader that counts each auction once.
"""

import gzip
import io
import os
import random
from dataclasses import dataclass
from pathlib import Path

import polars as pl

FORMATS = ("csv", "jsonl", "parquet")
WAYS = ("split", "overlap", "late", "correct", "cut", "compress", "join", "repeat", "touch")
PRICES = ("bid", "top_bid", "second_bid", "cpm")


def encoded(rows, kind):
    getattr(rows, f"write_{kind.replace('jsonl', 'ndjson')}")(stream := io.BytesIO())
    return stream.getvalue()


def mispriced(rows, factor):
    return rows.with_columns((pl.col(n) * factor).round(6) for n in PRICES if n in rows.columns)


@dataclass(eq=False)
class Sent:
    path: Path
    rows: pl.DataFrame
    kind: str
    night: int
    is_final: bool = True  # Otherwise it will be written again under its own name.


class Courier:
    """`encode(rows, kind)` gives a file's bytes, and `spoil(rows, factor)` its wrong prices.

    Whatever is owed arrives within `longest` nights. `diary` says what was done, for a failure.
    """

    def __init__(
        self, folder, seed, formats=FORMATS, ways=WAYS, longest=4, encode=encoded, spoil=mispriced
    ):
        self.folder, self.random, self.formats, self.ways = (
            folder,
            random.Random(seed),
            formats,
            ways,
        )
        self.longest, self.encode, self.spoil = longest, encode, spoil
        self.owes, self.sent, self.diary = [], [], []
        self.nights = self.writes = 0
        folder.mkdir(parents=True, exist_ok=True)

    def night(self, log=None):
        """Tidy the folder, deliver what is due, and begin to deliver this log."""
        self.nights += 1
        for way in ("compress", "join", "repeat", "touch"):
            if self.does(way) and (files := self.settled()):
                getattr(self, way)(files)
        due = [each for each in self.owes if each[0] <= self.nights]
        self.owes = [each for each in self.owes if each[0] > self.nights]
        for _, action, *arguments in due:
            action(*arguments)
        for rows in [] if log is None else self.pieces(log):
            if self.does("late", 0.2):
                self.later(self.send, rows)
            else:
                self.send(rows)

    def does(self, way, chance=0.35):
        return way in self.ways and self.random.random() < chance

    def later(self, action, *arguments):
        self.owes.append(
            (self.nights + self.random.randint(1, self.longest // 2), action, *arguments)
        )

    def pieces(self, log):
        """Cut a log at any lines, also in the middle of an auction. The pieces may overlap."""
        count = self.random.randint(1, 3) if self.does("split", 0.7) else 0
        cuts = sorted(self.random.sample(range(10, len(log) - 10, 11), count))
        for before, start, end in zip([0, 0, *cuts], [0, *cuts], [*cuts, len(log)], strict=False):
            back = self.random.randint(0, (start - before) // 2) if self.does("overlap") else 0
            yield log[start - back : end]

    def send(self, rows):
        kind = self.random.choice(self.formats)
        if self.does("correct", 0.25):
            wrong = self.write("wrong", self.spoil(rows, self.random.choice([0.5, 1.7])), kind)
            wrong.is_final = self.random.random() < 0.5
            self.later(self.mend, wrong, rows)
        elif kind != "parquet" and self.does("cut", 0.25):
            content = self.encode(rows, kind)
            size = self.random.randrange(len(content) // 2, len(content))
            cut = self.write(f"cut at byte {size}", rows, kind, content=content[:size])
            cut.is_final = False
            self.later(self.mend, cut, rows)
        else:
            self.write("sent", rows, kind)

    def mend(self, old, rows):
        if old.is_final:
            self.write(f"corrects {old.path.name}", rows, self.random.choice(self.formats))
        else:
            self.sent.remove(old)
            self.write("written again", rows, old.kind, old.path)

    def write(self, why, rows, kind, path=None, content=None):
        self.writes += 1
        path = path or self.folder / f"part-{self.random.getrandbits(40):x}z.{kind}"
        content = self.encode(rows, kind) if content is None else content
        path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
        os.utime(path, (moment := 1_700_000_000 + self.writes, moment))
        self.diary.append(f"night {self.nights}: {path.name}, {len(rows)} rows: {why}")
        self.sent.append(sent := Sent(path, rows, kind, self.nights))
        return sent

    def settled(self):
        """The files of earlier nights that will not be written again."""
        return [each for each in self.sent if each.is_final and each.night < self.nights]

    def replace(self, files, why, rows, kind, path=None):
        for each in files:
            each.path.unlink()
            self.sent.remove(each)
        self.write(why, rows, kind, path)

    def compress(self, files):
        old = self.random.choice(files)
        if old.path.suffix != ".gz":
            self.replace([old], "compressed", old.rows, old.kind, Path(f"{old.path}.gz"))

    def join(self, files):
        files = self.random.sample(files, min(len(files), self.random.randint(2, 4)))
        why = "joins " + ", ".join(each.path.name for each in files)
        self.replace(files, why, pl.concat([each.rows for each in files]), files[0].kind)

    def repeat(self, files):
        old = self.random.choice(files)
        self.write(f"repeats {old.path.name}", old.rows, self.random.choice(self.formats))

    def touch(self, files):
        old = self.random.choice(files)
        self.replace([old], "touched", old.rows, old.kind, old.path)
