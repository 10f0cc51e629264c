"""From Hydra's overrides to the plain config of each job."""
