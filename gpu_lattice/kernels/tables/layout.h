// What the two kernels of the scenario tables agree on: batches/launches/tables.py.
#pragma once

namespace tables {

constexpr int STENCIL = 6;  // points under one quintic
// A sheet has a lower side and an upper, and no quintic takes entries from both. So these points come once in each.
constexpr int OVERLAP = STENCIL - 1;

// After a sheet's entries: the largest difference of its two runs, or FAR if it has no entries; and its steps,
// or -1 if the scratch is too short.
enum Tail { GAP, STEPS_TAKEN, TAIL };

}  // namespace tables
