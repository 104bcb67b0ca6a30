"""Scenarios and requirements after ISO 15622, UN R157 and Euro NCAP."""
