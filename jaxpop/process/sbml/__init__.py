"""Reading a reaction network from SBML."""
