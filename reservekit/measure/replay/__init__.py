"""A log and a policy enter.
Revenue, sales and welfare leave, in all and by segment and bidder."""
