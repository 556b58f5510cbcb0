"""Solvers, which fit a policy of reserve prices to a log of auctions within the seller's
guardrails. None reads or writes a file."""
