"""The Spark engine: the local engine's own parsing, checks and reduction, run on executors."""
