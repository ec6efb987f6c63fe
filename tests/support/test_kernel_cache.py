import marshal
from pathlib import Path

from numba.core.serialize import dumps

from udrl.compiled import event_rates
from udrl.compiled.kernels import admit_all, keep_control


def test_the_event_loops_have_one_cache_key_from_source_and_from_bytecode():
    """With two, the second run of a program would compile them again."""
    path = event_rates.__file__
    from_source = compile(Path(path).read_text(encoding="utf-8"), path, "exec")
    keys = []
    for code in (from_source, marshal.loads(marshal.dumps(from_source))):
        names = {"__name__": event_rates.__name__, "__file__": path}
        exec(code, names)
        computed_code = names["computed_code"]
        names.update(vars(event_rates))  # what it refers to is then pickled by name
        keys.append(dumps(computed_code(admit_all, keep_control, ()).look))
    assert keys[0] == keys[1]
