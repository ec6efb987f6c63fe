"""Networks that several tests share."""

import copy


def changed(description, path, value):
    result = copy.deepcopy(description)
    *parents, last = path.split(".")
    table = result
    for key in parents:
        table = table[key]
    table[last] = value
    return result


# Three servers that can all serve class a, random routing, a loop, and limits that turn away and block.
TANGLE = {
    "classes": {
        "a": {"arrival_rate": 1.5, "routing": {"b": 0.5, "a": 0.1}, "buffer": 6},
        "b": {"holding_cost": 2, "routing": {"c": 0.6}, "buffer": 3},
        "c": {"arrival_rate": 0.3, "routing": {"a": 0.2}, "buffer": 4},
    },
    "servers": {
        "x": {"rates": {"a": 1.0, "b": 1.5}, "may_idle": True},
        "y": {"rates": {"c": 2.0, "a": 1.3}},
        "z": {"rates": {"a": 0.4, "b": 0.7}},
    },
}
# No buffers. Random routing with two loops, and a class that two servers share.
ROUTED = {
    "classes": {
        "a": {"arrival_rate": 0.25, "routing": {"b": 0.6, "a": 0.1}},
        "b": {"routing": {"c": 0.5, "a": 0.2}, "holding_cost": 2},
        "c": {"arrival_rate": 0.1},
    },
    "servers": {"s": {"rates": {"a": 1.5, "c": 1.2}}, "t": {"rates": {"b": 1, "a": 0.5}, "may_idle": True}},
}
# Every key at once: pools beside a single server, impatience, phases, losses, and a class that can be blocked.
CLINIC = {
    "classes": {
        "a": {
            "arrival_rate": 2.0,
            "arrival_scv": 2.5,
            "routing": {"b": 0.9, "a": 0.1},
            "buffer": 4,
            "loss_cost": 2,
        },
        "b": {
            "service_scv": 0.6,
            "routing": {"c": 0.4},
            "buffer": 3,
            "abandonment_rate": 0.3,
            "abandonment_cost": 4,
        },
        "c": {"arrival_rate": 0.8, "holding_cost": 2, "buffer": 3, "abandonment_rate": 0.5},
    },
    "servers": {
        "x": {"rates": {"a": 1.0, "b": 1.5, "c": 0.7}, "count": 2},
        "y": {"rates": {"c": 1.2, "a": 0.6}, "count": 2, "may_idle": True},
        "z": {"rates": {"a": 0.8, "b": 0.7}},
    },
}
