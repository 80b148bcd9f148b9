// The kernel listed_value: prices and Greeks, for every scenario of every contract.
#pragma once
#include "listed/accuracy.h"

namespace listed {

// A launch asks for the first few.
enum Result { OUTCOME, PRICE, ERROR_ESTIMATE, STEPS, DELTA, GAMMA, THETA, VEGA, RHO, DIVIDEND_RHO };

constexpr double BUMP = 4e-6;  // deviations: too small to change a decision, so that the difference is a tangent
constexpr double GREEK_SHARE = 0.5;  // of the two runs' difference, as a Greek's error
constexpr double MOST_EXCESS = 2;    // a Greek whose error stays above so many aims has not settled
constexpr double LEAST_EXCESS = 1.1;  // asks for the smallest refinement
constexpr double LEVEL_BESIDE = 6, GREEK_LEVELS = 10;
// Near a fleeting region of exercise, sensitivities ripple as the steps grow, and two runs often agree by chance.
constexpr double RIPPLE_REACH = 0.6;  // the time value at which that has halved, over the cost of waiting to expiry
constexpr double RIPPLE_SHARE = 1.5;  // adds to GREEK_SHARE
constexpr double RIPPLE_FLOOR = 0.1;  // of the most that one step's delay in exercise can change a sensitivity
constexpr double RIPPLE_LEAP = 3;  // the most excess that one round tries to cure, since a ripple overstates it
constexpr double FAINT_RIPPLE = 0.05, STRONG_RIPPLE = 0.3;
constexpr double REMOTE = 8;  // exercise is remote at a time value of so many times the cost of waiting to expiry
constexpr double LEVEL_OF_JUMPS = 6;  // from here on there are so many decisions that a bump may change one

// Results are settled in turn, each by refining only if it must. So none depends on which later ones are wanted.
struct Valuing {
    Option option;
    Dividends dividends;
    Resolution resolution;
    Real group, kind;
    Real next;        // PRICE, DELTA (with gamma and theta), VEGA, RHO or DIVIDEND_RHO
    Real last_level;  // for `next`
    Real has_value;   // whether a coarser round has written `next`
    Real has_readings;  // at this resolution, from the last round; only a GPU keeps them
};

INLINE Mask finite(Real x) { return size_of(x) < 1e308; }

// Whether there is anything to price. The host explains the rest.
INLINE Mask in_order(const Option& o, Real lowest, Real escrow) {
    return (o.maturity > 0) & ((o.elapsed == 0) | (o.maturity >= SAME_TIME)) & (o.volatility >= 0) & (escrow < lowest);
}

INLINE void write_european(const Pack& pack, const Option& o, const Tables& tables, const Dividends& dividends,
                           Mask valid) {
    const Rungs rungs(o, tables);
    const AtExpiry expiry(o, tables);
    for (int rung = 0; rung < rungs.count; ++rung) {
        const Cells cells(pack, o.row, rungs.column(rung));
        const Real spot = rungs.spot(rung), risky = spot - dividends.value;
        const European formula = expiry.of(o.sign, risky);
        const Real price = formula.price();
        cells.set(PRICE, price), cells.set(ERROR_ESTIMATE, least_error(o, tables, spot)), cells.set(STEPS, all(0));
        Real sum = price;
        if (tables.results > DELTA) {
            const Real bend = formula.bend(expiry.cash, expiry.deviation), delta = formula.share_leg / risky;
            const Reading value{price, delta, bend / risky / risky};
            // A higher rate shrinks the escrow, and leaves more of the spot at risk.
            const Real greeks[] = {delta,
                                   value.gamma,
                                   theta(o, tables, spot, dividends.value, value),
                                   bend * o.volatility * o.maturity,
                                   delta * dividends.timed - formula.cash_leg * o.maturity,
                                   -formula.share_leg * o.maturity};
            UNROLL
            for (int greek = 0; greek < 6; ++greek)
                if (DELTA + greek < tables.results) cells.set(DELTA + greek, greeks[greek]), sum += greeks[greek];
        }
        cells.set(OUTCOME, valid & finite(sum) ? all(DONE) : all(DECLINED));
    }
}

// Where early exercise may keep a sensitivity from converging at second order.
INLINE Mask converges_unevenly(const Option& o, int greek, Resolution resolution) {
    const Mask rough = (resolution.zooms > 0) | (size_of(o.drift()) > 1);
    return greek == VEGA ? o.continuous() & rough : o.american > 0;
}

// One pack's round.
struct Round {
    const Pack& pack;
    const Tables& tables;
    const Scratch& scratch;
    Valuing& task;
    const Option& o;
    const Group group;
    const Rungs rungs;
    const Readings readings;
    const Real escrow, fleeting;
    // Of the result that a lane is waiting on, over its rungs:
    Real excess{};   // its error over what is allowed, if more steps are the cure
    Real beside{};   // 1 if it needs a closer look at the boundary
    Mask refines{};
    bool put_off = false;

    INLINE Round(const Pack& pack, const Tables& tables, const Scratch& scratch, Valuing& task)
        : pack(pack), tables(tables), scratch(scratch), task(task), o(task.option), group(task.group), rungs(o, tables),
          readings{scratch.rest, 0}, escrow(o.escrowed * task.dividends.value),
          fleeting(tables.results > DELTA && group.kind == LATTICE ? Foresight(o, tables, task.dividends).fleeting
                                                                   : all(0)) {}

    // On a GPU a round has one run, so that all of a warp know what they are in for.
    INLINE void play() {
        if (ON_GPU && any(task.has_readings > 0)) return write_sensitivity(most(task.next));
        const Real steps =
            run(group.kind, o, tables, scratch, task.dividends, task.resolution, group.float32, readings);
        give_up(steps < 0);
        if (any(task.next == double(PRICE))) write_prices(steps);
        if (group.float32) return;  // Greeks are differences, which need float64
        if (waits_for(DELTA)) write_spot_greeks();
        for (int greek = VEGA; !ON_GPU && greek <= DIVIDEND_RHO; ++greek)
            if (waits_for(greek)) write_sensitivity(greek);
    }

private:
    INLINE bool waits_for(int result) const { return result < tables.results && any(task.next == double(result)); }

    OUT_OF_LINE void give_up(Mask crowded) {
        if (!any(crowded)) return;
        put_off = more_room_comes(pack);
        for (int rung = 0; !put_off && rung < rungs.count; ++rung)
            Cells(pack, o.row, rungs.column(rung)).set(OUTCOME, all(CROWDED), crowded);
        task.next = crowded ? all(tables.results) : task.next;
    }

    // Lanes that have not `failed`, or can be refined no further, go on to `following`.
    INLINE void settle(Mask mine, Mask failed, Real worst, Mask near_edge, int following) {
        const Mask again = mine & failed & (task.resolution.level < task.last_level);
        refines = refines | again, excess = again ? worst : excess, beside = again ? one_if(near_edge) : beside;
        task.has_value = mine ? one_if(again) : task.has_value;
        task.next = mine & !again ? all(following) : task.next;
    }

    INLINE void write_prices(Real steps) {
        const Mask mine = task.next == double(PRICE);
        const Judge judge(o, tables, task.dividends, group.kind, group.float32, task.resolution);
        Real worst{};
        Mask failed{}, near_edge{};
        for (int rung = 0; rung < rungs.count; ++rung) {
            const Real spot = rungs.spot(rung), allowed = tables.tolerance * scale_of(o, spot);
            const Estimate found = judge(spot, readings.get(rung, 0), readings.get(rung, 1));
            const Mask over = found.error > allowed;
            failed = failed | over, near_edge = near_edge | (over & (found.reading > 0));
            worst = larger((found.error - found.reading) / allowed, worst);
            const Cells cells(pack, o.row, rungs.column(rung));
            cells.set(PRICE, found.price, mine), cells.set(ERROR_ESTIMATE, found.error, mine),
                cells.set(STEPS, steps, mine);
            cells.set(OUTCOME, (found.error <= allowed) & finite(found.price) ? all(DONE) : all(DECLINED), mine);
        }
        settle(mine, failed, worst, near_edge, DELTA);
        const Real for_greeks = smaller(task.last_level, at_least(task.resolution.level, 4) + GREEK_LEVELS);
        task.last_level = mine & (task.next > double(PRICE)) ? for_greeks : task.last_level;
    }

    // Writes the Greek, and returns its error over what is allowed: `absolute`, plus a share of it, up to a limit.
    // If that is too large in its last round, the outcome says so.
    OUT_OF_LINE Real write_greek(int greek, int rung, Mask mine, Real value, Real error, Real absolute) const {
        const Cells cells(pack, o.row, rungs.column(rung));
        cells.set(greek, value, mine);
        if (any(mine & !finite(value))) cells.set(OUTCOME, all(DECLINED), mine & !finite(value));
        const double slack = larger(tables.tolerance / DEFAULT_TOLERANCE, 1.0);
        const Real more = smaller((greek == THETA ? 0.001 : 0.005) * size_of(value), 4 * absolute);
        const Real over = error / (slack * (absolute + more));
        const Mask unsettled = mine & (over > MOST_EXCESS) & (task.resolution.level >= task.last_level);
        if (any(unsettled)) cells.set(OUTCOME, cells.get(OUTCOME) + double(UNSETTLED << (greek - DELTA)), unsettled);
        return over;
    }

    INLINE void write_spot_greeks() {
        const Mask mine = task.next == double(DELTA);
        const Mask zoomed = task.resolution.zooms > 0;
        Mask near_edge{};
        Real worst{};
        for (int rung = 0; rung < rungs.count; ++rung) {
            const Real spot = rungs.spot(rung);
            const Reading coarse = readings.get(rung, 0), fine = readings.get(rung, 1);
            const Mask both_held = fine.held * coarse.held > 0;
            const Reading gap{fine.price - coarse.price, fine.delta - coarse.delta, fine.gamma - coarse.gamma};
            Reading limit{extrapolate(fine.price, coarse.price, both_held),
                          extrapolate(fine.delta, coarse.delta, both_held),
                          extrapolate(fine.gamma, coarse.gamma, both_held)};
            // Without dividends a value is convex, and on a flat rate an American gains from more time.
            limit.gamma = o.dividends == 0 ? larger(all(0), limit.gamma) : limit.gamma;
            Real decay =
                (fine.held > 0) & (task.kind != double(PERPETUAL)) ? theta(o, tables, spot, escrow, limit) : all(0);
            decay = o.plain() & (o.american > 0) ? smaller(all(0), decay) : decay;
            const Real share = GREEK_SHARE + RIPPLE_SHARE * ripple(rung);
            const auto write = [&](int greek, Real value, Real difference, Real absolute) {
                return write_greek(greek, rung, mine, value, share * size_of(difference), absolute);
            };
            Real over = write(DELTA, limit.delta, gap.delta, all(2e-4));
            over = larger(over, write(GAMMA, limit.gamma, gap.gamma, 2e-2 / spot));
            over = larger(over, write(THETA, decay, theta(o, tables, spot, escrow, gap), 1e-4 * spot));
            worst = larger(worst, over), near_edge = near_edge | (fine.beside + coarse.beside > 0);
        }
        // Beside the boundary two runs can agree and both be wrong.
        worst = near_edge & zoomed & (task.resolution.level < LEVEL_BESIDE) ? at_least(worst, 2) : worst;
        settle(mine, (worst > 1) | (near_edge & !zoomed), near_edge & !zoomed ? all(0) : worst, near_edge, VEGA);
    }

    INLINE Real time_value(int rung) const {
        return readings.get(rung, 1).price - o.sign * (rungs.spot(rung) - o.strike);
    }

    // From 0 to 1: how much of a rung's value comes from near a fleeting region of exercise.
    INLINE Real ripple(int rung) const {
        const Reading coarse = readings.get(rung, 0), fine = readings.get(rung, 1);
        const Mask felt = fine.held + coarse.held + fine.beside + coarse.beside > 0;
        return felt ? fleeting * nearness(time_value(rung), RIPPLE_REACH * carry_of(o, rungs.spot(rung))) : all(0);
    }

    // Whether a sensitivity needs the coarse run to check it. Elsewhere the steps that the price took are ample.
    INLINE Mask needs_check(int greek) const {
        const Mask uneven = converges_unevenly(o, greek, task.resolution);
        Mask needed = task.resolution.level >= LEVEL_OF_JUMPS;
        for (int rung = 0; rung < rungs.count; ++rung) {
            const Mask remote = o.continuous() & (time_value(rung) > REMOTE * carry_of(o, rungs.spot(rung)));
            needed = needed | (greek == VEGA ? uneven : uneven & !remote) | (ripple(rung) > FAINT_RIPPLE);
        }
        return needed;
    }

    INLINE void write_sensitivity(int greek) {
        Option moved = o;
        const Real bump =
            BUMP * (greek == VEGA ? at_least(o.volatility, 1e-2) : within(o.deviation(), 1e-2, 1) / o.maturity);
        (greek == VEGA ? moved.volatility : greek == RHO ? moved.rate : moved.yield) += bump;
        if (greek == VEGA && tables.clocked)
            moved.first_knot += double(tables.entries / 2), moved.first_dividend += double(tables.payments / 2);
        const Mask uneven = needs_check(greek);
        const Readings again{scratch.rest, 1};
        const Dividends dividends = greek == VEGA ? task.dividends : all_dividends(moved, tables);
        const Real steps =
            run(group.kind, moved, tables, scratch, dividends, task.resolution, false, again, any(uneven));
        give_up((steps < 0) & (task.next == double(greek)));
        const Mask mine = task.next == double(greek);
        Real worst{};
        for (int rung = 0; rung < rungs.count; ++rung) {
            const Reading coarse = readings.get(rung, 0), fine = readings.get(rung, 1);
            const Real close = (again.get(rung, 1).price - fine.price) / bump;
            const Real rough = uneven ? (again.get(rung, 0).price - coarse.price) / bump : close;
            const Real spot = rungs.spot(rung), ripples = ripple(rung);
            const Mask strong = ripples > STRONG_RIPPLE;  // extrapolation would only magnify it
            const Real limit = extrapolate(close, rough, (fine.held * coarse.held > 0) & !strong);
            const Real whole_life =
                greek == VEGA ? carry_of(o, spot) / moved.volatility : scale_of(o, spot) * o.maturity;
            Real error = larger((GREEK_SHARE + RIPPLE_SHARE * ripples) * size_of(close - rough),
                                RIPPLE_FLOOR * ripples * whole_life / task.resolution.density());
            // A strong ripple needs a second opinion: the value must also agree with that of a coarser round.
            const Mask compared = strong & (task.has_value > 0);
            if (any(compared)) {
                const Real before = Cells(pack, o.row, rungs.column(rung)).get(greek);
                error = compared ? larger(error, GREEK_SHARE * size_of(limit - before)) : error;
            }
            const Real over = write_greek(greek, rung, mine, limit, error, 5e-4 * spot);
            worst = larger(worst, strong & !compared ? at_least(over, LEAST_EXCESS) : over);
        }
        settle(mine, worst > 1, fleeting > 0 ? at_most(worst, RIPPLE_LEAP) : worst, Mask{}, greek + 1);
    }
};

OUT_OF_LINE void enqueue(Queue<Valuing>& queue, Valuing& task, const Tables& tables, const Scratch& scratch,
                         Mask wanted) {
    const Option& o = task.option;
    task.group =
        Group::of(o, task.kind, (task.next == double(PRICE)) & float32_serves(o, tables, task.resolution.level));
    const Real major = (task.resolution.zooms > 0 ? all(256) : all(0)) + 10 * task.resolution.level + task.next;
    // Prices go apart from Greeks, so that not even their rounding depends on what else is wanted.
    const auto alike = [&] { return likeness(o, tables, major, boundary_path(o)); };
    add(queue, task, wanted, task.group + 16 * one_if(task.next > double(PRICE)), alike, [&] {
        const Mask coarse_too = (task.has_readings == 0) | converges_unevenly(o, most(task.next), task.resolution);
        return work_of_run(task.kind, o, tables, scratch, task.dividends, task.resolution, coarse_too);
    });
}

INLINE void value(const Pack& pack, Strip<Real> memory) {
    const Tables tables(pack);
    const Scratch scratch(pack, memory);
    Queue<Valuing> queue(pack);
    for_each_pack(pack, tables, queue, [&](const Option& o) {
        const Rungs rungs(o, tables);
        const Dividends dividends = any(o.dividends > 0) ? all_dividends(o, tables) : Dividends{};
        const Real lowest = rungs.lowest(), highest = rungs.highest(), kind = kind_of(o, lowest, highest);
        const Mask valid = in_order(o, lowest, o.escrowed * dividends.value), european = kind == double(EUROPEAN);
        const Mask waits = valid & !european & ((kind != double(LATTICE)) | (o.deviation() <= MOST_DEVIATION));
        if (any(!waits)) write_european(pack, o, tables, dividends, valid & european);
        if (!any(waits)) return;
        const Mask on_lattice = kind == double(LATTICE);
        const Resolution first{on_lattice ? first_level(o, tables, dividends, lowest, highest) : all(0), all(0)};
        Valuing task{o, dividends, first, all(0), kind, all(PRICE), on_lattice ? last_level(o) : all(0)};
        enqueue(queue, task, tables, scratch, waits);
    });
    queue.drain([&](Valuing& task) {
        Round round(pack, tables, scratch, task);
        round.play();
        if (round.put_off) return queue.put_off();
        const Mask unfinished = task.next < double(tables.results);
        if (!any(unfinished)) return;
        const Resolution finer = refined(task.option, task.resolution, round.excess, round.beside > 0);
        task.resolution.level = round.refines ? smaller(finer.level, task.last_level) : task.resolution.level;
        task.resolution.zooms = round.refines ? finer.zooms : task.resolution.zooms;
        task.has_readings = one_if(!round.refines) * (ON_GPU && !round.group.float32);
        enqueue(queue, task, tables, scratch, unfinished);
    });
}

}  // namespace listed
