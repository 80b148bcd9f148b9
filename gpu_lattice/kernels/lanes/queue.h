// Work that waits for its next round. It is sorted, so that like tasks share a register or a warp.
#pragma once
#include "lanes/interrupts.h"
#include "lanes/math.h"
#include "lanes/team.h"

#ifndef __CUDACC__
#include <algorithm>
#include <vector>
#endif

constexpr int QUEUE_LENGTH = ON_GPU ? 1 : 32768;

// On a GPU the first launch makes the tasks, and each round after it is a launch of single threads and one of teams.
// In the last, teams finish all that is left. `Pack::tasks` lasts through them all: a key for each item, by which the
// launcher orders them, then the parts of its task, then rows that the kernel keeps.
enum Stage { FIRST_ROUND, LATER_ROUND, LAST_ROUND };
constexpr int TASK_ROWS = 40;
constexpr double WORK_FOR_A_TEAM = 1e5;  // such a task has a key below 0
constexpr double PUT_OFF = 0x1p59, FINISHED = 0x1p60;

INLINE bool is_taken(double key, int round) {
    return round == LAST_ROUND ? key < FINISHED : key < PUT_OFF && (key < 0) == TEAMS;
}

// Whether a task that finds the scratch too short can be put off, as it was, for a round that has more.
INLINE bool more_room_comes(const Pack& pack) { return ON_GPU && pack.round != LAST_ROUND; }

namespace lanewise {

// On a CPU, a task whose group has the bit PAIRED comes in two neighbouring lanes, which may each do half of its work.
// They must leave it alike. A GPU's thread has one lane, which stands for both.
constexpr bool IN_PAIRS = LANES > 1;
constexpr int PAIRED = 128;

INLINE Mask second_of_pair() {
    return by_lane([](int each) { return IN_PAIRS ? each % 2 : 1; }) > 0;
}

// What the first (0) or the second (1) lane of each pair holds, in both.
INLINE Real of_pair(Real values, int which) {
    return by_lane([&](int each) { return lane(values, IN_PAIRS ? each / 2 * 2 + which : each); });
}

// A `Task` is made of `Real`s alone. Only tasks of one `group` (below 2^8) share a pack, and those near in
// `order` (below 2^40) prefer to. On a GPU the order is the node updates that the task will take.
#ifdef __CUDACC__

template <class Task>
class Queue {
    static constexpr int PARTS = sizeof(Task) / sizeof(Real);
    static_assert(PARTS < TASK_ROWS);

    const Strip<double> stored;
    const int round;
    Task waiting;
    double key = FINISHED;

public:
    INLINE Queue(const Pack& pack)
        : stored{pack.tasks + pack.first, pack.shape.contracts * pack.shape.variants}, round(pack.round) {}

    INLINE void expect(int) {}
    INLINE void add(const Task& task, Mask wanted, Real group, Real work) {
        // Every other group runs backwards, so that a warp that spans two has tasks of like length.
        const double order = int(group) % 2 ? 0x1p39 - at_least(work, 0) : at_least(work, 0);
        if (wanted) waiting = task, key = work > WORK_FOR_A_TEAM ? -work : group * 0x1p40 + order;
    }

    INLINE void put_off() { key = PUT_OFF; }

    template <class Work>
    INLINE void drain(Work work) {
        Real* const parts = reinterpret_cast<Real*>(&waiting);
        if (round != FIRST_ROUND) {
            for (int part = 0; part < PARTS; ++part) parts[part] = stored[1 + part];
            do {
                Task task = waiting;
                key = FINISHED;
                work(task);
            } while (round == LAST_ROUND && key < FINISHED);
        }
        alone([&] {
            stored[0] = key;
            for (int part = 0; key < PUT_OFF && part < PARTS; ++part) stored[1 + part] = parts[part];
        });
    }
};

#else

template <class Task>
class Queue {
    static constexpr int PARTS = sizeof(Task) / sizeof(Real), PLACE_BITS = 16, GROUP_SHIFT = 56;
    static_assert(QUEUE_LENGTH <= 1 << PLACE_BITS);

    struct Entry {
        double parts[PARTS];
    };
    std::vector<Entry> entries;
    std::vector<unsigned long long> keys;
    int live = LANES, copies = 1;  // the tasks in a pack, and the lanes of each

public:
    Queue(const Pack&) {}
    void put_off() {}

    // The lanes from `count` on are spare in the next pack, and add nothing.
    void expect(int count) { live = count, copies = 1; }

    void add(const Task& task, Mask wanted, Real group, Real order) {
        const Real* const parts = reinterpret_cast<const Real*>(&task);
        for (int each = 0; each < live * copies; each += copies) {
            if (!wanted[each]) continue;
            if (entries.empty()) entries.reserve(QUEUE_LENGTH);
            using Key = unsigned long long;
            keys.push_back(Key(int(group[each])) << GROUP_SHIFT | Key((long long)order[each]) << PLACE_BITS |
                           keys.size());
            Entry entry;
            for (int part = 0; part < PARTS; ++part) entry.parts[part] = parts[part][each];
            entries.push_back(entry);
        }
    }

    // `work` may add tasks for another round.
    template <class Work>
    void drain(Work work) {
        std::vector<Entry> round;
        std::vector<unsigned long long> sorted;
        while (!keys.empty()) {
            round.swap(entries), sorted.swap(keys);
            entries.clear(), keys.clear();
            std::sort(sorted.begin(), sorted.end());
            for (size_t first = 0; first < sorted.size(); first += live) {
                copies = IN_PAIRS && (sorted[first] >> GROUP_SHIFT & PAIRED) ? 2 : 1;
                for (live = 1; live * copies < LANES && first + live < sorted.size(); ++live)
                    if ((sorted[first + live] ^ sorted[first]) >> GROUP_SHIFT) break;
                Task task;
                Real* const parts = reinterpret_cast<Real*>(&task);
                for (int each = 0; each < LANES; ++each) {
                    const size_t place = first + smaller(each / copies, live - 1);
                    const Entry& entry = round[sorted[place] & ((1 << PLACE_BITS) - 1)];
                    for (int part = 0; part < PARTS; ++part) parts[part][each] = entry.parts[part];
                }
                work(task);
                allow_interrupt();
            }
        }
    }
};

#endif

}  // namespace lanewise
