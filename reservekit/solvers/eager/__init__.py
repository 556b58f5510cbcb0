"""Eager reserves, which remove each bid under its bidder's reserve before the winner is chosen, and
an upper bound on what such reserves can earn."""
