/* Included ahead of each file, this swaps the one GFNI instruction for SIMDe's model of it. */
#include <simde/x86/gfni.h>

#undef _mm256_gf2p8mul_epi8
#define _mm256_gf2p8mul_epi8 simde_mm256_gf2p8mul_epi8
