"""Reserves set for each auction from its features, by way of a prediction of its top bid (Muñoz
Medina and Vassilvitskii, 2017)."""
