// Lets g++ compile a CUDA entry point, and runs a launch one block after another.
// With REAL_TEAMS a team's members are real threads. Without, one thread does the work of all.
#include <math.h>
#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <algorithm>
#include <thread>
#include <vector>

#define __CUDACC__
#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __noinline__ inline

inline double __longlong_as_double(long long bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

struct Index {
    unsigned x;
};
static Index gridDim, blockIdx, blockDim;
double on_chip_scratch[1 << 15];

#ifdef REAL_TEAMS
static thread_local Index threadIdx;
static pthread_barrier_t all_members;
inline void __syncthreads() { pthread_barrier_wait(&all_members); }
#else
static Index threadIdx;
inline void __syncthreads() {}

// Node updates of the thread or team that is running: all of them, and those of its busiest member.
#define COUNTS_WORK
static long visits, busiest, team_size;
inline long turns(long nodes, long threads) { return (nodes + threads - 1) / threads; }
inline void count_alone(int nodes) { visits += nodes, busiest += nodes; }
inline void count_shared(int nodes, int each = 1) { visits += nodes * each, busiest += turns(nodes, team_size) * each; }
inline void count_rows(int rows, int length) {
    const long abreast = std::min(team_size, 32L);
    visits += long(rows) * length, busiest += turns(rows, team_size / abreast) * turns(length, abreast);
}
#endif
