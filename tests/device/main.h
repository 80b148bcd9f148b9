// With no arguments, lists the entry points. With NAME BLOCKS THREADS, runs one on the arguments in standard input.
#undef KERNEL
#define KERNEL(name, ...)                 \
    if (count == 1) describe(#name, name); \
    else if (std::string(words[1]) == #name) launch(name, atoi(words[2]), atoi(words[3]));

int main(int count, char** words) { KERNELS }
