"""Special functions, random variates, and the ODE and optimiser drivers."""
