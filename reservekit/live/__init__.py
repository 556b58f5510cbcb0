"""Floors on live traffic: their arms, their measurement, the tuner and the nightly job."""
