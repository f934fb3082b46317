/* What both kinds of ROM share. No header of FMI's is needed: its types are declared here. */

#include <stddef.h>

typedef enum { OK, WARNING, DISCARD, FAILED } Status;

typedef struct {
    void (*log)(void *environment, const char *name, Status status, const char *kind, const char *text, ...);
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *memory);
    void (*step_finished)(void *environment, Status status);
    void *environment;
} Callbacks;

/* What the tool has set. C has no empty arrays, so these have an entry to spare. */
typedef struct {
    double time, tolerance, inputs[INPUTS + 1], slopes[INPUTS + 1], parameters[PARAMETERS + 1];
    int has_begun; /* initialisation is over */
    int is_tuned;  /* a parameter has changed, or anything has before the start, and the ROM has yet to follow */
} Given;

typedef const char *Failure; /* NULL if there is none */

#define EACH(index, count) for (size_t index = 0; index != (size_t)(count); index++)

/* sum += matrix vector, for a matrix that is stored by columns. Compilers vectorise it in this form. */
static void add_product(size_t rows, size_t columns, const double *matrix, const double *vector, double *sum) {
    size_t j = 0;
    for (; j + 4 <= columns; j += 4) {
        const double *m = matrix + j * rows, a = vector[j], b = vector[j + 1], c = vector[j + 2], d = vector[j + 3];
        EACH(i, rows) sum[i] += (m[i] * a + m[rows + i] * b) + (m[2 * rows + i] * c + m[3 * rows + i] * d);
    }
    for (; j < columns; j++) EACH(i, rows) sum[i] += matrix[j * rows + i] * vector[j];
}

static void product(size_t rows, size_t columns, const double *matrix, const double *vector, double *result) {
    EACH(i, rows) result[i] = 0;
    add_product(rows, columns, matrix, vector, result);
}
