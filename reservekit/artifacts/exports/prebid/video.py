"""Video as Prebid Server names it: `video` is in-stream only, and the rest is `video-outstream`."""

from dataclasses import replace

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.market.policies.table import ReserveTable


def in_server_terms(table: ReserveTable, key: str) -> ReserveTable:
    """`key` holds media types. Where none is `video-outstream`, a row for `video` means both kinds.

    Go never looks up `video-instream`, so such a row becomes the one for `video`.
    """
    frame = table.frame
    kinds = without_name(frame.get_column(key)).str.to_lowercase()

    def renamed(old: str, new: str) -> pl.DataFrame:
        rows = frame.filter(kinds == old)
        return rows.with_columns(pl.Series(key, [new] * rows.height, pl.String))

    parts = [renamed("video-instream", "video"), renamed("video", "video")]
    if not (kinds == "video-outstream").any():
        parts.append(renamed("video", "video-outstream"))
    video = pl.concat(parts)
    named = [*table.keys, *(["arm"] if "arm" in frame.columns else [])]
    rows = pl.DataFrame([video.get_column(name).alias(str(at)) for at, name in enumerate(named)])
    others = frame.filter(~kinds.is_in(["video", "video-instream"]))
    first = rows.to_struct().is_first_distinct()
    return replace(table, frame=pl.concat([others, video.filter(first)])) if len(first) else table
