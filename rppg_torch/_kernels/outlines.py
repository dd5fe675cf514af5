"""The limits that a polygon's definition and its kernels share."""

LEAST_EDGE_PX = 1e-6  # An upright edge is taken to lean by this much within a row.
LEAST_PIXEL_SHARE = 1e-5  # Less is what rounding leaves of the edges that cancel outside a polygon.
