"""The calls that make all choices themselves. Their tuned numbers are in `jams.policy`.

| modules | job |
|---|---|
| `methods`, `evidence` | what can be tried, and what is known so far, as plain numbers |
| `decisions`, `sizes` | the next action, as a pure function of those |
| `execution`, `job` | the loop that carries actions out, with its clock and its keys |
| `subjects`, `chains`, `traced`, `static`, `external` | an action for each kind of problem |
| `journal` | the folder |
| `account`, `verdicts`, `answers` | what the user is told |
| `probability`, `times`, `averages` | the three calls |
"""
