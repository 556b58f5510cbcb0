"""Files or a frame enter, and a checked log of auctions leaves.
Data passes through `stores`, `formats`, `columns`, `parse` and `reduce`, run by an engine."""
