import json
import subprocess

# In every release, a counter appears only once it has counted something.
COUNTED_ON_TROUBLE = {"link_down", "notices", "route_switches"}


def output_of(*command, **options):
    words = [str(each) for each in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=180, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def json_of(*command, **options):
    return json.loads(output_of(*command, **options))


def fields(value, path=""):
    """The path and JSON type of everything inside. A null has no type, as any may replace it."""
    if isinstance(value, dict):
        inside = [fields(inner, f"{path}.{key}") for key, inner in value.items()]
    else:
        inside = [fields(inner, f"{path}[]") for inner in value] if isinstance(value, list) else []
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return {path, *([] if value is None else [f"{path}: {kind}"])}.union(*inside)


def lost_fields(old, new, is_live=False):
    """Two running daemons differ in which lists are empty, and which figures are still null."""
    now = fields(new)
    hollow = [f"{path}[]" for path in now if f"{path}: list" in now and f"{path}[]" not in now]
    hollow += [f"{path}: " for path in now if not any(f.startswith(f"{path}: ") for f in now)]
    return sorted(
        each for each in fields(old) - now if not (is_live and each.startswith((*hollow,)))
    )


def keeps(old, new):
    """Whether `new` has every value of `old`, with nothing added but keys. [] is no value."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(
            keeps(value, new.get(key, [])) for key, value in old.items()
        )
    if isinstance(old, list):
        return len(old) == len(new) and all(map(keeps, old, new))
    return old == new
