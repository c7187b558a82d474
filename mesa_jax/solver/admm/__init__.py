"""The paper's updates, and the loops around them: published (exact or tracked), short and unrolled."""
