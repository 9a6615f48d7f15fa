"""Estimates of derivatives with measured errors, for oracles, Hessians and stopping rules alike."""
