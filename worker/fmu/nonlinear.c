/* A ROM that is nonlinear, or whose parameters can be tuned:
 *
 *     q(z)' = f(z, u, t),    q = E z + the storage terms,    f = A z + B u + c + the other terms
 *
 * It is integrated by the L-stable SDIRK method of order 4 in Hairer and Wanner's "Solving Ordinary Differential
 * Equations II", with steps that follow its embedded error estimate. No stage is explicit and the last is the
 * result, so E may be singular and inputs may jump. q is carried from step to step, and so is conserved whatever
 * Newton's method leaves.
 */

#define N STATES
#define STAGES 5
#define GAMMA 0.25
#define NEWTON 0.03        /* of the local tolerance; the method's weights magnify what is left some thirtyfold */
#define BEST_RATE 0.03     /* at which Newton's method is trusted to converge, since a kink may come unseen */
#define STALE 0.3          /* a rate that calls for a new Jacobian */
#define MOST_ITERATIONS 40 /* enough for a damped search after a jump in an algebraic equation */
#define MOST_STEPS 1000000 /* in one call */
#define SHORTEST 1e-12     /* of the shortest time scale */

static const double NODE[STAGES] = {0.25, 0.75, 0.55, 0.5, 1};
static const double WEIGHT[STAGES][STAGES] = {
    {0},
    {0.5},
    {17. / 50, -1. / 25},
    {371. / 1360, -137. / 2720, 15. / 544},
    {25. / 24, -49. / 48, 125. / 16, -85. / 12},
};
static const double ERROR_WEIGHT[STAGES] = {-3. / 16, -27. / 32, 25. / 32, 0, 0.25};

/* All that later steps rest on, so that they repeat exactly once a tool has gone back. */
typedef struct {
    Given given;
    double z[N], q[N], next_step, elapsed;
    double farthest; /* the largest `extrapolation` within the tool's last step */
    double operators[OPERATOR_ENTRIES];
    double first_outputs[MODEL_OUTPUTS], swings[MODEL_OUTPUTS], first[N], motions[FIELDS];
    double capacity[N * N], jacobian[N * N], factors[N * N]; /* dq/dz, df/dz, and the LU of a mix of them */
    size_t pivots[N];
    double factored_a, factored_b, rate;
    int wasted; /* iterations since the last Jacobian */
} State;

typedef struct {
    double arguments[MOST_VALUES], values[MOST_VALUES], mixed[MOST_VALUES], inputs[INPUTS + 1];
    double z[N], q[N], f[N], known[N], residual[N], update[N], last_z[N], last_update[N], changes[STAGES * N];
    double outputs[MODEL_OUTPUTS];
} Work;

#define E (state->operators)
#define A (E + N * N)
#define B (A + N * N)
#define CONSTANT (B + N * INPUTS)
#define C (CONSTANT + N)
#define D (C + MODEL_OUTPUTS * N)

static Moment moment_after(const State *state, Work *work, double time) {
    const Given *given = &state->given;
    EACH(i, INPUTS) work->inputs[i] = given->inputs[i] + time * given->slopes[i];
    Moment at = {given->time + time, work->inputs, given->parameters};
    return at;
}

/* Sets q, and work's f. */
static void evaluate(const State *state, Work *work, const Moment *at, const double *z, double *q) {
    product(N, N, E, z, q);
    EACH(i, N) work->f[i] = CONSTANT[i];
    add_product(N, N, A, z, work->f);
    add_product(N, INPUTS, B, at->inputs, work->f);
    for (const Group *group = GROUPS; group->points; group++) {
        product(group->arguments * group->points, N, group->G, z, work->arguments);
        group->values(at, work->arguments, work->values);
        add_product(N, group->terms * group->points, group->F, work->values, group->is_storage ? q : work->f);
    }
}

static void differentiate(State *state, Work *work, const Moment *at, const double *z) {
    EACH(i, N * N) state->capacity[i] = E[i], state->jacobian[i] = A[i];
    for (const Group *group = GROUPS; group->points; group++) {
        size_t points = group->points, rows = group->arguments * points;
        product(rows, N, group->G, z, work->arguments);
        group->slopes(at, work->arguments, work->values);
        /* Such as the slope of a square root at 0. */
        EACH(i, group->links * points) if (work->values[i] - work->values[i] != 0) work->values[i] = 0;
        for (size_t j = 0; group->links && j < N; j++) {
            EACH(i, group->terms * points) work->mixed[i] = 0;
            EACH(k, group->links) {
                const double *slope = work->values + k * points;
                const double *read = group->G + j * rows + group->link[2 * k + 1] * points;
                double *mixed = work->mixed + group->link[2 * k] * points;
                EACH(i, points) mixed[i] += slope[i] * read[i];
            }
            double *column = (group->is_storage ? state->capacity : state->jacobian) + j * N;
            add_product(N, group->terms * points, group->F, work->mixed, column);
        }
    }
    state->factored_b = 0, state->rate = 1, state->wasted = 0;
}

static void factorise(State *state, double a, double b) {
    double *m = state->factors;
    EACH(i, N * N) m[i] = a * state->capacity[i] - b * state->jacobian[i];
    EACH(k, N) {
        double *column = m + k * N;
        size_t pivot = k;
        for (size_t i = k; i < N; i++) if (fabs(column[i]) > fabs(column[pivot])) pivot = i;
        state->pivots[k] = pivot;
        for (size_t j = k; j < N; j++) {
            double *other = m + j * N, top = other[pivot];
            other[pivot] = other[k], other[k] = top;
            for (size_t i = k + 1; i < N; i++) other[i] = j == k ? other[i] / top : other[i] - column[i] * top;
        }
    }
    state->factored_a = a, state->factored_b = b;
}

/* With the matrix a dq/dz - b df/dz. A singular one gives values that are not finite. */
static void solve(State *state, double a, double b, const double *right, double *x) {
    if (a != state->factored_a || fabs(b - state->factored_b) > 1e-6 * b) factorise(state, a, b);
    EACH(i, N) x[i] = right[i];
    EACH(k, N) {
        double top = x[state->pivots[k]];
        x[state->pivots[k]] = x[k], x[k] = top;
        for (size_t i = k + 1; i < N; i++) x[i] -= state->factors[k * N + i] * top;
    }
    for (size_t k = N; k--;) {
        double own = x[k] /= state->factors[k * N + k];
        EACH(i, k) x[i] -= state->factors[k * N + i] * own;
    }
}

/* Of the positions or the velocities in `z - from`; in a first-order model, of all. */
static double distance(size_t field, const double *z, const double *from) {
    double sum = 0;
    for (size_t i = field; i < N; i += FIELDS) sum += whole_power(z[i] - (from ? from[i] : 0), 2);
    return sqrt(sum);
}

/* Of a change in the state, in units of the local tolerance. */
static double size_of(const State *state, Work *work, const double *change) {
    double size = 0;
    EACH(field, FIELDS) size = max_of(size, distance(field, change, NULL) / state->motions[field]);
    product(MODEL_OUTPUTS, N, C, change, work->outputs);
    EACH(i, MODEL_OUTPUTS) size = max_of(size, fabs(work->outputs[i]) / state->swings[i]);
    return size / (state->given.tolerance > 0 ? min_of(state->given.tolerance, TOLERANCE) : TOLERANCE);
}

/* Solves a q - b f = work's `known`, from work's z. An update is damped until the next one is smaller. */
static int newton(State *state, Work *work, const Moment *at, double a, double b) {
    double *z = work->z, last = -1, damping = 1;
    int is_fresh = 0;
    state->rate = min_of(1, 1.3 * state->rate); /* what is not measured again is trusted ever less */
    EACH(iteration, MOST_ITERATIONS) {
        evaluate(state, work, at, z, work->q);
        EACH(i, N) work->residual[i] = a * work->q[i] - b * work->f[i] - work->known[i];
        solve(state, a, b, work->residual, work->update);
        double size = size_of(state, work, work->update), ratio = last > 0 ? size / last : 0;
        if (last > 0) state->rate = ratio < 1 ? max_of(BEST_RATE, ratio / (1 - ratio)) : 1, state->wasted++;
        if (size * state->rate <= NEWTON) {
            EACH(i, N) z[i] -= work->update[i], work->update[i] *= -1;
            add_product(N, N, state->capacity, work->update, work->q);
            return 1;
        }
        if (last < 0 && size - size != 0) return 0;
        if (!(ratio < 1)) {
            damping = is_fresh ? damping / 4 : 0;
            EACH(i, N) z[i] = work->last_z[i] - damping * work->last_update[i];
            if (!is_fresh) differentiate(state, work, at, z), last = -1, is_fresh = 1;
            continue;
        }
        /* A Jacobian costs about as much as N / 2 iterations. */
        if (last > 0 && (is_fresh = ratio > STALE || state->wasted > N)) {
            differentiate(state, work, at, z);
            solve(state, a, b, work->residual, work->update);
            size = size_of(state, work, work->update);
        }
        EACH(i, N) work->last_z[i] = z[i], z[i] -= work->last_update[i] = work->update[i];
        last = size, damping = 1;
    }
    return 0;
}

/* No stage lies in a step's first quarter, so the estimate misses a jump there. The second difference of f shows it. */
static double unseen_jump(State *state, Work *work, double begin, double step) {
    EACH(i, N) work->residual[i] = 0;
    EACH(k, 3) {
        double share = 1e-6 + k * GAMMA; /* which is past a jump that the step begins at */
        Moment at = moment_after(state, work, begin + share * step);
        EACH(i, N) work->last_z[i] = state->z[i] + share * (work->z[i] - state->z[i]);
        evaluate(state, work, &at, work->last_z, work->last_update);
        EACH(i, N) work->residual[i] += (k == 1 ? -2 : 1) * GAMMA * step * work->f[i];
    }
    solve(state, 1, GAMMA * step, work->residual, work->update);
    return size_of(state, work, work->update);
}

/* Leaves the step's end in work's z and q. Returns its error, or -1 if Newton's method has failed. */
static double attempt(State *state, Work *work, double begin, double step) {
    EACH(i, N) work->z[i] = state->z[i];
    EACH(stage, STAGES) {
        EACH(i, N) work->residual[i] = stage ? work->known[i] : 0, work->known[i] = state->q[i];
        add_product(N, stage, work->changes, WEIGHT[stage], work->known);
        if (stage) { /* the residual at the stage before is known without an evaluation */
            EACH(i, N) work->residual[i] -= work->known[i];
            solve(state, 1, GAMMA * step, work->residual, work->update);
            EACH(i, N) work->z[i] -= work->update[i];
        }
        Moment at = moment_after(state, work, begin + NODE[stage] * step);
        if (!newton(state, work, &at, 1, GAMMA * step)) return -1;
        EACH(i, N) work->changes[stage * N + i] = (work->q[i] - work->known[i]) / GAMMA;
    }
    product(N, STAGES, work->changes, ERROR_WEIGHT, work->residual);
    solve(state, 1, GAMMA * step, work->residual, work->update); /* which passes over modes that die in the step */
    double error = size_of(state, work, work->update);
    return MAY_JUMP && step > 1e-6 * TIME_SCALE ? max_of(error, unseen_jump(state, work, begin, step)) : error;
}

static double model_output(const State *state, Work *work, size_t index) {
    double value = 0;
    EACH(j, N) value += C[j * MODEL_OUTPUTS + index] * state->z[j];
    for (const Peak *peak = PEAKS; peak->rows; peak++) {
        if (peak->output != index) continue;
        product(peak->rows, N, peak->matrix, state->z, work->values);
        value = work->values[0];
        EACH(i, peak->rows) if (peak->sign * (work->values[i] - value) > 0) value = work->values[i];
    }
    EACH(j, INPUTS) value += D[j * MODEL_OUTPUTS + index] * state->given.inputs[j];
    return value;
}

/* Errors are measured against how far the run has moved. */
static void note_motion(State *state, Work *work) {
    EACH(k, FIELDS) state->motions[k] = max_of(state->motions[k], distance(k, state->z, state->first));
    product(MODEL_OUTPUTS, N, C, state->z, work->outputs);
    EACH(i, MODEL_OUTPUTS) {
        state->swings[i] = max_of(state->swings[i], fabs(work->outputs[i] - state->first_outputs[i]));
    }
}

static Failure begin(State *state, Work *work, const Moment *at) {
    EACH(k, FIELDS) state->motions[k] = LEAST_SWING * MOTIONS[k];
    EACH(i, MODEL_OUTPUTS) state->swings[i] = LEAST_SWING * SWINGS[i];
    EACH(i, N) work->z[i] = START[i], work->known[i] = 0;
    EACH(i, INPUTS) work->mixed[i] = at->inputs[i] - FIRST_INPUTS[i];
    add_product(N, INPUTS, PRESCRIBED, work->mixed, work->z);
    differentiate(state, work, at, work->z);
    if (STARTS_STEADY && !newton(state, work, at, 0, 1))
        return "No steady state was found for these parameters and inputs. Keep them within their ranges.";
    EACH(i, N) state->first[i] = state->z[i] = work->z[i];
    product(MODEL_OUTPUTS, N, C, state->z, state->first_outputs);
    state->next_step = TIME_SCALE, state->elapsed = state->farthest = 0;
    return NULL;
}

/* Brings the state up to what the tool has set. A tuned parameter leaves z as it is, and so may change q. */
static Failure follow(State *state, Work *work) {
    if (!state->given.is_tuned) return NULL;
    Moment at = moment_after(state, work, 0);
    coefficients(&at, NULL, work->values);
    EACH(i, OPERATOR_ENTRIES) state->operators[i] = 0;
    for (size_t k = 0, from = 0; k < PARTS; from += PART_SIZES[k++]) {
        if (work->values[k] - work->values[k] != 0) return "A coefficient is not finite at these parameters.";
        add_product(PART_SIZES[k], 1, PART_ENTRIES + from, work->values + k, state->operators + PART_PLACES[k]);
    }
    Failure failure = state->given.has_begun ? NULL : begin(state, work, &at);
    if (failure) return failure;
    differentiate(state, work, &at, state->z);
    evaluate(state, work, &at, state->z, state->q);
    state->given.is_tuned = 0;
    return NULL;
}

/* 0 in the middle of a range, and a little under 1 at its ends. One that is a point counts as 2 % wide. */
static double place_in(const double *range, double value) {
    double half = (range[1] - range[0]) / 2, width = half > 0 ? half : range[0] ? 0.01 * fabs(range[0]) : 1e-9;
    return 0.999 * fabs(value - range[0] - half) / width;
}

static double extrapolation(const State *state, Work *work) {
    const Given *given = &state->given;
    double most = max_of(state->farthest, place_in(TIME_RANGE, given->time));
    most = max_of(most, 0.999 * state->elapsed / LONGEST_RUN);
    EACH(i, INPUTS) most = max_of(most, place_in(INPUT_RANGES + 2 * i, given->inputs[i]));
    EACH(i, TUNABLE) {
        const double *range = PARAMETER_RANGES + 2 * i, value = given->parameters[i];
        const double mirror = range[0] > 0 ? range[0] * range[1] / max_of(value, 1e-9 * range[0]) : value;
        most = max_of(most, place_in(range, max_of(value, mirror))); /* so that a factor counts alike at both ends */
    }
    EACH(i, MODEL_OUTPUTS) most = max_of(most, place_in(OUTPUT_RANGES + 2 * i, model_output(state, work, i)));
    EACH(k, FIELDS) most = max_of(most, distance(k, state->z, START) / MOTIONS[k]);
    return most;
}

static Failure advance(State *state, Work *work, const Callbacks *callbacks, double length) {
    double done = 0;
    if (length > 0) state->farthest = 0;
    for (int count = 0; done < length; count++) {
        /* Even steps to the end share one factorisation. */
        double parts = -floor(-0.99 * (length - done) / min_of(state->next_step, LONGEST_STEP));
        double step = (length - done) / parts;
        if (count == MOST_STEPS) return "The step takes too long to integrate. Take shorter ones.";
        if (state->next_step < SHORTEST * TIME_SCALE)
            return "The step has no solution: the state runs away, or a formula is not finite. See `extrapolation`.";
        double error = attempt(state, work, done, step);
        double factor = error >= 0 ? min_of(5, max_of(0.1, 0.8 / sqrt(sqrt(error + 1e-10)))) : 0.25;
        if (error >= 0 && error <= 1) {
            EACH(i, N) state->z[i] = work->z[i], state->q[i] = work->q[i];
            note_motion(state, work);
            state->elapsed += step, state->farthest = extrapolation(state, work);
            done = parts > 1 ? done + step : length;
            if (factor >= 1) factor = max_of(factor < 1.5 ? 1 : factor, state->next_step / step);
        } else if (!(error >= 0)) {
            Moment at = moment_after(state, work, done);
            differentiate(state, work, &at, state->z);
        }
        state->next_step = factor * step;
    }
    return NULL;
}

static double output(const State *state, Work *work, size_t index) {
    return index < MODEL_OUTPUTS ? model_output(state, work, index) : extrapolation(state, work);
}

static void release(Work *work, const Callbacks *callbacks) {}
