"""Layer 5: programs built on the public interface alone."""
