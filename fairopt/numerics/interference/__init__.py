"""Power control and linear precoding, where users treat interference as noise."""
