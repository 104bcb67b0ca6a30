/*
{{ statement | comment }}
 */
#ifndef PLATOON_H
#define PLATOON_H

#ifdef __cplusplus
extern "C" {
#endif

{{ public | definitions }}

/* All is in SI units and road coordinates. Every vehicle measures its position at the same point
 * of its body, reads the same clock, and starts at the same time. */
typedef struct {
    double position, speed, acceleration;
} platoon_motion;

typedef struct {
    double time; /* the stamp: a multiple of PLATOON_PACKET_PERIOD */
    platoon_motion motion;
    double auxiliary[PLATOON_AUXILIARY_OUTPUTS];
} platoon_packet;

typedef struct {
    double time;
    platoon_motion own;
    int mode;            /* of the powertrain, from 1; any other number keeps the last one */
    double sensor_gap;   /* the newest reading, bumper to bumper */
    double sensor_speed; /* of the vehicle ahead; not relative */
} platoon_inputs;

typedef struct {
    double command;  /* an acceleration, to hold until the next step */
    int alarm;       /* the link disagrees with the sensor, or is out */
    int intervening; /* the safety filter has lowered the command */
    int fault;       /* an on-board input or the law is not finite, so the command is to brake */
    platoon_motion estimate[PLATOON_LINKS]; /* the false data that the observer finds */
} platoon_outputs;

/* The caller owns these. They hold no pointer, so they may be copied. Their fields are private. */
typedef struct {
    long long number; /* of the last packet */
    double state[PLATOON_AUXILIARY_STATES];
} platoon_sender;

typedef struct {
    long long number; /* of the last packet that was taken in, or given up as lost */
    int is_known, is_heard;
    double time;           /* when `motion` held */
    platoon_motion motion; /* the sender's, less the estimated attack */
    /* The estimates of the sender's auxiliary state, the false output and the false motion. */
    double observer[PLATOON_AUXILIARY_STATES + PLATOON_AUXILIARY_OUTPUTS + 3];
} platoon_link;

typedef struct {
    int is_started;
    double consistent_for; /* the time since the last failed check */
    double blend;          /* the fallback's share of the command */
    double widening;       /* how far the headway has moved to the fallback's */
    double doubt;          /* the age of the oldest recent packet, as it fades */
    double speed;          /* of the vehicle ahead, by its packets' accelerations */
} platoon_monitor;

typedef struct {
    double start;
    int mode;
    platoon_link links[PLATOON_LINKS];
    platoon_monitor monitor;
    double commands[PLATOON_QUEUE]; /* those in the actuator's delay, the newest first */
} platoon_controller;

/* Sending. Every vehicle that another one hears does this, the leader too. */

void platoon_sender_init(platoon_sender *sender, double time);

/* Call it at each multiple of PLATOON_PACKET_PERIOD, or more often. It returns 1 if it has filled
 * in a packet to send, and otherwise 0. */
int platoon_send(platoon_sender *sender, double time, const platoon_motion *own,
                 platoon_packet *packet);

/* Following. Links count from 0, in the order of PLATOON_HOPS. */

void platoon_init(platoon_controller *controller, double time);

/* Optional, before the first packet and step: how the link's sender moves at the start. Otherwise
 * the platoon is taken to be formed, as far as the first reading allows. */
void platoon_expect(platoon_controller *controller, int link, const platoon_motion *motion);

/* Call it when a packet arrives. It returns 0, and the packet counts as lost, if that is not
 * finite, is no newer than the last one, is overdue by more than PLATOON_LATEST, or has a stamp
 * from the future or between two periods. */
int platoon_receive(platoon_controller *controller, int link, double time,
                    const platoon_packet *packet);

/* Call it once every PLATOON_PERIOD, with each new reading. */
void platoon_step(platoon_controller *controller, const platoon_inputs *inputs,
                  platoon_outputs *outputs);

#ifdef __cplusplus
}
#endif

#endif
