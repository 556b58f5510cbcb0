"""The usual `--min-auctions` here. A curve needs more evidence than one price does."""

LEAST_WINS = 30
