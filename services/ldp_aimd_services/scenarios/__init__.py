"""Running a scenario for `demo` and `simulate`, and showing how it went."""
