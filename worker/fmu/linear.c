/* A linear ROM at fixed parameters:
 *
 *     w' = RATE w,    y = OUTPUT w,    w = (states, inputs, the inputs' derivatives, 1)
 *
 * A step of any length is exact: it is put together from the matrix exponentials of a ladder of steps, each
 * twice the one below, and a Taylor series for what is left.
 */

#define SIZE (STATES + 2 * INPUTS + 1)
#define RUNGS 160
#define TERMS 12 /* of the Taylor series; the lowest rung times RATE has a norm of 1/8 at most */

typedef struct {
    Given given;
    double w[SIZE];
} State;

typedef struct {
    double term[SIZE], next[SIZE];
    double *ladder[RUNGS]; /* exp(RATE h) - I for h = LOWEST_RUNG 2^k, made when first needed */
} Work;

/* Adds the change that a short time makes to a vector. */
static void add_series(Work *work, const double *vector, double time, double *sum) {
    EACH(i, SIZE) work->term[i] = vector[i];
    for (int power = 1; power <= TERMS; power++) {
        product(SIZE, SIZE, RATE, work->term, work->next);
        EACH(i, SIZE) sum[i] += work->term[i] = time / power * work->next[i];
    }
}

/* The identity is left out, or the slow modes' digits would be lost beside it. */
static const double *rung(Work *work, const Callbacks *callbacks, int level) {
    if (work->ladder[level]) return work->ladder[level];
    const double *below = level ? rung(work, callbacks, level - 1) : NULL;
    double *made = level && !below ? NULL : callbacks->allocate(SIZE * SIZE, sizeof(double));
    for (size_t j = 0; made && j < SIZE; j++) {
        double *column = made + j * SIZE;
        EACH(i, SIZE) column[i] = below ? 2 * below[j * SIZE + i] : 0;
        if (below) {
            add_product(SIZE, SIZE, below, below + j * SIZE, column);
        } else {
            EACH(i, SIZE) work->next[i] = i == j;
            add_series(work, work->next, LOWEST_RUNG, column);
        }
    }
    return work->ladder[level] = made;
}

/* Brings the state up to what the tool has set. */
static Failure follow(State *state, Work *work) {
    if (!state->given.has_begun) EACH(i, SIZE) state->w[i] = START[i];
    EACH(i, INPUTS) state->w[STATES + i] = state->given.inputs[i];
    EACH(i, INPUTS) state->w[STATES + INPUTS + i] = state->given.slopes[i];
    return NULL;
}

static Failure advance(State *state, Work *work, const Callbacks *callbacks, double step) {
    double *w = state->w, length = LOWEST_RUNG, left = step;
    int level = 0;
    for (; level < RUNGS && 2 * length - LOWEST_RUNG / 2 <= step; level++) length *= 2;
    if (level == RUNGS) return "The step is far too long.";
    for (; level >= 0; level--, length /= 2) {
        if (left < length - LOWEST_RUNG / 2) continue;
        const double *change = rung(work, callbacks, level);
        if (!change) return "There is not enough memory.";
        product(SIZE, SIZE, change, w, work->next);
        EACH(i, SIZE) w[i] += work->next[i];
        left -= length;
    }
    if (left > 1e-13 * step || left < -1e-13 * step) add_series(work, w, left, w);
    EACH(i, STATES) if (w[i] - w[i] != 0) return "The state is no longer finite.";
    return NULL;
}

static double output(const State *state, Work *work, size_t index) {
    double sum = 0;
    EACH(i, SIZE) sum += OUTPUT[index * SIZE + i] * state->w[i];
    return sum;
}

static void release(Work *work, const Callbacks *callbacks) {
    for (int level = 0; level < RUNGS && work->ladder[level]; level++) callbacks->release(work->ladder[level]);
}
