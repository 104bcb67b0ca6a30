/* The design's numbers, as jaxplatoon's model holds them. Only platoon.c includes this file.
 * To change one, change the study and export it again: platoon.h is about these values. */
#ifndef PLATOON_DESIGN_H
#define PLATOON_DESIGN_H

{% for title, constants in sections.items() %}
/* ---- {{ title }} ---- */

{{ constants | definitions }}

{% endfor %}
#endif
