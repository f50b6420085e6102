"""What checks or changes a scan before it is fitted.

- `sequence.py` has the one list of steps, and runs it. Start there.
- `step.py` says what a step is, and `state.py` what passes from one to the next.
- Every other file or folder is one step, with its options, words, figures and files.
  `ringing.py` is the shortest.
"""
