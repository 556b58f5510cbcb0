"""What a policy earns, how sure that is, and what to warn of."""
