"""Blocks of cells enter, with numbers, times, keys and lists as people write them.
Checked rows leave, one a bid, with a count of those that were bad or filtered."""
