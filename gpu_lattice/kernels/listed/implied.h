// The kernel listed_implied: secants from a European guess, inside a bracket. Its VOLATILITY field holds the quote.
#pragma once
#include "listed/accuracy.h"

namespace listed {

enum Implied {
    IMPLIED_OUTCOME,
    IMPLIED_PRICE,
    IMPLIED_ERROR_ESTIMATE,
    IMPLIED_STEPS,
    IMPLIED_VOLATILITY,
    IMPLIED_BOUND
};

constexpr double WIDEST_SEARCH = 8;  // volatility times the root of maturity
constexpr double SETTLED = 2e-4, SETTLED_EXACTLY = 1e-6;  // a step below this share of the volatility is the last
constexpr double ROUGH_ROUNDS = 2, ROUGH_LEVELS = 4, MOST_ROUNDS = 60;

struct Search {
    Option option;
    Dividends dividends;
    Resolution resolution;  // never falls once the rough rounds are over
    Real group, quote, lower_bound, turn;
    Real slope, low, high, last, last_miss, last_step;
};

// Roughly the volatility that the quote implies without early exercise, and the vega there.
INLINE void guess(Search& s, Real share, Real cash) {
    cash = cash > 0 ? cash : share;
    const Real size = root(share) * root(cash), distance = size_of(logarithm(share / cash));
    const Real lean = exponential(-0.5 * distance);
    const Real wanted =
        clamp((s.quote - at_least(s.option.sign * (share - cash), 0)) / size, all(1e-300), 0.999 * lean);
    // Newton's method on the log of the time value, which is concave in the deviation: it rises to the root.
    Real deviation = larger(distance / root(-2 * logarithm(wanted)), 2.5 * wanted), slope{};
    for (int round = 0; round < 4; ++round) {
        const Real ratio = distance / deviation, half = 0.5 * deviation;
        const Real value = lean * normal_below(half - ratio) - normal_below(-half - ratio) / lean;
        slope = exponential(-0.5 * (ratio * ratio + half * half)) * 0.3989422804014327;
        deviation += value > 1e-300 ? clamp(logarithm(wanted / value) * value / slope, -half, deviation) : all(0);
    }
    const Real root_of_time = root(s.option.maturity);
    s.option.volatility = within(deviation, 1e-5, WIDEST_SEARCH / 2) / root_of_time;
    s.slope = slope * size * root_of_time;
}

OUT_OF_LINE void enqueue(Queue<Search>& queue, Search& s, const Tables& tables, const Scratch& scratch, Mask wanted) {
    const Option& o = s.option;
    const Real kind = kind_of(o, o.spot, o.spot), usual = first_level(o, tables, s.dividends, o.spot, o.spot);
    s.turn = kind == double(LATTICE) ? s.turn : at_least(s.turn, ROUGH_ROUNDS);
    const Real rough = s.turn > 0 ? s.resolution.level : at_least(usual - ROUGH_LEVELS, 0);
    const Real level = s.turn < ROUGH_ROUNDS     ? rough
                       : kind == double(LATTICE) ? larger(usual, s.resolution.level)
                                                 : s.resolution.level;
    // What one lattice said does not bind another.
    const Mask changed = level != s.resolution.level;
    s.low = changed ? all(0) : s.low, s.high = changed ? all(FAR) : s.high, s.last = changed ? all(0) : s.last;
    s.resolution.level = level;
    s.group = Group::of(o, kind, float32_serves(o, tables, level));
    const Real major = (s.resolution.zooms > 0 ? all(256) : all(0)) + 2 * level;
    const auto alike = [&] { return likeness(o, tables, major, boundary_path(o)); };
    add(queue, s, wanted, s.group, alike,
        [&] { return work_of_run(kind, o, tables, scratch, s.dividends, s.resolution, wanted); });
}

// Narrows the bracket, and returns the step to the next volatility. `trusted` says if that is a secant's.
INLINE Real next_step(Search& s, Real miss, Mask& trusted) {
    const Real now = s.option.volatility, secant = (miss - s.last_miss) / (now - s.last);
    s.low = miss < 0 ? now : s.low, s.high = miss > 0 ? now : s.high;
    s.slope = (s.last > 0) & (secant > 0) & (secant < FAR) ? secant : s.slope;
    Real step = -miss / s.slope;
    // A secant is trusted while it stays in the bracket, and its steps keep shrinking.
    trusted = (now + step > 0) & (now + step >= s.low) & (now + step <= smaller(s.high, 2 * now)) &
              ((size_of(step) <= 0.7 * size_of(s.last_step)) | (s.turn < 4) | (s.last == 0));
    step = trusted ? step : s.high < FAR ? 0.5 * (s.low + s.high) - now : now;
    s.last = now, s.last_miss = miss, s.last_step = step;
    return step;
}

INLINE void implied(const Pack& pack, Strip<Real> memory) {
    const Tables tables(pack);
    const Scratch scratch(pack, memory);
    const Readings readings{scratch.rest, 0};
    Queue<Search> queue(pack);
    for_each_pack(pack, tables, queue, [&](const Option& o) {
        Search s{o, all_dividends(o, tables)};
        s.quote = o.volatility, s.high = all(FAR);
        const Real escrow = o.escrowed * s.dividends.value, scale = scale_of(o, o.spot);
        const Real lower = s.lower_bound = certain(o, tables, o.spot, escrow).price;
        // No option is worth more than what it delivers, at the best time.
        const AtExpiry expiry(o, tables);
        const Real at_expiry = o.sign > 0 ? o.spot * expiry.carry : expiry.cash, now = o.sign > 0 ? o.spot : o.strike;
        const Real upper = o.american > 0 ? larger(at_expiry, now) : at_expiry;
        const Real outcome = !((escrow < o.spot) & (o.maturity > 0))                      ? all(DECLINED)
                             : s.quote < lower - 1e-9 * scale                        ? all(BELOW_BOUND)
                             : s.quote <= lower + 1e-12 * scale * one_if(lower > 0) ? all(AT_BOUND)
                             : s.quote >= upper                                      ? all(ABOVE_BOUND)
                                                                                     : all(DONE);
        const Cells cells(pack, o.row, all(0));
        cells.set(IMPLIED_OUTCOME, outcome), cells.set(IMPLIED_BOUND, outcome == double(ABOVE_BOUND) ? upper : lower);
        for (int result = IMPLIED_PRICE; result <= IMPLIED_VOLATILITY; ++result) cells.set(result, nothing());
        guess(s, larger(o.spot - s.dividends.value, 1e-3 * o.spot) * expiry.carry, expiry.cash);
        enqueue(queue, s, tables, scratch, outcome == double(DONE));
    });
    queue.drain([&](Search& s) {
        Option& o = s.option;
        const Group group(s.group);
        const Real steps = run(group.kind, o, tables, scratch, s.dividends, s.resolution, group.float32, readings);
        if (more_room_comes(pack) && any(steps < 0)) return queue.put_off();
        const Judge judge(o, tables, s.dividends, group.kind, group.float32, s.resolution);
        const Estimate found = judge(o.spot, readings.get(0, 0), readings.get(0, 1));
        const Real now = o.volatility, miss = found.price - s.quote, allowed = tables.tolerance * scale_of(o, o.spot);
        Mask trusted;
        const Real step = next_step(s, miss, trusted), most = at_most(WIDEST_SEARCH / root(o.maturity), 100);

        const Mask exact = s.turn >= ROUGH_ROUNDS;
        const Mask small = size_of(step) <= (group.kind == LATTICE ? SETTLED : SETTLED_EXACTLY) * now;
        const Mask refines = exact & (steps > 0) & (found.error > allowed) & (s.resolution.level < last_level(o)) &
                             (size_of(step) <= 0.02 * now);
        const Mask settled = exact & !refines & (small | (s.high - s.low <= 1e-9 * now));
        const Mask stuck = exact & !settled & (((now >= most) & (miss < 0)) | (s.turn >= MOST_ROUNDS));
        const Mask broken = !(size_of(miss) < 1e308), finished = settled | stuck | broken | (steps < 0);
        // A lattice cannot tell a time value smaller than its own error from none.
        const Mask blurred = (steps > 0) & (s.quote - s.lower_bound <= found.error);
        // The last step is too small to need a lattice of its own.
        const Real last_step = settled & trusted ? step : all(0);
        const Cells cells(pack, o.row, all(0));
        cells.set(IMPLIED_OUTCOME, steps < 0 ? all(CROWDED) : broken ? all(DECLINED) : stuck ? all(OUT_OF_REACH)
                                   : blurred ? all(AT_BOUND) : all(DONE));
        cells.set(IMPLIED_PRICE, found.price + last_step * s.slope), cells.set(IMPLIED_ERROR_ESTIMATE, found.error);
        cells.set(IMPLIED_STEPS, steps), cells.set(IMPLIED_VOLATILITY, now + last_step);
        if (!any(!finished)) return;

        const Resolution finer = refined(o, s.resolution, (found.error - found.reading) / allowed, found.reading > 0);
        s.resolution = {refines ? finer.level : s.resolution.level, refines ? finer.zooms : s.resolution.zooms};
        s.low = refines ? all(0) : s.low, s.high = refines ? all(FAR) : s.high, s.last = refines ? all(0) : s.last;
        o.volatility = smaller(now + step, most), s.turn += 1;
        enqueue(queue, s, tables, scratch, !finished);
    });
}

}  // namespace listed
