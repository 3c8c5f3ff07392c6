import math

import numpy

from ergostep.simulate.lanes import any_lane, fma, sqrt, where
from ergostep.simulate.rows import noise_source, row_access

load, store, splat = row_access(WIDTH)
draw_three_point = noise_source("three_point", WIDTH)


def advance(state, streams, noise, sums, faults, edges, blocks, step, decay):
    """Run WIDTH replicas from step edges[0] to edges[blocks], summing between the edges."""
    h, sqrt_h = step, math.sqrt(step)
    t0 = -h
    t1 = 1.0 + h
    t2 = 1.0 / t1
    x0 = load(state, 0)
    unsolved = load(faults, 1) > 0.0
    for block in range(blocks):
        for first in range(edges[block], edges[block + 1], 32):
            count = min(32, edges[block + 1] - first)
            draw_three_point(streams, noise, 0, 1 * count)
            sum0 = splat(0.0)
            for n in range(count):
                xi0 = load(noise, 1 * n + 0)
                y3, move_y3 = x0, splat(0.0)
                busy = splat(0.0) < 1.0
                best = tolerance = splat(math.inf)
                for iteration in range(80):
                    t4 = y3 - fma(t0, y3, x0)
                    t5 = t4 * t4
                    t6 = t2 * t4
                    if iteration == 0:
                        tolerance = 1e-08 * sqrt(t5) + 1e-12 * (abs(y3))
                    settled = ~(abs(t6) > tolerance)
                    forward = settled | (t5 < best)
                    best = where(forward, t5, best)
                    move_y3 = where(forward, t6, 0.5 * move_y3)
                    y3 = where(busy, y3 - where(forward, move_y3, -move_y3), y3)
                    unsolved = unsolved | (busy & (splat(t1) <= 0.0))
                    busy = busy & ~settled & ~unsolved
                    if not any_lane(busy):
                        break
                unsolved = unsolved | busy
                t7 = fma(sqrt_h, xi0, y3)
                t8 = x0 * x0
                sum0 = sum0 + t8
                x0 = t7
            extent = splat(0.0)
            store(sums, 1 * block + 0, load(sums, 1 * block + 0) + sum0)
            extent = fma(0.0, sum0, extent)
            extent = extent + abs(x0)
            lost = (unsolved | ~(extent < 1000000000000000.0)) & (load(faults, 0) <= 0.0)
            store(faults, 0, where(lost, first + count, load(faults, 0)))
    store(faults, 1, where(unsolved, 1.0, 0.0))
    store(state, 0, x0)
