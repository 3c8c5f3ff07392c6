import math

import numpy

from ergostep.simulate.lanes import fma, sincos, where, wrap
from ergostep.simulate.rows import noise_source, row_access

load, store, splat = row_access(WIDTH)
draw_gaussian = noise_source("gaussian", WIDTH)


def advance(state, streams, noise, sums, faults, edges, blocks, step, decay):
    """Run WIDTH replicas from step edges[0] to edges[blocks], summing between the edges."""
    h, sqrt_h = step, math.sqrt(step)
    t0 = -0.5 * h
    t1 = 0.5 * h
    t2 = math.sqrt(-math.expm1(-2.0 * h))
    t3 = math.exp(-h)
    x0 = load(state, 0)
    x1 = load(state, 1)
    unsolved = load(faults, 1) > 0.0
    for block in range(blocks):
        for first in range(edges[block], edges[block + 1], 32):
            count = min(32, edges[block + 1] - first)
            sin4, cos4 = sincos(x0)
            t5 = t0 * sin4
            kept0 = t5
            kept1 = cos4
            draw_gaussian(streams, noise, 0, 1 * count)
            sum0 = splat(0.0)
            for n in range(count):
                xi0 = load(noise, 1 * n + 0)
                t6 = x1 + kept0
                t7 = fma(t3, t6, t2 * xi0)
                t8 = fma(t1, t7, fma(t1, t6, x0))
                sin9, cos9 = sincos(t8)
                t10 = t0 * sin9
                t11 = t7 + t10
                sum0 = sum0 + kept1
                x0 = t8
                x1 = t11
                kept0 = t10
                kept1 = cos9
            extent = splat(0.0)
            store(sums, 1 * block + 0, load(sums, 1 * block + 0) + sum0)
            extent = fma(0.0, sum0, extent)
            x0 = wrap(x0, 6.283185307179586)
            extent = extent + abs(x0)
            extent = extent + abs(x1)
            lost = (unsolved | ~(extent < 1000000000000000.0)) & (load(faults, 0) <= 0.0)
            store(faults, 0, where(lost, first + count, load(faults, 0)))
    store(faults, 1, where(unsolved, 1.0, 0.0))
    store(state, 0, x0)
    store(state, 1, x1)
