"""The paper's five algorithms as a plain loop over trials, rounds and auctions.

It shares no code with reservekit, so it checks the product's figures as well as its speed. It is
spared the paper's 10,000 draws for each point of a learning curve: revenue is in closed form.
"""

import math
import random

SHADING, EPSILON, UNRESPONSIVE = 0.4, 0.05, 0.1
STEP, PERTURBATION, QUANTILE, LEAST, MOST = 0.05, 0.1, 0.8, 0.1, 5.0


def plain_share(response, algorithm, rounds, samples, trials, seed=0):
    """The mean share of the best revenue at the chosen reserve."""
    draw, earned = random.Random(seed).random, 0.0
    for _ in range(trials):
        reserve, seen, line = 0.5, [], (0.0, 0.0)
        for _ in range(rounds):
            earned += revenue(response, reserve)
            floors = (reserve * (1 - PERTURBATION), reserve * (1 + PERTURBATION))
            bids = [[bid(response, floor, draw) for _ in range(samples // 2)] for floor in floors]
            sold = [sum(paid > 0 for paid in arm) / len(arm) for arm in bids]
            if algorithm.startswith("demand"):
                seen += zip(floors, sold, strict=True)
                line = fit_logistic(seen, samples // 2, line)
                sold = [logistic(line, floor) for floor in floors]
            reserve += STEP * gradient(algorithm, floors, bids, sold)
            reserve = min(max(reserve, LEAST), MOST)
    best = max(revenue(response, cents / 100) for cents in range(10, 501))
    return earned / (rounds * trials) / best


def bid(response, reserve, draw):
    if response == "equilibrium":
        value = 2 * max(draw(), draw())
        return (reserve**2 + value**2) / (2 * value) if value >= reserve else 0.0
    base = draw()
    if base >= reserve:
        return base
    if base / SHADING < reserve or (response == "mixture" and draw() < UNRESPONSIVE):
        return 0.0
    return reserve + EPSILON * draw() if response == "epsilon" else reserve


def revenue(response, reserve):
    if response == "equilibrium":
        return 2 / 3 + reserve**2 / 2 - reserve**3 / 3 if reserve < 2 else 0.0
    unmoved = min(reserve, 1.0)
    raised = max(unmoved - SHADING * reserve, 0.0)
    raised *= 1 - UNRESPONSIVE if response == "mixture" else 1
    return (1 - unmoved**2) / 2 + raised * (reserve + (EPSILON / 2 if response == "epsilon" else 0))


def gradient(algorithm, floors, bids, sold):
    (low, high), count = floors, len(bids[0])
    if algorithm == "naive":
        return (sum(bids[1]) - sum(bids[0])) / count / (high - low)
    demand = (high * sold[1] - low * sold[0]) / (high - low)
    if algorithm.endswith("bid-truncation"):
        lost = sum(min(max(paid - low, 0), high - low) for paid in bids[0])
        return demand - lost / count / (high - low)
    below, above = (
        sum(max(paid - floor, 0) for paid in sorted(arm)[: round(QUANTILE * count)])
        for floor, arm in zip(floors, bids, strict=True)
    )
    return demand + (above - below) / count / (high - low) - (1 - QUANTILE)


def logistic(line, floor):
    return 1 / (1 + math.exp(-line[0] - line[1] * floor))


def fit_logistic(seen, count, line):
    """Newton's method on all past rounds from the last fit, with a unit penalty on the slope."""
    for _ in range(25):
        g0, g1, h00, h01, h11 = -line[0] / 1e4, -line[1], 1e-4, 0.0, 1.0
        for floor, sold in seen:
            chance = logistic(line, floor)
            error, weight = count * (sold - chance), count * chance * (1 - chance)
            g0, g1 = g0 + error, g1 + error * floor
            h00, h01, h11 = h00 + weight, h01 + weight * floor, h11 + weight * floor * floor
        determinant = h00 * h11 - h01 * h01
        step = (h11 * g0 - h01 * g1) / determinant, (h00 * g1 - h01 * g0) / determinant
        line = line[0] + step[0], line[1] + step[1]
        if abs(step[0]) + abs(step[1]) < 1e-3:
            break
    return line
