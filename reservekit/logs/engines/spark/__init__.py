"""The Spark engine, which runs the local engine's own checks and reduction on executors.
A `LogPlan` enters, and a log that lies on the executors leaves."""
