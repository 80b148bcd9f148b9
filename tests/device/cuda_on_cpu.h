// Lets g++ compile the CUDA entry points, and runs a launch one thread after another.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <string>
#include <tuple>
#include <type_traits>

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__

inline double __longlong_as_double(long long bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

struct Index {
    unsigned x;
};
static Index blockIdx, blockDim, threadIdx;

template <class T>
const char* type_name() {
    if (std::is_same_v<T, const double*>) return "in:float64";
    if (std::is_same_v<T, double*>) return "out:float64";
    if (std::is_same_v<T, float*>) return "out:float32";
    if (std::is_same_v<T, int>) return "value:int32";
    return "unknown";
}

// The compiler's own account of an entry point's parameters.
template <class... Parameters>
void describe(const char* name, void (*)(Parameters...)) {
    printf("%s", name);
    (printf(" %s", type_name<Parameters>()), ...);
    printf("\n");
}

inline void receive(void* into, size_t bytes) {
    if (fread(into, 1, bytes, stdin) != bytes) exit(3);
}

// An array gets an allocation of exactly its size, so that the sanitizer sees any step beyond it.
template <class T>
struct Argument {
    T value;
    size_t bytes = 0;

    Argument() {
        if constexpr (std::is_pointer_v<T>) {
            receive(&bytes, sizeof bytes);
            value = static_cast<T>(malloc(bytes));
            receive((void*)value, bytes);
        } else {
            receive(&value, sizeof value);
        }
    }
    void send_back() {
        if constexpr (std::is_pointer_v<T>) {
            if (!std::is_const_v<std::remove_pointer_t<T>>) fwrite(value, 1, bytes, stdout);
            free((void*)value);
        }
    }
};

// Threads run last to first: one that relied on an earlier thread's work would show.
template <class... Parameters>
void launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads) {
    std::tuple<Argument<Parameters>...> arguments{Argument<Parameters>()...};
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;)
        for (threadIdx.x = threads; threadIdx.x-- > 0;)
            std::apply([&](auto&... argument) { kernel(argument.value...); }, arguments);
    std::apply([](auto&... argument) { (argument.send_back(), ...); }, arguments);
}
