/* Runs a program of sparse products on packs of cells, one cell in each SIMD lane. See programs.py.
 *
 * It knows nothing of elements, uses no Python header, and is loaded through ctypes.
 */
#include <stdint.h>

#define LANES 4
#define WIDEST 6 /* so many sums, and their operands, fit the registers */
#define INLINE static inline __attribute__((always_inline))

const int parcm_interface = 1; /* raise it, here and in programs.py, when the arguments change */

typedef double pack __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { int32_t rows, width, table; } step; /* a table of -1 stands for the constants */
typedef struct { int32_t target, adds, count; } row;
typedef struct { int32_t source, factor; } term;

typedef struct {
    int64_t steps_count;
    const step *steps;
    const row *rows;
    const term *terms;
    const double *constants;
} program;

/* An end of a program: `count` slots, and the array whose entries they stand for. */
typedef struct {
    int64_t count;
    const int32_t *slots;
    double *values;
    const int64_t *rows;   /* (pack, lane), or -1 for an idle lane */
    const int64_t *places; /* (row, slot); if null, the values are (row, column, slot) */
} end;

INLINE void constant_row(pack *work, row r, const term *terms, const double *constants, int first, const int width)
{
    pack sums[WIDEST] = {{0}}, *targets = work + r.target + first;
    for (int t = 0; t < r.count; t++) {
        const pack *sources = work + terms[t].source + first;
        const double factor = constants[terms[t].factor];
#pragma GCC unroll 6
        for (int j = 0; j < width; j++) sums[j] += factor * sources[j];
    }
#pragma GCC unroll 6
    for (int j = 0; j < width; j++) targets[j] = r.adds ? targets[j] + sums[j] : sums[j];
}

INLINE void run_steps(const program *p, const pack *const *factors, pack *work)
{
    const row *r = p->rows;
    const term *terms = p->terms;
    for (const step *s = p->steps; s < p->steps + p->steps_count; s++) {
        const row *last = r + s->rows;
        if (s->table >= 0)
            for (const pack *own = factors[s->table]; r < last; terms += r++->count) {
                pack sum = {0};
                for (int t = 0; t < r->count; t++) sum += own[terms[t].factor] * work[terms[t].source];
                work[r->target] = r->adds ? work[r->target] + sum : sum;
            }
        else if (s->width == 1)
            for (; r < last; terms += r++->count) constant_row(work, *r, terms, p->constants, 0, 1);
        else
            for (; r < last; terms += r++->count)
                for (int first = 0; first < s->width; first += WIDEST)
                    switch (s->width - first) {
                    case 1: constant_row(work, *r, terms, p->constants, first, 1); break;
                    case 2: constant_row(work, *r, terms, p->constants, first, 2); break;
                    case 3: constant_row(work, *r, terms, p->constants, first, 3); break;
                    case 4: constant_row(work, *r, terms, p->constants, first, 4); break;
                    case 5: constant_row(work, *r, terms, p->constants, first, 5); break;
                    default: constant_row(work, *r, terms, p->constants, first, WIDEST);
                    }
    }
}

INLINE void load(const end *e, int64_t row, int64_t column, int64_t columns, double *lane)
{
    if (row < 0)
        for (int64_t i = 0; i < e->count; i++) lane[LANES * e->slots[i]] = 0;
    else if (e->places)
        for (int64_t i = 0; i < e->count; i++) lane[LANES * e->slots[i]] = e->values[e->places[row * e->count + i]];
    else
        for (int64_t i = 0; i < e->count; i++) lane[LANES * e->slots[i]] = e->values[(row * columns + column) * e->count + i];
}

INLINE void add(const end *e, int64_t row, int64_t column, int64_t columns, const double *lane)
{
    if (row >= 0 && e->places)
        for (int64_t i = 0; i < e->count; i++) e->values[e->places[row * e->count + i]] += lane[LANES * e->slots[i]];
    else if (row >= 0)
        for (int64_t i = 0; i < e->count; i++) e->values[(row * columns + column) * e->count + i] += lane[LANES * e->slots[i]];
}

/* `factors` (pack, 2) points to each pack's record in both tables. */
#define ARGUMENTS \
    const program *p, const end *in, const end *out, const pack *const *factors, int64_t packs, int64_t columns, pack *work

INLINE void run_packs(ARGUMENTS)
{
    for (int64_t n = 0; n < packs; n++)
        for (int64_t column = 0; column < columns; column++) {
            for (int l = 0; l < LANES; l++) load(in, in->rows[LANES * n + l], column, columns, (double *)work + l);
            run_steps(p, factors + 2 * n, work);
            for (int l = 0; l < LANES; l++) add(out, out->rows[LANES * n + l], column, columns, (double *)work + l);
        }
}

/* The host that builds this need not be the one that runs it. */
#ifdef __x86_64__
__attribute__((target("avx2,fma"))) static void run_with_avx2(ARGUMENTS)
{
    run_packs(p, in, out, factors, packs, columns, work);
}
#endif

void parcm_run(ARGUMENTS)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        run_with_avx2(p, in, out, factors, packs, columns, work);
        return;
    }
#endif
    run_packs(p, in, out, factors, packs, columns, work);
}

/* numpy's add.at is many times slower before its release 1.25. */
void parcm_add_at(double *target, const int64_t *places, const double *values, int64_t count)
{
    for (int64_t i = 0; i < count; i++) target[places[i]] += values[i];
}
