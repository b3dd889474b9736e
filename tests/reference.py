"""Reference implementations of the C kernels, in plain NumPy."""

import numpy as np

from streamlsf.filters.matrix import padded

F = np.float32


def lane_sum(products):
    """Sums rows as the kernels do: in 16 lanes, which are then halved."""
    products = np.pad(products, [(0, 0), (0, -products.shape[1] % 16)])
    lanes = np.cumsum(products.reshape(len(products), -1, 16), axis=1, dtype=F)[:, -1]
    while lanes.shape[1] > 1:
        lanes = lanes[:, : lanes.shape[1] // 2] + lanes[:, lanes.shape[1] // 2 :]
    return lanes[:, 0]


def rotate(matrix, vectors):
    width = padded(matrix.dim)
    values = np.pad(vectors, [(0, 0), (0, width - matrix.dim)])
    stage_pairs = ((width - 1).bit_length() + 1) // 2
    for signs in matrix.signs.reshape(-1, width):
        values = values * signs * F(2.0**-stage_pairs)
        for _ in range(2 * stage_pairs):
            values = np.hstack([values[:, ::2] + values[:, 1::2], values[:, ::2] - values[:, 1::2]])
    return values


def levels(matrix):
    """The rows of the filter matrix, from -7.5 to 7.5."""
    width = padded(matrix.dim)
    tiles = matrix.tiles.reshape(-1, width // 8, 16, 4).transpose(0, 2, 1, 3)
    return np.concatenate([tiles & 15, tiles >> 4], axis=3).reshape(-1, width)[: matrix.m] - 7.5


def prepare(matrix, vectors, as_queries=False):
    if matrix.metric == "cosine":
        rotated = rotate(matrix, vectors)
        centred, base = rotated - matrix.mean, lane_sum(rotated * matrix.mean)
    elif matrix.metric == "dot" and as_queries:
        lengths = np.linalg.norm(vectors.astype(np.float64), axis=1, keepdims=True)
        centred, base = rotate(matrix, (vectors * (1 / lengths)).astype(F)), np.zeros(len(vectors), F)
    else:
        centred = rotate(matrix, vectors - matrix.mean[: matrix.dim])
        base = -(np.sqrt(lane_sum(centred * centred)) ** 2) / 2
    step = np.maximum(np.abs(centred).max(axis=1), F(1e-20)) / F(127)
    rounded = np.clip(centred * (1 / step)[:, None] + F(128.5), 1, 255).astype(int) - 128
    return centred, rounded, step, base


def scores(matrix, vectors, as_queries=False):
    _, rounded, step, base = prepare(matrix, vectors, as_queries)
    bias = matrix.query_bias if as_queries and matrix.metric == "dot" else matrix.bias
    doubled = (2 * rounded @ levels(matrix).T).astype(F)
    scaled = doubled * (step / 2)[:, None] * matrix.scale[: matrix.m]
    return scaled + bias[: matrix.m] + (F(matrix.score_gain) * base)[:, None]


def score_of(matrix, query, similarity):
    if matrix.metric == "dot":
        return (similarity - query.astype(np.float64) @ matrix.mean[: matrix.dim]) / np.linalg.norm(query)
    return similarity if matrix.metric == "cosine" else similarity * abs(similarity) / 2


def signature(row_of_scores, threshold, min_passes=0, max_passes=None):
    order = np.argsort(-row_of_scores, kind="stable")
    return order[: max(np.count_nonzero(row_of_scores >= F(threshold)), min_passes)][:max_passes].tolist()


def entry_dtype(dim):
    factors = [(name, "u2") for name in ("alpha", "coarse_mul", "coarse_add")]
    return np.dtype(
        [*factors, ("row_id", "u8"), ("mul", "f4"), ("add", "f4"), ("code", "u1", padded(dim) // 2)]
    )


def widened(halves):
    return (halves.astype(np.uint32) << 16).view(F)


def bfloat16(values, away=False):
    return ((values.view(np.uint32) + np.where(away, 0xFFFF, 0)) >> 16).astype(np.uint16)


def code_levels(entries):
    return np.hstack([entries["code"] & 15, entries["code"] >> 4]) - 7.5


def anchors(matrix, subsets):
    rows = levels(matrix).astype(F) * matrix.scale[: matrix.m, None]
    return np.cumsum(rows[np.asarray(subsets)], axis=1, dtype=F)[:, -1]


def encode(matrix, vectors, subsets):
    def ratio(above, below):
        return np.where(below > 1e-30, above / np.maximum(below, F(1e-30)), F(0))

    (centred, _, _, base), anchor, width = (
        prepare(matrix, vectors),
        anchors(matrix, subsets),
        padded(matrix.dim),
    )
    entries = np.zeros(len(vectors), entry_dtype(matrix.dim))
    along_anchor, anchor_energy = lane_sum(centred * anchor), lane_sum(anchor * anchor)
    entries["alpha"] = bfloat16(ratio(along_anchor, anchor_energy))
    alpha = widened(entries["alpha"])
    residual = centred - alpha[:, None] * anchor
    energy = lane_sum(residual * residual)
    inverse_step = ratio(F(1), F(0.3352) * np.sqrt(energy / F(width)))
    codes = np.clip(residual * inverse_step[:, None] + F(8), 0, 15).astype(np.uint8)
    entries["code"] = codes[:, : width // 2] | codes[:, width // 2 :] << 4
    code = codes - F(7.5)
    known = lane_sum(centred * matrix.mean) if matrix.metric == "cosine" else base
    known = known + alpha * (along_anchor - alpha * anchor_energy)
    entries["mul"] = ratio(energy, lane_sum(residual * code))
    entries["add"] = known - entries["mul"] * alpha * lane_sum(anchor * code)
    along_signs = lane_sum(residual * np.sign(code))
    entries["coarse_mul"] = bfloat16(ratio(energy, along_signs), matrix.metric == "dot")
    mul = widened(entries["coarse_mul"])
    add = known + (energy - mul * along_signs) - mul * alpha * lane_sum(anchor * np.sign(code))
    entries["coarse_add"] = bfloat16(add, add > 0)
    if matrix.metric == "dot":
        left_out = along_anchor - alpha * anchor_energy
        entries["add"] = ratio(left_out - entries["mul"] * lane_sum(anchor * code), anchor_energy)
        add = ratio(left_out - mul * lane_sum(anchor * np.sign(code)), anchor_energy)
        entries["coarse_add"] = bfloat16(add, add > 0)
    return entries


def estimates(matrix, query, entries, subset):
    """The coarse and the fine estimate of each entry's score with the query."""
    centred, rounded, step, base = (part[0] for part in prepare(matrix, query[None], True))
    along_anchor = anchors(matrix, [subset])[0] @ rounded * step
    shared = base + widened(entries["alpha"]) * along_anchor
    add_unit = along_anchor if matrix.metric == "dot" else 1
    coarse_step = np.linalg.norm(centred) / np.sqrt(len(centred)) / 5
    coarse_query = np.clip(np.floor(centred / coarse_step + 0.5), -15, 15) * coarse_step
    code = code_levels(entries)
    return (
        shared
        + widened(entries["coarse_add"]) * add_unit
        + widened(entries["coarse_mul"]) * (np.sign(code) @ coarse_query),
        shared + entries["add"] * add_unit + entries["mul"] * (code @ rounded * step),
    )


def shortlist_slack(matrix, query, entries, subset, floor, margin):
    """By how much each entry passes both levels of the scan; negative if it fails one."""
    centred, _, step, _ = (part[0] for part in prepare(matrix, query[None], True))
    norm, floor = np.linalg.norm(centred), score_of(matrix, query, floor)
    if matrix.metric == "dot":
        rounding, spread = 2e-7 * np.linalg.norm(matrix.mean), 1
    elif matrix.metric == "cosine":
        reach = np.sqrt(2 - 2 * floor)
        rounding, spread = step * 0.29 * (norm + reach) + 1e-6, np.sqrt(reach**2 + 0.02 * norm**2)
    else:
        reach = np.sqrt(-2 * floor)
        rounding = step * 0.58 * max(norm - reach, 0) + 3e-7 * (norm**2 + reach**2)
        spread = np.sqrt(reach**2 + 0.02 * norm**2)
    keep = floor - margin * rounding
    coarse, fine = estimates(matrix, query, entries, subset)
    return (
        coarse + widened(entries["coarse_mul"]) * margin * 0.6 * spread - keep,
        fine + entries["mul"] * (margin + 1) * 0.33 * spread - keep,
    )


def page(entries):
    count, signs = len(entries), np.packbits(code_levels(entries) > 0, axis=1, bitorder="little")
    blocked = (count + 12) // 16 * 16
    blocks = np.pad(signs, [(0, 16), (0, 0)])[:blocked].reshape(-1, 16, signs.shape[1]).transpose(0, 2, 1)
    fine = np.frombuffer(entries.tobytes(), np.uint8).reshape(count, -1)[:, 6:]
    parts = [np.uint32(count), entries["alpha"], entries["coarse_mul"], entries["coarse_add"], blocks, fine]
    body = b"".join(part.tobytes() for part in parts)
    return body + crc32c(body).to_bytes(4, "little")


def _crc_of_byte(value):
    for _ in range(8):
        value = value >> 1 ^ (0x82F63B78 if value & 1 else 0)
    return value


_CRC_TABLE = [_crc_of_byte(value) for value in range(256)]


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc = crc >> 8 ^ _CRC_TABLE[(crc ^ byte) & 255]
    return crc ^ 0xFFFFFFFF


def similarities(stored, query, metric):
    values = stored.astype(F)
    if metric == "euclidean":
        return 0 - np.sqrt(lane_sum((values - query) ** 2))
    products = lane_sum(values * query)
    if metric == "dot":
        return products
    return np.clip(
        products / np.sqrt(lane_sum(values * values)) if stored.dtype == np.float16 else products, -1, 1
    )


def range_level(matrix, query, signature, eta, radius):
    """Walks one query through the filters, until it shares enough of them with the item."""
    ranked = scores(matrix, query[None], True)[0] / matrix.score_gain
    norm = 1 if matrix.metric == "cosine" else np.linalg.norm(prepare(matrix, query[None], True)[0])
    order = np.argsort(-ranked)
    distances = np.sqrt(np.maximum(2 * (matrix.metric == "cosine") - 2 * ranked[order], 0) + 0.01 * norm**2)
    reached = np.flatnonzero(np.cumsum(np.isin(order, signature)) >= eta)
    steps = np.arange(1, reached[0] + 1 if len(reached) else len(order))
    gaps = (distances[steps] - distances[0]) / max(radius, 0.02 * norm)
    return np.log((gaps + 0.01) * steps**0.5).max(initial=-np.inf)


def spread_signatures(matrix, vectors, candidates, copies):
    """SOAR's rule, among each vector's candidates."""
    chosen = []
    for centred, row_scores, filters in zip(
        prepare(matrix, vectors)[0], scores(matrix, vectors), candidates, strict=True
    ):
        residuals = centred - anchors(matrix, [[each] for each in filters]) / matrix.score_gain
        losses, place = 2 - 2 * row_scores[filters] / matrix.score_gain, 0
        for _ in range(copies):
            chosen.append(filters[place])
            losses += matrix.spread * (residuals @ residuals[place]) ** 2 / (residuals[place] ** 2).sum()
            losses[place] = np.inf
            place = losses.argmin()
    return np.reshape(chosen, (-1, copies))
