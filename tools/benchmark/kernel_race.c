/*
 * Times bncd's kernels and ISA-L's on the same square products, with a new matrix for each call, as recoding has.
 * Usage: kernel_race SIZE ROW_BYTES. Prints "name gigabytes-of-results-a-second" for each runner.
 *
 * ISA-L's field has another polynomial, so the results differ, but the work is the same.
 */
#include "gf.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <isa-l/erasure_code.h>

#define MAX_SIZE 64
#define MAX_ROW_BYTES 9024
#define MAX_RUNNERS 8
#define MATRICES 64
#define CACHE_LINE 64

/* Runners take turns, and each keeps its best round, so that a disturbance favours none. */
#define ROUNDS 40

static int size, row_bytes;
static uint8_t matrices[MATRICES][MAX_SIZE * MAX_SIZE];
static _Alignas(CACHE_LINE) uint8_t source_bytes[MAX_SIZE * MAX_ROW_BYTES], target_bytes[MAX_SIZE * MAX_ROW_BYTES];
static _Alignas(CACHE_LINE) uint8_t isal_tables[32 * MAX_SIZE * MAX_SIZE];
static uint8_t *sources[MAX_SIZE], *targets[MAX_SIZE];

struct runner {
    const char *name;
    void (*multiply)(uint8_t *matrix);
    double best_seconds;
};

static void bncd(uint8_t *matrix)
{
    for (int t = 0; t < size; t++)
        memset(targets[t], 0, row_bytes);
    gf_add_product(&(struct gf_product){matrix, size, (const uint8_t *const *)sources, size, targets, size, row_bytes});
}

static void isal_with_tables_ready(uint8_t *matrix)
{
    ec_encode_data(row_bytes, size, size, isal_tables, sources, targets);
}

static void isal(uint8_t *matrix)
{
    ec_init_tables(size, size, matrix, isal_tables);
    isal_with_tables_ready(matrix);
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void fill(uint8_t *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++)
        bytes[i] = (uint8_t)rand();
}

static void run_round(struct runner *runner)
{
    gf_use_kernel(runner->name);
    double start = now();
    for (int i = 0; i < MATRICES; i++)
        runner->multiply(matrices[i]);
    double seconds = (now() - start) / MATRICES;
    if (runner->best_seconds == 0 || seconds < runner->best_seconds)
        runner->best_seconds = seconds;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return 2;
    size = atoi(argv[1]);
    row_bytes = atoi(argv[2]);
    if (size < 1 || size > MAX_SIZE || row_bytes < 1 || row_bytes > MAX_ROW_BYTES)
        return 2;

    gf_init();
    fill(&matrices[0][0], sizeof matrices);
    fill(source_bytes, sizeof source_bytes);
    int stride = (row_bytes + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    for (int i = 0; i < size; i++) {
        sources[i] = source_bytes + i * stride;
        targets[i] = target_bytes + i * stride;
    }

    struct runner runners[MAX_RUNNERS] = {{"isa-l", isal}, {"isa-l-fixed-matrix", isal_with_tables_ready}};
    int count = 2;
    for (const struct gf_kernel *const *kernel = gf_kernels; *kernel; kernel++) {
        if ((*kernel)->is_supported())
            runners[count++] = (struct runner){(*kernel)->name, bncd};
    }
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < count; i++)
            run_round(&runners[i]);
    }
    for (int i = 0; i < count; i++)
        printf("%s %.3f\n", runners[i].name, size * row_bytes / runners[i].best_seconds / 1e9);
    return 0;
}
