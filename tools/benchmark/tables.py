"""The benchmark's results as Markdown tables, and their places in the docs."""

import re

# Each column's key in a row, its heading, and its format.
SETTING = [
    ("program", "Program", "{}"),
    ("buffer_ms", "Buffer a hop", "{:,} ms"),
    ("load", "Offered", "{:.2f}"),
]
LOST_AND_P99 = [("loss", "Lost", "{:.2%}"), ("p99_ms", "p99", "{:,.0f} ms")]
RESULT = [("goodput", "Goodput", "{:.3f}"), ("p50_ms", "Median", "{:,.0f} ms"), *LOST_AND_P99]
RATE = ("mbit", "Link rate", "{} Mbit/s")
CPU = [(f"{role}_cpu", f"{role.capitalize()} CPU", "{:.0%}") for role in ("source", "relay", "destination")]
PARALLEL = [
    ("program", "Program", "{}"),
    ("delivered_mbit", "Delivered", "{:.1f} Mbit/s"),
    ("p50_ms", "Median", "{:,.0f} ms"),
    *LOST_AND_P99,
    ("gap_ms", "Longest gap", "{:,.0f} ms"),
    ("sent_mbit", "Sent into the links", "{:.1f} Mbit/s"),
]

NAMES = [("links", "Links", "{}"), ("program", "Program", "{}")]
CALL = [
    ("call_ms", "Call", "{:,.0f} ms"),
    ("call_p99_ms", "Its p99", "{:,.0f} ms"),
    ("call_loss", "Its loss", "{:.1%}"),
]

COLUMNS = {
    "wifi": [*NAMES, ("cubic_mbit", "Download", "{:.2f} Mbit/s"), *CALL],
    "feed": [
        ("links", "Feed", "{}"),
        NAMES[1],
        ("p50_ms", "Median", "{:,.0f} ms"),
        *LOST_AND_P99,
        ("air", "Air in use", "{:.0%}"),
    ],
    "crowd": [*NAMES, ("formed_s", "Time to form", "{:.1f} s"), ("air", "Air in use, idle", "{:.1%}")],
    "tcp": [
        *NAMES,
        ("cubic_mbit", "Download", "{:.1f} Mbit/s"),
        ("bbr_mbit", "With BBR", "{:.1f} Mbit/s"),
        ("page_ms", "Page", "{:,.0f} ms"),
        *CALL,
    ],
    "file": [
        *NAMES,
        ("megabytes", "File", "{:g} MB"),
        ("seconds", "Time", "{:.1f} s"),
        ("mbit", "To each", "{:.2f} Mbit/s"),
        ("air_s", "Air used", "{:.1f} s"),
        ("whole", "Whole copies", "{} of 6"),
    ],
    "kernels": [
        ("size", "Matrix", "{0} by {0}"),
        *((kernel, kernel, "{:.2f} GB/s") for kernel in ("gfni", "avx2", "neon", "scalar")),
        ("isa-l", "ISA-L", "{:.2f} GB/s"),
        ("isa-l-fixed-matrix", "ISA-L, one matrix", "{:.2f} GB/s"),
        ("over_isa_l", "bncd over ISA-L", "{:.2f}"),
    ],
    "plans": [
        ("batch_size", "M", "{}"),
        ("block_size", "L", "{}"),
        ("one_pass_us", "One iteration", "{:,.0f} µs"),
        ("two_passes_tuned_us", "Two, with Algorithm 2", "{:,.0f} µs"),
    ],
    "latency": [("channel", "Links", "{}"), *SETTING, *RESULT],
    "hops": [("hops", "Hops", "{}"), *SETTING, *RESULT, ("machine_cpu", "Machine in use", "{:.0%}")],
    "changing": [
        ("link", "Link", "{}"),
        ("program", "Program", "{}"),
        ("offered_mbit", "Offered", "{} Mbit/s"),
        ("delivered_mbit", "Delivered", "{:.1f} Mbit/s"),
        ("p50_ms", "Median", "{:,.0f} ms"),
        *LOST_AND_P99,
        ("overflow", "Refused by the link", "{:.1%}"),
    ],
    "bond": PARALLEL,
    "failover": PARALLEL,
    "cost": [
        ("channel", "Links", "{}"),
        RATE,
        ("program", "Program", "{}"),
        *CPU,
        ("relay_us", "Relay, a datagram", "{:.0f} µs"),
        ("relay_mb", "Relay memory", "{} MB"),
        ("loss", "Lost", "{:.2%}"),
    ],
    "keys": [
        ("channel", "Links", "{}"),
        RATE,
        ("load", "Offered", "{:.2f}"),
        ("bare_goodput", "Goodput", "{:.3f}"),
        ("sealed_goodput", "With the key", "{:.3f}"),
        ("goodput_cost", "Less by", "{:.1%}"),
        ("bare_us", "CPU of both ends, a datagram", "{:.0f} µs"),
        ("sealed_us", "With the key", "{:.0f} µs"),
        ("cpu_cost", "More by", "{:.0%}"),
    ],
    "pacing": [
        RATE,
        ("slot_us", "Slot", "{:,} µs"),
        ("pacing", "Pacing", "{}"),
        ("node", "Node", "{}"),
        ("least_us", "Least gap", "{:,} µs"),
        ("median_us", "Median", "{:,} µs"),
        ("p99_us", "p99", "{:,} µs"),
        ("together", "Together", "{:.1%}"),
        ("on_time", "On time", "{:.1%}"),
        ("slots_used", "Slots used", "{:.1%}"),
        ("cpu", "CPU", "{:.0%}"),
    ],
    "ceiling": [
        RATE,
        ("delivered_mbit", "Delivered", "{:.0f} Mbit/s"),
        *CPU,
        ("emulator_cpu", "Traffic CPU", "{:.0%}"),
        *LOST_AND_P99,
        ("sustained", "Sustained", "{}"),
    ],
}


def markdown(part, rows):
    columns = [column for column in COLUMNS[part] if any(column[0] in row for row in rows)]
    lines = [[heading for _, heading, _ in columns], ["---"] * len(columns)]
    lines += [[cell(row.get(key), form) for key, _, form in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell(value, form):
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return "" if value is None else form.format(value)


def place_in(page, part, table):
    """Replaces what stands between the page's `<!-- part -->` and `<!-- /part -->`."""
    start, end = f"<!-- {part} -->\n", f"<!-- /{part} -->"
    page.write_text(re.sub(f"(?s){start}.*?{end}", lambda _: f"{start}{table}\n{end}", page.read_text()))
