"""Auctions in thin segments enter.
Tables leave whose rows have borrowed a price level and a curve of revenue from their parents."""
