"""Every choice that depends on size. Size chooses the algorithm, never the answer."""
