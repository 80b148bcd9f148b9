// A table of local variance by interval of time and log price: batches/launches/local_variance.py.
#pragma once
#include "lanes/lanes.h"

// Spreads a grid's nodes out towards the wings, where the variance is high. A scale of 0 is no warp.
struct Warp {
    double scale, lean;

    INLINE double of(double plain) const { return scale == 0 || fabs(plain) >= FAR / 2 ? plain : warped(plain); }
    INLINE double plain(double even) const { return scale == 0 ? even : unwarped(even); }
    INLINE double curvature() const { return scale == 0 ? 0 : lean / (scale * (1 + lean * lean)); }

private:
    OUT_OF_LINE double warped(double plain) const {
        return scale * sqrt(1 + lean * lean) * (asinh(lean + plain / scale) - asinh(lean));
    }
    OUT_OF_LINE double unwarped(double even) const {
        return scale * (sinh(asinh(lean) + even / (scale * sqrt(1 + lean * lean))) - lean);
    }
};

// The chances of down and up that match a step's mean and variance. `gain` is the mean's, as a share of the price.
template <class Real>
struct UnevenBranching {
    Real p_down, p_up;

    INLINE UnevenBranching(Real variance, double gain, Real below, Real price, Real above) {
        const Real per_price = 1 / price, fall = (price - below) * per_price, rise = (above - price) * per_price;
        const Real second = gain * gain + (1 + gain) * (1 + gain) * variance * (1 + 0.5 * variance);
        const Real shared = 1 / (fall * rise * (rise + fall));
        p_down = (second - gain * rise) * rise * shared, p_up = (second + gain * fall) * fall * shared;
    }
};

struct LocalVariance {
    static constexpr int POINTS = 129, HEAD = 3;
    static constexpr double SQUEEZE = 4.0, EDGE = 0.9;
    const double* table;  // null for a contract that has none

    INLINE LocalVariance(const double* shared, double start) : table(start < 0 ? nullptr : shared + int(start)) {}

    INLINE const double* row(int interval) const { return table + 1 + interval * (HEAD + POINTS); }

    // The one that holds the moment before `time`. The last has no end.
    INLINE int interval_before(double time) const {
        int found = 0;
        for (int span = int(table[0]); span > 1; span -= span / 2)
            if (row(found + span / 2 - 1)[0] < time) found += span / 2;
        return found;
    }
    INLINE double start_of(int interval) const { return interval > 0 ? row(interval - 1)[0] : -FAR; }

    // For a year.
    template <class Real>
    INLINE Real at(int interval, Real log_price) const {
        using L = Lanes<Real>;
        const double* const values = row(interval);
        const Real from_centre = log_price - values[1], none{};
        const Real squeezed = from_centre / (SQUEEZE * values[2] + larger(from_centre, -from_centre));
        const Real place = clamp((squeezed + EDGE) * ((POINTS - 1) / (2 * EDGE)), none, none + (POINTS - 1.0));
        Real low{}, high{}, left{};
        UNROLL
        for (int lane = 0; lane < L::count; ++lane) {
            const int point = smaller(int(L::get(place, lane)), POINTS - 2);
            L::set(left, lane, point);
            L::set(low, lane, values[HEAD + point]), L::set(high, lane, values[HEAD + point + 1]);
        }
        return low + (place - left) * (high - low);
    }

    // Between two times. `last` is the interval before the second.
    template <class Real>
    INLINE Real over(double start, double end, int last, Real log_price) const {
        Real total{};
        for (; end > start; --last) {
            const double since = larger(start_of(last), start);
            total += (end - since) * at(last, log_price), end = since;
        }
        return total;
    }
};
