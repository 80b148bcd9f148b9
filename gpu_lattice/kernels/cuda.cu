// A CUDA entry point. The launcher puts TEAMS before this text, and one line of the catalogue after it.
#include "catalogue.h"

extern __shared__ double on_chip_scratch[];

// A thread, or a team, takes one variant of one contract at a time. A queue's tasks are taken in `order`.
template <class Real, class Function>
INLINE void enter(Pack pack, Real* scratch, const long long* order, bool on_chip, Function function) {
    const int items = pack.shape.contracts * pack.shape.variants, workers = TEAMS ? gridDim.x : items;
    const int worker = TEAMS ? blockIdx.x : blockIdx.x * blockDim.x + threadIdx.x;
    // Neighbouring threads must touch neighbouring values: their contracts' in a warp of those, else their nodes'.
    const Strip<Real> mine = !TEAMS    ? Strip<Real>{scratch + worker, items}
                             : on_chip ? Strip<Real>{reinterpret_cast<Real*>(on_chip_scratch), 1}
                                       : Strip<Real>{scratch + (long long)worker * pack.shape.nodes, 1};
    for (int place = worker; place < items; place += workers) {
        pack.first = pack.round == FIRST_ROUND ? place : int(order[place]);
        if (pack.round != FIRST_ROUND && !is_taken(pack.tasks[pack.first], pack.round)) return;
        function(pack, mine);
    }
}

#define KERNEL(name, Real, function, taken)                                                                       \
    extern "C" __global__ void name(const double* field_rows, const double* shared, double* result_rows,          \
                                    Real* scratch, double* tasks, const long long* order, int round,              \
                                    int on_chip, int contracts, int fields, int steps, int nodes, int margin,     \
                                    int variants, int width) {                                                    \
        const Shape shape{contracts, fields, steps, nodes, margin, variants, width};                              \
        enter(Pack{field_rows, shared, result_rows, 0, shape, tasks, round}, scratch, order, on_chip != 0,        \
              [](const Pack& pack, Strip<Real> mine) { function(pack, mine); });                                  \
    }
