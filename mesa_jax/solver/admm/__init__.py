"""The paper's updates, and the loops around them: published, tracked and unrolled."""
