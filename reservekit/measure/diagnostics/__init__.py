"""Checks on a log and a fit, which give warnings when a figure may mislead."""
