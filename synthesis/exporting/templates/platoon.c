/* Generated from the model that jaxplatoon simulates; do not edit. platoon.h says how to call it,
 * and platoon_design.h has the design's numbers.
 *
 * Each part of the model is a function, with a struct for what it reads and one for what it gives.
 * Within them a motion is position, speed and acceleration, less those of steady cruising.
 * Every loop has a bound, and nothing is allocated. */
#include "platoon.h"

#include <math.h>

#include "platoon_design.h"

#if defined __FAST_MATH__ || (defined __FINITE_MATH_ONLY__ && __FINITE_MATH_ONLY__)
#error "The checks on packets need NaN and infinity: compile without fast math."
#endif

{% for helper in code.helpers %}
{{ helper }}
{% endfor %}
{% for part in code.parts %}

{{ part }}
{% endfor %}

void platoon_sender_init(platoon_sender *sender, double time)
{
{{ code.bodies.sender_init }}
}

int platoon_send(platoon_sender *sender, double time, const platoon_motion *own,
                 platoon_packet *packet)
{
    const platoon_sender before = *sender;
    platoon_packet made;
    int is_sent;
{{ code.bodies.send }}
    if (is_sent) *packet = made;
    return is_sent;
}
{% if "step" in code.bodies %}

void platoon_init(platoon_controller *controller, double time)
{
{{ code.bodies.init }}
}

void platoon_expect(platoon_controller *controller, int link, const platoon_motion *motion)
{
    if (link < 0 || link >= PLATOON_LINKS) return;
    platoon_link *const channel = &controller->links[link];
    const platoon_link before = *channel;
{{ code.bodies.expect }}
}

int platoon_receive(platoon_controller *controller, int link, double time,
                    const platoon_packet *packet)
{
    if (link < 0 || link >= PLATOON_LINKS) return 0;
    platoon_link *const channel = &controller->links[link];
    const platoon_link before = *channel;
    int is_taken;
{{ code.bodies.receive }}
    return is_taken;
}

void platoon_step(platoon_controller *controller, const platoon_inputs *inputs,
                  platoon_outputs *outputs)
{
    const platoon_controller before = *controller;
{{ code.bodies.step }}
}

void platoon_share(const platoon_controller *controller, platoon_sender *sender)
{
    for (int i = 0; i < PLATOON_WORDS; i++) sender->words[i] = controller->words[i];
    sender->has_words = true;
}
{% endif %}
