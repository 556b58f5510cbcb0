"""Checked rows enter, grouped by auction.
Auctions leave with their top bids, their codes and the digests of their keys."""
