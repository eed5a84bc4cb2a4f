"""The sizes past which an SBML file is refused before it can exhaust memory, stack or time."""

FILE_BYTES = 20_000_000
ELEMENTS = 300_000
# libsbml keeps a kilobyte of message for each attribute that is wrong or missing.
COMPONENTS = 60_000  # elements outside formulas
ALL_ATTRIBUTES = 200_000
NESTING = 100  # of XML elements, and of a formula once its rules and functions are written out
ATTRIBUTES = 100  # of one element
FORMULA_ELEMENTS = 5_000  # libsbml may hold a long sum as a tree that deep, and recurses on it
OPERATIONS = 300_000
SPLITTING = 2_000_000  # operations on all reversible laws; one of mass action takes about 120
FACTORS = 500  # of one term of a reversible law, with its rules and functions written out
SPECIES = 2_000
REACTIONS = 5_000
EVENTS = 200
