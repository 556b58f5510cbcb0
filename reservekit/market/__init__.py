"""The types that the other packages share: auctions, logs, auction rules, guardrails, fits and
policies."""
