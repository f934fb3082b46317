/* What a compiler may call by itself. With these, a binary needs no C library, and builds in a moment. */

#include <stddef.h>

void *memcpy(void *to, const void *from, size_t count) {
    for (size_t i = 0; i < count; i++) ((volatile char *)to)[i] = ((const char *)from)[i];
    return to;
}

void *memset(void *to, int value, size_t count) {
    for (size_t i = 0; i < count; i++) ((volatile char *)to)[i] = (char)value;
    return to;
}

#ifdef _WIN32
int _fltused;
int _DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
#endif
