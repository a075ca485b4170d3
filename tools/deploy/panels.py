"""The kinds of panel that the dashboard has, and the parts of their queries."""

DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}


def now(metric, *matchers):
    return metric + "{" + ", ".join(['instance=~"$node"', *matchers]) + "}"


def rate(metric, *matchers):
    return f"rate({now(metric, *matchers)}[$__rate_interval])"


def mean(metric, *matchers):
    return f"{rate(metric + '_sum', *matchers)} / ({rate(metric + '_count', *matchers)} > 0)"


def panel(kind, title, description, queries, *, instant=False):
    """`queries` maps a legend to its expression."""
    common = {"datasource": DATASOURCE, "instant": instant}
    targets = [
        {"refId": chr(ord("A") + number), **common, "expr": query, "legendFormat": legend}
        for number, (legend, query) in enumerate(queries.items())
    ]
    return {
        "type": kind,
        "title": title,
        "description": description,
        "datasource": DATASOURCE,
        "targets": targets,
    }


def graph(title, description, unit, queries, **limits):
    return panel("timeseries", title, description, queries) | {
        "fieldConfig": {"defaults": {"unit": unit, "min": 0, **limits}, "overrides": []},
        "options": {"tooltip": {"mode": "multi", "sort": "desc"}},
    }


def tiles(title, description, queries, colours):
    """A tile with the legend of each series that there is now. `colours` is by a legend's last word."""

    def fixed(colour):
        return {"mode": "fixed", "fixedColor": colour}

    overrides = [
        {
            "matcher": {"id": "byRegexp", "options": f".* ({words})"},
            "properties": [{"id": "color", "value": fixed(colour)}],
        }
        for words, colour in colours.items()
    ]
    return panel("stat", title, description, queries, instant=True) | {
        "fieldConfig": {"defaults": {"color": fixed("blue")}, "overrides": overrides},
        "options": {
            "textMode": "name",
            "colorMode": "background",
            "graphMode": "none",
            "orientation": "horizontal",
        },
    }


def timeline(title, description, legend, metric, colours):
    """A band for each subject of a metric that is 1 for its `state`. `colours` is by state."""
    numbered = (
        f"({now(metric, f'state={state!r}')} == 1) * {number}" for number, state in enumerate(colours)
    )
    query = f"max without (state) ({' or '.join(numbered)})"
    names = {
        str(number): {"text": state, "color": colour}
        for number, (state, colour) in enumerate(colours.items())
    }
    return panel("state-timeline", title, description, {legend: query}) | {
        "fieldConfig": {"defaults": {"mappings": [{"type": "value", "options": names}]}, "overrides": []},
        "options": {"mergeValues": True, "showValue": "auto"},
    }
