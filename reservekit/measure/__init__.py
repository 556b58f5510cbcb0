"""Measuring policies on a log: replays, held-out lifts, intervals and simulated tests."""
