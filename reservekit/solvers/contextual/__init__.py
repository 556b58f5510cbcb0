"""Reserves from auction features (Muñoz Medina and Vassilvitskii, 2017)."""
