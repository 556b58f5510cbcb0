"""A log of auctions and a `FitSpec` enter, and a `Fit` with its policy leaves.
Nothing here reads or writes a file."""
