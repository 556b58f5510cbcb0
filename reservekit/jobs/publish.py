"""The job `publish`, which copies files to where the ad server reads them."""

import os

import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.errors import require
from reservekit.core.reports.files import PublishReport
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import PublishOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.inputs import one_file
from reservekit.logs.spill.memory import Budget


@job(PublishOptions)
def publish(options: PublishOptions) -> Result:
    """Read the files that an ad server is to fetch, and say where each would be copied.

    The command copies them into the folder `to`. This function writes nothing.

    Returns
    -------
    Result
        `table` has each `file`, its `destination` and its `content` as bytes. `report["output"]`
        lists the files with their sizes.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import reservekit
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "floors.json").write_text("{}")
    ...     copies = reservekit.publish(f"{folder}/floors.json", to="served")
    >>> copies.table.select("destination", "content").rows()
    [('served/floors.json', b'{}')]
    """
    require(bool(options.files), "publish needs a file to copy")
    require(options.to is not None, "publish needs --to", "Name a folder, or a bucket's prefix.")
    limit, folder, rows = Budget.of(None, None).saved_file, str(options.to).rstrip("/"), {}
    for path in options.files:
        file = one_file(path, limit=limit)
        require(file.spool is None, "publish cannot name a pipe's content", "Give it a file.")
        destination = f"{folder}/{os.path.basename(file.name)}"  # noqa: PTH119 (it may be a URL)
        require(destination not in rows, f"two files would both become {destination}")
        with file.open() as handle:
            rows[destination] = (file.name, destination, handle.read())
    report: PublishReport = {
        **heading("publish", options.values(), ()),
        "output": [{"file": f, "destination": to, "bytes": len(b)} for f, to, b in rows.values()],
    }
    schema = {"file": pl.String, "destination": pl.String, "content": pl.Binary}
    return Result(pl.DataFrame(list(rows.values()), schema, orient="row"), public_report(report))
