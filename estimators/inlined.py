"""How a small helper of a per-sample loop is compiled."""

from estimators.compiled import Function, compiled


def inlined(function: Function) -> Function:
    """`compiled`, and merged into each compiled caller: a call would cost more than its work."""
    kernel = compiled(function)
    getattr(kernel, "targetoptions", {})["forceinline"] = True  # none if compiling is turned off
    return kernel
