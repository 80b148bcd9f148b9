// What happens on a date. Values move to the grid of the stretch that ends there, and the date's events act on them.
#pragma once
#include "dated/terms.h"

namespace dated {

// Where the exercise region begins and ends, coming from out of the money; FAR where it does not.
struct Region {
    double near = FAR, far = FAR;
};

template <class Nodes>
struct Date {
    using L = Lanes<Nodes>;

    const Terms& terms;
    const Stretch& stretch;
    Strip<double> prices;  // without the escrow

    template <class Real>
    INLINE Real paid_out(Real before) const {
        return larger(before - stretch.dividend, Real{} + (terms.is(DROPS) ? 0 : -FAR));
    }
    INLINE double before(int node) const { return prices[node] + stretch.escrow; }
    INLINE double after(int node) const { return paid_out(before(node)); }
    // The node whose price is `level` once the dividend is paid.
    INLINE double node_after(double level) const {
        return stretch.node_at(terms.coordinate(level + stretch.dividend - stretch.escrow));
    }
    INLINE double between(int node, double lower, double upper) const {
        return lower < upper ? terms.share_above(node - lower) - terms.share_above(node - upper) : 0;
    }

    // The rebate, or for an American the payoff just before if that is more, with weights for the kink between.
    INLINE double knocked_out(int node) const {
        if (!terms.is(AMERICAN)) return terms[REBATE];
        const double kink = node_after((terms[REBATE] - terms[CASH]) / terms[SHARES] - stretch.dividend);
        return terms[REBATE] +
               terms.share_above(terms[SIGN] * (node - kink)) * (terms.payoff(before(node)) - terms[REBATE]);
    }

    // Each node's place on the grid of the `later` stretch.
    INLINE void locate(Strip<double> places, const Stretch& later) const {
        const bool jumps = terms.is(DROPS) && stretch.dividend > 0;
        const double density = 1 / later.spacing, per_log = density / terms[VOLATILITY];
        Nodes index{};
        for (int lane = 0; lane < L::count; ++lane) L::set(index, lane, lane);
        for (int first = 0; first < stretch.nodes; first += L::count, index += L::count) {
            Nodes place = (stretch.origin - later.origin + index * stretch.spacing) * density;
            if (jumps) place += per_log * log_of_rest(stretch.dividend, L::load(prices[first]));
            L::store(places[first], place);
        }
    }

    // ln(1 - part / whole), or -FAR if nothing is left. Mostly the part is small, and a series has no calls.
    static INLINE Nodes log_of_rest(double part, Nodes whole) {
        const Nodes z = part / (2 * whole - part), square = z * z;
        Nodes sum{};
        UNROLL
        for (int power = 15; power > 0; power -= 2) sum = sum * square - 2.0 / power;
        Nodes result = sum * z;
        if (L::any(whole < 5 * part))
            for (int lane = 0; lane < L::count; ++lane)
                if (const double rest = 1 - part / L::get(whole, lane); rest < 0.8)
                    L::set(result, lane, rest > 0 ? log(rest) : -FAR);
        return result;
    }

    // The values are carried a little past a barrier, for the weights of a level between nodes.
    INLINE void carry(Layer& layer, Strip<double> places) const {
        const double lowest = layer.end[0] - 3 * layer.on_barrier[0], highest = layer.end[1] + 3 * layer.on_barrier[1];
        for (int first = 0; first < stretch.nodes; first += L::count) {
            Nodes around[6], offset = clamp(L::load(places[first]), Nodes{} + lowest, Nodes{} + highest), lefts{};
            UNROLL
            for (int lane = 0; lane < L::count; ++lane) {
                const int left = clamp(int(L::get(offset, lane)), layer.end[0] + 2, layer.end[1] - 3);
                L::set(lefts, lane, left);
                UNROLL
                for (int point = 0; point < 6; ++point) L::set(around[point], lane, layer.values[left - 2 + point]);
            }
            L::store(layer.spare[first], quintic(around, offset - lefts));
        }
        layer.swap();
        if (!terms.is(DROPS) || prices[0] >= stretch.dividend) return;
        // The share cannot drop below zero, which is a kink of its own.
        const double ruin = smaller(node_after(0), double(stretch.nodes + 2));
        for (int node = larger(int(ruin) - 1, 0); node <= smaller(int(ruin) + 2, stretch.nodes - 1); ++node)
            layer.values[node] +=
                (share_above(node - ruin) - (node > ruin)) * layer.end_slope[0] * (prices[node] - stretch.dividend);
    }

    // Below `lower` and above `upper`, values give way to `outside(node, side)`.
    template <class Outside>
    INLINE void cut(Strip<double> values, double lower, double upper, Outside outside) const {
        if (lower == -FAR && upper == FAR) return;
        const double low = node_after(lower), high = node_after(upper);
        for (int node = 0; node < stretch.nodes; ++node) {
            const double below = 1 - terms.share_above(node - low), above = terms.share_above(node - high);
            if (below != 0 || above != 0)
                values[node] =
                    (1 - below - above) * values[node] + below * outside(node, -1) + above * outside(node, 1);
        }
    }

    // Levels apply at once and not in turn, because two smoothed steps do not multiply to one.
    INLINE void pay(Layer& live, Layer& waiting) const {
        const bool watched = stretch.events & WATCH_DATE, call = terms[SIGN] > 0;
        const double low = watched ? node_after(terms[WATCHED_LOWER]) : -FAR;
        const double high = watched ? node_after(terms[WATCHED_UPPER]) : FAR;
        // An American call is exercised before a dividend on its last day. A knock-in must be hit first: `apply`.
        const bool early = terms.is(AMERICAN) && call && !terms.is(KNOCK_IN);
        const double strike = node_after(terms[PAYS_FROM] - early * stretch.dividend);
        const double from = call ? strike : -FAR, to = call ? FAR : strike;
        for (int node = 0; node < stretch.nodes; ++node) {
            const double payoff = terms.payoff(early ? before(node) : after(node)), paid = between(node, from, to);
            const double untouched = terms.is(TOUCH) ? 0 : payoff;
            live.values[node] = untouched * paid;
            if (!watched && !terms.is(KNOCK_IN)) continue;
            const double safe = between(node, low, high),
                         paid_safe = between(node, larger(low, from), smaller(high, to));
            if (terms.is(KNOCK_IN))
                waiting.values[node] = payoff * (paid - paid_safe) + terms[REBATE] * safe;
            else if (!terms.is(AMERICAN) || terms.is(REBATE) || (stretch.dividend > 0 && !call))
                live.values[node] = untouched * paid_safe + knocked_out(node) * (1 - safe);
        }
    }

    // The larger of holding and exercising, with weights for the kink where they cross.
    INLINE Region exercise(Layer& live, bool paid) const {
        const Strip<double> values = live.values, gain = live.spare;
        const int side = int(terms[SIGN]), last = stretch.nodes - 1;
        const auto price = [&](int node) { return paid ? after(node) : before(node); };
        Region region;
        if (terms.is(DIGITAL)) {
            const double strike = node_after(terms[PAYS_FROM]);
            for (int node = 0; node <= last; ++node)
                values[node] +=
                    larger(terms.payoff(price(node)) - values[node], 0.0) * terms.share_above(side * (node - strike));
            return region;
        }
        for (int node = 0; node <= last; node += L::count) {
            const Nodes before = L::load(prices[node]) + stretch.escrow, held = L::load(values[node]);
            const Nodes payoff = terms.payoff(paid ? paid_out(before) : before);
            L::store(gain[node], payoff - held);
            L::store(values[node], larger(payoff, held));
        }
        const double rounding = 1e-12 * (fabs(terms[CASH]) + fabs(terms[SPOT]));
        for (int node = side > 0 ? 0 : last; node != (side > 0 ? last : 0); node += side) {
            const bool was = gain[node] > rounding, is = gain[node + side] > rounding;
            if (was == is) continue;
            // The straight line's root, moved for the curvature.
            const double fall = gain[node] - gain[node + side], straight = clamp(gain[node] / fall, 0.0, 1.0);
            const double bend = gain[clamp(node - side, 0, last)] + gain[clamp(node + 2 * side, 0, last)] - gain[node] -
                                gain[node + side];
            const double part = clamp(straight - straight * (1 - straight) * bend / (4 * fall), 0.0, 1.0);
            for (int offset = -1; offset <= 2; ++offset) {
                const int beside = node + side * offset;
                const double correction = terms.share_above(offset - part) - (offset > 0);
                if (beside >= 0 && beside <= last) values[beside] += (is ? correction : -correction) * gain[beside];
            }
            const double level = price(node) + part * (price(node + side) - price(node));
            if (is && region.near == FAR) region.near = level;
            if (was && region.near != FAR && region.far == FAR) region.far = level;
        }
        return region;
    }

    // Returns the exercise region, on a Bermudan's date or just before an American call's dividend.
    INLINE Region apply(Layer& live, Layer& waiting, const Stretch* later, Strip<double> places) const {
        const bool knock_in = terms.is(KNOCK_IN), watched = later && (stretch.events & WATCH_DATE);
        Region region;
        if (later) {
            locate(places, *later);
            carry(live, places);
            if (knock_in) carry(waiting, places);
            if (later->events & EXERCISE_THROUGHOUT)
                for (int node = 0; node < stretch.nodes; node += L::count) {
                    const Nodes payoff = terms.payoff(paid_out(L::load(prices[node]) + stretch.escrow));
                    L::store(live.values[node], larger(L::load(live.values[node]), payoff));
                }
            if (stretch.events & EXERCISE_DATE) region = exercise(live, true);
        } else {
            pay(live, waiting);
        }
        const auto becomes_live = [&](int node, int) { return live.values[node]; };
        const auto ends = [&](int node, int side) { return terms.ended(before(node), after(node), side); };
        // A dividend may take the price across a level, and a knock-in may become live beyond one.
        const bool drops = stretch.dividend > 0;
        if (drops || (watched && knock_in)) cut(live.values, terms[LIVE_LOWER], terms[LIVE_UPPER], ends);
        if (drops && knock_in) cut(waiting.values, terms[WAITING_LOWER], terms[WAITING_UPPER], becomes_live);
        if (watched && knock_in) cut(waiting.values, terms[WATCHED_LOWER], terms[WATCHED_UPPER], becomes_live);
        // At expiry `pay` has knocked out already, unless a touch has just overwritten that.
        if (!knock_in && (watched || (drops && terms.is(TOUCH) && (stretch.events & WATCH_DATE))))
            cut(live.values, terms[WATCHED_LOWER], terms[WATCHED_UPPER],
                [&](int node, int) { return knocked_out(node); });
        if ((later || knock_in) && drops && terms.is(AMERICAN) && terms[SIGN] > 0) region = exercise(live, false);
        return region;
    }
};

}  // namespace dated
