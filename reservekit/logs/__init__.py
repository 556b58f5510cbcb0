"""Files to auctions: dialects, columns, checks and reduction."""
