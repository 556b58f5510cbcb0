"""A log, a policy and its replay enter.
Warnings that the figures should not be taken at face value leave."""
