_Parameters = tuple[float, float, float, float]

def baum_welch(
    outcomes: bytes | bytearray, start: _Parameters, steps: int, /
) -> tuple[_Parameters, float]: ...
