// Says whether it has exceptions, by throwing one from far down.
#include <cstdio>
#include <string>

static __attribute__((noipa)) long descend(long levels) {
    volatile char frame[100] = {1};
#ifdef __cpp_exceptions
    if (levels == 0)
        throw std::string("thrown");
#endif
    return levels == 0 ? 0 : descend(levels - 1) + frame[0];
}

int main() {
#ifdef __cpp_exceptions
    try {
        descend(100000);
    } catch (const std::string &text) {
        std::puts(text.c_str());
    }
#else
    std::printf("%ld\n", descend(100000));
#endif
}
