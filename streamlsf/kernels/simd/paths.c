#include "simd/paths.h"

#if defined(__x86_64__)
static size_t simd_paths(const Ops **found) {
    size_t count = 0;
    bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("pclmul");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vnni"))
        found[count++] = &avx512_ops;
    if (has_avx2) found[count++] = &avx2_ops;
    return count;
}

#elif defined(__aarch64__) && (defined(__linux__) || defined(__APPLE__))
#if defined(__APPLE__)
/* Every Mac with an ARM processor has both. */
static bool has_crc(void) { return true; }
static bool has_dotprod(void) { return true; }
#else
#include <sys/auxv.h>

/* The kernel's HWCAP_CRC32 and HWCAP_ASIMDDP, which old C libraries do not name. */
static bool has_crc(void) { return getauxval(AT_HWCAP) >> 7 & 1; }
static bool has_dotprod(void) { return getauxval(AT_HWCAP) >> 20 & 1; }
#endif

static size_t simd_paths(const Ops **found) {
    size_t count = 0;
    if (has_crc() && has_dotprod()) found[count++] = &neon_dotprod_ops;
    if (has_crc()) found[count++] = &neon_ops;
    return count;
}

#else
static size_t simd_paths(const Ops **found) { return 0; }
#endif

size_t supported_paths(const Ops *found[MAX_PATHS]) {
    size_t count = simd_paths(found);
    found[count] = &portable_ops;
    return count + 1;
}
