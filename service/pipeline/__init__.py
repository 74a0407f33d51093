"""The one pipeline that the worker and `replay` share: align, clean, estimate, alarm, sum up."""
