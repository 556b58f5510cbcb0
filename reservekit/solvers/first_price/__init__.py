"""First-price reserves, learned by experiment (Feng, Lahaie, Schneider and Ye, 2020).

Each round serves a low and a high probe around the current reserve. Lanes are independent
learners, the simulator's trials or the tuner's segments, and all move together as arrays.
"""
