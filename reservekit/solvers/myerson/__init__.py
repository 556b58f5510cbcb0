"""The optimal auction for independent bidders (Coey et al., section 5).
Top two bids and their winners enter, and marginal revenue curves leave."""
