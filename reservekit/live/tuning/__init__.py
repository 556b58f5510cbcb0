"""The first-price experiment of `tune-fpa`: its state, and the step from one round to the next."""
