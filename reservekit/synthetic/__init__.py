"""Synthetic auction logs, for the `generate` command, the tests and the benchmarks."""
