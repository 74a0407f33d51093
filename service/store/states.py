"""A filter's state as the fields of a hash, written only where it has changed."""

from collections.abc import Mapping

from estimators import State
from service.store.codec import pack, unpack

# Small arrays that change all the time share one field: a field each would cost far more than
# their bytes. One that stops changing moves to a field of its own.
_SHARED = ""
_SMALL_BYTES = 8192


class StoredState:
    def __init__(self, fields: Mapping[bytes, bytes]) -> None:
        self.arrays: State = {}
        self._shared: set[str] = set()
        self._own: set[str] = set()
        for field, payload in fields.items():
            arrays = unpack(payload)[1]
            (self._own if field else self._shared).update(arrays)
            self.arrays |= arrays

    def update(self, state: State) -> tuple[dict[str, bytes], set[str]]:
        """The fields to write and the fields to delete, so that the hash holds `state`."""
        shared, written = {}, {}
        for name, array in state.items():
            changed = array is not self.arrays.get(name)
            if changed and array.nbytes <= _SMALL_BYTES:
                shared[name] = array
            elif changed or name in self._shared:
                written[name] = pack(None, {name: array})
        own = state.keys() - shared.keys()
        deleted = self._own - own
        self.arrays, self._shared, self._own = state, set(shared), own
        return {_SHARED: pack(None, shared), **written}, deleted
