// Several time steps in one pass over the nodes, with the layers between held in registers.
#pragma once
#include "lanes/lanes.h"

// A CPU needs independent chains of arithmetic within one contract; a GPU has other threads for that.
constexpr int BLOCK = ON_GPU ? 1 : 4;

// A parent's number is `Lag` less than its last child's.
template <class Real, int Branches, int Steps, int Lag = Branches - 1>
struct Pipeline {
    // A node that leaves lies this far below the one that entered.
    static constexpr int lag = Lag * Steps;

    // The first (Branches - 1) * Steps nodes to leave are right only if the nodes before them were zero.
    Real held[Steps][Branches - 1] = {};

    // Takes in the block from `node` on. `parent(step, offset, children)` is the value one time step before
    // `children`, for the node `offset` into the block.
    template <class Parent>
    INLINE void push(Strip<Real> layer, int node, Parent parent) {
        Real window[Branches - 1 + BLOCK];
        Real* const block = window + Branches - 1;
        UNROLL
        for (int offset = 0; offset < BLOCK; ++offset) block[offset] = layer[node + offset];
        UNROLL
        for (int step = 0; step < Steps; ++step) {
            UNROLL
            for (int branch = 0; branch < Branches - 1; ++branch) window[branch] = held[step][branch];
            UNROLL
            for (int branch = 0; branch < Branches - 1; ++branch) held[step][branch] = window[BLOCK + branch];
            // Upwards, so that a parent can take the register of its first child.
            UNROLL
            for (int offset = 0; offset < BLOCK; ++offset) window[offset] = parent(step, offset, window + offset);
            UNROLL
            for (int offset = BLOCK - 1; offset >= 0; --offset) block[offset] = window[offset];
        }
        UNROLL
        for (int offset = 0; offset < BLOCK; ++offset) layer[node + offset - lag] = block[offset];
    }
};

// A price at each node of a block, moving up a block at a time.
template <class Real>
struct BlockPrices {
    Real at[BLOCK], stride;

    INLINE BlockPrices(Real first, Real up) : stride(up) {
        at[0] = first;
        UNROLL
        for (int offset = 1; offset < BLOCK; ++offset) at[offset] = at[offset - 1] * up, stride *= up;
    }
    INLINE void advance() {
        UNROLL
        for (int offset = 0; offset < BLOCK; ++offset) at[offset] *= stride;
    }
};

// A price that follows a moving node by multiplication, where an exponential would cost a call per lane.
template <class Real>
struct NodePrice {
    Real value, up, down;
    int node;

    INLINE Real at(int wanted) {
        for (; node < wanted; ++node) value *= up;
        for (; node > wanted; --node) value *= down;
        return value;
    }
};
