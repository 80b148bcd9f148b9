// A listed option as its kernels read it: batches/launches/listed.py has the layout.
#pragma once
#include "lanes/queue.h"

namespace listed {
using namespace lanewise;
using lanewise::all, lanewise::any;  // hides the warp votes that CUDA has under these names

enum Field {
    SIGN,
    SPOT,
    STRIKE,
    MATURITY,
    VOLATILITY,
    RATE,
    DIVIDEND_YIELD,
    AMERICAN,
    CURVE,
    ESCROWED,
    FIRST_DIVIDEND,
    DIVIDENDS
};
enum Setting { TOLERANCE, FLOAT32, RESULTS, KNOTS, CURVES, PAYMENTS, RUNGS, SETTINGS };
enum Knot { TIME, ACCRUAL, FORWARD, LEAST_FORWARD, MOST_FORWARD, KNOT_COLUMNS };
enum Ladder { LEVEL, VOLATILITY_SHIFT, RATE_SHIFT, ELAPSED, FIRST_RUNG, RUNG_COUNT, LADDER_COLUMNS };
enum Outcome { DONE, DECLINED, CROWDED, BELOW_BOUND, AT_BOUND, ABOVE_BOUND, OUT_OF_REACH };

constexpr double SAME_TIME = 1e-9;  // years

// What all contracts of a launch share.
struct Tables {
    double tolerance;
    bool float32;
    int results, knots, curves, ladders;
    const double *curve, *dividend_times, *dividend_amounts, *ladder, *rung_factors, *rung_columns;

    INLINE Tables(const Pack& pack) {
        const double* const settings = pack.shared;
        tolerance = settings[TOLERANCE], float32 = settings[FLOAT32] > 0;
        results = int(settings[RESULTS]), knots = int(settings[KNOTS]), ladders = pack.shape.variants;
        curve = settings + SETTINGS, curves = int(settings[CURVES]);
        dividend_times = curve + KNOT_COLUMNS * curves * knots;
        dividend_amounts = dividend_times + int(settings[PAYMENTS]);
        ladder = dividend_amounts + int(settings[PAYMENTS]);
        rung_factors = ladder + LADDER_COLUMNS * ladders;
        rung_columns = rung_factors + int(settings[RUNGS]);
    }

    // All curves have the same times. Curve 0 is all zeros.
    INLINE Real at_knot(Knot column, Real knot, Real number = Real{}) const {
        return knots > 1 ? gather(curve + column * curves * knots, knot + number * double(knots)) : all(0);
    }
    INLINE Real of_ladder(Ladder column, Real which) const {
        return ladders > 1 ? gather(ladder + column * ladders, which) : all(ladder[column]);
    }

    // The last knot before `time`, or the first.
    INLINE Real knot_before(Real time) const {
        Real knot{};
        for (int span = knots; span > 1; span -= span / 2) {
            const Real middle = knot + double(span / 2);
            knot = gather(curve, middle) < time ? middle : knot;
        }
        return knot;
    }
};

// Sums over dividends.
struct Dividends {
    Real value, timed;  // present values, and the same each times its date
};

struct Option {
    Real row, ladder;
    Real sign, spot, strike, maturity, volatility, rate, yield, american, curve, escrowed;
    Real first_dividend, dividends, elapsed;
    Real least_forward, most_forward;  // of the curve, over the life
    Real any_time, yields;  // decided once, so that the move for a sensitivity cannot change the kind of lattice

    INLINE Real deviation() const { return volatility * root(maturity); }
    INLINE Real least_rate() const { return rate + least_forward; }
    INLINE Real most_rate() const { return rate + most_forward; }
    INLINE Real fastest_growth() const { return larger(size_of(least_rate() - yield), size_of(most_rate() - yield)); }
    INLINE Real short_rate(const Tables& tables) const {
        return forward_rate(tables, all(0));
    }

    // A call is a put that earns the yield by exercise and forgoes the rate. Each at its most favourable.
    INLINE Real earned() const { return sign > 0 ? yield : most_rate(); }
    INLINE Real forgone() const { return sign > 0 ? least_rate() : yield; }

    // Whether exercise can pay between ex-dates too.
    INLINE Mask continuous() const { return any_time > 0; }
    INLINE Mask plain() const { return (dividends == 0) & (least_forward == most_forward); }

    // Of the log price until expiry, away from exercise, in deviations.
    INLINE Real drift() const { return (earned() - forgone()) * maturity / deviation() - 0.5 * deviation(); }

    // Minus the log of the discount factor.
    INLINE Real accrual(const Tables& tables, Real time) const {
        return accrual(tables, time, tables.knot_before(time));
    }
    INLINE Real accrual(const Tables& tables, Real time, Real knot) const {
        const Real since = time - tables.at_knot(TIME, knot);
        return rate * time + (tables.at_knot(ACCRUAL, knot, curve) + tables.at_knot(FORWARD, knot, curve) * since);
    }
    INLINE Real forward_rate(const Tables& tables, Real knot) const {
        return rate + tables.at_knot(FORWARD, knot, curve);
    }

    // Both are zero for an index that is out of range.
    INLINE Real dividend_time(const Tables& tables, Real index) const {
        const Mask real = (index >= 0) & (index < dividends);
        const Real time = gather(tables.dividend_times, real ? first_dividend + index : all(0)) - elapsed;
        return real ? smaller(time, maturity) : all(0);
    }
    INLINE Real dividend_amount(const Tables& tables, Real index) const {
        const Mask real = (index >= 0) & (index < dividends);
        return real ? gather(tables.dividend_amounts, real ? first_dividend + index : all(0)) : all(0);
    }

    // What a dividend takes from today's spot. Out of an escrow, no yield is earned on it meanwhile.
    INLINE Real present_value(Real amount, Real time, Real accrual) const {
        return amount * exponential((1 - escrowed) * yield * time - accrual);
    }
};

OUT_OF_LINE Dividends all_dividends(const Option& option, const Tables& tables) {
    Dividends sum{};
    for (int index = 0, count = most(option.dividends); index < count; ++index) {
        const Real time = option.dividend_time(tables, all(index)), amount = option.dividend_amount(tables, all(index));
        const Real value = option.present_value(amount, time, option.accrual(tables, time));
        sum.value += value, sum.timed += value * time;
    }
    return sum;
}

// The options from `first` on, counting each contract once for each ladder of scenarios.
INLINE Option load(const Pack& pack, const Tables& tables, int first) {
    const int contracts = pack.shape.contracts, last = contracts * tables.ladders - 1;
    const bool in_a_row = tables.ladders == 1 && first + LANES - 1 <= last;
    const Real item = at_most(by_lane([&](int each) { return first + each; }), last);
    Option o;
    o.row = in_a_row ? item : round_down((item + 0.5) / double(tables.ladders));
    o.ladder = item - o.row * double(tables.ladders);
    const auto field = [&](Field name) {
        const double* const column = pack.all_fields + (long long)name * contracts;
        return in_a_row ? Lanes<Real>::load(column[first]) : gather(column, o.row);
    };
    const Real level = tables.of_ladder(LEVEL, o.ladder);
    o.sign = field(SIGN), o.spot = field(SPOT), o.strike = field(STRIKE), o.yield = field(DIVIDEND_YIELD);
    o.american = field(AMERICAN), o.curve = field(CURVE), o.escrowed = field(ESCROWED);
    o.volatility = (level < 0 ? field(VOLATILITY) : level) + tables.of_ladder(VOLATILITY_SHIFT, o.ladder);
    o.rate = field(RATE) + tables.of_ladder(RATE_SHIFT, o.ladder);
    o.elapsed = tables.of_ladder(ELAPSED, o.ladder), o.maturity = field(MATURITY) - o.elapsed;
    o.first_dividend = field(FIRST_DIVIDEND), o.dividends = field(DIVIDENDS);
    while (any((o.elapsed > 0) & (o.dividends > 0))) {
        const Real passed = one_if((o.elapsed > 0) & (o.dividends > 0) & (o.dividend_time(tables, all(0)) < SAME_TIME));
        if (!any(passed > 0)) break;
        o.first_dividend += passed, o.dividends -= passed;
    }
    const Real knot = tables.knot_before(o.maturity);
    o.least_forward = tables.at_knot(LEAST_FORWARD, knot, o.curve);
    o.most_forward = tables.at_knot(MOST_FORWARD, knot, o.curve);
    o.any_time = o.american * one_if((o.earned() > 0) | (o.earned() > o.forgone())), o.yields = one_if(o.yield != 0);
    return o;
}

// Calls `admit` on each pack of the options that one call of a kernel takes.
template <class Task, class Admit>
INLINE void for_each_pack(const Pack& pack, const Tables& tables, Queue<Task>& queue, Admit admit) {
    if (pack.round != FIRST_ROUND) return;
    const int end = smaller(pack.first + QUEUE_LENGTH, pack.shape.contracts * tables.ladders);
    for (int first = pack.first; first < end; first += LANES) {
        queue.expect(smaller(LANES, end - first));
        admit(load(pack, tables, first));
    }
}

// The results have the shape (results, contracts, width).
struct Cells {
    double* first[LANES];
    long long stride;

    INLINE Cells(const Pack& pack, Real row, Real column) : stride((long long)pack.shape.contracts * pack.shape.width) {
        const Real place = row * double(pack.shape.width) + column;
        UNROLL
        for (int each = 0; each < LANES; ++each) first[each] = pack.all_results + (long long)lane(place, each);
    }
    INLINE void set(int result, Real values) const {
        alone([&] {
            UNROLL
            for (int each = 0; each < LANES; ++each) first[each][result * stride] = lane(values, each);
        });
    }
    INLINE void set(int result, Real values, Mask wanted) const {
        const Real old = by_lane([&](int each) { return first[each][result * stride]; });
        set(result, wanted ? values : old);
    }
};

}  // namespace listed
