"""Reserves from auction features (Muñoz Medina and Vassilvitskii, 2017).
Auctions with features enter, and a predictor with its pricing leaves."""
