/* The design's numbers, named by their places in jaxplatoon's model. Only platoon.c includes this.
 * To change one, change the study and export it again: platoon.h is about these values. */
#ifndef PLATOON_DESIGN_H
#define PLATOON_DESIGN_H

{% for constant in code.constants %}
{{ constant }}
{% endfor %}

#endif
