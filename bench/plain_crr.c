/* The peer for `crr`: a plain loop over the whole triangle, left to the compiler to vectorise. */
#include <math.h>
#include <stdlib.h>

void price_americans(long contracts, int steps, const double *sign, const double *spot, const double *strike,
                     const double *maturity, const double *volatility, const double *rate, const double *yield,
                     double *price) {
    double *restrict values = malloc((steps + 1) * sizeof(double));
    /* Exercise values recur every second step: one table for even steps from expiry, one for odd. */
    double *restrict payoffs = malloc(2 * (steps + 1) * sizeof(double));
    for (long row = 0; row < contracts; ++row) {
        const double dt = maturity[row] / steps, up = exp(volatility[row] * sqrt(dt));
        const double p = (exp((rate[row] - yield[row]) * dt) - 1 / up) / (up - 1 / up);
        const double weight_up = p * exp(-rate[row] * dt), weight_down = (1 - p) * exp(-rate[row] * dt);
        double level = spot[row] * pow(up, -steps);
        for (int node = 0; node <= steps; ++node, level *= up * up) {
            payoffs[node] = sign[row] * (level - strike[row]);
            payoffs[steps + 1 + node] = sign[row] * (level * up - strike[row]);
            values[node] = fmax(payoffs[node], 0);
        }
        for (int back = 1; back <= steps; ++back) {
            const double *restrict exercise = payoffs + (back % 2) * (steps + 1) + back / 2;
            for (int node = 0; node <= steps - back; ++node)
                values[node] = fmax(weight_down * values[node] + weight_up * values[node + 1], exercise[node]);
        }
        price[row] = values[0];
    }
    free(values);
    free(payoffs);
}
