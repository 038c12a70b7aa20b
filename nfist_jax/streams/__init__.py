"""Streams: a mixture of moving Gaussians, whose density, score and velocity are closed-form.

The axes are divided into consecutive *blocks*, and each block into `b` independent groups of `r` axes. So one group of
`d` axes is a full covariance, and `d` groups of one axis are a diagonal one. In shapes, `k` counts the streams.
"""
