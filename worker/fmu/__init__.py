"""An exported ROM as a functional mock-up unit (FMU), by FMI 2.0, for co-simulation."""
