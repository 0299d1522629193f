"""Reaction networks from SBML files, as a thin layer over `gillespie`.

| module | job |
|---|---|
| `documents`, `mathml` | the file and its formulas, through libsbml |
| `formulas` | formulas as trees, and their values |
| `symbols`, `reactions`, `events` | what the parts of a model mean for a jump process |
| `steps`, `paths` | its transition, and many plain paths of it |
| `targets`, `network` | a question, and what the user holds |
"""
