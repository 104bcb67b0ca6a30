/*
{{ statement | comment }}
 */
#ifndef PLATOON_H
#define PLATOON_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

{{ public | definitions }}

/* All is in SI units and road coordinates. Every vehicle measures the position of its front along
 * one road, and reads a clock with a common epoch. Each may start at any time and place. */
typedef struct {
    double position, speed, acceleration;
} platoon_motion;

/* A standard message fills in only the time and the motion. Leave the rest zero. */
typedef struct {
    double time; /* the stamp */
    platoon_motion motion;
    double auxiliary[PLATOON_AUXILIARY_OUTPUTS];
    double words[PLATOON_WORDS]; /* of the sender's law; the first is its command */
    double sequence;             /* counts from 1, so that a sender's restart shows; 0 if unknown */
} platoon_packet;

/* The caller owns each state. It holds no pointer, so it may be copied. Its fields are private. */
typedef struct {
{{ code.structs.sender }}
} platoon_sender;

/* Sending. Every vehicle that another one hears does this, the leader too. */

void platoon_sender_init(platoon_sender *sender, double time);

/* Call it at about each multiple of PLATOON_PACKET_PERIOD, or more often. It returns 1 if it has
 * filled in a packet to send, and otherwise 0. */
int platoon_send(platoon_sender *sender, double time, const platoon_motion *own,
                 platoon_packet *packet);
{% if "step" in code.bodies %}

/* Following. Links count from 0, in the order of PLATOON_HOPS. */

typedef struct {
    double time;
    platoon_motion own;
    int mode;            /* of the powertrain, from 1; any other number keeps the last one */
    double sensor_gap;   /* the newest reading, bumper to bumper; not finite if it was missed */
    double sensor_speed; /* of the vehicle ahead; not relative */
    int no_target;       /* the sensor works, and sees nothing ahead */
    double set_speed;    /* 0 for the study's */
} platoon_inputs;

typedef struct {
    double command;  /* an acceleration, to hold until the next step */
    int alarm;       /* the link disagrees with the sensor, or is out */
    int intervening; /* the safety filter has lowered the command */
    int fault;       /* the step is late, an input is not finite, or no reading has come for 1 s:
                      * the command is to brake */
    platoon_motion estimate[PLATOON_LINKS]; /* the false data that the estimator finds */
    int on_sensor;   /* the link is set aside: for an alarm, or behind another vehicle or none */
} platoon_outputs;

typedef struct {
{{ code.structs.link }}
} platoon_link;

typedef struct {
{{ code.structs.controller }}
    platoon_link links[PLATOON_LINKS];
} platoon_controller;

void platoon_init(platoon_controller *controller, double time);

/* Optional, before the first packet and step, if all start together: how the link's sender moves
 * then. Otherwise the platoon is taken to be formed, as far as the first reading allows. */
void platoon_expect(platoon_controller *controller, int link, const platoon_motion *motion);

/* Call it when a packet arrives. It returns 0, and the packet counts as lost, if that is not
 * finite, is no newer than the last one, is overdue by more than PLATOON_LATEST, or is stamped
 * more than PLATOON_EARLIEST ahead. */
int platoon_receive(platoon_controller *controller, int link, double time,
                    const platoon_packet *packet);

/* Call it once every PLATOON_PERIOD, with each new reading. */
void platoon_step(platoon_controller *controller, const platoon_inputs *inputs,
                  platoon_outputs *outputs);

/* Call it after each step, so that the packets carry the law's words. Ploeg's law needs them.
 * Without it, the acceleration stands in for the command. */
void platoon_share(const platoon_controller *controller, platoon_sender *sender);
{% endif %}

#ifdef __cplusplus
}
#endif

#endif
