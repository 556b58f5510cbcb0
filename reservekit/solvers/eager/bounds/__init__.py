"""Relaxations of the eager problem. A `Problem` enters.
A proven bound on its revenue leaves, with a lottery to draw reserves from."""
