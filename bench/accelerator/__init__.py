"""What `bench.gpu` needs to time a GPU's program on paper."""
