"""The browser viewer: offline replays, and the server of `traffic-gym play`.

Python simulates, and sends a *scene* (the road) and *clips* (runs of steps) to the page in
`static/`, which only draws them. `static/types.d.ts` describes both.
"""
