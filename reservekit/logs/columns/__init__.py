"""Which column means what. A `Source` and the user's column options enter.
A `Layout` that names the key, the bids and the rest leaves."""
