"""These modules turn Hydra's overrides into the plain config of each job."""
