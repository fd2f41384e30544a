"""Jam tracking with sets."""


def runs_of(cars, length):
    runs = []
    for lane in (0, 1):
        rows = zip(cars.id, cars.position, cars.speed, cars.lane, strict=True)
        stopped = {int(x): int(car) for car, x, v, own in rows if v == 0 and own == lane}
        seen = set()
        for first in sorted(stopped):
            cells = set()
            for direction in (1, -1):
                cell = first if direction == 1 else (first - 1) % length
                while cell in stopped and cell not in seen:
                    seen.add(cell)
                    cells.add(cell)
                    cell = (cell + direction) % length
            if cells:
                runs.append({stopped[cell] for cell in cells})
    return runs


def jams_of(trace):
    """(origin, duration, width) of each jam, oldest first."""
    jams, alive = [], {}
    for step in range(1, len(trace.id)):
        continued = {}
        for run in runs_of(trace.row(step), trace.scenery.length):
            earlier = [jam for jam, cars in alive.items() if cars & run and jam not in continued]
            if not earlier and len(run) >= 4:
                earlier = [len(jams)]
                jams.append((step, 0, 0))
            if earlier:
                jam = min(earlier)
                origin, duration, width = jams[jam]
                jams[jam], continued[jam] = (origin, duration + 1, max(width, len(run))), run
        alive = continued
    return jams
