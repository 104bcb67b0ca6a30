/* FMI 2.0 co-simulation around platoon.c. modelDescription.xml lists the variables. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "platoon.h"

/* A tool that builds from the sources brings the standard's headers. */
#ifdef __has_include
#if __has_include("fmi2Functions.h")
#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX {{ identifier }}_
#endif
#include "fmi2Functions.h"
#endif
#endif
#ifndef fmi2Functions_h
#include "fmi2_types.h"
#endif

#define GUID "{{ guid }}"
#define MOST_SAMPLES 100 /* in one step */
#define STEP_SLACK (1e-3 * PLATOON_PERIOD)

/* Value references. A packet's variables follow its time, in the order of platoon_packet. */
enum {
{% for variable in variables %}
    {{ variable.name | upper }},
{% endfor %}
    VARIABLES,
    PACKET_SIZE = 4 + PLATOON_AUXILIARY_OUTPUTS,
    EXTRAS_SIZE = PLATOON_WORDS + 1
};

static const bool IS_OUTPUT[VARIABLES] = {
{% for variable in variables if variable.is_output %}
    [{{ variable.name | upper }}] = true,
{% endfor %}
};

static const double STARTS[VARIABLES] = {
{% for variable in variables if variable.start %}
    [{{ variable.name | upper }}] = {{ variable.start }},
{% endfor %}
};

typedef struct {
    double values[VARIABLES];
    double start;
    long long steps;
    bool has_warned;
{% if not is_leader %}
    platoon_controller controller;
{% endif %}
    platoon_sender sender;
} snapshot;

typedef struct {
    snapshot state;
    void (*logger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void *environment;
    char name[];
} instance;

static fmi2Status fail(fmi2Component component, const char *message)
{
    const instance *self = component;
    if (self && self->logger)
        self->logger(self->environment, self->name, fmi2Error, "logStatusError", message);
    return fmi2Error;
}

static platoon_motion read_motion(const double *values)
{
    return (platoon_motion){values[0], values[1], values[2]};
}

static void write_motion(double *values, platoon_motion motion)
{
    values[0] = motion.position;
    values[1] = motion.speed;
    values[2] = motion.acceleration;
}

{% if not is_leader %}
/* The inputs are of `since` before this sample, so they are carried forward to it. */
static void follow(snapshot *state, double time, platoon_motion own, double since)
{
    double *values = state->values;
    const double mode = floor(values[MODE] + 0.5);
    const platoon_inputs inputs = {
        time, own, mode >= 1 && mode <= PLATOON_MODES ? (int)mode : 0,
        values[SENSOR_GAP] + (values[SENSOR_SPEED] - values[SPEED]) * since, values[SENSOR_SPEED],
        values[NO_TARGET] > 0.5, values[SET_SPEED]};
    platoon_outputs outputs;
    platoon_packet packet;

    if (state->steps == 0) platoon_init(&state->controller, time);
    /* A packet that is still there from the last step is dropped as a repeat. */
    for (int k = 0; k < PLATOON_LINKS; k++) {
        const double *given = values + PACKET_TIME + k * PACKET_SIZE;
        const double *extras = values + PACKET_WORD1 + k * EXTRAS_SIZE;
        packet.time = given[0];
        packet.motion = read_motion(given + 1);
        memcpy(packet.auxiliary, given + 4, sizeof packet.auxiliary);
        memcpy(packet.words, extras, sizeof packet.words);
        packet.sequence = extras[PLATOON_WORDS];
        if (packet.time >= 0) platoon_receive(&state->controller, k, time, &packet);
    }
    platoon_step(&state->controller, &inputs, &outputs);
    platoon_share(&state->controller, &state->sender);
    values[COMMAND] = outputs.command;
    values[ALARM] = outputs.alarm;
    values[INTERVENING] = outputs.intervening;
    values[FAULT] = outputs.fault;
    values[ON_SENSOR] = outputs.on_sensor;
    for (int k = 0; k < PLATOON_LINKS; k++)
        write_motion(values + ESTIMATE_POSITION + 3 * k, outputs.estimate[k]);
}

{% endif %}
/* The sample at `time`, from inputs that were set at `given`. */
static void sample(snapshot *state, double time, double given)
{
    double *values = state->values;
    const double since = fabs(time - given) > STEP_SLACK ? time - given : 0;
    platoon_motion own = read_motion(values + POSITION);
    platoon_packet packet;

    own.position += (own.speed + own.acceleration * since / 2) * since;
    own.speed += own.acceleration * since;
    if (state->steps == 0) platoon_sender_init(&state->sender, time);
    if (platoon_send(&state->sender, time, &own, &packet)) {
        values[SEND_TIME] = packet.time;
        write_motion(values + SEND_POSITION, packet.motion);
        memcpy(values + SEND_AUXILIARY1, packet.auxiliary, sizeof packet.auxiliary);
        memcpy(values + SEND_WORD1, packet.words, sizeof packet.words);
        values[SEND_SEQUENCE] = packet.sequence;
    }
{% if not is_leader %}
    follow(state, time, own, since);
{% endif %}
    state->steps++;
}

static double next_sample(const snapshot *state)
{
    return state->start + (double)state->steps * PLATOON_PERIOD;
}

FMI2_Export const char *fmi2GetTypesPlatform(void) { return "default"; }

FMI2_Export const char *fmi2GetVersion(void) { return "2.0"; }

FMI2_Export fmi2Status fmi2Reset(fmi2Component component)
{
    instance *self = component;
    if (!self) return fmi2Error;
    self->state.steps = 0;
    self->state.has_warned = false;
    memcpy(self->state.values, STARTS, sizeof STARTS);
    return fmi2OK;
}

FMI2_Export void fmi2FreeInstance(fmi2Component component) { free(component); }

FMI2_Export fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid,
                                          fmi2String resources,
                                          const fmi2CallbackFunctions *callbacks,
                                          fmi2Boolean visible, fmi2Boolean logging)
{
    (void)resources, (void)visible, (void)logging;
    instance *self = name ? calloc(1, sizeof *self + strlen(name) + 1) : NULL;
    if (!self) return NULL;
    memcpy(self->name, name, strlen(name));
    self->logger = callbacks ? callbacks->logger : NULL;
    self->environment = callbacks ? callbacks->componentEnvironment : NULL;
    if (type != fmi2CoSimulation || !guid || strcmp(guid, GUID) != 0) {
        fail(self, "This binary is for co-simulation, with the GUID " GUID ".");
        free(self);
        return NULL;
    }
    fmi2Reset(self);
    return self;
}

/* It takes every sample that has fallen due, and its outputs hold in between. The proofs allow for
 * a period from a sample to the end of its step, so it warns once of a step that takes longer. */
FMI2_Export fmi2Status fmi2DoStep(fmi2Component component, fmi2Real time, fmi2Real length,
                                  fmi2Boolean is_final)
{
    instance *self = component;
    (void)is_final;
    if (!self) return fmi2Error;
    snapshot *state = &self->state;
    if (state->steps == 0) state->start = time;
    const double due = next_sample(state), added = time + length - due - PLATOON_PERIOD;
    if (!(length > 0 && time + length - due < MOST_SAMPLES * PLATOON_PERIOD))
        return fail(self, "A step must be positive, and is best {{ period }} s.");
    for (int k = 0; k < MOST_SAMPLES && next_sample(state) <= time + STEP_SLACK; k++)
        sample(state, next_sample(state), time);
    if (added <= STEP_SLACK || state->has_warned) return fmi2OK;
    state->has_warned = true;
    if (self->logger) {
        char message[160];
        snprintf(message, sizeof message,
                 "This step adds %.3g s of delay that the proofs leave out. Take steps that divide "
                 "{{ period }} s.", added);
        self->logger(self->environment, self->name, fmi2Warning, "logStatusWarning", message);
    }
    return fmi2Warning;
}

FMI2_Export fmi2Status fmi2GetReal(fmi2Component component, const fmi2ValueReference references[],
                                   size_t count, fmi2Real values[])
{
    const instance *self = component;
    for (size_t i = 0; i < count; i++) {
        if (!self || references[i] >= VARIABLES) return fail(component, "No such variable.");
        values[i] = self->state.values[references[i]];
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetReal(fmi2Component component, const fmi2ValueReference references[],
                                   size_t count, const fmi2Real values[])
{
    instance *self = component;
    for (size_t i = 0; i < count; i++) {
        /* An output's start value may be set too, until the first step. */
        if (!self || references[i] >= VARIABLES || (self->state.steps && IS_OUTPUT[references[i]]))
            return fail(component, "No such input.");
        self->state.values[references[i]] = values[i];
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetFMUstate(fmi2Component component, fmi2FMUstate *saved)
{
    if (!component || !saved) return fmi2Error;
    if (!*saved && !(*saved = malloc(sizeof(snapshot)))) return fail(component, "Out of memory.");
    *(snapshot *)*saved = ((instance *)component)->state;
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetFMUstate(fmi2Component component, fmi2FMUstate saved)
{
    if (!component || !saved) return fmi2Error;
    ((instance *)component)->state = *(snapshot *)saved;
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2FreeFMUstate(fmi2Component component, fmi2FMUstate *saved)
{
    (void)component;
    if (!saved) return fmi2OK;
    free(*saved);
    *saved = NULL;
    return fmi2OK;
}

/* ---- The rest of the interface, which has nothing to do here ---- */

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

static fmi2Status no_variables(fmi2Component c, size_t count)
{
    return count ? fail(c, "Every variable is a Real.") : fmi2OK;
}

static fmi2Status unsupported(fmi2Component c)
{
    return fail(c, "modelDescription.xml does not offer this function.");
}

FMI2_Export fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean is_on, size_t count,
                                           const fmi2String categories[])
{
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance,
                                           fmi2Real tolerance, fmi2Real start, fmi2Boolean has_stop,
                                           fmi2Real stop)
{
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }

FMI2_Export fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return fmi2OK; }

FMI2_Export fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }

FMI2_Export fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference references[],
                                      size_t count, fmi2Integer values[])
{
    return no_variables(c, count);
}

FMI2_Export fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference references[],
                                      size_t count, const fmi2Integer values[])
{
    return no_variables(c, count);
}

FMI2_Export fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference references[],
                                      size_t count, fmi2Boolean values[])
{
    return no_variables(c, count);
}

FMI2_Export fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference references[],
                                      size_t count, const fmi2Boolean values[])
{
    return no_variables(c, count);
}

FMI2_Export fmi2Status fmi2GetString(fmi2Component c, const fmi2ValueReference references[],
                                     size_t count, fmi2String values[])
{
    return no_variables(c, count);
}

FMI2_Export fmi2Status fmi2SetString(fmi2Component c, const fmi2ValueReference references[],
                                     size_t count, const fmi2String values[])
{
    return no_variables(c, count);
}

FMI2_Export fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size)
{
    return unsupported(c);
}

FMI2_Export fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[],
                                             size_t size)
{
    return unsupported(c);
}

FMI2_Export fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                               fmi2FMUstate *saved)
{
    return unsupported(c);
}

FMI2_Export fmi2Status fmi2GetDirectionalDerivative(fmi2Component c,
                                                    const fmi2ValueReference unknowns[],
                                                    size_t unknown_count,
                                                    const fmi2ValueReference knowns[],
                                                    size_t known_count, const fmi2Real seed[],
                                                    fmi2Real result[])
{
    return unsupported(c);
}

FMI2_Export fmi2Status fmi2SetRealInputDerivatives(fmi2Component c,
                                                   const fmi2ValueReference references[],
                                                   size_t count, const fmi2Integer orders[],
                                                   const fmi2Real values[])
{
    return unsupported(c);
}

FMI2_Export fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c,
                                                    const fmi2ValueReference references[],
                                                    size_t count, const fmi2Integer orders[],
                                                    fmi2Real values[])
{
    return unsupported(c);
}

FMI2_Export fmi2Status fmi2CancelStep(fmi2Component c) { return unsupported(c); }

FMI2_Export fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value)
{
    return fmi2Discard;
}

FMI2_Export fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind,
                                         fmi2Real *value)
{
    return fmi2Discard;
}

FMI2_Export fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind,
                                            fmi2Integer *value)
{
    return fmi2Discard;
}

FMI2_Export fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind,
                                            fmi2Boolean *value)
{
    return fmi2Discard;
}

FMI2_Export fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind,
                                           fmi2String *value)
{
    return fmi2Discard;
}
