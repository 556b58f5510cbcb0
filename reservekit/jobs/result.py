"""What every job returns, and what a job may be given back."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, cast

import polars as pl

from reservekit.artifacts.report.formatting import printable
from reservekit.core.errors import ReservekitWarning, require
from reservekit.core.reports.shared import Report
from reservekit.logs.formats.frames import Frame
from reservekit.logs.options import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def summary(self) -> str:
        """The lines that the command line prints, with the warnings.

        For `inspect`, they begin with the findings in its table.

        Returns
        -------
        str
            Plain text to print. Any control character in a key or a name is spelt out.

        Examples
        --------
        >>> import reservekit
        >>> print(reservekit.generate("uniform", auctions=100, bidders=2).summary())
        Generated 200 rows of a synthetic log
        """
        from reservekit.artifacts.report.notebook.texts import summary_text

        return summary_text(self._typed, self.table)

    def plot(self) -> "Figure":
        """The main charts, under the headline of the result's page.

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
        from reservekit.artifacts.report.html.page import job_output
        from reservekit.artifacts.report.notebook.figure import figure_of

        self._require_report("chart")
        return figure_of(job_output(self.report, self.table, self.frames))

    def html(self) -> str:
        """The self-contained page that `--html` writes.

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
        from reservekit.artifacts.report.html.page import PAGES, render_page

        self._require_report("page")
        command = self.report["command"]
        require(
            command in PAGES,
            f"a result of {command} has no page",
            "Look at its summary() or its table.",
        )
        return render_page(self.report, self.table, self.frames)

    def warn(self) -> None:
        """Issue each of the report's warnings as a `ReservekitWarning`.

        The functions themselves issue none, so call this where a warning must not be missed.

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
        from reservekit.artifacts.report.notebook.texts import one_line

        return one_line(self._typed, self.table)

    def _repr_html_(self) -> str:
        from reservekit.artifacts.report.notebook.fragment import fragment

        return fragment(self._typed, self.table)

    @property
    def _typed(self) -> Report:
        return cast(Report, self.report)

    def _require_report(self, wanted: str) -> None:
        from reservekit.artifacts.report.notebook.texts import is_whole

        require(
            is_whole(self._typed),
            f"a result without a command's report has no {wanted}",
            "Use the result that a function of reservekit returned.",
        )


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
"""A table or model: its path, its frame, its JSON document, or the result that holds it."""

State = PathLike | Mapping[str, Any] | Result
"""A tuner's state: its path, its JSON document, or the result that holds it."""
