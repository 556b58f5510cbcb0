"""A log, and a policy or a solver, enter.
Holdouts, folds, intervals, rankings and sample sizes leave."""
