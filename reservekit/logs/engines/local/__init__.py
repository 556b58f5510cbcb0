"""The engine for one machine. A `LogPlan` enters.
A log that lies in memory and in scratch files leaves."""
