"""Euler's chain for an Ornstein-Uhlenbeck process."""

import random

random.seed({seed})
x, h = 0.0, {step}
with open("out.csv", "w") as out:
    print("x", file=out)
    for _ in range({count}):
        x += -h * x + (2 * h) ** 0.5 * random.gauss(0, 1)
        print(f"{x:.4f}", file=out)
