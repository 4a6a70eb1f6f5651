/* Runs a program of sparse products on packs of cells, one cell in each SIMD lane, and solves with sparse factors.
 *
 * It knows nothing of elements, uses no Python header, and is loaded through ctypes.
 */
#include <stdint.h>

#define LANES 4
#define WIDEST 6 /* so many sums, and their operands, fit the registers */
#define INLINE static inline __attribute__((always_inline))

const int parcm_interface = 1; /* raise it, here and in programs.py, when the arguments change */

typedef double pack __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { int32_t rows, width, stride, table; } step; /* a table of -1 stands for the constants */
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

/* `width` repeats of a row, whose factors are the pack's `own` if it `varies`. */
INLINE void repeats(pack *work, row r, const term *terms, const double *constants, const pack *own, const int varies,
                    int64_t stride, const int width)
{
    pack sums[WIDEST] = {{0}}, *targets = work + r.target;
    for (int t = 0; t < r.count; t++) {
        const pack *sources = work + terms[t].source;
        const double constant = varies ? 0 : constants[terms[t].factor];
        const pack factor = varies ? own[terms[t].factor] : (pack){constant, constant, constant, constant};
#pragma GCC unroll 6
        for (int j = 0; j < width; j++) sums[j] += factor * sources[j * stride];
    }
#pragma GCC unroll 6
    for (int j = 0; j < width; j++) targets[j * stride] = r.adds ? targets[j * stride] + sums[j] : sums[j];
}

/* Returns the next step's terms. */
INLINE const term *run_rows(const step *s, const row *r, const term *terms, const double *constants, const pack *own,
                            const int varies, int64_t stride, pack *work)
{
#define REPEATS(first, width) repeats(work + (first) * stride, *r, terms, constants, own, varies, stride, width)
    const row *last = r + s->rows;
    const int width = s->width;
    if (width == 1)
        for (; r < last; terms += r++->count) REPEATS(0, 1);
    for (; r < last; terms += r++->count)
        for (int first = 0; first < width; first += WIDEST)
            switch (width - first) {
            case 1: REPEATS(first, 1); break;
            case 2: REPEATS(first, 2); break;
            case 3: REPEATS(first, 3); break;
            case 4: REPEATS(first, 4); break;
            case 5: REPEATS(first, 5); break;
            default: REPEATS(first, WIDEST);
            }
    return terms;
}

INLINE void run_steps(const program *p, const pack *const *factors, pack *work)
{
    const row *r = p->rows;
    const term *terms = p->terms;
    for (const step *s = p->steps; s < p->steps + p->steps_count; r += s++->rows)
        terms = s->table < 0 ? run_rows(s, r, terms, p->constants, 0, 0, 1, work)
                             : run_rows(s, r, terms, 0, factors[s->table], 1, s->stride, work);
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

/* U of a Cholesky factorisation, row by row. See factors.py. */
#define RUN 8
typedef float narrow __attribute__((vector_size(4 * LANES), aligned(4)));
typedef struct {
    int64_t size;
    const struct { double scale, inverse_pivot; } *rows;
    const int32_t *counts;
    const uint16_t *runs;
    const narrow *entries;
} factor;

#define widened(x) ((pack){(*(x))[0], (*(x))[1], (*(x))[2], (*(x))[3]})

INLINE void solve(const factor *f, double *vector, double *x)
{
    const uint16_t *runs = f->runs;
    const narrow *entries = f->entries;
    for (int64_t i = 0; i < f->size; i++) x[i] = vector[i] * f->rows[i].scale;
    for (int64_t i = f->size; i % RUN; i++) x[i] = 0;
    for (int64_t i = 0; i < f->size; i++) {
        const double y = vector[i] = x[i] * f->rows[i].inverse_pivot;
        for (int n = f->counts[i]; n; n--, entries += 2) {
            pack *target = (pack *)(x + RUN * *runs++);
            __builtin_prefetch(entries + 128);
            target[0] -= y * widened(entries);
            target[1] -= y * widened(entries + 1);
        }
    }
    for (int64_t i = f->size - 1; i >= 0; i--) {
        pack low = {0}, high = {0};
        for (int n = f->counts[i]; n; n--) { /* the entries that were found last are needed last */
            const pack *source = (const pack *)(x + RUN * *--runs);
            entries -= 2;
            low += source[0] * widened(entries);
            high += source[1] * widened(entries + 1);
        }
        low += high;
        x[i] = (vector[i] - ((low[0] + low[1]) + (low[2] + low[3]))) * f->rows[i].inverse_pivot;
        vector[i] = x[i] * f->rows[i].scale;
    }
}

#define SOLVE_ARGUMENTS const factor *factors, int64_t count, double *vectors, double *work

INLINE void solve_all(SOLVE_ARGUMENTS)
{
    for (const factor *f = factors; f < factors + count; vectors += f++->size) solve(f, vectors, work);
}

/* The host that builds this need not be the one that runs it. */
#ifdef __x86_64__
#define WIDE __attribute__((target("avx2,fma"))) static
#define HAS_WIDE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define WIDE static
#define HAS_WIDE 0
#endif

WIDE void run_wide(ARGUMENTS) { run_packs(p, in, out, factors, packs, columns, work); }
WIDE void solve_wide(SOLVE_ARGUMENTS) { solve_all(factors, count, vectors, work); }

void parcm_run(ARGUMENTS)
{
    if (HAS_WIDE) run_wide(p, in, out, factors, packs, columns, work);
    else run_packs(p, in, out, factors, packs, columns, work);
}

void parcm_solve(SOLVE_ARGUMENTS)
{
    if (HAS_WIDE) solve_wide(factors, count, vectors, work);
    else solve_all(factors, count, vectors, work);
}

/* numpy's add.at is many times slower before its release 1.25. */
void parcm_add_at(double *target, const int64_t *places, const double *values, int64_t count)
{
    for (int64_t i = 0; i < count; i++) target[places[i]] += values[i];
}
