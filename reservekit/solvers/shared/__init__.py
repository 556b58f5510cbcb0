"""What the exact solvers share: the sweep, the guardrails and the fallback rows.
Tallies of prices enter, and the best allowed reserves leave."""
