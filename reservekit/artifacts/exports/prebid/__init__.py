"""A reserve table enters.
A Prebid floors file leaves, with warnings of what Prebid would do otherwise than the table."""
