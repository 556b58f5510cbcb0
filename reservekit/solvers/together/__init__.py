"""In: a log, with its holdout and its folds marked.
Out: the single or lazy table of the whole log and of the training side, from one tally."""
