// Long loops call `allow_interrupt` now and then. On a CPU it throws once the caller wants the kernel to end.
#pragma once
#include "lanes/lanes.h"

#ifdef __CUDACC__
INLINE void allow_interrupt() {}
#else
#include <chrono>

// Python's stable interface, declared here so that the build needs none of its headers.
extern "C" {
void* PyEval_SaveThread();
void PyEval_RestoreThread(void*);
void* PyObject_CallNoArgs(void*);
void Py_DecRef(void*);
}

struct Interrupted {};

// Lets go of the GIL for as long as it lives, but for a moment now and then to call batches.call.interrupts.checkpoint.
class WithoutPython {
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::milliseconds INTERVAL{200};

    void *const checkpoint, *thread = PyEval_SaveThread();
    Clock::time_point due = Clock::now() + INTERVAL;

public:
    static inline thread_local WithoutPython* current;

    explicit WithoutPython(void* checkpoint) : checkpoint(checkpoint) { current = this; }
    // Not a destructor: at Python's exit this call may end the thread.
    void end() { PyEval_RestoreThread(thread); }

    // Python's exception stays set, and ctypes raises it when the kernel has returned.
    void look_up() {
        if (Clock::now() < due) return;
        PyEval_RestoreThread(thread);
        void* const result = PyObject_CallNoArgs(checkpoint);
        Py_DecRef(result);
        thread = PyEval_SaveThread(), due = Clock::now() + INTERVAL, current = this;
        if (!result) throw Interrupted{};
    }
};

OUT_OF_LINE void allow_interrupt() { WithoutPython::current->look_up(); }
#endif
