/* The value, gradient and upper Hessian of two sums of squares, derived by hand and vectorised
   over the data. No pass of Newton's method can cost less. */
#include <math.h>

/* p: height, x, y, width, background. Each member has 49 pixels, and 21 results. */
void spots(long members, const double *p, const double *image, double *out) {
    double column[49], row[49];
    for (int i = 0; i < 49; i++) column[i] = i % 7, row[i] = i / 7;
    for (long m = 0; m < members; m++, p += 5, image += 49, out += 21) {
        double height = p[0], u = 1 / p[3], uu = u * u, sums[21] = {0};
        for (int i = 0; i < 49; i++) {
            double dx = column[i] - p[1], dy = row[i] - p[2], d = (dx * dx + dy * dy) * uu;
            double e = exp(-d / 2), peak = height * e, r = peak + p[4] - image[i];
            /* The slopes of the exponent, and the two weights that all entries share. */
            double a = dx * uu, b = dy * uu, c = d * u, w = peak * (peak + r), v = e * (peak + r);
            double q = r * peak;
            sums[0] += r * r / 2;
            sums[1] += r * e, sums[2] += q * a, sums[3] += q * b, sums[4] += q * c, sums[5] += r;
            sums[6] += e * e, sums[7] += v * a, sums[8] += v * b, sums[9] += v * c, sums[10] += e;
            sums[11] += w * a * a - q * uu, sums[12] += w * a * b;
            sums[13] += (w * c - 2 * q * u) * a, sums[14] += peak * a;
            sums[15] += w * b * b - q * uu, sums[16] += (w * c - 2 * q * u) * b;
            sums[17] += peak * b;
            sums[18] += (w * c - 3 * q * u) * c, sums[19] += peak * c;
            sums[20] += 1;
        }
        for (int k = 0; k < 21; k++) out[k] = 2 * sums[k];
    }
}

/* p: amplitude, lifetime, offset. Each member has 32 points, at t = 10, 20, ..., and 10 results. */
void decays(long members, const double *p, const double *y, double *out) {
    for (long m = 0; m < members; m++, p += 3, y += 32, out += 10) {
        double u = 1 / p[1], sums[10] = {0};
        for (int i = 0; i < 32; i++) {
            double s = 10 * (i + 1) * u, e = exp(-s), curve = p[0] * e, r = curve + p[2] - y[i];
            double a = s * u, slope = curve * a;
            sums[0] += r * r / 2;
            sums[1] += r * e, sums[2] += r * slope, sums[3] += r;
            sums[4] += e * e, sums[5] += e * a * (curve + r), sums[6] += e;
            sums[7] += slope * (a * (curve + r) - 2 * r * u), sums[8] += slope;
            sums[9] += 1;
        }
        for (int k = 0; k < 10; k++) out[k] = 2 * sums[k];
    }
}
