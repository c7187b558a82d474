"""SigMF with its `spatial` extension: a recording, a collection of them, or an archive of either."""

from mesa_jax.recordings.formats.sigmf.contents import SIGMF_SUFFIXES, open_sigmf

__all__ = ["SIGMF_SUFFIXES", "open_sigmf"]
