"""Features and top bids enter.
Trained predictors leave, each with its out-of-fold predictions."""
