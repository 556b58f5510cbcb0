"""Auctions to a policy, with no I/O."""
