// Every kernel, as KERNEL(name, lane type, function). cuda.cu and native.h make entry points of this list.
#pragma once
#include "dated/lattice.h"
#include "trees/tree.h"
#include "path/lattice.h"
#include "listed/vanilla.h"

#define KERNELS                                             \
    KERNEL(vanilla_value, Doubles, vanilla::value)          \
    KERNEL(vanilla_value_float32, Floats, vanilla::value)   \
    KERNEL(vanilla_boundary, Doubles, vanilla::boundary)    \
    KERNEL(binomial, Doubles, named_tree::value<2>)         \
    KERNEL(binomial_float32, Floats, named_tree::value<2>)  \
    KERNEL(trinomial, Doubles, named_tree::value<3>)        \
    KERNEL(trinomial_float32, Floats, named_tree::value<3>) \
    KERNEL(dated_value, double, dated::value<Doubles>)      \
    KERNEL(path_value, double, path::value<Doubles>)
