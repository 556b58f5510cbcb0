"""Pooled reserve tables, in which a segment with few auctions borrows its price level and its
revenue curve from broader segments."""
