/* Euler's scheme across lanes, written so that gcc vectorises it and calls libmvec. */
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { LANES = 256 };
static uint64_t a[LANES], b[LANES], c[LANES], d[LANES];
static double x[LANES], y[LANES], u[LANES], v[LANES], sum[LANES];

static inline uint64_t rotate(uint64_t word, int count) { return word << count | word >> (64 - count); }

/* xoshiro256++, as a float in (0, 1]. */
static inline double uniform(int i) {
    uint64_t bits = (rotate(a[i] + d[i], 23) + a[i]) >> 12 | 0x3FF0000000000000, shifted = b[i] << 17;
    c[i] ^= a[i], d[i] ^= b[i], b[i] ^= c[i], a[i] ^= d[i];
    c[i] ^= shifted, d[i] = rotate(d[i], 45);
    double value;
    memcpy(&value, &bits, sizeof value);
    return 2 - value;
}

/* gcc would merge sin and cos of one argument into a scalar sincos, and stop vectorising. */
static inline double cosine(double angle) { return sin(angle + M_PI_2); }

static void draw(double h) {
    for (int i = 0; i < LANES; i++) {
        double radius = sqrt(-2 * h * log(uniform(i))), angle = 2 * M_PI * uniform(i);
        u[i] = radius * sin(angle), v[i] = radius * cosine(angle);
    }
}

static void advance_cosine(double h, const double *restrict dw) {
    for (int i = 0; i < LANES; i++) {
        sum[i] += cosine(x[i]);
        x[i] += h * sin(x[i]) + M_SQRT2 * dw[i];
    }
}

static void advance_swirl(double h) {
    for (int i = 0; i < LANES; i++) {
        double sx = sin(x[i]), cx = cosine(x[i]), sy = sin(M_PI_2 * y[i]), cy = cosine(M_PI_2 * y[i]);
        sum[i] += cx;
        x[i] += h * (sx + 0.7 * cy) + 1.2 * u[i] + 0.3 * sy * v[i];
        y[i] += h * (0.5 * sy - 0.6 * cx) + 0.4 * u[i] + (1 + 0.2 * cx) * v[i];
    }
}

/* Each lane's mean. `burn` and `steps` are even, since Gaussians come in pairs. */
void run(int swirl, long burn, long steps, double h, const uint64_t *seeds, double *means) {
    for (int i = 0; i < LANES; i++) {
        a[i] = seeds[4 * i], b[i] = seeds[4 * i + 1], c[i] = seeds[4 * i + 2], d[i] = seeds[4 * i + 3];
        x[i] = y[i] = 0;
    }
    for (long n = 0; n < burn + steps; n += swirl ? 1 : 2) {
        if (n == burn) memset(sum, 0, sizeof sum);
        draw(h);
        if (swirl) advance_swirl(h);
        else advance_cosine(h, u), advance_cosine(h, v);
    }
    for (int i = 0; i < LANES; i++) means[i] = sum[i] / steps;
}
