"""Policies, which give each auction or bid a reserve price: reserve tables, models on features, and
Myerson's auction."""
