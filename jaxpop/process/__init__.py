"""Markov jump processes: their definition, a catalogue and SBML import."""
