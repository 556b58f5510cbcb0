"""First-price reserves, learned by experiment (Feng, Lahaie, Schneider and Ye, 2020).
What a low and a high probe earned enters, and the next round's probes leave."""
