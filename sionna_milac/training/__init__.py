"""CSI that each end learns from pilots, through its own converters and networks."""
