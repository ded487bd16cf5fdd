"""Make a channel file for `effects.channel_file` with Sionna RT: `python examples/trace_a_city.py munich munich.npz`

It needs `pip install sionna-rt`, and not torchleo. Each channel has a user of its own, who stands in a street and sees
the satellite. Sionna's cities come from OpenStreetMap, so the file is under the ODbL and says so.
"""

import argparse
import sys
from pathlib import Path

import mitsuba as mi
import numpy as np
from sionna import rt

SPEED_OF_LIGHT = 299_792_458.0
USER_HEIGHT = 1.5
# No ray from a real satellite's distance is found to reflect. From this far, in metres, the wave is nearly plane.
DISTANCE = 3000.0
# A user is in a street if the nearest wall is this many metres away.
WALL_DISTANCE = (1.0, 30.0)
MOST_PATHS, WEAKEST_DB = 16, -40.0
CREDIT = (
    "Traced with Sionna RT {version} in its scene '{city}' at {carrier:g} Hz. The scene is made from data "
    "(c) OpenStreetMap contributors. This file is under the Open Database License 1.0: openstreetmap.org/copyright"
)


def direction(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Unit vectors [..., 3]."""
    level = np.cos(elevation)
    return np.stack(np.broadcast_arrays(level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)), -1)


def free_length(scene: rt.Scene, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Metres that each ray travels before it hits something; inf if it never does."""
    origins, directions = np.broadcast_arrays(origins, directions)
    ray = mi.Ray3f(mi.Point3f(origins.reshape(-1, 3).T), mi.Vector3f(directions.reshape(-1, 3).T))
    return scene.mi_scene.ray_intersect(ray).t.numpy().reshape(origins.shape[:-1])


def street_points(scene: rt.Scene, count: int, random: np.random.Generator) -> np.ndarray:
    """Those of `count` random places that are outdoors on the ground, which is at z = 0, and near a wall."""
    box = scene.mi_scene.bbox()
    points = random.uniform(box.min.numpy().ravel(), box.max.numpy().ravel(), (count, 3))
    points[:, 2] = USER_HEIGHT
    overhead = free_length(scene, points, np.array([0.0, 0.0, 1.0]))
    underfoot = free_length(scene, points, np.array([0.0, 0.0, -1.0]))
    around = direction(np.linspace(0, 2 * np.pi, 16, endpoint=False), np.zeros(1))
    wall = free_length(scene, points[:, None], around).min(1)
    outdoors = np.isinf(overhead) & (np.abs(underfoot - USER_HEIGHT) < 0.3)
    return points[outdoors & (wall > WALL_DISTANCE[0]) & (wall < WALL_DISTANCE[1])]


def user_in_sight(scene: rt.Scene, elevation: float, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A user who sees a satellite at this elevation, and the direction towards it."""
    for _ in range(100):
        users = street_points(scene, 512, random)
        skyward = direction(random.uniform(0, 2 * np.pi, len(users)), np.array(elevation))
        if len(users) and len(seeing := np.flatnonzero(np.isinf(free_length(scene, users, skyward)))):
            return users[seeing[0]], skyward[seeing[0]]
    raise SystemExit(f"no street of this scene sees a satellite at {np.degrees(elevation):.0f} degrees")


def trace(scene: rt.Scene, solver: rt.PathSolver, user: np.ndarray, skyward: np.ndarray) -> np.ndarray:
    """The strongest paths in order of arrival, as two rows: extra path in metres, and gain against the direct path."""
    # The channel is reciprocal, and rays that start at the user find the walls around it.
    scene.get("user").position = user.tolist()
    scene.get("satellite").position = (user + DISTANCE * skyward).tolist()
    paths = solver(
        scene, max_depth=3, samples_per_src=30_000, max_num_paths_per_src=10_000, refraction=False, diffraction=True
    )
    gain, delay = (part.ravel() for part in paths.cir(normalize_delays=False, out_type="numpy"))
    direct = np.flatnonzero(~paths.interactions.numpy().any(0).ravel() & (gain != 0))[0]
    gain, extra_path = gain / gain[direct], SPEED_OF_LIGHT * (delay.astype(float) - delay[direct])
    kept = np.argsort(-np.abs(gain))[:MOST_PATHS]
    kept = kept[np.abs(gain[kept]) > 10 ** (WEAKEST_DB / 20)]
    kept = kept[np.argsort(extra_path[kept])]
    return np.pad([extra_path[kept].clip(0), gain[kept]], ((0, 0), (0, MOST_PATHS - len(kept))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("city", choices=["munich", "florence"])
    parser.add_argument("out", type=Path, help="the .npz file to write")
    parser.add_argument("--channels", type=int, default=1000)
    parser.add_argument("--elevation-deg", type=float, nargs=2, default=[30.0, 80.0], metavar=("LOW", "HIGH"))
    parser.add_argument("--carrier-hz", type=float, default=2e9)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.out.exists():
        parser.error(f"{options.out} exists already")

    scene = rt.load_scene(getattr(rt.scene, options.city))
    scene.frequency = options.carrier_hz
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("user", position=[0, 0, 0]))
    scene.add(rt.Receiver("satellite", position=[0, 0, DISTANCE]))
    solver, random = rt.PathSolver(), np.random.default_rng(options.seed)
    elevation_deg, channels = np.linspace(*options.elevation_deg, options.channels), []
    for number, elevation in enumerate(np.radians(elevation_deg), 1):
        channels.append(trace(scene, solver, *user_in_sight(scene, elevation, random)))
        print(f"\r{number}/{options.channels}", end="", file=sys.stderr)

    extra_path, gain = np.stack(channels, 1)
    partial = options.out.with_suffix(".partial.npz")
    np.savez_compressed(
        partial,
        extra_path=extra_path.real.astype(np.float32),
        gain=gain.astype(np.complex64),
        elevation_deg=elevation_deg.astype(np.float32),
        includes_direct=1,
        credit=CREDIT.format(version=rt.__version__, city=options.city, carrier=options.carrier_hz),
    )
    partial.replace(options.out)
    print(f"\nwrote {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
