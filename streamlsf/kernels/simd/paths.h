/* Which tables of hot loops this CPU can run. */
#ifndef STREAMLSF_PATHS_H
#define STREAMLSF_PATHS_H

#include "kernels.h"

#if defined(__aarch64__)
extern const Ops neon_ops, neon_dotprod_ops;
#endif

/* Clang 14 made the CRC instruction of x86 a feature of its own, which earlier versions do not know. */
#if __has_include(<crc32intrin.h>)
#define X86_CRC_FEATURES "sse4.2,crc32,pclmul"
#else
#define X86_CRC_FEATURES "sse4.2,pclmul"
#endif

enum { MAX_PATHS = 3 };

/* Lists them best first, and counts them. The last is always the portable one. */
size_t supported_paths(const Ops *found[MAX_PATHS]);

#endif
