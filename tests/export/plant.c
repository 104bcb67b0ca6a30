/* One exported follower in closed loop, on a vehicle that is integrated here in steps of 1 ms. */
#include <math.h>

#include "platoon.h"

#define TICK 0.001
#define MEMORY 1024

/* What the world holds at one step. With nothing ahead, `rear` is infinite. */
typedef struct {
    double rear, speed, gap_error, speed_error, is_missed, restarts;
    double is_delivered;
    platoon_motion leader;
    double added[6]; /* to the packet that it sends now */
} scene;

typedef struct {
    double position, speed, lag, delay, gain, radar_delay, range, set_speed;
} setup;

typedef struct {
    double gap, speed, acceleration, alarm, on_sensor, fault;
} record;

void drive(const setup *given, long steps, const scene *scenes, record *records)
{
    const long ticks = lround(PLATOON_PERIOD / TICK), late = lround(given->delay / TICK);
    const long age = lround(given->radar_delay / PLATOON_PERIOD);
    platoon_motion own = {given->position, given->speed, 0};
    double commands[MEMORY] = {0};
    platoon_controller controller;
    platoon_sender sender;
    platoon_packet air[2]; /* packets go at every second step, and are two steps late */
    int is_under_way[2] = {0, 0};

    platoon_sender_init(&sender, 0);
    for (long k = 0; k < steps; k++) {
        const double time = (double)k * PLATOON_PERIOD;
        const long seen = k > age ? k - age : 0;
        const scene *now = scenes + k;
        platoon_outputs out;

        records[k].gap = now->rear - own.position;
        if (k == 0 || now->restarts) platoon_init(&controller, time);
        platoon_packet *packet = &air[k % 2];
        if (is_under_way[k % 2]) platoon_receive(&controller, 0, time, packet);
        is_under_way[k % 2] = platoon_send(&sender, time, &now->leader, packet) && now->is_delivered;
        if (is_under_way[k % 2]) {
            packet->motion.position += now->added[0];
            packet->motion.speed += now->added[1];
            packet->motion.acceleration += now->added[2];
            for (int i = 0; i < 3; i++) packet->auxiliary[i] += now->added[3 + i];
        }
        const int is_empty = !now->is_missed && records[seen].gap > given->range;
        const double gap = now->is_missed || is_empty ? NAN : records[seen].gap + now->gap_error;
        const double speed = scenes[seen].speed + now->speed_error;
        const platoon_inputs in = {time, own, 1, gap, speed, is_empty, given->set_speed};
        platoon_step(&controller, &in, &out);
        records[k] = (record){records[k].gap, own.speed,     own.acceleration,
                              out.alarm,      out.on_sensor, out.fault};
        for (long tick = k * ticks; tick < (k + 1) * ticks; tick++) {
            commands[tick % MEMORY] = out.command;
            const double asked = given->gain * commands[(tick + MEMORY - late) % MEMORY];
            own.position += own.speed * TICK;
            own.speed = fmax(own.speed + own.acceleration * TICK, 0);
            own.acceleration += (asked - own.acceleration) * TICK / given->lag;
            if (own.speed == 0) own.acceleration = fmax(own.acceleration, 0);
        }
    }
}
