"""Simulated bidders and synthetic publishers, on which a learner's true revenue is known."""
