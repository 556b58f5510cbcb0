"""The reduce step: rows that are grouped by auction become auctions with their top two bids."""
