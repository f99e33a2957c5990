"""Where work runs: partitions, the spool, Dask, threads and the compile cache."""
