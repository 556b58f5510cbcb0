"""The Spark engine. It runs the local engine's own checks and reduction on executors,
and leaves the auctions there."""
