"""Learns first-price reserves by comparing two floors (Feng, Lahaie, Schneider and Ye, 2020)."""
