"""What a message may ask of the service. Each limit lies above real use."""

MAX_SIDE = 1024
MAX_VOXELS = 256 * 256 * 128
MAX_VOLUMES = 20_000
MAX_EVENTS = 50_000
MAX_CONDITIONS = 256
MAX_CONTRASTS = 64
MAX_CLIENTS = 64  # on each socket, and consoles
MAX_STRUCTURAL_VOXELS = 2**25
MAX_NAME_CHARS = 200
MAX_NOTICE_CHARS = 1000
MAX_EXPRESSION_CHARS = 10_000
MAX_HEADER_BYTES = 8 * 2**20
# The largest grid in the widest type.
MAX_FRAME_BYTES = 8 * MAX_VOXELS
MAX_FRAMES = 8  # that are read of a message; ZeroMQ itself has no such limit

# These catch wrong units: milliseconds for seconds, metres for millimetres, clock times for onsets.
MIN_TR = 0.02
MAX_TR = 30.0
MIN_VOXEL_MM = 0.02
MAX_VOXEL_MM = 100.0
MAX_SECONDS = MAX_VOLUMES * MAX_TR
