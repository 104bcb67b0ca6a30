/* The follower, on a made-up powertrain, behind vehicles that slow from 20 to 15 m/s.
 *
 *     cc -std=c99 -O2 example.c platoon.c -lm -o example && ./example
 */
#include <stdio.h>

#include "platoon.h"

static void move(platoon_motion *car, double command)
{
    const double step = PLATOON_PERIOD, lag = PLATOON_FIRST_LAG;
    car->position += (car->speed + car->acceleration * step / 2) * step;
    car->speed += car->acceleration * step;
    car->acceleration += (command - car->acceleration) * step / (lag + step);
}

int main(void)
{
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
        const platoon_inputs inputs = {time, own, 1, gap, ahead[0].speed};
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
    return 0;
}
