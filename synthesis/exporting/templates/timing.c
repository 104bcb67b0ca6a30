/* Prints the mean processor time of a step with its packets, in seconds: at the desired gap, and
 * at no gap, where a safety filter searches in every step. */
#include <stdio.h>
#include <time.h>

#include "platoon.h"

static double seconds_per_step(double gap)
{
    const int hops[PLATOON_LINKS] = PLATOON_HOPS;
    platoon_controller controller;
    platoon_sender sender;
    platoon_outputs outputs;
    platoon_packet packet;
    long steps = 0;

    platoon_init(&controller, 0);
    platoon_sender_init(&sender, 0);
    const clock_t start = clock();
    /* Reading the clock costs as much as a step, so it is read seldom. */
    for (; steps % 1000 != 0 || clock() - start < CLOCKS_PER_SEC / 20; steps++) {
        const double time = (double)steps * PLATOON_PERIOD;
        const platoon_inputs inputs = {time, {20 * time, 20, 0}, 1, gap, 20, 0, 0};
        const platoon_motion ahead = {20 * time + hops[0] * (gap + PLATOON_LENGTH), 20, 0};
        if (platoon_send(&sender, time, &ahead, &packet))
            for (int k = 0; k < PLATOON_LINKS; k++) platoon_receive(&controller, k, time, &packet);
        platoon_step(&controller, &inputs, &outputs);
    }
    return (double)(clock() - start) / CLOCKS_PER_SEC / (double)steps;
}

int main(void)
{
    const double cruising = seconds_per_step(PLATOON_STANDSTILL_GAP + PLATOON_HEADWAY * 20);
    printf("%g %g\n", cruising, seconds_per_step(0));
    return 0;
}
