// Work that waits for its next round. A CPU sorts it, so that like tasks share a register; a GPU thread has one task.
#pragma once
#include "lanes/interrupts.h"
#include "lanes/math.h"

#ifndef __CUDACC__
#include <algorithm>
#include <vector>
#endif

constexpr int QUEUE_LENGTH = ON_GPU ? 1 : 32768;

namespace lanewise {

// A `Task` is made of `Real`s alone. Only tasks of one `group` (below 2^8) share a pack, and those near in
// `order` (below 2^40) prefer to.
#ifdef __CUDACC__

template <class Task>
struct Queue {
    Task waiting;
    bool full = false;

    INLINE void expect(int) {}
    INLINE void add(const Task& task, Mask wanted, Real, Real) {
        if (wanted) waiting = task, full = true;
    }

    template <class Work>
    INLINE void drain(Work work) {
        while (full) {
            Task task = waiting;
            full = false;
            work(task);
        }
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
    int live = LANES;

public:
    // The lanes from `count` on are spare in the next pack, and add nothing.
    void expect(int count) { live = count; }

    void add(const Task& task, Mask wanted, Real group, Real order) {
        const Real* const parts = reinterpret_cast<const Real*>(&task);
        for (int each = 0; each < live; ++each) {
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
                for (live = 1; live < LANES && first + live < sorted.size(); ++live)
                    if ((sorted[first + live] ^ sorted[first]) >> GROUP_SHIFT) break;
                Task task;
                Real* const parts = reinterpret_cast<Real*>(&task);
                for (int each = 0; each < LANES; ++each) {
                    const Entry& entry = round[sorted[first + smaller(each, live - 1)] & ((1 << PLACE_BITS) - 1)];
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
