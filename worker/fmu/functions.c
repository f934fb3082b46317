/* What the model's formulas call, and the types that describe them. */

#if __STDC_HOSTED__
#include <math.h>
#else
double sin(double), cos(double), tan(double), asin(double), acos(double), atan(double), sinh(double);
double cosh(double), tanh(double), exp(double), log(double), log10(double), sqrt(double), floor(double);
double pow(double, double), fmod(double, double);
#define fabs __builtin_fabs
#endif

#ifdef __GNUC__
#define FUNCTION static __attribute__((unused)) double
#else
#define FUNCTION static double
#endif

/* As in NumPy, each passes a NaN on. */
FUNCTION min_of(double a, double b) { return a < b || a != a ? a : b; }
FUNCTION max_of(double a, double b) { return a > b || a != a ? a : b; }
FUNCTION sign_of(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
FUNCTION step_of(double a) { return a >= 0 ? 1 : a < 0 ? 0 : a; }
FUNCTION ramp_of(double a) { return max_of(a, 0); }
FUNCTION pulse_of(double a, double from, double to) { return step_of(a - from) * (1 - step_of(a - to)); }

FUNCTION mod_of(double a, double b) {
    double rest = fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

FUNCTION whole_power(double base, int exponent) {
    double result = 1;
    for (; exponent; exponent /= 2, base *= base)
        if (exponent % 2) result *= base;
    return result;
}

/* The `count` breaks are followed by each piece's `terms` coefficients, the highest power's first. */
FUNCTION piecewise(const double *breaks, size_t count, size_t terms, double x) {
    size_t piece = 0;
    for (size_t end = count; piece < end;) {
        size_t middle = (piece + end) / 2;
        if (breaks[middle] <= x) piece = middle + 1;
        else end = middle;
    }
    double value = 0, offset = x - breaks[piece ? piece - 1 : 0];
    EACH(i, terms) value = value * offset + breaks[count + piece * terms + i];
    return value;
}

typedef struct {
    double time;
    const double *inputs, *parameters;
} Moment;

/* Both arrays hold one run of a group's points after another. */
typedef void Formulas(const Moment *at, const double *arguments, double *results);

/* Terms F phi(G z) over the same points. Each link is a term and an argument that it reads. */
typedef struct {
    size_t points, arguments, terms, links;
    int is_storage;
    const double *G, *F;
    const int *link;
    Formulas *values, *slopes;
} Group;

/* The largest entry of `sign` times a matrix times the state. */
typedef struct {
    size_t output, rows;
    double sign;
    const double *matrix;
} Peak;
