"""Run one scan: plan, resume, share out memory, and fit. Or only correct it."""
