"""A result's report, table and frames enter.
The self-contained page of `--html` leaves."""
