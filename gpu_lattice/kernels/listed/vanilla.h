// The default lattice for an American put with strike 1 and maturity 1: docs/method.md.
// It rolls back the time value V - (1 - S), on a grid that moves with the drift.
#pragma once
#include "lanes/pasting.h"
#include "lanes/pipeline.h"

namespace vanilla {

// batches/launches/launch.py: VanillaFields. `CENTRE` places the band: deviations from the strike, at expiry.
// The value kernel reads one or more spots last; the boundary kernel, 1 for the upper edge or -1 for the lower.
enum Field { RATE, YIELD, VOLATILITY, CENTRE, LOG_SPOT, SIDE = LOG_SPOT };
enum Result { TIME_VALUE, SLOPE, CURVATURE, BESIDE };

constexpr int PASS = 4;        // steps between changes of the band
constexpr int PAD = 2 * PASS;  // spare nodes at each end of the scratch
constexpr int SNAPSHOTS = 16;  // even times to expiry; the boundary is read at all but the first few
constexpr int FIRST_SNAPSHOT = 4;

// A GPU would wait on memory without several steps a sweep. A CPU holds the layer in its first cache,
// and there each further step widens the stretch of nodes that needs a square root.
constexpr int SWEEP = ON_GPU ? PASS : 1;

// One contract's grid. Node 0 is the middle of the band.
struct Grid {
    double spacing, drift, strike_node, rise, interest, dividend;
    int steps;

    INLINE Grid() {}
    INLINE Grid(Strip<const double> field, int steps) : steps(steps) {
        const double nodes_per_deviation = sqrt(steps / 3.0);
        spacing = field[VOLATILITY] / nodes_per_deviation;
        strike_node = -floor(field[CENTRE] * nodes_per_deviation + 0.5);
        rise = expm1(spacing);
        // With probabilities 1/6, 2/3, 1/6 this drift matches the forward exactly.
        drift = (field[RATE] - field[YIELD]) / steps - log1p(rise * rise / (6 * (1 + rise)));
        interest = -expm1(-field[RATE] / steps);
        dividend = -expm1(-field[YIELD] / steps);
    }

    INLINE double log_price(double node, int step) const {
        return (node - strike_node) * spacing - (steps - step) * drift;
    }
    INLINE double node_of(double log_price, int step) const {
        return (log_price + (steps - step) * drift) / spacing + strike_node;
    }

    // Below this node waiting costs something, so a node whose children are exercised is too.
    INLINE double costly_at_expiry() const {
        if (interest < 0 || (interest == 0 && dividend > 0)) return -FAR;
        return dividend > 0 ? node_of(log(interest / dividend), steps) : FAR;
    }
};

INLINE int half_band(const Shape& shape, int step) {
    const int widest = (shape.nodes - 1) / 2 - PAD;
    return shape.margin + int((widest - shape.margin) * sqrt(double(step) / shape.steps));
}

template <class Real>
struct Lattice {
    using L = Lanes<Real>;
    using Scalar = typename L::Scalar;

    Strip<Real> time_value;
    Shape shape;
    Grid grids[L::count];
    Real side{}, middle{}, interest{}, dividend{}, retreat{};
    NodePrice<Real> price{}, top_price{};  // in the current layer
    int step, held_from;                   // below `held_from` every lane is exercised
    double costly_today = FAR, costly_at_expiry = FAR;
    bool two_sided = false;

    INLINE Lattice(const Pack& pack, Strip<Real> scratch)
        : time_value(scratch.from((pack.shape.nodes - 1) / 2)), shape(pack.shape), step(shape.steps) {
        const int half = half_band(shape, step);
        held_from = -half;
        for (int lane = 0; lane < L::count; ++lane) {
            const Grid grid = grids[lane] = Grid(pack.fields(lane), step);
            const double up = 1 + grid.rise, discount = 1 - grid.interest, costly = grid.costly_at_expiry();
            // The smaller weight takes up the larger one's rounding, which would compound with every step.
            L::set(middle, lane, discount * 2 / 3);
            L::set(side, lane, (discount - L::get(middle, lane)) / 2);
            L::set(interest, lane, grid.interest);
            L::set(retreat, lane, exp(-grid.drift));
            L::set(dividend, lane, grid.dividend);
            L::set(price.value, lane, exp(grid.log_price(0, step)));
            L::set(price.up, lane, up);
            L::set(price.down, lane, 1 / up);
            costly_today = smaller(costly_today, costly + step * grid.drift / grid.spacing);
            costly_at_expiry = smaller(costly_at_expiry, costly);
            two_sided |= grid.interest < 0;
            set_payoff(lane_of(time_value, lane), grid, up, half);
        }
        top_price = price;
        costly_today = clamp(costly_today, -1e9, 1e9);
        costly_at_expiry = clamp(costly_at_expiry, -1e9, 1e9);
    }

    static INLINE void set_payoff(Strip<Scalar> layer, const Grid& grid, double up, int half) {
        const int above_strike = int(clamp(grid.strike_node + 1, double(-half), half + 1.0));
        for (int node = -half; node < above_strike; ++node) layer[node] = 0;
        double price = exp(grid.log_price(above_strike, grid.steps));
        for (int node = above_strike; node <= half; ++node, price *= up) layer[node] = Scalar(price - 1);
        // Sampling the kink on a node loses this much of its area.
        if (fabs(grid.strike_node) <= half) layer[int(grid.strike_node)] = Scalar(grid.spacing / 12);
    }

    // Beyond the band the value is taken as linear in the price. Above it that is unstable at high volatility,
    // unless the put is kept from rising and from going below zero.
    INLINE void extend(int edge) {
        const Real one = Real{} + Scalar(1), highest = top_price.at(edge);
        Real below = time_value[-edge], fall = below - time_value[1 - edge];
        Real above = time_value[edge], rise = smaller(above - time_value[edge - 1], highest * (one - price.down));
        Real at_node = highest;
        UNROLL
        for (int node = 1; node <= PASS; ++node) {
            below += fall *= price.down;
            above += rise *= price.up;
            at_node *= price.up;
            time_value[-edge - node] = larger(below, Real{});
            time_value[edge + node] = larger(above, larger(at_node - one, Real{}));
        }
    }

    // Roll nodes `low` to `high` back by SWEEP steps.
    INLINE void sweep(int low, int high) {
        const double costly_slope = (costly_at_expiry - costly_today) / shape.steps;
        const double costly = costly_today + smaller(costly_slope * step, costly_slope * (step - SWEEP));
        int node = larger(low - SWEEP, int(smaller(double(held_from), costly - 1)));
        const int start = node;

        BlockPrices<Real> paid(dividend * price.at(node), price.up);
        Real ahead[SWEEP], factor = Real{} + Scalar(1);
        UNROLL
        for (int level = 0; level < SWEEP; ++level) {
            ahead[level] = factor *= retreat * price.down;
            price.value *= retreat, top_price.value *= retreat;
        }

        Pipeline<Real, 3, SWEEP, 1> pipeline;
        for (bool near = true; near && node <= high + SWEEP; node += BLOCK, paid.advance()) {
            bool unsettled = false;
            pipeline.push(time_value, node, [&](int level, int offset, const Real* child) {
                const Real mean = side * (child[0] + child[2]) + middle * child[1];
                const Real cost = interest - ahead[level] * paid.at[offset];
                if (offset == BLOCK - 1) unsettled |= L::any_below(mean, Scalar(4) * cost);
                return pasted(mean, cost);
            });
            near = unsettled || two_sided || node + BLOCK <= low + SWEEP;
        }
        // Above the boundary of every lane, nothing is exercised.
        for (; node <= high + SWEEP; node += BLOCK, paid.advance()) {
            pipeline.push(time_value, node, [&](int level, int offset, const Real* child) {
                return side * (child[0] + child[2]) + (middle * child[1] + (ahead[level] * paid.at[offset] - interest));
            });
        }
        step -= SWEEP;
        held_from = larger(low, start - SWEEP);
        while (held_from < high && !L::any_below(Real{}, time_value[held_from])) ++held_from;
    }

    INLINE void roll_back_to(int last) {
        while (step > last) {
            const int edge = half_band(shape, step), half = half_band(shape, step - PASS);
            extend(edge);
            if (held_from <= -edge) held_from = -edge - PASS;
            for (int spare = PASS - SWEEP; spare >= 0; spare -= SWEEP) sweep(-half - spare, half + spare);
        }
    }
};

// Time value and its first two derivatives in the log spot, at each of the spots.
template <class Real>
INLINE void value(const Pack& pack, Strip<Real> scratch) {
    Lattice<Real> lattice(pack, scratch);
    lattice.roll_back_to(0);
    for (int lane = 0; lane < Lanes<Real>::count; ++lane) {
        const Grid& grid = lattice.grids[lane];
        const int half = pack.shape.margin, spots = pack.shape.fields - LOG_SPOT;
        for (int spot = 0; spot < spots; ++spot) {
            bool beside;
            const double position = grid.node_of(pack.fields(lane)[LOG_SPOT + spot], 0);
            const Jet jet = read_time_value(lane_of(lattice.time_value, lane), position, -half, half, beside);
            const Strip<double> result = pack.results(lane).from(spot);
            result[TIME_VALUE * spots] = jet.value;
            result[SLOPE * spots] = jet.slope / grid.spacing;
            result[CURVATURE * spots] = jet.curvature / (grid.spacing * grid.spacing);
            result[BESIDE * spots] = beside;
        }
    }
}

// The log price at one edge of the exercise region, at each snapshot; FAR where there is no region.
template <class Real>
INLINE void boundary(const Pack& pack, Strip<Real> scratch) {
    using L = Lanes<Real>;
    Lattice<Real> lattice(pack, scratch);
    for (int snapshot = FIRST_SNAPSHOT; snapshot <= SNAPSHOTS; ++snapshot) {
        lattice.roll_back_to(pack.shape.steps / SNAPSHOTS * (SNAPSHOTS - snapshot));
        const int half = half_band(pack.shape, lattice.step);
        int edge[L::count];
        Real second{}, third{}, to_second{}, outward{};
        for (int lane = 0; lane < L::count; ++lane) {
            const auto layer = lane_of(lattice.time_value, lane);
            const int side = int(pack.fields(lane)[SIDE]);
            edge[lane] = last_exercised(layer, side > 0 ? larger(lattice.held_from - 1, -half) : half, side, half);
            const int node = edge[lane] == NO_NODE ? 0 : edge[lane];
            L::set(second, lane, layer[node + 2 * side]);
            L::set(third, lane, layer[node + 3 * side]);
            L::set(to_second, lane, exp((node + 2 * side) * lattice.grids[lane].spacing));
            L::set(outward, lane, side * lattice.grids[lane].spacing);
        }
        const Real paid = lattice.dividend * lattice.price.at(0) * to_second;
        const Real distance = distance_to_boundary(second, third, lattice.interest - paid, paid * outward);
        for (int lane = 0; lane < L::count; ++lane) {
            const double node = edge[lane] + (2 - L::get(distance, lane)) * pack.fields(lane)[SIDE];
            pack.results(lane)[snapshot - FIRST_SNAPSHOT] =
                edge[lane] == NO_NODE ? FAR : lattice.grids[lane].log_price(node, lattice.step);
        }
    }
}

}  // namespace vanilla
