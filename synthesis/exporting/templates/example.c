{% if is_leader %}
/* The leader's packets, as it slows from 20 m/s.
{% else %}
/* The follower, on a first-order powertrain, behind vehicles that slow from 20 to 15 m/s.
{% endif %}
 *
 *     cc -std=c99 -O2 example.c platoon.c -lm -o example && ./example
 */
#include <math.h>
#include <stdio.h>

#include "platoon.h"

/* Exact for a command that is held, so a loop that the hold makes unstable shows here too. */
static void move(platoon_motion *car, double command)
{
    const double step = PLATOON_PERIOD, lag = PLATOON_FIRST_LAG;
    const double excess = car->acceleration - command, gone = -expm1(-step / lag);
    car->position += (car->speed + command * step / 2) * step + excess * lag * (step - lag * gone);
    car->speed += command * step + excess * lag * gone;
    car->acceleration -= excess * gone;
}

int main(void)
{
{% if is_leader %}
    platoon_motion own = {0, 20, 0};
    platoon_sender sender;

    platoon_sender_init(&sender, 0);
    for (long step = 0; step * PLATOON_PERIOD < 1; step++) {
        platoon_packet packet;
        if (platoon_send(&sender, (double)step * PLATOON_PERIOD, &own, &packet))
            printf("%.2f s: %5.2f m, %5.2f m/s\n", packet.time, packet.motion.position,
                   packet.motion.speed);
        move(&own, -1);
    }
{% else %}
    const int hops[PLATOON_LINKS] = PLATOON_HOPS;
    const double spacing = PLATOON_LENGTH + PLATOON_STANDSTILL_GAP + PLATOON_HEADWAY * 20;
    platoon_motion own = {0, 20, 0}, ahead[PLATOON_LINKS];
    platoon_sender senders[PLATOON_LINKS]; /* each runs on a vehicle ahead */
    platoon_controller controller;

    platoon_init(&controller, 0);
    for (int k = 0; k < PLATOON_LINKS; k++) {
        ahead[k] = (platoon_motion){hops[k] * spacing, 20, 0};
        platoon_sender_init(&senders[k], 0);
    }
    for (long step = 0, second = 0; second <= 30; step++) {
        const double time = (double)step * PLATOON_PERIOD;
        const double gap = (ahead[0].position - own.position) / hops[0] - PLATOON_LENGTH;
        const platoon_inputs inputs = {time, own, 1, gap, ahead[0].speed, 0, 0};
        platoon_outputs outputs;
        platoon_packet packet;

        for (int k = 0; k < PLATOON_LINKS; k++)
            if (platoon_send(&senders[k], time, &ahead[k], &packet))
                platoon_receive(&controller, k, time, &packet);
        platoon_step(&controller, &inputs, &outputs);

        if (time >= (double)second) {
            printf("%2ld s: gap %5.2f m, speed %5.2f m/s, command %5.2f m/s^2, alarm %d\n", second,
                   gap, own.speed, outputs.command, outputs.alarm);
            second += 2;
        }
        move(&own, outputs.command);
        for (int k = 0; k < PLATOON_LINKS; k++) move(&ahead[k], time >= 2 && time < 7 ? -1 : 0);
    }
{% endif %}
    return 0;
}
