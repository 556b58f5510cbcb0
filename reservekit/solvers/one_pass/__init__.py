"""A faster way to get the exact single or lazy tables of the whole log, the training set and every
fold, by sharing one pass over the log."""
