"""The image, and ways to run on Kubernetes and SLURM."""
