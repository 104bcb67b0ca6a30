"""Tabulated intervals, for a batch whose members have their own noise and schedules."""
