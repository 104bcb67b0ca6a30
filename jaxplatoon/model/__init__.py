"""The physics, as Equinox modules.

Vehicle states are deviations from steady cruising: x_i - [v* t - i * spacing, v*, 0].
Vehicles count from 0 (the leader); modes count from 0 here, and from 1 in study files.
"""
