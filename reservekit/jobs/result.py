"""The `Result` or `Stream` that every function of the Python API returns."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import polars as pl

from reservekit.artifacts.report.formatting import printable
from reservekit.artifacts.report.render.html import fragment, page
from reservekit.artifacts.report.render.text import one_line, summary_text
from reservekit.artifacts.report.view import View
from reservekit.artifacts.report.views.registry import view_of
from reservekit.core.errors import ReservekitWarning, require
from reservekit.logs.formats.frames import Frame
from reservekit.logs.options import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from reservekit.live.ledger.ledger import Ledger
    from reservekit.live.tuning.journal import Checkpoints


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A command's table and report. It unpacks as `table, report`.

    A notebook shows it as its summary, its warnings and the first rows of its table.

    Attributes
    ----------
    table : polars.DataFrame
        What `-o` writes.
    report : dict
        What `--report` writes, in JSON's own types. Its `warnings` each have a `code` and a
        `message`.
    model : dict or None
        The JSON document that the command saves, if it has one: a model, a floors file, the
        tuner's state or the history of `monitor`.
    frames : mapping of str to polars.DataFrame
        Further tables, under the names of their options, such as `curve` and `rejects`.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=2000, bidders=2).table
    >>> table, report = reservekit.optimize_single(log)
    >>> table.height, report["input"]["auctions"]
    (1, 2000)
    """

    table: pl.DataFrame
    report: dict[str, Any]
    model: dict[str, Any] | None = None
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    ledger: "Ledger | None" = None  # The auctions behind a history or a state, not yet saved.
    checkpoints: "Checkpoints | None" = None  # The rounds behind a state, not yet saved.

    def summary(self) -> str:
        """Return the summary that the command line prints, with the warnings.

        For `inspect`, it begins with the findings in its table.

        Returns
        -------
        str
            Plain text to print. Any control character in a key or a name is escaped.

        Examples
        --------
        >>> import reservekit
        >>> print(reservekit.generate("uniform", auctions=100, bidders=2).summary())
        Generated 200 rows of a synthetic log
        """
        return summary_text(self._view(), self.table)

    def plot(self) -> "Figure":
        """Draw the result's main charts in one figure, with a headline above and a summary below.

        A fit that was given `charts=True` also has revenue at each reserve, and lift by segment.
        The figure is not handed to pyplot, and no setting of matplotlib changes. A notebook shows
        it as the last expression of a cell. Elsewhere, call its `savefig`.

        Returns
        -------
        matplotlib.figure.Figure
            It has one of its `axes` for each chart.

        Raises
        ------
        UsageError
            If there is nothing to draw, as for `apply`, `export_prebid`, `generate`, `init` and
            `publish`, or for `sample_size` with no log.

        Examples
        --------
        >>> import reservekit
        >>> log = reservekit.generate(auctions=2000, slots=5).table
        >>> figure = reservekit.optimize_single(log, by="slot").plot()
        >>> [axes.get_label() for axes in figure.axes]
        ['Lift', 'Reserves by slot']
        """
        from reservekit.artifacts.report.render.figure import figure_of

        view = self._view()
        _require_part(view, "chart", bool(view.headline))
        return figure_of(view)

    def html(self) -> str:
        """Return the self-contained page that `--html` writes.

        The page of a fit or of `compare` leaves out revenue at each reserve, and lift by segment,
        unless the function was given `charts=True`.

        Returns
        -------
        str
            A whole HTML document. Save it as UTF-8.

        Raises
        ------
        UsageError
            If the command has no `--html`.

        Examples
        --------
        >>> import reservekit
        >>> log = reservekit.generate(auctions=2000).table
        >>> page = reservekit.optimize_single(log, by="slot", charts=True).html()
        >>> page.splitlines()[0]
        '<!doctype html>'
        """
        view = self._view()
        _require_part(view, "page", bool(view.detail))
        return page(view)

    def warn(self) -> None:
        """Issue each of the report's warnings as a `ReservekitWarning`.

        reservekit's functions never issue warnings, so call this where one must not be missed.

        Examples
        --------
        >>> import warnings
        >>> import reservekit
        >>> log = reservekit.generate("uniform", auctions=20, bidders=2).table
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     reservekit.optimize_single(log).warn()
        >>> "no-holdout" in [each.message.code for each in caught]
        True
        """
        for each in self.report.get("warnings", ()):
            text = printable(f"[{each['code']}] {each['message']}")
            warnings.warn(ReservekitWarning(text, each["code"]), stacklevel=2)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.table, self.report))

    def __repr__(self) -> str:
        return one_line(self._view(), self.table)

    def _repr_html_(self) -> str:
        return fragment(self._view(), self.table)

    def _view(self) -> View:
        return view_of(self.report, self.table, self.frames)


def _require_part(view: View, part: str, has_it: bool) -> None:
    remedy = "Use the result that a function of reservekit returned."
    require(bool(view.command), f"a result without a command's report has no {part}", remedy)
    remedy = "Look at its summary() or its table."
    require(has_it, f"a result of {view.command} has no {part}", remedy)


@dataclass(frozen=True, eq=False, repr=False)
class Stream:
    """A table too large to hold, as `apply_batches` and `generate_batches` return it.

    Attributes
    ----------
    batches : iterator of polars.DataFrame
        The table's rows in order, in one batch or more. They can be read only once.
    report : callable
        Returns the report. Call it after the last batch.
    frames : callable
        Returns the further tables, such as `rejects`. Call it after the last batch.

    Examples
    --------
    >>> import reservekit
    >>> stream = reservekit.generate_batches("uniform", auctions=100, bidders=2)
    >>> sum(batch.height for batch in stream.batches)
    200
    >>> stream.report()["output"]["rows"]
    200
    """

    batches: Iterator[pl.DataFrame]
    report: Callable[[], dict[str, Any]]
    frames: Callable[[], Mapping[str, pl.DataFrame]] = dict

    def collect(self) -> Result:
        """Read every batch into memory.

        Returns
        -------
        Result
            The whole table, with the report and the frames.

        Examples
        --------
        >>> import reservekit
        >>> reservekit.generate_batches("uniform", auctions=100, bidders=2).collect().table.height
        200
        """
        table = pl.concat(self.batches)
        return Result(table, self.report(), frames=self.frames())

    def __repr__(self) -> str:
        return "<Stream: read its .batches and then call .report(), or call .collect()>"


Reserves = PathLike | Frame | Result | Mapping[str, Any]
"""An argument that gives reserves or a model: a path, a frame, a JSON document or a result."""

State = PathLike | Mapping[str, Any] | Result
"""An argument that gives a tuner's state: a path, a JSON document or an earlier result."""
