"""Whose log a file is."""

from reservekit.logs.columns.lookup import ColumnFinder, find_column
from reservekit.logs.columns.preset import Preset
from reservekit.logs.columns.presets import ad_manager, openrtb, prebid, prebid_server, xandr
from reservekit.logs.formats.nested.view import ViewSource
from reservekit.logs.formats.source import Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse import column_names as names

# Prebid Server's records are OpenRTB's with more, so it comes first.
PRESETS = {m.PRESET.name: m.PRESET for m in (prebid, prebid_server, openrtb, ad_manager, xandr)}


def with_preset(source: Source, options: LogOptions) -> tuple[Source, Preset | None]:
    """The source as its preset reads it. Records stay as they are if their bids are in sight."""
    if options.preset == "none":
        return source, None
    tried = list(PRESETS.values()) if options.preset == "auto" else [PRESETS[options.preset]]
    guess = ColumnFinder(source)
    named = [name for name in (*options.bid_col, options.top_col) if name]
    flat = [name for ranks in (names.BID, names.TOP) for rank in ranks for name in rank]
    in_sight = any(find_column(source, [[name]], "--bid-col") for name in named)
    # A table of bids is no ad server's record, whatever else its rows carry.
    is_table = any(column in source.own_columns for column in guess.all_of(flat))
    for preset in () if is_table else tried:
        if preset.records is not None and preset.records.are_in(source):
            return source if in_sight else ViewSource.of(source, preset.records.view), preset
    for preset in tried:
        if any(all(guess.any_of([name]) for name in mark) for mark in preset.signatures):
            return source, preset
    return source, None if options.preset == "auto" else tried[0]
