import math

import numpy

from ergostep.simulate.lanes import any_lane, fma, sqrt, where
from ergostep.simulate.rows import noise_source, row_access

load, store, splat = row_access(WIDTH)
draw_three_point = noise_source("three_point", WIDTH)


def advance(state, streams, noise, sums, faults, edges, blocks, step, decay):
    """Run WIDTH replicas from step edges[0] to edges[blocks], summing between the edges."""
    h, sqrt_h = step, math.sqrt(step)
    t0 = 1.4142135623730951 * sqrt_h
    t1 = -h
    t2 = 1.0 + h
    t3 = 1.0 / t2
    x0 = load(state, 0)
    unsolved = load(faults, 1) > 0.0
    for block in range(blocks):
        for first in range(edges[block], edges[block + 1], 32):
            count = min(32, edges[block + 1] - first)
            draw_three_point(streams, noise, 0, 1 * count)
            sum0 = splat(0.0)
            for n in range(count):
                xi0 = load(noise, 1 * n + 0)
                y4, move_y4 = x0, splat(0.0)
                busy = splat(0.0) < 1.0
                best = tolerance = splat(math.inf)
                for iteration in range(80):
                    t5 = y4 - fma(t1, y4, x0)
                    t6 = t5 * t5
                    t7 = t3 * t5
                    if iteration == 0:
                        tolerance = 1e-08 * sqrt(t6) + 1e-12 * (abs(y4))
                    settled = ~(abs(t7) > tolerance)
                    forward = settled | (t6 < best)
                    best = where(forward, t6, best)
                    move_y4 = where(forward, t7, 0.5 * move_y4)
                    y4 = where(busy, y4 - where(forward, move_y4, -move_y4), y4)
                    unsolved = unsolved | (busy & (splat(t2) <= 0.0))
                    busy = busy & ~settled & ~unsolved
                    if not any_lane(busy):
                        break
                unsolved = unsolved | busy
                t8 = fma(t0, xi0, y4)
                t9 = x0 * x0
                sum0 = sum0 + t9
                x0 = t8
            extent = splat(0.0)
            store(sums, 1 * block + 0, load(sums, 1 * block + 0) + sum0)
            extent = fma(0.0, sum0, extent)
            extent = extent + abs(x0)
            lost = (unsolved | ~(extent < 1000000000000000.0)) & (load(faults, 0) <= 0.0)
            store(faults, 0, where(lost, first + count, load(faults, 0)))
    store(faults, 1, where(unsolved, 1.0, 0.0))
    store(state, 0, x0)
