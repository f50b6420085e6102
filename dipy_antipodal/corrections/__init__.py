"""What changes a scan before it is fitted.

- `sequence.py` has the one list of steps, and runs it. Start there.
- `step.py` says what a step is, and what passes from one to the next.
- `steps/` has a file for each step. The other files do those steps' arithmetic.
"""
