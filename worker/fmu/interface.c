/* The functions of FMI 2.0 for co-simulation.
 *
 * Their names begin with FMI2_FUNCTION_PREFIX, so that several units can be linked together. A shared library needs
 * the plain names. It has them alone if FMI2_OVERRIDE_FUNCTION_PREFIX or DISABLE_PREFIX is defined, or if CMake
 * builds it. Otherwise they are weak aliases, on systems that have those.
 */

#define JOIN(a, b) a##b
#define PREFIXED(a, b) JOIN(a, b)
#define TEXT(a) #a
#define QUOTED(a) TEXT(a)

#if !defined FMI2_FUNCTION_PREFIX && defined _WIN32
#define API(type, name, ...) __declspec(dllexport) type name(__VA_ARGS__)
#elif !defined FMI2_FUNCTION_PREFIX
#define API(type, name, ...) __attribute__((visibility("default"))) type name(__VA_ARGS__)
#elif defined __ELF__
#define API(type, name, ...) \
    type name(__VA_ARGS__) __attribute__((weak, alias(QUOTED(PREFIXED(FMI2_FUNCTION_PREFIX, name))))); \
    type PREFIXED(FMI2_FUNCTION_PREFIX, name)(__VA_ARGS__)
#else
#define API(type, name, ...) type PREFIXED(FMI2_FUNCTION_PREFIX, name)(__VA_ARGS__)
#endif

typedef unsigned int Reference; /* they count the inputs, then the outputs, then the parameters */

typedef struct {
    State now;
    Work work;
    Callbacks callbacks;
    char name[256];
} Model;

static Status fail(Model *model, Failure text) {
    if (text && model && model->callbacks.log)
        model->callbacks.log(model->callbacks.environment, model->name, FAILED, "logStatusError", text);
    return text ? FAILED : OK;
}

static Status reset(Model *model) {
    Given *given = &model->now.given;
    EACH(i, INPUTS) given->inputs[i] = FIRST_INPUTS[i], given->slopes[i] = 0;
    EACH(i, PARAMETERS) given->parameters[i] = FIRST_PARAMETERS[i];
    given->time = given->tolerance = 0, given->has_begun = 0, given->is_tuned = 1;
    return OK;
}

API(Status, fmi2Reset, Model *model) { return reset(model); }

static int is_same(const char *a, const char *b) {
    while (*a && *a == *b) a++, b++;
    return *a == *b;
}

API(Model *, fmi2Instantiate, const char *name, int type, const char *guid, const char *resources,
    const Callbacks *callbacks, int is_visible, int is_logging) {
    if (!callbacks || !callbacks->allocate || !callbacks->release) return NULL;
    Model *model = callbacks->allocate(1, sizeof(Model));
    if (!model) return NULL;
    model->callbacks = *callbacks;
    for (size_t i = 0; name && name[i] && i + 1 < sizeof model->name; i++) model->name[i] = name[i];
    if (type != 1 || !guid || !is_same(guid, GUID)) {
        fail(model, "This is a co-simulation unit, and needs its own modelDescription.xml.");
        callbacks->release(model);
        return NULL;
    }
    reset(model);
    return model;
}

API(void, fmi2FreeInstance, Model *model) {
    if (!model) return;
    release(&model->work, &model->callbacks);
    model->callbacks.release(model);
}

API(Status, fmi2SetupExperiment, Model *model, int has_tolerance, double tolerance, double start, int has_stop,
    double stop) {
    Given *given = &model->now.given;
    given->time = start, given->tolerance = has_tolerance ? tolerance : 0, given->is_tuned = 1;
    return OK;
}

API(Status, fmi2ExitInitializationMode, Model *model) {
    Failure failure = follow(&model->now, &model->work);
    model->now.given.has_begun = !failure;
    return fail(model, failure);
}

API(Status, fmi2DoStep, Model *model, double time, double step, int is_final) {
    Given *given = &model->now.given;
    if (!(step >= 0) || step - step != 0) return fail(model, "The step is negative, or not finite.");
    given->time = time;
    Failure failure = follow(&model->now, &model->work);
    if (failure) return fail(model, failure);
    given->has_begun = 1;
    if ((failure = advance(&model->now, &model->work, &model->callbacks, step))) return fail(model, failure);
    EACH(i, INPUTS) given->inputs[i] += step * given->slopes[i];
    given->time += step;
    return OK;
}

API(Status, fmi2GetReal, Model *model, const Reference *references, size_t count, double *values) {
    Failure failure = follow(&model->now, &model->work);
    for (size_t i = 0; i < count && !failure; i++) {
        long long index = references[i];
        if (index < INPUTS) values[i] = model->now.given.inputs[index];
        else if ((index -= INPUTS) < OUTPUTS) values[i] = output(&model->now, &model->work, index);
        else if ((index -= OUTPUTS) < PARAMETERS) values[i] = model->now.given.parameters[index];
        else failure = "No variable has this reference.";
    }
    return fail(model, failure);
}

API(Status, fmi2SetReal, Model *model, const Reference *references, size_t count, const double *values) {
    Given *given = &model->now.given;
    EACH(i, count) {
        long long index = references[i];
        if (values[i] - values[i] != 0) return fail(model, "A value is not finite.");
        if (index < INPUTS) {
            given->inputs[index] = values[i], given->slopes[index] = 0, given->is_tuned |= !given->has_begun;
        } else if ((index -= INPUTS + OUTPUTS) >= 0 && index < TUNABLE) {
            given->is_tuned |= given->parameters[index] != values[i];
            given->parameters[index] = values[i];
        } else {
            return fail(model, "This variable cannot be set. To tune a parameter, export a study that varies it.");
        }
    }
    return OK;
}

API(Status, fmi2SetRealInputDerivatives, Model *model, const Reference *references, size_t count,
    const int *orders, const double *values) {
    EACH(i, count) {
        long long index = references[i];
        if (index >= INPUTS) return fail(model, "No input has this reference.");
        if (orders[i] == 1) model->now.given.slopes[index] = values[i];
    }
    return OK;
}

API(Status, fmi2GetFMUstate, Model *model, State **state) {
    if (!*state) *state = model->callbacks.allocate(1, sizeof(State));
    if (!*state) return fail(model, "There is not enough memory.");
    **state = model->now;
    return OK;
}

API(Status, fmi2SetFMUstate, Model *model, const State *state) {
    if (!state) return fail(model, "This is no state.");
    model->now = *state;
    return OK;
}

API(Status, fmi2FreeFMUstate, Model *model, State **state) {
    if (state && *state) {
        model->callbacks.release(*state);
        *state = NULL;
    }
    return OK;
}

API(Status, fmi2GetRealStatus, Model *model, int kind, double *value) {
    if (kind != 2) return DISCARD; /* only the last successful time is known */
    *value = model->now.given.time;
    return OK;
}

API(const char *, fmi2GetTypesPlatform, void) { return "default"; }
API(const char *, fmi2GetVersion, void) { return "2.0"; }
API(Status, fmi2SetDebugLogging, Model *model, int is_on, size_t count, const char **categories) { return OK; }
API(Status, fmi2EnterInitializationMode, Model *model) { return OK; }
API(Status, fmi2Terminate, Model *model) { return OK; }

/* The standard wants the rest to exist, also in a unit that has no use for them. */
#define NO_VARIABLES(name) \
    API(Status, name, Model *model, const Reference *references, size_t count, void *values) { \
        return count ? fail(model, "All variables are real.") : OK; \
    }
#define NO_STATUS(name) API(Status, name, Model *model, int kind, void *value) { return DISCARD; }
#define NOT_PROVIDED(name, ...) \
    API(Status, name, Model *model, __VA_ARGS__) { return fail(model, #name " is not provided."); }

NO_VARIABLES(fmi2GetInteger)
NO_VARIABLES(fmi2GetBoolean)
NO_VARIABLES(fmi2GetString)
NO_VARIABLES(fmi2SetInteger)
NO_VARIABLES(fmi2SetBoolean)
NO_VARIABLES(fmi2SetString)
NO_STATUS(fmi2GetStatus)
NO_STATUS(fmi2GetIntegerStatus)
NO_STATUS(fmi2GetBooleanStatus)
NO_STATUS(fmi2GetStringStatus)
NOT_PROVIDED(fmi2SerializedFMUstateSize, void *state, size_t *size)
NOT_PROVIDED(fmi2SerializeFMUstate, void *state, char *bytes, size_t size)
NOT_PROVIDED(fmi2DeSerializeFMUstate, const char *bytes, size_t size, void **state)
NOT_PROVIDED(fmi2GetRealOutputDerivatives, const Reference *references, size_t count, const int *orders,
             double *values)
NOT_PROVIDED(fmi2GetDirectionalDerivative, const Reference *unknown, size_t unknowns, const Reference *known,
             size_t knowns, const double *seed, double *values)
API(Status, fmi2CancelStep, Model *model) { return fail(model, "No step is ever pending."); }
