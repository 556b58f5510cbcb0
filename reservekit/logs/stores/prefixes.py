"""The keys of a bucket, seen as folders."""

import glob
from collections.abc import Hashable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile

from reservekit.core.buckets.bucket import Bucket, Listed
from reservekit.core.buckets.urls import Url
from reservekit.core.errors import StoreError
from reservekit.logs.stores.files import LogFile, hive_keys, is_beside_the_data
from reservekit.logs.stores.folders import Child, Folders
from reservekit.logs.stores.remote import FirstLooks, RemoteFile


class Prefixes(Folders):
    """Nothing is listed twice, and a whole tree of folders takes one listing."""

    def __init__(self, url: Url, looks: FirstLooks) -> None:
        self.bucket, self._looks = Bucket(url), looks
        self._listed: dict[str, set[Child]] = {}
        self._in_depth: set[str] = set()
        self._files: dict[str, Listed] = {}

    def matches(self, pattern: str) -> list[Child]:
        url = Url.of(pattern)
        if found := self._named(url, only_folder=pattern.endswith("/")):
            return [found]
        parts = url.key.split("/")
        fixed = list(takewhile(lambda part: not glob.has_magic(part), parts))
        folder, rest = str(url._replace(key="/".join(fixed))), parts[len(fixed) :]
        if len(rest) > 1 or "**" in rest:
            self._list(folder, deep=True)
        return sorted(set(self._globbed(folder, rest))) if rest else []

    def children(self, folder: str) -> list[Child]:
        if folder not in self._listed:
            self._list(folder, deep=False)
        return sorted(self._listed[folder])

    def before_descending(self, folder: str) -> None:
        if folder not in self._in_depth:
            self._list(folder, deep=True)

    def has(self, folder: str, name: str) -> bool:
        whole = f"{folder}/{name}"
        if folder in self._listed:
            return not self._listed[folder].isdisjoint({Child(whole, True), Child(whole, False)})
        try:
            return self.bucket.entry(Url.of(whole)) is not None
        except StoreError as error:
            if error.kind != "denied":
                raise
        return False

    def full_name(self, name: str) -> str:
        return name.rstrip("/")

    def identity(self, name: str) -> Hashable:
        return self._url(name).identity

    def file(self, name: str, size: int | None = None, changed: float = 0.0) -> LogFile:
        url = self._url(name)
        if size is None:
            if name not in self._files and not self._named(url, only_folder=False):
                raise self.not_found(name)
            _, _, size, changed = self._files.get(name, Listed(name, True))
        return RemoteFile(
            name,
            hive_keys(url.key),
            bucket=self.bucket,
            url=url,
            whole=size,
            span=range(size),
            written=changed,
            looks=self._looks,
        )

    def neighbours(self, name: str) -> list[Child]:
        """A spelling is not worth a deep listing."""
        is_cheap = self.bucket.root.store != "gs" or self.parent(name) in self._listed
        return super().neighbours(name) if is_cheap else []

    def _url(self, name: str) -> Url:
        """A listed key may hold what a typed URL may not."""
        return self.bucket.root._replace(key=name[len(str(self.bucket.root)) + 1 :])

    def _named(self, url: Url, only_folder: bool) -> Child | None:
        """A policy may allow listing a prefix or getting an object, and refuse the other."""
        refusal, name = None, str(url)
        try:
            entry = None if only_folder or not url.key else self.bucket.entry(url)
        except StoreError as error:
            if error.kind == "passing":
                raise
            entry, refusal = None, error
        # Some writers mark a folder with an empty object of the folder's name.
        if (entry is None or entry.is_folder or not entry.size) and self.children(name):
            return Child(name, True)
        if entry is None and refusal is not None and not glob.has_magic(url.key):
            raise refusal
        if entry is not None and not entry.is_folder:
            self._files[name] = entry
        return entry and Child(name, entry.is_folder)

    def _list(self, folder: str, deep: bool) -> None:
        # A shallow listing of Google's store leaves out each folder that has no marker object.
        deep = deep or self.bucket.root.store == "gs"
        entries = self.bucket.entries(self._url(folder), deep)
        self._listed.setdefault(folder, set())
        for entry in entries:
            if not entry.is_folder:
                self._files[entry.name] = entry
            child = Child(entry.name, entry.is_folder)
            while len(child.name) > len(folder):
                above = child.name.rpartition("/")[0]
                self._listed.setdefault(above, set()).add(child)
                if deep and child.is_folder:
                    self._listed.setdefault(child.name, set())
                    self._in_depth.add(child.name)
                child = Child(above, True)
        self._in_depth |= {folder} if deep else set()

    def _globbed(self, folder: str, parts: Sequence[str]) -> Iterator[Child]:
        for child in self.children(folder):
            if parts[0] == "**" and child.is_folder:
                yield from self._globbed(child.name, parts)
            if parts[0] != "**" and fnmatchcase(child.last, parts[0]):
                if not parts[1:]:
                    yield child
                elif child.is_folder:
                    yield from self._globbed(child.name, parts[1:])
        if parts[0] == "**":
            yield from self._globbed(folder, parts[1:]) if parts[1:] else [Child(folder, True)]


def would_read(pattern: Url, output: Url) -> bool:
    """Whether an object at `output` would be read as part of `pattern`."""

    def covers(wanted: Sequence[str], parts: Sequence[str]) -> bool:
        if not wanted or not parts:
            return not wanted and not any(map(is_beside_the_data, parts))
        is_led_to = not is_beside_the_data(parts[0])
        if wanted[0] == "**":
            return covers(wanted[1:], parts) or (is_led_to and covers(wanted, parts[1:]))
        fits = parts[0] == wanted[0] or (is_led_to and fnmatchcase(parts[0], wanted[0]))
        return fits and covers(wanted[1:], parts[1:])

    wanted = pattern.key.split("/") if pattern.key else []
    return pattern.identity[:2] == output.identity[:2] and covers(wanted, output.key.split("/"))
