"""Policies, which set reserve prices: tables, models on features, and Myerson's auction."""
