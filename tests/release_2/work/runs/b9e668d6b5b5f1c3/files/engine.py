"""Euler's chain for an Ornstein-Uhlenbeck process."""

import random

random.seed(859232679)
x, h = 0.0, 0.4
with open("out.csv", "w") as out:
    print("x", file=out)
    for _ in range(1000):
        x += -h * x + (2 * h) ** 0.5 * random.gauss(0, 1)
        print(f"{x:.4f}", file=out)
