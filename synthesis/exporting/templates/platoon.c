/* One follower's controller. platoon.h says how to call it, and platoon_design.h has its numbers.
 * Each section names the module of jaxplatoon/model that it follows. */
#include "platoon.h"

#include <float.h>
#include <math.h>

#include "platoon_design.h"

#if defined __FAST_MATH__ || (defined __FINITE_MATH_ONLY__ && __FINITE_MATH_ONLY__)
#error "The checks on packets need NaN and infinity: compile without fast math."
#endif

/* Places in the observer's state, which starts with the sender's auxiliary state. */
enum {
    FALSE_OUTPUT = PLATOON_AUXILIARY_STATES,
    FALSE_MOTION = FALSE_OUTPUT + PLATOON_AUXILIARY_OUTPUTS,
    OBSERVER_STATES = FALSE_MOTION + 3
};

#define LARGEST_TIME 1e12 /* s: it keeps a packet's number within a long long */
#define TICK_SLACK 1e-4   /* periods: a time so far short of a tick is that tick, rounded */
#define STAMP_SLACK (PLATOON_PACKET_PERIOD / 4)

static double larger(double first, double second) { return first < second ? second : first; }

static double smaller(double first, double second) { return second < first ? second : first; }

/* NaN stays NaN. */
static double clip(double x, double low, double high) { return smaller(larger(x, low), high); }

static double saturate(double command)
{
    return clip(command, -PLATOON_MAX_BRAKING, PLATOON_MAX_ACCELERATION);
}

static double dot(const double *first, const double *second, int size)
{
    double sum = 0;
    for (int i = 0; i < size; i++) sum += first[i] * second[i];
    return sum;
}

/* These three are false for NaN. */
static int is_time(double time) { return fabs(time) < LARGEST_TIME; }

static int is_word(double value) { return fabs(value) < LARGEST_WORD; }

static int is_motion(const platoon_motion *motion)
{
    return is_word(motion->position) && is_word(motion->speed) && is_word(motion->acceleration);
}

/* Where a vehicle is `age` later, if it keeps its acceleration. */
static platoon_motion extrapolate(platoon_motion motion, double age)
{
    motion.position += (motion.speed + motion.acceleration * age / 2) * age;
    motion.speed += motion.acceleration * age;
    return motion;
}

/* Brakes stop a vehicle; they do not drive it backwards. */
static platoon_motion hold_at_rest(platoon_motion motion)
{
    if (!CAN_REVERSE && motion.speed <= 0) {
        motion.speed = 0;
        motion.acceleration = larger(motion.acceleration, 0);
    }
    return motion;
}

/* ---- Packet time, and the auxiliary system: schedule.py, channel.py ---- */

static double stamp_of(long long number) { return (double)number * PLATOON_PACKET_PERIOD; }

/* The number of the last packet that is stamped up to `time`. */
static long long number_at(double time)
{
    return (long long)floor(time / PLATOON_PACKET_PERIOD + TICK_SLACK);
}

/* The number of the last packet that is stamped before `time`. */
static long long number_before(double time) { return is_time(time) ? -number_at(-time) - 1 : -1; }

/* Sender and receiver each work it out from the packet's number. */
static int auxiliary_mode(long long number)
{
    /* Switches are rounded to a nanosecond, and one that falls on a stamp applies to it. */
    const double time = stamp_of(number), nudged = time + 5e-10 + 4 * DBL_EPSILON * fabs(time);
    const double phase = fmod(nudged, SCHEDULE_PERIOD) + (nudged < 0 ? SCHEDULE_PERIOD : 0);
    long low = 0, high = SWITCHES - 1;
    while (low < high) {
        const long middle = (low + high) / 2;
        if (SWITCH_TIMES[middle] <= phase) low = middle + 1;
        else high = middle;
    }
    return CYCLE[low % CYCLE_LENGTH];
}

/* One period of the observer's model, or of its first `size` states: the auxiliary system.
 * It is driven in the frame that moves at the cruise speed. */
static void advance(double *state, int size, int mode, double time, platoon_motion motion)
{
    const double sample[3] = {
        motion.position - CRUISE_SPEED * time, motion.speed - CRUISE_SPEED, motion.acceleration};
    double next[OBSERVER_STATES];
    for (int i = 0; i < size; i++)
        next[i] = dot(TRANSITION[mode][i], state, size) + dot(DRIVE[mode][i], sample, 3);
    for (int i = 0; i < size; i++) state[i] = next[i];
}

void platoon_sender_init(platoon_sender *sender, double time)
{
    *sender = (platoon_sender){.number = number_before(time)};
}

int platoon_send(platoon_sender *sender, double time, const platoon_motion *own,
                 platoon_packet *packet)
{
    if (!is_time(time) || !is_motion(own) || number_at(time) <= sender->number) return 0;
    const long long last = number_at(time);
    if (last - sender->number > MOST_MISSED) sender->number = last - MOST_MISSED;
    /* The receivers' observers run through any packets that were skipped, so this must too. */
    while (sender->number < last) {
        const int mode = auxiliary_mode(++sender->number);
        packet->time = stamp_of(sender->number);
        packet->motion = extrapolate(hold_at_rest(*own), packet->time - time);
        for (int i = 0; i < PLATOON_AUXILIARY_OUTPUTS; i++)
            packet->auxiliary[i] = dot(OUTPUT[mode][i], sender->state, PLATOON_AUXILIARY_STATES);
        advance(sender->state, PLATOON_AUXILIARY_STATES, mode, packet->time, packet->motion);
    }
    return 1;
}

/* ---- The observer, and prediction: onboard.py, channel.py ---- */

static platoon_motion estimate_of(const platoon_link *link)
{
    const double *estimate = link->observer + FALSE_MOTION;
    return (platoon_motion){estimate[0], estimate[1], estimate[2]};
}

static platoon_motion plus(platoon_motion motion, double factor, platoon_motion other)
{
    motion.position += factor * other.position;
    motion.speed += factor * other.speed;
    motion.acceleration += factor * other.acceleration;
    return motion;
}

static platoon_motion predict(const platoon_link *link, double time)
{
    return extrapolate(link->motion, time - link->time);
}

static void believe(platoon_link *link, double time, platoon_motion motion)
{
    link->is_known = 1;
    link->time = time;
    link->motion = motion;
}

/* Gives up on the packets up to `last`: the observer runs on their prediction, uncorrected.
 * That leaves the estimate of the attack as it is, so it can wait until they are long overdue. */
static void give_up(platoon_link *link, long long last)
{
    if (last - link->number > MOST_MISSED) link->number = last - MOST_MISSED;
    while (link->number < last) {
        const double time = stamp_of(++link->number);
        const platoon_motion expected = plus(predict(link, time), 1, estimate_of(link));
        advance(link->observer, OBSERVER_STATES, auxiliary_mode(link->number), time, expected);
    }
}

static long long last_overdue(double time)
{
    return number_before(time - RADIO_DELAY - PLATOON_LATEST);
}

/* Takes in the next packet. */
static void observe(platoon_link *link, const platoon_packet *packet)
{
    const int mode = auxiliary_mode(++link->number);
    double *state = link->observer, innovation[PLATOON_AUXILIARY_OUTPUTS];
    for (int i = 0; i < PLATOON_AUXILIARY_OUTPUTS; i++) {
        const double honest = dot(OUTPUT[mode][i], state, PLATOON_AUXILIARY_STATES);
        innovation[i] = packet->auxiliary[i] - (honest + state[FALSE_OUTPUT + i]);
    }
    advance(state, OBSERVER_STATES, mode, packet->time, packet->motion);
    for (int i = 0; i < OBSERVER_STATES; i++)
        state[i] += dot(CORRECTION[mode][i], innovation, PLATOON_AUXILIARY_OUTPUTS);
    believe(link, packet->time, plus(packet->motion, -1, estimate_of(link)));
    link->is_heard = 1;
}

int platoon_receive(platoon_controller *controller, int index, double time,
                    const platoon_packet *packet)
{
    if (index < 0 || index >= PLATOON_LINKS || !is_time(time)) return 0;
    if (!is_time(packet->time) || !is_motion(&packet->motion)) return 0;
    for (int i = 0; i < PLATOON_AUXILIARY_OUTPUTS; i++)
        if (!is_word(packet->auxiliary[i])) return 0;
    platoon_link *link = &controller->links[index];
    const long long number = number_at(packet->time + STAMP_SLACK);
    if (packet->time > stamp_of(number) + STAMP_SLACK) return 0;
    /* One stamp from the future would make every honest packet look old. */
    if (packet->time > time + STAMP_SLACK) return 0;
    if (number <= link->number || number <= last_overdue(time)) return 0;
    if (!link->is_known) believe(link, packet->time, packet->motion);
    give_up(link, number - 1);
    observe(link, packet);
    return 1;
}

/* ---- The control law: controller.py, vehicle.py ---- */

static double feedback(int mode, platoon_motion own, const platoon_motion heard[PLATOON_LINKS])
{
    const int hops[PLATOON_LINKS] = PLATOON_HOPS;
    const double extra_gap = PLATOON_HEADWAY * (own.speed - CRUISE_SPEED);
    const double spacing = PLATOON_LENGTH + PLATOON_STANDSTILL_GAP + PLATOON_HEADWAY * CRUISE_SPEED;
    double deviations[PLATOON_LINKS][3], largest = 0, error[3] = {0, 0, 0};
    int dropped = -1;
    for (int k = 0; k < PLATOON_LINKS; k++) {
        const double apart = hops[k] * (spacing + (IS_MEAN_LAW ? extra_gap : 0));
        deviations[k][0] = heard[k].position - own.position - apart;
        deviations[k][1] = heard[k].speed - own.speed;
        deviations[k][2] = heard[k].acceleration - own.acceleration;
        const double size = dot(deviations[k], deviations[k], 3);
        if (DROPS_LARGEST && size >= largest) {
            largest = size;
            dropped = k;
        }
    }
    for (int k = 0; k < PLATOON_LINKS; k++)
        for (int i = 0; i < 3; i++) error[i] += k == dropped ? 0 : deviations[k][i];
    if (IS_MEAN_LAW) return dot(GAINS[mode], error, 3) / (PLATOON_LINKS - DROPS_LARGEST);
    error[0] -= extra_gap;
    return dot(GAINS[mode], error, 3);
}

/* Keeps K u <= (v_max - v - T a) / 2T, where T is lag plus delay. */
static double govern(double command, platoon_motion own)
{
    const double lag = LONGEST_LAG + ACTUATOR_DELAY;
    const double room = MAX_SPEED - own.speed - lag * own.acceleration;
    return smaller(command, saturate(room / (2 * lag * POWERTRAIN_GAIN)));
}

/* ---- The monitor, and its fallback: monitor.py ---- */

static int is_alarmed(const platoon_monitor *monitor)
{
    return monitor->consistent_for < CLEARING_TIME - 1e-4; /* periods add up with rounding */
}

static double moved(double share, int alarm, double rise)
{
    return clip(share + (alarm ? PLATOON_PERIOD / rise : -PLATOON_PERIOD / RETURN_TIME), 0, 1);
}

/* Compares the corrected packet, `age` old and carried forward to `heard`, with a reading. */
static void check(platoon_monitor *monitor, const platoon_inputs *now, platoon_motion heard,
                  double age)
{
    const double period = PLATOON_PERIOD;
    const double faded = monitor->doubt * (1 - period / (DOUBT_MEMORY + period));
    const double doubt = larger(larger(age, SENSOR_DELAY), faded);
    const platoon_motion ahead = extrapolate(heard, -SENSOR_DELAY);
    const platoon_motion behind = extrapolate(now->own, -SENSOR_DELAY);
    const double residuals[3] = {
        ahead.position - behind.position - PLATOON_LENGTH - now->sensor_gap,
        ahead.speed - now->sensor_speed,
        monitor->speed + period * heard.acceleration - now->sensor_speed};
    double thresholds[3];
    int is_consistent = age - RADIO_DELAY <= PATIENCE;
    for (int i = 0; i < 3; i++) {
        thresholds[i] = THRESHOLDS[i][0] + (THRESHOLDS[i][1] + THRESHOLDS[i][2] * doubt) * doubt;
        is_consistent = is_consistent && fabs(residuals[i]) <= thresholds[i];
    }
    /* However wild a packet was, it is forgotten as soon as any other. */
    const double most = 2 * thresholds[2];
    const double kept = isnan(residuals[2]) ? 0 : clip(residuals[2], -most, most);
    monitor->speed = now->sensor_speed + kept * (1 - period / (SPEED_MEMORY + period));
    monitor->doubt = doubt;
    monitor->consistent_for =
        is_consistent ? smaller(monitor->consistent_for + period, CLEARING_TIME) : 0;
    monitor->blend = moved(monitor->blend, is_alarmed(monitor), TAKEOVER_TIME);
    monitor->widening = moved(monitor->widening, is_alarmed(monitor), WIDENING_TIME);
}

/* Blends in K u = (v_ahead - v + rate (gap - d - h v)) / h_f, where h widens towards h_f. */
static double with_fallback(double command, const platoon_monitor *monitor,
                            const platoon_inputs *now)
{
    const double speed = now->own.speed, wider = FALLBACK_HEADWAY - PLATOON_HEADWAY;
    const double headway = PLATOON_HEADWAY + monitor->widening * wider;
    const double error = now->sensor_gap - PLATOON_STANDSTILL_GAP - headway * speed;
    const double fallback = saturate(
        (now->sensor_speed - speed + GAP_RATE * error) / (FALLBACK_HEADWAY * POWERTRAIN_GAIN));
    const double usable = isfinite(command) ? command : fallback;
    return usable + monitor->blend * (fallback - usable);
}

/* ---- The safety filter: safety.py ----
 *
 * It gives the largest command, up to the controller's, for which this plan keeps the margin: the
 * commands in the actuator's delay, the new one for a period, and then full braking. It reads no
 * packet. Time runs from the instant that the reading shows. */

#define FULL_BRAKING (POWERTRAIN_GAIN * PLATOON_MAX_BRAKING)

/* The worst case that a reading allows. */
typedef struct {
    double room;  /* the least that the gap was, less the margin */
    double speed; /* the least that the vehicle ahead had; it then brakes at BRAKING_AHEAD */
    double floor; /* of the bound on own acceleration: zero if a stop may reset that to zero */
} encounter;

/* Upper bounds on the follower's motion so far, and the least gap less the margin. */
typedef struct {
    double time, distance, speed, acceleration, clearance;
} plan;

static double safe_inverse(double value) { return value > 0 ? 1 / value : 0; }

/* How far the follower may have gone by then. */
static double allowed(const encounter *worst, double time)
{
    time = smaller(time, worst->speed / BRAKING_AHEAD);
    return worst->room + (worst->speed - BRAKING_AHEAD * time / 2) * time;
}

static double distance_after(const plan *so_far, double level, double time)
{
    return so_far->distance + (so_far->speed + level * time / 2) * time;
}

/* A constant acceleration, which ends early if the follower stops. */
static void coast(plan *so_far, double level, double duration, const encounter *worst)
{
    const double stop = so_far->speed * safe_inverse(-level);
    const double moving = level < 0 ? smaller(duration, stop) : duration;
    /* The gap is least at an end, or where a follower that brakes harder has matched speeds. */
    const double closing = so_far->speed - worst->speed + BRAKING_AHEAD * so_far->time;
    const double matched = clip(closing * safe_inverse(-level - BRAKING_AHEAD), 0, moving);
    const double least = smaller(
        allowed(worst, so_far->time + moving) - distance_after(so_far, level, moving),
        allowed(worst, so_far->time + matched) - distance_after(so_far, level, matched));
    so_far->clearance = smaller(so_far->clearance, least);
    so_far->distance = distance_after(so_far, level, moving);
    so_far->speed = larger(so_far->speed + level * moving, 0);
    so_far->time += moving;
}

/* The powertrain follows `command`, with any lag in its range: 1 - x <= exp(-x) <= 1 / (1 + x). */
static void drive(plan *so_far, double command, double duration, const encounter *worst)
{
    const double target = larger(POWERTRAIN_GAIN * command, worst->floor);
    const double left = target > so_far->acceleration ? larger(1 - duration / SHORTEST_LAG, 0)
                                                      : 1 / (1 + duration / LONGEST_LAG);
    const double reached = target + (so_far->acceleration - target) * left;
    coast(so_far, larger(so_far->acceleration, reached), duration, worst);
    so_far->acceleration = reached;
}

static int is_safe(plan so_far, double command, const encounter *worst)
{
    drive(&so_far, command, PLATOON_PERIOD, worst);
    const double excess = so_far.acceleration + FULL_BRAKING;
    for (int i = 0; i < STAIR_COUNT; i++)
        coast(&so_far, STAIRS[i][0] * excess - FULL_BRAKING, STAIRS[i][1] * LONGEST_LAG, worst);
    coast(&so_far, -FULL_BRAKING, so_far.speed / FULL_BRAKING, worst);
    return so_far.clearance >= 0;
}

static double filter(double desired, const double queue[PLATOON_QUEUE], const platoon_inputs *now)
{
    const double speed = larger(now->own.speed, 0), age = SENSOR_DELAY;
    const encounter worst = {
        now->sensor_gap - GAP_ERROR - MARGIN, larger(now->sensor_speed - SPEED_ERROR, 0),
        speed > FULL_BRAKING * (ACTUATOR_DELAY + PLATOON_PERIOD) ? -FULL_BRAKING : 0};
    const double gone = (speed + FULL_BRAKING * age / 2) * age;
    plan committed = {
        age, gone, speed, larger(now->own.acceleration, worst.floor), allowed(&worst, age) - gone};
    for (int i = PLATOON_QUEUE - 1; i >= 0; i--) {
        const double remaining = clip(ACTUATOR_DELAY - PLATOON_PERIOD * i, 0, PLATOON_PERIOD);
        drive(&committed, queue[i], remaining, &worst);
    }
    if (is_safe(committed, desired, &worst)) return desired;
    /* The lower end has always passed, or is full braking: then the last step's plan holds. */
    double low = -PLATOON_MAX_BRAKING, high = desired;
    for (int i = 0; i < BISECTIONS; i++) {
        const double middle = (low + high) / 2;
        if (is_safe(committed, middle, &worst)) low = middle;
        else high = middle;
    }
    return low;
}

/* ---- The step: onboard.py ---- */

void platoon_init(platoon_controller *controller, double time)
{
    *controller = (platoon_controller){.start = time, .monitor.consistent_for = CLEARING_TIME};
    for (int k = 0; k < PLATOON_LINKS; k++) controller->links[k].number = number_before(time);
}

static void start_monitor(platoon_monitor *monitor, double speed_ahead)
{
    if (!monitor->is_started) monitor->speed = speed_ahead;
    monitor->is_started = 1;
}

void platoon_expect(platoon_controller *controller, int index, const platoon_motion *motion)
{
    if (index < 0 || index >= PLATOON_LINKS || !is_motion(motion)) return;
    believe(&controller->links[index], controller->start, *motion);
    if (index == 0) start_monitor(&controller->monitor, motion->speed);
}

/* With no news of a vehicle, it is as near its place in a formed platoon as the reading allows. */
static void assume_formed(platoon_controller *controller, const platoon_inputs *now)
{
    const int hops[PLATOON_LINKS] = PLATOON_HOPS;
    double speed = now->own.speed, gap = PLATOON_STANDSTILL_GAP + PLATOON_HEADWAY * speed;
    if (is_word(now->sensor_gap) && is_word(now->sensor_speed) && now->sensor_gap > 0) {
        gap = clip(gap, now->sensor_gap - GAP_ERROR, now->sensor_gap + GAP_ERROR);
        speed = clip(speed, now->sensor_speed - SPEED_ERROR, now->sensor_speed + SPEED_ERROR);
    }
    start_monitor(&controller->monitor, speed);
    for (int k = 0; k < PLATOON_LINKS; k++) {
        const double position = now->own.position + hops[k] * (gap + PLATOON_LENGTH);
        if (!controller->links[k].is_known)
            believe(&controller->links[k], now->time, (platoon_motion){position, speed, 0});
    }
}

/* The time since the newest packet's stamp. Those from before the start count as delivered. */
static double silence(const platoon_controller *controller, double time)
{
    if (controller->links[0].is_heard) return time - controller->links[0].time;
    const double due = stamp_of(number_at(time - RADIO_DELAY));
    return time - smaller(due, stamp_of(number_before(controller->start)));
}

static double desired_command(platoon_controller *controller, const platoon_inputs *now)
{
    platoon_motion heard[PLATOON_LINKS];
    assume_formed(controller, now);
    for (int k = 0; k < PLATOON_LINKS; k++) {
        give_up(&controller->links[k], last_overdue(now->time));
        heard[k] = predict(&controller->links[k], now->time);
    }
    double command = saturate(feedback(controller->mode, now->own, heard));
    if (HAS_MONITOR) {
        check(&controller->monitor, now, heard[0], silence(controller, now->time));
        command = with_fallback(command, &controller->monitor, now);
    }
    return HAS_SPEED_LIMIT ? govern(command, now->own) : command;
}

void platoon_step(platoon_controller *controller, const platoon_inputs *inputs,
                  platoon_outputs *outputs)
{
    platoon_inputs now = *inputs;
    now.own = hold_at_rest(now.own);
    if (now.mode >= 1 && now.mode <= PLATOON_MODES) controller->mode = now.mode - 1;
    const int has_reading = is_word(now.sensor_gap) && is_word(now.sensor_speed);
    const int is_sound = is_time(now.time) && is_motion(&inputs->own)
                         && (has_reading || !(HAS_MONITOR || HAS_FILTER));
    const double desired = is_sound ? desired_command(controller, &now) : 0;

    outputs->fault = !is_sound || isnan(desired);
    double command = outputs->fault ? -FAULT_BRAKING : desired;
    if (HAS_FILTER && !outputs->fault) command = filter(desired, controller->commands, &now);
    outputs->intervening = !outputs->fault && command < desired;
    outputs->command = saturate(command); /* the blend may round past a limit */
    outputs->alarm = is_alarmed(&controller->monitor);
    for (int k = 0; k < PLATOON_LINKS; k++)
        outputs->estimate[k] = estimate_of(&controller->links[k]);

    for (int i = PLATOON_QUEUE - 1; i > 0; i--)
        controller->commands[i] = controller->commands[i - 1];
    controller->commands[0] = outputs->command;
}
