"""The ledger, which holds each logged auction once, however its files were delivered."""
