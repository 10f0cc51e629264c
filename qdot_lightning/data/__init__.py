"""Where traces come from: the simulator's streams, Zarr data sets and labs' files."""
